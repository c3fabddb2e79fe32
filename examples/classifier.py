"""Plot an ImageNet classifier's accuracy on decoded images against their rate.

    python examples/classifier.py IMAGES OUT                       # the folder of an image names its class
    python examples/classifier.py IMAGES OUT --labels labels.csv   # rows of: image, class

A class is its number from 0 to 999, its WordNet id such as n02123045, or its name such as "tabby".
The script needs timm, from the extra `examples`.
"""

import argparse
import csv
import sys
from collections import Counter
from pathlib import Path

import timm
import torch
from timm.data import ImageNetInfo, create_transform, resolve_model_data_config
from torch import Tensor, nn

from ratelab import RatelabError
from ratelab.eval import Metric, compare


def class_numbers() -> dict[str, int]:
    """Every way to name a class. A name that two classes share, such as "crane", names neither."""
    info, names = ImageNetInfo(), []
    for number in range(info.num_classes()):
        words = info.index_to_description(number, detailed=False).lower().split(", ")
        names += [(name, number) for name in {str(number), info.index_to_label_name(number), *words}]
    counts = Counter(name for name, _ in names)
    return {name: number for name, number in names if counts[name] == 1}


def read_labels(images: Path, sheet: Path | None) -> dict[Path, int]:
    """Each image's class, by its path without the suffix."""
    numbers = class_numbers()
    if sheet is None:
        rows = [(path.relative_to(images), path.parent.name) for path in images.rglob("*.*")]
    else:
        with sheet.open(encoding="utf-8-sig", newline="") as file:
            rows = [(Path(row[0].strip()), row[1]) for row in csv.reader(file) if len(row) > 1]
    # This drops a heading and any unknown class. An image without a class is reported when it is measured.
    classes = ((path, numbers.get(label.strip().lower().replace("_", " "))) for path, label in rows)
    return {path.with_suffix(""): number for path, number in classes if number is not None}


class Top1(nn.Module):
    """100 for each image that the network classifies correctly, and 0 for the others."""

    def __init__(self, model: str, labels: dict[Path, int]) -> None:
        super().__init__()
        self.network, self.labels = timm.create_model(model, pretrained=True), labels
        self.resize_and_normalize = create_transform(**resolve_model_data_config(self.network))

    def forward(self, decoded: Tensor, names: list[str]) -> Tensor:
        scores = self.network(self.resize_and_normalize(decoded.expand(-1, 3, -1, -1)))
        return 100.0 * (scores.argmax(1).cpu() == torch.tensor(list(map(self.label_of, names))))

    def label_of(self, name: str) -> int:
        stem = Path(name).with_suffix("")
        if stem in self.labels:
            return self.labels[stem]
        # A name leaves out the folders that all images share, and a sheet may leave out all folders.
        found = {
            n
            for path, n in self.labels.items()
            if path.name == stem.name and 1 in map(len, (path.parts, stem.parts))
        }
        if len(found) != 1:
            raise ValueError(f"{name} has {'several classes' if found else 'no known class'}")
        return found.pop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("images", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--labels", type=Path, metavar="FILE.csv")
    parser.add_argument("--codec", action="append", help="repeatable; by default libjpeg and webp")
    parser.add_argument("--sweep", default="quality:1,5,10,20,40,80")
    parser.add_argument("--model", default="resnet18.a1_in1k", help="any of timm's for ImageNet's classes")
    arguments = parser.parse_args()
    if not (labels := read_labels(arguments.images, arguments.labels)):
        raise RatelabError("no image has one of ImageNet's classes; --help says how to name them")
    accuracy = Metric(
        "top-1",
        Top1(arguments.model, labels),
        higher_is_better=True,
        label="Top-1 accuracy (%)",
        prepare=lambda: timm.__version__,  # the module holds its labels, so its values may be cached
    )
    codecs = arguments.codec or ["libjpeg", "webp"]
    result = compare(
        arguments.images, codecs, metrics=[accuracy], sweeps=arguments.sweep, out=arguments.out, progress=True
    )
    for failure in dict.fromkeys(failure.cause for failure in result.failures):
        print(f"failed: {failure}", file=sys.stderr)
    for name, curve in result.curves.items():
        points = zip(*curve.points("top-1"), strict=True)
        print(f"{name}: {', '.join(f'{share:.1f}% at {bpp:.2f} bpp' for bpp, share in points)}")
    result.plot("top-1", out=arguments.out / "accuracy.png")
    print(f"see {arguments.out / 'accuracy.png'}")


if __name__ == "__main__":
    try:
        main()
    except (OSError, RatelabError) as error:
        sys.exit(f"error: {error}")
