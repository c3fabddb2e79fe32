"""Rate-distortion theory: the least rate at which a source can be coded within a distortion.

See Cover and Thomas, Elements of Information Theory, chapter 10. Rates are in bits a sample.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_parameter, as_positive, check_broadcast, check_count
from ratelab.errors import RatelabError, warn


class WaterFilling(NamedTuple):
    """Each component's rate and distortion, (..., K), and the water level, (...)."""

    rates: Tensor
    distortions: Tensor
    level: Tensor


class RateDistortionPoint(NamedTuple):
    """A point of R(D), and the test channel that attains it: p(reproduction | source), (..., X, Y)."""

    rate: Tensor
    distortion: Tensor
    channel: Tensor


def gaussian_rate(distortion: Values, *, variance: Values = 1.0) -> Tensor:
    """R(D) = max(0, ½·log2(σ²/D)) of a memoryless Gaussian source under squared error.

    >>> round(float(gaussian_rate(1, variance=16)), 6)
    2.0
    """
    distortion = as_positive("distortion", distortion)
    variance = as_parameter("variance", variance, distortion, or_zero=True)
    return 0.5 * torch.log2((variance / distortion).clamp(min=1))


def gaussian_distortion(rate: Values, *, variance: Values = 1.0) -> Tensor:
    """D(R) = σ²·2^(−2R), the inverse of `gaussian_rate`.

    >>> float(gaussian_distortion(2, variance=16))
    1.0
    """
    rate = as_positive("rate", rate, or_zero=True)
    return as_parameter("variance", variance, rate, or_zero=True) * torch.exp2(-2 * rate)


def reverse_water_filling(
    variances: Values, *, distortion: Values | None = None, rate: Values | None = None
) -> WaterFilling:
    """Share a mean `distortion` or a mean `rate` between independent Gaussians, (..., K), at best.

    Every component is left with the same distortion, the water level; one whose variance lies below the
    level gets no bits. The level is found in closed form, so gradients are exact.

    >>> reverse_water_filling([16, 4, 0.5], rate=1).rates.round(decimals=6).tolist()
    [2.0, 1.0, 0.0]
    """
    variances = as_positive("variances", variances, dims=1, or_zero=True)
    count = variances.shape[-1]
    tiny = torch.finfo(variances.dtype).tiny
    ordered = variances.sort(descending=True).values
    coded = torch.arange(1, count + 1).to(variances)

    def total(name: str, mean: Values) -> Tensor:
        checked = as_positive(name, mean, or_zero=name == "rate").to(variances)
        check_broadcast(name, checked.shape, variances.shape[:-1])
        return count * checked[..., None]

    # Suppose that the k strongest components are coded. Each k gives a level and none passes the true one.
    if distortion is not None and rate is None:
        uncoded = torch.nn.functional.pad(ordered.flip(-1).cumsum(-1).flip(-1)[..., 1:], (0, 1))
        levels = (total("distortion", distortion) - uncoded) / coded
    elif rate is not None and distortion is None:
        levels = torch.exp2((ordered.clamp(min=tiny).log2().cumsum(-1) - 2 * total("rate", rate)) / coded)
    else:
        raise RatelabError("give one of distortion and rate")
    level = torch.minimum(levels.amax(-1), ordered[..., 0]).clamp(min=tiny)
    rates = gaussian_rate(level[..., None], variance=variances)
    return WaterFilling(rates, torch.minimum(variances, level[..., None]), level)


def blahut_arimoto(
    probabilities: Values,
    distortions: Values,
    *,
    slope: Values,
    tolerance: float = 1e-6,
    max_iterations: int = 20_000,
) -> RateDistortionPoint:
    """The point of a discrete source's R(D) that minimizes R + slope·D (Blahut, 1972).

    `probabilities` is (..., X), or counts; `distortions[..., x, y]` is the cost of reproducing x as y. A
    tensor of slopes, in bits for a unit of distortion, traces the curve. The iteration ends when Blahut's
    bounds put the rate within `tolerance` bits of the curve.

    >>> point = blahut_arimoto([0.5, 0.5], [[0, 1], [1, 0]], slope=2)
    >>> round(float(point.distortion), 3), round(float(point.rate), 3)  # R = 1 − H(D)
    (0.2, 0.278)
    """
    source = as_positive("probabilities", probabilities, dims=1, or_zero=True).double()
    costs = as_positive("distortions", distortions, dims=2, or_zero=True).to(source)
    slopes = as_positive("slope", slope, or_zero=True).to(source)
    as_positive("tolerance", tolerance)
    check_count("max_iterations", max_iterations)
    if costs.shape[-2] != source.shape[-1]:
        raise RatelabError(
            f"distortions needs a row for each of {source.shape[-1]} probabilities, but has {costs.shape[-2]}"
        )
    if not bool((source.sum(-1) > 0).all()):
        raise RatelabError("probabilities must not all be zero")
    check_broadcast("distortions' batch", costs.shape[:-2], source.shape[:-1])
    for batch in (source.shape[:-1], costs.shape[:-2]):
        check_broadcast("slope", slopes.shape, batch)
    source = (source / source.sum(-1, keepdim=True))[..., None]
    # Taking off each row's least cost changes no channel, and keeps steep slopes from underflowing.
    kernel = torch.exp2(-slopes[..., None, None] * (costs - costs.amin(-1, keepdim=True)))
    floor = 1e-150
    output = torch.ones_like(kernel[..., :1, :]) / costs.shape[-1]
    for _ in range(max_iterations):
        growth = (source / (kernel @ output.mT)).mT @ kernel
        output = (output * growth).clamp(min=floor)
        gap = math.log2(float(growth.detach().max()))
        if gap < tolerance:
            break
    else:
        warn(f"blahut_arimoto stopped {gap:.2g} bits from the curve; raise max_iterations to come closer")
    channel = kernel * output / (kernel @ output.mT)
    joint = source * channel
    information = channel.clamp(min=floor).log2() - joint.sum(-2, keepdim=True).clamp(min=floor).log2()
    rate = (joint * information).sum((-2, -1)).clamp(min=0)
    return RateDistortionPoint(rate, (joint * costs).sum((-2, -1)), channel)
