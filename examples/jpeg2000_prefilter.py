"""Train a small pre-filter through JPEG 2000, and measure its gain on real files of other images.

The filter runs before a plain encoder; the files stay standard and the decoder knows nothing of it. Its
input is noisy, as from a camera in poor light, and it learns from the rate and the decoded image alone to
keep the encoder from spending bits on the noise.

    python examples/jpeg2000_prefilter.py [--train FOLDER --test FOLDER] [--steps N]

Without folders it takes sample photographs.
"""

import argparse
from pathlib import Path

import skimage.data
import torch
from torch import Tensor, nn

import ratelab
from ratelab.files import find_images
from ratelab.pixels import as_image, psnr

QUALITY, CROP, BATCH = 60, 64, 4
NOISE = 12 / 255


class PreFilter(nn.Module):
    """The image plus a small correction, which starts as zero."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Conv2d(3, 16, 5, padding=2, padding_mode="replicate")
        self.correction = nn.Conv2d(16, 3, 3, padding=1, padding_mode="replicate", bias=False)
        nn.init.zeros_(self.correction.weight)

    def forward(self, x: Tensor) -> Tensor:
        detail = x - nn.functional.avg_pool2d(x, 7, 1, 3, count_include_pad=False)
        return (x + self.correction(self.features(10 * detail).tanh()) / 10).clamp(0, 1)


def noisy(x: Tensor) -> Tensor:
    return (x + NOISE * torch.randn_like(x)).clamp(0, 1)


def random_crop(images: list[Tensor]) -> Tensor:
    image = images[int(torch.randint(len(images), ()))]
    top, left = (int(torch.randint(side - CROP + 1, ())) for side in image.shape[1:])
    return image[:, top : top + CROP, left : left + CROP]


def train(images: list[Tensor], steps: int, distortion_weight: float) -> PreFilter:
    prefilter, codec = PreFilter(), ratelab.get_codec("jpeg2000:levels=3").train()
    optimizer = torch.optim.Adam(prefilter.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x = torch.stack([random_crop(images) for _ in range(BATCH)])
        out = codec(prefilter(noisy(x)), quality=QUALITY)
        loss = out.bpp.mean() + distortion_weight * (255 * (out.x_hat - x)).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return prefilter


@torch.no_grad()
def measure(prefilter: nn.Module, images: list[Tensor], bpp: float) -> float:
    """The mean PSNR of real files at one rate, against the clean images."""
    codec = ratelab.get_codec("jpeg2000")
    torch.manual_seed(1)  # the same noise for every filter
    files = [codec.encode(prefilter(noisy(x)[None])[0], bpp=bpp) for x in images]
    return sum(psnr(x, ratelab.decode(data)) for x, data in zip(images, files, strict=True)) / len(images)


def load(folder: Path | None, samples: list[str]) -> list[Tensor]:
    if folder is None:
        return [as_image(getattr(skimage.data, name)()) for name in samples]
    images = [ratelab.read_image(path) for path in find_images([folder])]
    return [x for x in images if len(x) == 3 and min(x.shape[1:]) >= CROP]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", type=Path)
    parser.add_argument("--test", type=Path)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--distortion-weight", type=float, default=0.1)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    prefilter = train(
        load(arguments.train, ["astronaut", "coffee"]), arguments.steps, arguments.distortion_weight
    )
    images = load(arguments.test, ["chelsea"])
    for bpp in (0.25, 0.5, 1, 2):
        plain, filtered = measure(nn.Identity(), images, bpp), measure(prefilter, images, bpp)
        print(f"{bpp} bpp: {plain:.2f} dB plain, {filtered:.2f} dB pre-filtered ({filtered - plain:+.2f})")


if __name__ == "__main__":
    main()
