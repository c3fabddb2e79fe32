"""Train the priors of `cnn`'s lossless mode, by running the coder itself over crops of many images.

python recipes/lossless_priors.py PHOTOS SCREENS OUT.safetensors     about two minutes; --crops 4 to try it

Files depend on the shipped priors for good, so new ones need a new format.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import safetensors.numpy
from PIL import Image

from ratelab.disk.files import write_bytes
from ratelab.learned.lossless.binary_coder import Encoder
from ratelab.learned.lossless.model import priors as stored
from ratelab.learned.lossless.model.network import LAYERS
from ratelab.learned.lossless.model.tile import PRIORS, TileModel
from ratelab.native.records import Record, zeroed

_CROPS_AT_ONCE = 24


def untrained(chance: np.random.Generator) -> dict[str, np.ndarray]:
    parts = stored.stored_parts(zeroed(PRIORS))
    parts["gates"][:] = 0.2
    for layer, gain in zip(LAYERS, (1, 1, 0.1), strict=True):
        parts[layer][:] = chance.normal(size=parts[layer].shape) * gain / parts[layer].shape[1] ** 0.5
    parts["third"][:, 0, :12] = [1, 1, -1, -1, 0, 0, 0, 0, -1, 0, 0, 1]  # weights, means and scales
    return parts


def crop_of(path: Path, screen: bool, chance: np.random.Generator) -> tuple[np.ndarray, int]:
    """Samples and their depth. Some crops are made grey, and some photographs deeper by halving them."""
    image = np.asarray(Image.open(path).convert("RGB"))[..., [1, 0, 2]]
    deep = not screen and chance.random() < 0.1
    height, width = (256, 384) if screen else (192, 256) if deep else (96, 128)
    top, left = (
        chance.integers(max(have - want, 0) + 1)
        for have, want in zip(image.shape[:2], (height, width), strict=True)
    )
    samples, depth = image[top : top + height, left : left + width].astype(float), 8
    if chance.random() < 0.2:
        samples = samples @ [[0.587], [0.299], [0.114]]
    if deep:
        depth, even = int(chance.integers(10, 17)), samples[: len(samples) & ~1, : samples.shape[1] & ~1]
        halved = (even[::2, ::2] + even[::2, 1::2] + even[1::2, ::2] + even[1::2, 1::2]) / 4
        samples = (halved + chance.normal(0, 0.15, halved.shape)).clip(0, 255) * (2**depth - 1) / 255
    return samples.round(), depth


def rows_of(samples: np.ndarray, depth: int, priors: Record) -> Iterator[int]:
    model, encoder = TileModel(samples.shape, depth, priors), Encoder()
    model.samples[...] = samples
    for y in range(len(samples)):
        model.code(encoder, y, y + 1)
        yield y


def trained(photos: list[Path], screens: list[Path], crops: int) -> dict:
    """Code many crops with one set of priors, a row of each in turn, at a falling rate of learning."""
    chance = np.random.default_rng(0)
    priors, running = stored.new_priors(untrained(chance)), []
    priors["samples"]["networks"]["eager_steps"] = 2**62
    for index in range(crops + _CROPS_AT_ONCE):
        priors["samples"]["networks"]["rate"] = 4e-3 * max(1 - index / crops, 0.03)
        if index < crops:
            screen = chance.random() < 0.25
            paths = screens if screen else photos
            running.append(rows_of(*crop_of(paths[chance.integers(len(paths))], screen, chance), priors))
        while running and (len(running) == _CROPS_AT_ONCE or index >= crops):
            running = [rows for rows in running if next(rows, None) is not None]
    return {
        name: np.ascontiguousarray(part, np.float16) for name, part in stored.stored_parts(priors).items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("photos", "screens", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--crops", type=int, default=800)
    arguments = parser.parse_args()
    photos, screens = (
        sorted(path for path in folder.rglob("*") if path.suffix in (".png", ".webp"))
        for folder in (arguments.photos, arguments.screens)
    )
    write_bytes(arguments.out, safetensors.numpy.save(trained(photos, screens, arguments.crops)))
    print(f"wrote {arguments.out.stat().st_size:,} bytes to {arguments.out}")


if __name__ == "__main__":
    main()
