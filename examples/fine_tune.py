"""Measure what fine-tuning gains on plots with text, which are unlike most of `cnn`'s training images.

    python examples/fine_tune.py OUT [--minutes 10]

It draws the images, fine-tunes on most of them, and compares both models on the rest, through real files.
The screen tools are off, since they would code such plots in place of the networks.
"""

import argparse
import string
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ratelab import RatelabError
from ratelab.eval import bd_rate, compare
from ratelab.train import train


def draw_plots(folder, count, seed):
    random = np.random.default_rng(seed)

    def words(number):
        letters = list(string.ascii_lowercase)
        return " ".join("".join(random.choice(letters, random.integers(2, 9))) for _ in range(number))

    folder.mkdir(parents=True, exist_ok=True)
    for index in range(count):
        figure = Figure(figsize=(4, 3), dpi=96)
        axes = figure.add_axes((0.16, 0.16, 0.8, 0.74), title=words(4), xlabel=words(3), ylabel=words(2))
        for _ in range(random.integers(2, 5)):
            values = random.normal(size=random.integers(8, 80)).cumsum()
            axes.plot(
                values, random.choice(["-", "--", "o-", "."]), color=f"C{random.integers(10)}", label=words(2)
            )
        axes.grid(bool(random.integers(2)))
        axes.legend(fontsize=random.integers(7, 11), loc="upper left")
        figure.savefig(folder / f"{index}.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--images", type=int, default=200, help="to train on; a twentieth as many to test on")
    parser.add_argument("--model", default="cnn:weights=shipped,screen=false", help="the model to start from")
    options = parser.parse_args()
    out = options.out

    draw_plots(out / "train", options.images, seed=0)
    draw_plots(out / "test", max(options.images // 20, 1), seed=1)
    # No augmentation: text is never mirrored, and rescaling would blur its edges.
    settings = {"minutes": options.minutes, "lr": 2e-3, "augment": False, "validate": False}
    result = train(out / "train", model=options.model, out=out / "run", **settings)

    codecs = {"before": options.model, "after": result.model}
    curves = compare(out / "test", codecs, sweeps="quality:10,35,60,85", out=out / "report").curves
    try:
        print(f"BD-rate of the fine-tuned model: {bd_rate(curves['before'], curves['after']):+.1f}%")
    except RatelabError as error:
        print(f"no BD-rate: {error}")
    print(f"see {out / 'report' / 'report.html'}")


if __name__ == "__main__":
    main()
