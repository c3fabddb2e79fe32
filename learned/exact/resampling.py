"""Average pooling and interpolation: along each axis in turn, a weighted sum of a few neighbours."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ratelab.learned.exact.rules import laid_out_like, replaces

Taps = tuple[np.ndarray, np.ndarray]
"""For one axis, the places to read and their weights, both (outputs, taps)."""
Kernel = Callable[[np.ndarray], np.ndarray]


def _resampled(x: Tensor, axes: Sequence[Taps], divisor: int = 1) -> Tensor:
    result = x.double()
    for dim, (places, weights) in enumerate(axes, -len(axes)):
        source, result = result, torch.zeros((), dtype=torch.float64)
        for place, weight in zip(places.T.clip(0, x.shape[dim] - 1), weights.T, strict=True):
            factor = torch.tensor(weight, dtype=torch.float64).view(-1, *[1] * (-1 - dim))
            term = source.index_select(dim, torch.tensor(place)) * factor
            result = result + term.where(factor != 0, 0)
    result = result / divisor
    if not x.is_floating_point():
        result = result.round().clamp(torch.iinfo(x.dtype).min, torch.iinfo(x.dtype).max)
    return laid_out_like(result.to(x.dtype), x)


def _windows(starts: np.ndarray, ends: np.ndarray, divisors: np.ndarray) -> Taps:
    places = starts[:, None] + np.arange((ends - starts).max())
    return places, (places < ends[:, None]) / divisors[:, None]


def _average_pool(
    dims: int,
    x: Tensor,
    kernel: Sequence[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Tensor:
    axes = []
    settings = ([*sizes] * (dims // len(sizes)) for sizes in (kernel, stride or kernel, padding))
    for length, size, step, margin in zip(x.shape[-dims:], *settings, strict=True):
        starts = np.arange(-margin, length + margin - size + (step if ceil_mode else 1), step)
        starts = starts[starts < length]
        first, last = starts.clip(0), (starts + size).clip(max=length)
        counts = (starts + size).clip(max=length + margin) - starts if count_include_pad else last - first
        axes.append(_windows(first, last, np.ones_like(counts) if divisor_override else counts))
    return _resampled(x, axes, divisor_override or 1)


@replaces("_adaptive_avg_pool2d", "_adaptive_avg_pool3d")
def _adaptive_pool(x: Tensor, size: Sequence[int]) -> Tensor:
    axes = []
    for length, count in zip(x.shape[-len(size) :], size, strict=True):
        starts, ends = np.arange(count) * length // count, -(-np.arange(1, count + 1) * length // count)
        axes.append(_windows(starts, ends, ends - starts))
    return _resampled(x, axes)


def _nearest(shift: float, x: Tensor, size: Sequence[int], *scales: float | None) -> Tensor:
    result = x
    for dim, (count, scale) in enumerate(zip(size, (*scales, None, None, None), strict=False), 2):
        step = np.float32(1 / scale if scale else x.shape[dim] / count)  # PyTorch's precision decides ties
        places = ((np.arange(count) + shift).astype(np.float32) * step).astype(np.int64)
        result = result.index_select(dim, torch.tensor(places.clip(max=x.shape[dim] - 1)))
    return laid_out_like(result, x)


def _triangle(distance: np.ndarray) -> np.ndarray:
    return (1 - distance).clip(0)


def _cubic(a: float, distance: np.ndarray) -> np.ndarray:
    """Keys 1981, equation 4."""
    near = ((a + 2) * distance - (a + 3)) * distance * distance + 1
    far = a * (((distance - 5) * distance + 8) * distance - 4)
    return np.select([distance < 1, distance < 2], [near, far], 0)


def _interpolated(
    kernel: Kernel,
    antialias: bool,
    x: Tensor,
    size: Sequence[int],
    align_corners: bool,
    *scales: float | None,
) -> Tensor:
    axes = []
    for length, count, scale in zip(x.shape[2:], size, (*scales, None, None, None), strict=False):
        if align_corners:
            step = (length - 1) / (count - 1) if count > 1 else 0
        else:
            step = 1 / scale if scale else length / count
        indices = np.arange(count)
        centres = indices * step if align_corners and not antialias else (indices + 0.5) * step - 0.5
        stretch = max(step, 1) if antialias else 1
        reach = int(np.ceil(stretch * (1 if kernel is _triangle else 2)))
        places = np.floor(centres).astype(np.int64)[:, None] + np.arange(1 - reach, 1 + reach)
        weights = kernel(np.abs(places - centres[:, None]) / stretch)
        if antialias:  # it ignores what lies beyond the edge, while the other modes repeat the edge
            weights = weights * ((places >= 0) & (places < length))
            weights /= weights.cumsum(1)[:, -1:]
        axes.append((places, weights))
    return _resampled(x, axes)


_OPS: dict[str, Callable[..., Tensor]] = {
    **{f"avg_pool{n}d": functools.partial(_average_pool, n) for n in (2, 3)},
    **{f"upsample_nearest{n}d": functools.partial(_nearest, 0.0) for n in (1, 2, 3)},
    **{f"_upsample_nearest_exact{n}d": functools.partial(_nearest, 0.5) for n in (1, 2, 3)},
    **dict.fromkeys(
        ("upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d"),
        functools.partial(_interpolated, _triangle, False),
    ),
    "upsample_bicubic2d": functools.partial(_interpolated, functools.partial(_cubic, -0.75), False),
    "_upsample_bilinear2d_aa": functools.partial(_interpolated, _triangle, True),
    "_upsample_bicubic2d_aa": functools.partial(_interpolated, functools.partial(_cubic, -0.5), True),
}
for _name, _function in _OPS.items():
    replaces(_name, integers_too="pool" not in _name)(_function)
