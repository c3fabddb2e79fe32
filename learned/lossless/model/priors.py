"""The priors: the trained weights that the model starts from in each tile.

recipes/lossless_priors.py makes such a file. Files depend on the shipped one for good.
"""

import functools
from pathlib import Path

import numpy as np
import safetensors.numpy

from ratelab.learned.lossless.model.network import LAYERS
from ratelab.learned.lossless.model.repeats import LEAST_HIT_RATE
from ratelab.learned.lossless.model.tile import PRIORS
from ratelab.native.records import Record, zeroed

_SHIPPED = Path(__file__).parents[2] / "weights" / "lossless-v2.safetensors"
_NETWORK_RATE, _EAGER_STEPS = 1.6e-3, 100
_FIRST_SQUARES = 10.0  # AdaGrad's sum at the start: how much the mixers trust their priors
_PHOTO_SQUARES = 100.0  # photographs differ less from one another


def stored_parts(priors: Record) -> dict[str, np.ndarray]:
    """Views of the arrays that the file holds."""
    repeats, samples = priors["repeats"], priors["samples"]
    return {
        "gates": repeats["hit_rates"],
        "repeat_mixer": repeats["weights"][:, :3],
        "sample_mixer": samples["weights"][:, :3],
        **{layer: samples["networks"][layer]["weights"] for layer in LAYERS},
    }


def new_priors(stored: dict[str, np.ndarray] | None = None) -> Record:
    """A fresh copy of the `stored` parts, by default the shipped ones, ready to learn."""
    priors = zeroed(PRIORS)
    for name, part in stored_parts(priors).items():
        part[...] = (stored or _shipped())[name]
    repeats, samples = priors["repeats"], priors["samples"]
    # The file's float16 rounds some rates to one.
    repeats["hit_rates"] = repeats["hit_rates"].clip(LEAST_HIT_RATE, 1 - LEAST_HIT_RATE)
    repeats["weights"][:, 3] = samples["weights"][:, 3] = _FIRST_SQUARES
    samples["weights"][: len(samples["weights"]) // 2, 3] = _PHOTO_SQUARES
    samples["networks"]["rate"], samples["networks"]["eager_steps"] = _NETWORK_RATE, _EAGER_STEPS
    return priors


@functools.cache
def _shipped() -> dict[str, np.ndarray]:
    return {name: part.astype(np.float32) for name, part in safetensors.numpy.load_file(_SHIPPED).items()}
