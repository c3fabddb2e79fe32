"""Give a small `elic` a distribution that ratelab does not ship, train it, and compare it with the Gaussian.

    python examples/entropy_model.py [--train IMAGES --test IMAGES] [--steps 300] [--out FOLDER]

Without images it trains on one part of Matplotlib's sample photograph, and tests on another.
The class also works on the command line, as `--model examples/entropy_model.py:SkewedElic`.
"""

import argparse
from pathlib import Path

import torch
from matplotlib import cbook
from torch.nn import functional

import ratelab
from ratelab import learned
from ratelab.eval import compare
from ratelab.train import train


class SkewLogistic(learned.EntropyModel):
    """The logistic distribution's CDF to a power that `skew` sets, which makes one tail heavier."""

    def cdf(self, x, mean, scale, skew):
        return torch.exp(skew.tanh().exp() * functional.logsigmoid((x - mean) / scale))


class SkewedElic(learned.Elic):
    name = "skewed-elic"

    def make_coder(self, channels, context):
        return learned.MeanScale(channels, context, prior=SkewLogistic())


def sample_halves(folder):
    photo = ratelab.read_image(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    paths = folder / "top.png", folder / "bottom.png"
    for path, half in zip(paths, photo[:, 50:434, 160:352].chunk(2, dim=1), strict=True):
        ratelab.write_image(path, half)
    return paths


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--train", type=Path)
    parser.add_argument("--test", type=Path)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--width", type=int, default=24)
    parser.add_argument("--out", type=Path, default="entropy-model")
    options = parser.parse_args()
    if bool(options.train) != bool(options.test):
        parser.error("give both --train and --test, or neither")
    training, test = (options.train, options.test) if options.train else sample_halves(options.out)

    codecs = {}
    for name, model in (("gaussian", learned.Elic), ("skew-logistic", SkewedElic)):
        torch.manual_seed(0)
        codec = model(width=options.width, latents=2 * options.width, slices=2)
        settings = {"steps": options.steps, "quality": "10:40", "validate": False, "precision": "float32"}
        codecs[name] = train(training, model=codec, out=options.out / name, **settings).codec
    sweeps = dict.fromkeys(codecs, "quality:10,20,30,40")
    result = compare(test, codecs, metrics=["psnr"], sweeps=sweeps)
    try:
        print(f"BD-rate against the Gaussian: {result.bd('skew-logistic', anchor='gaussian').rate:+.1f}%")
    except ratelab.RatelabError as error:
        print(f"no BD-rate: {error}")


if __name__ == "__main__":
    main()
