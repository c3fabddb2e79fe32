"""Learn JPEG quantization tables on half of some images, and measure the gain on real files of the rest.

    python examples/learn_jpeg_tables.py [FOLDER] [--steps N]

Without a folder it takes three sample photographs.
"""

import argparse
import sys
from statistics import fmean

import skimage.data
import torch

import ratelab
from ratelab.classical.jpeg import standard_tables
from ratelab.eval import Curve, bd_rate
from ratelab.files import find_images
from ratelab.pixels import as_image, psnr

CROP = 96
DISTORTION_WEIGHT = 0.02  # bits a pixel for one unit of squared error, in 8-bit levels


def random_crop(x):
    top, left = (int(torch.randint(side - CROP + 1, ())) for side in x.shape[1:])
    return x[:, top : top + CROP, left : left + CROP]


def learn_tables(images, steps):
    log_tables = standard_tables().log().requires_grad_()  # so that updates are relative changes
    optimizer = torch.optim.Adam([log_tables], lr=0.04)
    for _ in range(steps):
        x = torch.stack([random_crop(images[index]) for index in torch.randint(len(images), (4,))])
        out = ratelab.get_codec("jpeg", tables=log_tables.exp()).train()(x, quality=50)
        loss = out.bpp.mean() + DISTORTION_WEIGHT * (255 * (out.x_hat - x)).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return log_tables.detach().exp()


def measure(name, codec, images):
    results = {"bpp": [], "psnr-rgb": []}
    for quality in (15, 30, 50, 70, 85):
        files = [(x, codec.encode(x, quality=quality)) for x in images]
        results["bpp"].append(fmean(8 * len(data) / x[0].numel() for x, data in files))
        results["psnr-rgb"].append(fmean(psnr(x, ratelab.decode(data)) for x, data in files))
    return Curve(name, results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*")
    parser.add_argument("--steps", type=int, default=100)
    options = parser.parse_args()
    torch.manual_seed(0)
    samples = (as_image(getattr(skimage.data, name)()) for name in ("astronaut", "chelsea", "coffee"))
    found = map(ratelab.read_image, find_images(options.folders)) if options.folders else samples
    photos = [x for x in found if len(x) == 3 and min(x.shape[1:]) >= CROP]
    if len(photos) < 2:
        sys.exit(f"error: this needs two RGB pictures of at least {CROP}×{CROP}")
    tables, held_out = learn_tables(photos[::2], options.steps), photos[1::2]
    standard = measure("standard", ratelab.get_codec("jpeg"), held_out)
    learned = measure("learned", ratelab.get_codec("jpeg", tables=tables), held_out)
    print(tables.round().int())
    print(f"BD-rate against the standard tables, on held-out pictures: {bd_rate(standard, learned):+.1f}%")
