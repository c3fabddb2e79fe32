"""Companding: compress the amplitudes, quantize uniformly, expand. The curves are those behind G.711."""

import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_floats, as_parameter
from ratelab.errors import RatelabError


def mu_law_compress(x: Values, *, mu: Values = 255.0) -> Tensor:
    """sign(x)·ln(1 + μ|x|)/ln(1 + μ), which maps [−1, 1] onto itself.

    >>> round(float(mu_law_compress(15 / 255)), 4)
    0.5
    """
    sign, magnitude = _split("x", x)
    mu = as_parameter("mu", mu, magnitude)
    return sign * torch.log1p(mu * magnitude) / torch.log1p(mu)


def mu_law_expand(y: Values, *, mu: Values = 255.0) -> Tensor:
    """The inverse of `mu_law_compress`.

    >>> round(255 * float(mu_law_expand(0.5)), 4)
    15.0
    """
    sign, magnitude = _split("y", y)
    mu = as_parameter("mu", mu, magnitude)
    return sign * torch.expm1(magnitude * torch.log1p(mu)) / mu


def a_law_compress(x: Values, *, a: Values = 87.6) -> Tensor:
    """Linear for |x| < 1/A and logarithmic above; it maps [−1, 1] onto itself.

    >>> round(float(a_law_compress(0.01)), 2)  # quiet samples are amplified 16 times
    0.16
    """
    sign, magnitude = _split("x", x)
    a = _checked_a(a, magnitude)
    scaled = a * magnitude
    return sign * torch.where(scaled < 1, scaled, 1 + scaled.clamp(min=1).log()) / (1 + a.log())


def a_law_expand(y: Values, *, a: Values = 87.6) -> Tensor:
    """The inverse of `a_law_compress`.

    >>> round(float(a_law_expand(0.16)), 4)
    0.01
    """
    sign, magnitude = _split("y", y)
    a = _checked_a(a, magnitude)
    scaled = magnitude * (1 + a.log())
    return sign * torch.where(scaled < 1, scaled, torch.exp(scaled - 1)) / a


def _split(name: str, values: Values) -> tuple[Tensor, Tensor]:
    # With `sign` and `abs` the gradient at zero would be zero, where these curves are steepest.
    x = as_floats(name, values)
    sign = 1 - 2 * (x < 0).to(x.dtype)
    return sign, sign * x


def _checked_a(a: Values, x: Tensor) -> Tensor:
    a = as_parameter("a", a, x)
    if bool((a < 1).any()):
        raise RatelabError(f"a must be at least 1, not {float(a.detach().min()):g}")
    return a
