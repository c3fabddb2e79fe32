"""Fine-tune `cnn` on a perceptual metric, and measure the gain in that metric and the cost in PSNR.

    python examples/perceptual_fine_tune.py TRAIN TEST OUT [--metric lpips --weight 0.005 --steps 450]

It fine-tunes on the images in TRAIN, and compares both models on those in TEST, through real files.
LPIPS needs the extra `perceptual`. For a model that is ready to use, see `cnn:tune=perceptual`.
"""

import argparse
from pathlib import Path

from ratelab import RatelabError
from ratelab.eval import compare
from ratelab.train import train


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("train", "test", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--metric", default="lpips")
    # At middle rates the MSE is near 0.0005 and LPIPS near 0.1, so this weighs the two about equally.
    parser.add_argument("--weight", type=float, default=0.005, help="the metric's weight; the MSE has 1")
    parser.add_argument("--steps", type=int, default=450)
    parser.add_argument("--model", default="cnn:weights=shipped", help="the model to start from")
    options = parser.parse_args()
    out, metric = options.out, options.metric

    loss = f"mse+{options.weight}*{metric}"
    settings = {"steps": options.steps, "lr": 2e-3, "validate": False}
    tuned = train(options.train, model=options.model, metric=loss, out=out / "run", **settings).model

    codecs = {"before": options.model, "after": tuned}
    result = compare(options.test, codecs, metrics=[metric], sweeps="quality:10,30,50,70", out=out / "report")
    for key in (metric, "psnr"):
        try:
            delta = result.bd("after", anchor="before", metric=key)
            low, high = delta.range
            print(
                f"BD-rate of the fine-tuned model in {key}, from {low:.3g} to {high:.3g}: {delta.rate:+.1f}%"
            )
        except RatelabError as error:
            print(f"no BD-rate in {key}: {error}")
    print(f"see {out / 'report' / 'report.html'}")


if __name__ == "__main__":
    main()
