"""A sample's distribution: a mixture of logistics, of which the network gives the weights, means and scales.

A value's probability is the mass within half a step of it. The first and the last value also take the tails,
as in PixelCNN++ (Salimans et al., 2017, section 2.1).
"""

import numpy as np

from ratelab.learned.lossless.portable_math import clamp, exp, f32, sigmoid, snapped
from ratelab.native.compilation import helper, inlined
from ratelab.native.records import Record, record

PARTS = 4
_WIDEST = 8.0  # the bound on the network's logarithms of weights and scales
_STEEPEST = 4.0  # and on each gradient

_EACH = ("f8", PARTS)
MIXTURE = record(weights=_EACH, means=_EACH, slopes=_EACH, masses=_EACH, by_mean=_EACH, by_scale=_EACH)


@inlined
def shape(mixture: Record, outputs: np.ndarray, scale: float) -> None:
    """Move each of `means` from its anchor, and set the rest. The network's unit of length is `scale`."""
    total = 0.0
    for part in range(PARTS):
        mixture.weights[part] = exp(clamp(np.float64(outputs[part]), -_WIDEST, _WIDEST))
        mixture.means[part] += scale * outputs[PARTS + part]
        mixture.slopes[part] = exp(-clamp(np.float64(outputs[2 * PARTS + part]), -_WIDEST, _WIDEST)) / scale
        total += mixture.weights[part]
    for part in range(PARTS):
        mixture.weights[part] /= total


@inlined
def mass_below(mixture: Record, value: int) -> float:
    total = 0.0
    for part in range(PARTS):
        total += mixture.weights[part] * sigmoid((value - 0.5 - mixture.means[part]) * mixture.slopes[part])
    return total


@inlined
def mass_of(mixture: Record, value: int, peak: int) -> float:
    upper = mass_below(mixture, value + 1) if value < peak else 1.0
    return upper - (mass_below(mixture, value) if value else 0.0)


@helper
def differentiate(
    mixture: Record, outputs: np.ndarray, scale: float, value: int, peak: int, gradients: np.ndarray
) -> None:
    """Set `gradients` to those of −log p by the network's outputs, for the probability p of `value`.

    A part's mass is m = σ(b) − σ(a), with a and b the value's edges in units of its scale s. So
    ∂log m/∂mean = (σ(a) + σ(b) − 1) / s, and ∂log m/∂log s = a·(σ(a) + σ(b) − 1) − (b − a)·σ′(b) / m.
    """
    total = 0.0
    for part in range(PARTS):
        slope = mixture.slopes[part]
        a = (value - 0.5 - mixture.means[part]) * slope
        low, high = sigmoid(a) if value else 0.0, sigmoid(a + slope) if value < peak else 1.0
        mass, side = high - low + 1e-12, low + high - 1
        mixture.by_mean[part] = side * slope * scale
        mixture.by_scale[part] = a * side - slope * (high * (1 - high) / mass if mass > 2e-12 else 0.0)
        mixture.masses[part] = mixture.weights[part] * mass
        total += mixture.masses[part]
    for part in range(PARTS):
        share = mixture.masses[part] / total
        gradients[part] = mixture.weights[part] - share
        gradients[PARTS + part] = -share * mixture.by_mean[part]
        gradients[2 * PARTS + part] = -share * mixture.by_scale[part]
    for i in range(3 * PARTS):
        beyond = outputs[i] - clamp(np.float64(outputs[i]), -_WIDEST, _WIDEST)  # is drawn back
        gradients[i] = snapped(f32(clamp(gradients[i] + 0.01 * beyond, -_STEEPEST, _STEEPEST)))
