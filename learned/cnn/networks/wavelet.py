"""The fixed transform that the networks correct: opponent colours and 9/7 lifting, both near orthonormal.

A level's nine bands are folded 2×2 into 36 channels, which makes its convolutions dense, and ordered by the
pass that codes them. The lifting is written here, for one wavelet, because the low band that it rebuilds is
context for the range coder: every rounding in it is part of the file format.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.fixed_point.arithmetic import in_fixed_point, snap
from ratelab.learned.layers.replaceable import replaceable
from ratelab.learned.layers.shapes import concatenate
from ratelab.tensors.colour_matrices import mix_channels

Size = tuple[int, int]

_MAX_LEVELS = 6
_LOW_BAND_SIDE = 8
# T.800 table F.4, to 16 binary places so that products with fixed-point values are exact.
LIFTING = [round(weight * 2**16) / 2**16 for weight in (-1.586134342, -0.052980118, 0.882911075, 0.443506852)]
GAIN = 1.149604398
OPPONENT = functional.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]], dtype=torch.float64))

# (colour, band, phase), with bands HL, LH, HH and phases in raster order. In each of the four luma passes
# every band takes another phase, so that a coefficient soon has decoded neighbours in all three bands.
_LUMA_PHASES = ((0, 3, 1), (3, 0, 2), (1, 2, 0), (2, 1, 3))
_CHROMA_PHASES = ((0, 3), (1, 2))
_PASSES = [[(0, band, phase) for band, phase in enumerate(phases)] for phases in _LUMA_PHASES] + [
    [(colour, band, phase ^ band & 1) for colour in (1, 2) for band in range(3) for phase in phases]
    for phases in _CHROMA_PHASES
]
PASS_SIZES = [len(members) for members in _PASSES]
LEVEL_CHANNELS = sum(PASS_SIZES)
LUMA_CHANNELS = LEVEL_CHANNELS // 3
_ORDER = [(3 * band + colour) * 4 + phase for members in _PASSES for colour, band, phase in members]
INVERSE_ORDER = [_ORDER.index(channel) for channel in range(LEVEL_CHANNELS)]
# As they are coded, the two chroma passes swap their second colour, so that each predicts the other.
STAGGERED_ORDER = range(18), range(30, 36), range(24, 30), range(18, 24)

FOLD = 4
"""A position on a level's grid covers so many of its picture's pixels a side."""
REACH = 4
"""In pixels of a level's picture: one for each lifting step."""


def level_count(size: Size) -> int:
    return next((n for n in range(1, _MAX_LEVELS) if max(halved(size, n)) <= _LOW_BAND_SIDE), _MAX_LEVELS)


def halved(size: Size, times: int) -> Size:
    return -(-size[0] >> times), -(-size[1] >> times)


def to_opponent(x: Tensor) -> Tensor:
    return mix_channels(OPPONENT, x)


def from_opponent(x: Tensor) -> Tensor:
    return mix_channels(OPPONENT.T, x)


def split_level(x: Tensor) -> tuple[Tensor, Tensor]:
    """One level: the low band (N, 3, ⌈H/2⌉, ⌈W/2⌉), and the folded details (N, 36, ⌈H/4⌉, ⌈W/4⌉)."""
    (low, lh), (hl, hh) = (_split(half, -2) for half in _split(x, -1))
    return low, _fold([hl, lh, hh], (x.shape[-2], x.shape[-1]))


@replaceable
def merge_level(low: Tensor, details: Tensor, size: Size) -> Tensor:
    """The inverse of `split_level`, for a picture of `size`."""
    unfolded = details[:, INVERSE_ORDER].contiguous()
    bands = functional.pixel_shuffle(unfolded, 2).chunk(3, dim=1)
    hl, lh, hh = (
        band[..., :rows, :columns] for band, (rows, columns) in zip(bands, _band_sizes(size), strict=True)
    )
    return _merge(_merge(low, lh, -2), _merge(hl, hh, -2), -1)


def reordered(details: Tensor) -> Tensor:
    """From the pyramid's order of channels to that of the passes, or back."""
    return concatenate(*(details[:, run.start : run.stop] for run in STAGGERED_ORDER))


def by_pass(details: Tensor | None) -> list[Tensor | None]:
    return [None] * len(PASS_SIZES) if details is None else [*reordered(details).split(PASS_SIZES, 1)]


def presence(size: Size, grey: bool, device: torch.device) -> Tensor | None:
    """Which folded details of a picture of `size` exist, or None if all do."""
    if not (grey or size[0] % 4 or size[1] % 4):
        return None
    present = _fold([torch.ones(1, 3, *band, device=device) for band in _band_sizes(size)], size) > 0
    present[:, LUMA_CHANNELS:] &= not grey
    return present


def _band_sizes(size: Size) -> list[Size]:
    (low_rows, low_columns), high_rows, high_columns = halved(size, 1), size[0] // 2, size[1] // 2
    return [(low_rows, high_columns), (high_rows, low_columns), (high_rows, high_columns)]


def _fold(bands: list[Tensor], size: Size) -> Tensor:
    rows, columns = halved(size, 2)
    padded = [functional.pad(b, (0, 2 * columns - b.shape[-1], 0, 2 * rows - b.shape[-2])) for b in bands]
    return functional.pixel_unshuffle(torch.cat(padded, 1), 2)[:, _ORDER].contiguous(
        memory_format=torch.channels_last
    )


def _split(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    if x.shape[dim] <= 1:
        return x * 2**0.5, x.narrow(dim, 0, 0)
    even, odd = (x.movedim(dim, 0)[phase::2].movedim(0, dim).contiguous() for phase in (0, 1))
    for predict, update in (LIFTING[:2], LIFTING[2:]):
        odd = _lift(odd, even, predict, dim, leading=False)
        even = _lift(even, odd, update, dim, leading=True)
    return even * GAIN, odd * (1 / GAIN)


def _merge(low: Tensor, high: Tensor, dim: int) -> Tensor:
    if high.shape[dim] == 0:
        return _scale(low, 0.5**0.5)
    even, odd = _scale(low, 1 / GAIN), _scale(high, GAIN)
    for predict, update in (LIFTING[2:], LIFTING[:2]):
        even = _lift(even, odd, -update, dim, leading=True)
        odd = _lift(odd, even, -predict, dim, leading=False)
    length = even.shape[dim] + odd.shape[dim]
    if length % 2:
        odd = torch.cat([odd, odd.narrow(dim, 0, 1)], dim)
    return torch.stack([even, odd], dim).flatten(dim - 1, dim).narrow(dim, 0, length)


def _lift(target: Tensor, source: Tensor, weight: float, dim: int, *, leading: bool) -> Tensor:
    """Add the two nearest samples of the other phase, which is mirrored at the ends (T.800 F.3.7)."""
    count = target.shape[dim]
    before, after = [source.narrow(dim, 0, 1)] * leading, [source.narrow(dim, -1, 1)]
    extended = torch.cat([*before, source, *after], dim)
    return snap(target.add(extended.narrow(dim, 0, count) + extended.narrow(dim, 1, count), alpha=weight))


def _scale(x: Tensor, factor: float) -> Tensor:
    return snap(x * rounded_factor(factor))


def rounded_factor(factor: float) -> float:
    return round(factor * 2**16) / 2**16 if in_fixed_point() else factor
