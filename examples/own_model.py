"""Define a new codec from ratelab's parts, train it, and compare it with JPEG.

    python examples/own_model.py TRAINING_IMAGES TEST_IMAGES OUT

The class also works on the command line, as `--model examples/own_model.py:TwoHalves`.
"""

import sys
from pathlib import Path

import torch
from torch import nn

from ratelab import learned
from ratelab.eval import compare
from ratelab.train import train


class TwoHalves(learned.LearnedCodec):
    """Half of the latent channels go first, and predict the means and scales of the other half."""

    name = "two-halves"
    recipe = learned.Hyperprior.recipe  # its training settings

    def __init__(self, *, width: int = 48, half: int = 32):
        super().__init__()
        self.analysis = learned.AnalysisTransform(width, 2 * half)
        self.synthesis = learned.SynthesisTransform(width, 2 * half)
        self.prior = learned.FactorizedPrior(half)
        self.predict = nn.Sequential(
            learned.Conv(half, width), nn.ReLU(), learned.Conv(width, 2 * half, zero=True)
        )
        self.conditional = learned.ConditionalPrior("laplace")

    def analyze(self, x, quality):
        first, second = self.analysis(x, quality).chunk(2, dim=1)
        return {"first": first, "second": second}

    def transmit(self, channel, quality):  # serves training, encoding and decoding alike
        first = self.prior(channel, channel.latent("first"), learned.latent_size(channel.shape, 16))
        log_scale, mean = self.predict(first).chunk(2, dim=1)
        return {
            "first": first,
            "second": self.conditional(channel, channel.latent("second"), log_scale, mean),
        }

    def synthesize(self, decoded, quality, size):
        return self.synthesis(torch.cat([decoded["first"], decoded["second"]], dim=1), quality)


def main(training_images, test_images, out, **settings):
    result = train(training_images, model=TwoHalves(), out=Path(out, "run"), quality="20:60", **settings)
    codecs = {"two-halves": result.codec, "libjpeg": "libjpeg"}
    compare(test_images, codecs, sweeps={"two-halves": "quality:20,33,47,60"}, out=Path(out, "report"))
    print(f"see {Path(out, 'report', 'report.html')}")


if __name__ == "__main__":
    main(*sys.argv[1:], minutes=10)
