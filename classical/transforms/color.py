"""Colour transforms and chroma resampling, on tensors (…, 3, H, W) and planes (…, H, W)."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.classical.arguments import Values, as_tensor, cropped
from ratelab.errors import RatelabError
from ratelab.tensors.colour_matrices import BT601, Matrix, mix_channels, ycbcr_matrices

__all__ = ["rct_to_rgb", "rgb_to_rct", "rgb_to_ycbcr", "subsample", "upsample", "ycbcr_to_rgb"]

RED, GREEN, BLUE = BT601
CB_SPAN, CR_SPAN = 2 * (1 - BLUE), 2 * (1 - RED)
TO_YCBCR, TO_RGB = ycbcr_matrices(BT601)


def rgb_to_ycbcr(x: Values) -> Tensor:
    """JPEG's colour transform, which is also JPEG 2000's irreversible one (ICT).

    It is linear, so samples may have any scale or level shift. Cb and Cr are centred on zero.

    >>> red = torch.tensor([200.0, 0, 0]).reshape(3, 1, 1)
    >>> rgb_to_ycbcr(red).round().flatten().tolist()
    [60.0, -34.0, 100.0]
    """
    return _mix(x, TO_YCBCR)


def ycbcr_to_rgb(x: Values) -> Tensor:
    """The inverse of `rgb_to_ycbcr`.

    >>> ycbcr_to_rgb(torch.tensor([90.0, 0, 0]).reshape(3, 1, 1)).flatten().tolist()
    [90.0, 90.0, 90.0]
    """
    return _mix(x, TO_RGB)


def rgb_to_rct(x: Values) -> Tensor:
    """JPEG 2000's reversible transform (T.800 G.2): ⌊(R + 2G + B) / 4⌋, B − G, R − G.

    Samples are whole numbers, of an integer or a float type. For floats the floor passes gradients through.

    >>> rgb_to_rct(torch.tensor([10, 20, 50]).reshape(3, 1, 1)).flatten().tolist()
    [25, 30, -10]
    """
    red, green, blue = _signed_planes(x)
    return torch.stack([_floor_quarter(red + 2 * green + blue), blue - green, red - green], -3)


def rct_to_rgb(x: Values) -> Tensor:
    """The exact inverse of `rgb_to_rct`.

    >>> rct_to_rgb(torch.tensor([25, 30, -10]).reshape(3, 1, 1)).flatten().tolist()
    [10, 20, 50]
    """
    luma, blue_excess, red_excess = _signed_planes(x)
    green = luma - _floor_quarter(blue_excess + red_excess)
    return torch.stack([red_excess + green, green, blue_excess + green], -3)


def subsample(x: Values, factors: tuple[int, int] = (2, 2)) -> Tensor:
    """Average over cells of `factors` (rows, columns). A cell cut by the edge averages what it holds.

    >>> subsample(torch.tensor([[0.0, 2, 8], [2, 4, 8]])).tolist()
    [[2.0, 8.0]]
    """
    return _resampled(x, factors, lambda planes: functional.avg_pool2d(planes, factors, ceil_mode=True))


def upsample(x: Values, factors: tuple[int, int] = (2, 2), *, size: tuple[int, int] | None = None) -> Tensor:
    """Undo `subsample` by linear interpolation between cell centres, as libjpeg does, and crop to `size`.

    >>> upsample(torch.tensor([[0.0, 4]]), (1, 2)).tolist()
    [[0.0, 1.0, 3.0, 4.0]]
    """
    enlarge = functools.partial(functional.interpolate, scale_factor=factors, mode="bilinear")
    return cropped(_resampled(x, factors, enlarge), size)


def _mix(x: Values, matrix: Matrix) -> Tensor:
    x = _three_channels(x)
    return mix_channels(matrix, x if x.is_floating_point() else x.float())


def _signed_planes(x: Values) -> tuple[Tensor, ...]:
    x = _three_channels(x)
    return (x if x.is_floating_point() or x.dtype == torch.int64 else x.int()).unbind(-3)


def _floor_quarter(x: Tensor) -> Tensor:
    if not x.is_floating_point():
        return x >> 2
    return (x.detach() / 4).floor() + (x - x.detach()) / 4


def _three_channels(x: Values) -> Tensor:
    x = as_tensor("x", x, or_empty=True)
    if x.ndim < 3 or x.shape[-3] != 3:
        raise RatelabError(f"x must have the shape (…, 3, H, W), not {tuple(x.shape)}")
    return x


def _resampled(x: Values, factors: tuple[int, int], resample: Callable[[Tensor], Tensor]) -> Tensor:
    x = as_tensor("x", x, dims=2)
    pair = isinstance(factors, tuple | list) and len(factors) == 2
    if not (pair and all(isinstance(factor, int) and factor > 0 for factor in factors)):
        raise RatelabError(f"factors must be two positive whole numbers, not {factors!r}")
    planes = resample((x if x.is_floating_point() else x.float()).reshape(-1, 1, *x.shape[-2:]))
    return planes.reshape(*x.shape[:-2], *planes.shape[-2:])
