"""Train a small pre-filter through JPEG 2000, and measure its gain on real files of other images.

The filter runs before a plain encoder; the files stay standard and the decoder knows nothing of it. The
encoder minimizes squared error, so the filter has most to offer under another measure: here, SSIM.

    python examples/jpeg2000_prefilter.py [--train FOLDER --test FOLDER] [--steps N]
"""

import argparse
from pathlib import Path

import skimage.data
import torch
from pytorch_msssim import ssim
from torch import Tensor, nn

import ratelab
from ratelab.pixels import as_image

QUALITY, CROP, BATCH = 40, 64, 4


class PreFilter(nn.Module):
    """The image plus a small correction, which starts as zero."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Conv2d(3, 16, 5, padding=2, padding_mode="replicate")
        self.correction = nn.Conv2d(16, 3, 3, padding=1, padding_mode="replicate", bias=False)
        nn.init.zeros_(self.correction.weight)

    def forward(self, x: Tensor) -> Tensor:
        detail = x - nn.functional.avg_pool2d(x, 7, 1, 3, count_include_pad=False)
        return (x + self.correction(self.features(30 * detail).tanh()) / 30).clamp(0, 1)


def random_crop(images: list[Tensor]) -> Tensor:
    image = images[int(torch.randint(len(images), ()))]
    top, left = (int(torch.randint(side - CROP + 1, ())) for side in image.shape[1:])
    return image[:, top : top + CROP, left : left + CROP]


def train(images: list[Tensor], steps: int, rate_weight: float) -> PreFilter:
    prefilter, codec = PreFilter(), ratelab.get_codec("jpeg2000:levels=3").train()
    optimizer = torch.optim.Adam(prefilter.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x = torch.stack([random_crop(images) for _ in range(BATCH)])
        out = codec(prefilter(x), quality=QUALITY)
        loss = rate_weight * out.bpp.mean() - ssim(out.x_hat, x, data_range=1)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return prefilter


@torch.no_grad()
def measure(prefilter: nn.Module, images: list[Tensor], bpp: float) -> float:
    """The mean SSIM of real files at one rate, against the unfiltered images."""
    codec = ratelab.get_codec("jpeg2000")
    decoded = (ratelab.decode(codec.encode(prefilter(x[None])[0], bpp=bpp)) for x in images)
    return sum(
        float(ssim(y[None], x[None], data_range=1)) for x, y in zip(images, decoded, strict=True)
    ) / len(images)


def load(folder: Path | None, samples: list[str]) -> list[Tensor]:
    if folder is None:
        return [as_image(getattr(skimage.data, name)()) for name in samples]
    images = [ratelab.read_image(path) for path in sorted(folder.glob("[!.]*.*"))]
    return [x for x in images if len(x) == 3 and min(x.shape[1:]) >= CROP]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", type=Path)
    parser.add_argument("--test", type=Path)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--rate-weight", type=float, default=0.05)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    prefilter = train(load(arguments.train, ["astronaut", "coffee"]), arguments.steps, arguments.rate_weight)
    images = load(arguments.test, ["chelsea"])
    for bpp in (0.25, 0.5, 1):
        plain, filtered = measure(nn.Identity(), images, bpp), measure(prefilter, images, bpp)
        print(f"{bpp} bpp: SSIM {plain:.4f} plain, {filtered:.4f} pre-filtered ({filtered - plain:+.4f})")


if __name__ == "__main__":
    main()
