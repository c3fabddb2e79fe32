"""The 9/7 wavelet of `v1` and `v2`, by lifting in place. In fixed point each rounding is part of a file."""

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.fixed_point.arithmetic import snap

Size = tuple[int, int]

# T.800 table F.4, to 16 binary places.
_WEIGHTS = [weight / 2**16 for weight in (-103949, -3472, 57862, 29066)]
_GAIN = 1.149604398

# A level's details have one channel for each (colour, band, phase), in the order of the passes.
_LUMA_PHASES = ((0, 3, 1), (3, 0, 2), (1, 2, 0), (2, 1, 3))
_MEMBERS = [(0, band, phase) for phases in _LUMA_PHASES for band, phase in enumerate(phases)] + [
    (colour, band, phase ^ band & 1)
    for phases in ((0, 3), (1, 2))
    for colour in (1, 2)
    for band in range(3)
    for phase in phases
]
_PLACES = [  # among the 3 × 4 × 4 lifted samples of a position
    16 * colour + (1, 4, 5)[band] + (0, 2, 8, 10)[phase] for colour, band, phase in _MEMBERS
]


def level_count(size: Size) -> int:
    return next((n for n in range(1, 6) if max(halved(size, n)) <= 8), 6)


def halved(size: Size, times: int) -> Size:
    return -(-size[0] >> times), -(-size[1] >> times)


def folded(lifted: Tensor) -> Tensor:
    """The details of a lifted picture, (N, 36, ⌈H/4⌉, ⌈W/4⌉). Those outside it are zero."""
    padded = functional.pad(lifted, (0, -lifted.shape[3] % 4, 0, -lifted.shape[2] % 4))
    return functional.pixel_unshuffle(padded, 4)[:, _PLACES]


def split(x: Tensor) -> tuple[Tensor, Tensor]:
    """One level: the low band and the details."""
    for dim in (3, 2):
        for step, weight in enumerate(_WEIGHTS):
            x = _lifted(x, dim, 1 - step % 2, weight)
        x = x * _by_phase(x, dim, _GAIN if x.shape[dim] > 1 else 2**0.5, 1 / _GAIN)
    return x[..., ::2, ::2], folded(x)


def merge(low: Tensor, details: Tensor, size: Size) -> Tensor:
    """The inverse of `split`, for a picture of at most `size`."""
    x = low.new_zeros(len(low), 48, *details.shape[2:])
    x[:, _PLACES] = details
    x = functional.pixel_shuffle(x, 4)[..., : size[0], : size[1]]
    x[..., ::2, ::2] = low
    for dim in (2, 3):
        gains = _by_phase(x, dim, 1 / _GAIN if x.shape[dim] > 1 else 0.5**0.5, _GAIN)
        x = snap(x * snap(gains, 16))
        for step, weight in enumerate(reversed(_WEIGHTS)):
            x = _lifted(x, dim, step % 2, -weight)
    return x


def _lifted(x: Tensor, dim: int, phase: int, weight: float) -> Tensor:
    """Add to each sample of one phase its two neighbours, which are mirrored at the ends (T.800 F.3.7)."""
    if (length := x.shape[dim]) == 1:
        return x
    neighbours = torch.cat([x.narrow(dim, 1, 1), x.narrow(dim, 0, length - 1)], dim)
    neighbours += torch.cat([x.narrow(dim, 1, length - 1), x.narrow(dim, -2, 1)], dim)
    return snap(neighbours.mul_(_by_phase(x, dim, weight * (1 - phase), weight * phase)).add_(x))


def _by_phase(x: Tensor, dim: int, even: float, odd: float) -> Tensor:
    factors = x.new_tensor([even, odd]).repeat(x.shape[dim])[: x.shape[dim]]
    return factors[:, None] if dim == 2 else factors
