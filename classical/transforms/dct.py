"""The orthonormal DCT-II and its inverse: any length, 1-D and 2-D, whole or in blocks."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.classical.arguments import Values, as_tensor, check_count, cropped
from ratelab.errors import RatelabError, check_choice

__all__ = [
    "block_dct",
    "block_idct",
    "dct",
    "dct2",
    "dct_matrix",
    "from_blocks",
    "idct",
    "idct2",
    "to_blocks",
]

Method = Literal["matrix", "fft"]


def dct_matrix(
    size: int, *, dtype: torch.dtype = torch.float32, device: torch.device | None = None
) -> Tensor:
    """The matrix whose row k is the cosine of frequency k. Its transpose is its inverse.

    >>> dct_matrix(2)
    tensor([[ 0.7071,  0.7071],
            [ 0.7071, -0.7071]])
    """
    check_count("size", size)
    index = torch.arange(size, dtype=torch.float64)
    matrix = torch.cos(index[:, None] * (2 * index + 1) * math.pi / (2 * size)) * math.sqrt(2 / size)
    matrix[0] = math.sqrt(1 / size)
    return matrix.to(dtype).to(device)


def dct(x: Values, *, dim: int = -1, method: Method = "matrix") -> Tensor:
    """Transform along `dim`: by a matrix in O(n²), or through the FFT in O(n log n) (Makhoul, 1980).

    >>> dct(torch.tensor([1.0, 2, 4, 9])).round().tolist()
    [8.0, -6.0, 2.0, -1.0]
    """
    x = _signals(x, dim, method)
    if method == "matrix":
        return (x @ dct_matrix(x.shape[-1], dtype=x.dtype, device=x.device).T).movedim(-1, dim)
    order, twiddles = _fft_plan(x)
    spectrum = torch.fft.fft(x[..., order].to(twiddles.real.dtype))
    return (spectrum * twiddles).real.to(x.dtype).movedim(-1, dim)


def idct(x: Values, *, dim: int = -1, method: Method = "matrix") -> Tensor:
    """The inverse of `dct`, which is the DCT-III.

    >>> idct(torch.tensor([8.0, 0, 0, 0]))
    tensor([4., 4., 4., 4.])
    """
    x = _signals(x, dim, method)
    if method == "matrix":
        return (x @ dct_matrix(x.shape[-1], dtype=x.dtype, device=x.device)).movedim(-1, dim)
    order, twiddles = _fft_plan(x)  # the steps of `dct`, transposed
    return torch.fft.fft(x * twiddles).real[..., order.argsort()].to(x.dtype).movedim(-1, dim)


def dct2(x: Values, *, method: Method = "matrix") -> Tensor:
    """Transform the last two dimensions.

    >>> dct2(torch.tensor([[8.0, 4], [2, 0]])).round().tolist()
    [[7.0, 3.0], [5.0, 1.0]]
    """
    return dct(dct(x, method=method), dim=-2, method=method)


def idct2(x: Values, *, method: Method = "matrix") -> Tensor:
    """The inverse of `dct2`.

    >>> idct2(torch.tensor([[7.0, 3], [5, 3]])).round().tolist()
    [[9.0, 3.0], [1.0, 1.0]]
    """
    return idct(idct(x, dim=-2, method=method), method=method)


def to_blocks(x: Values, block_size: int = 8) -> Tensor:
    """Cut (…, H, W) into (…, rows, columns, block_size, block_size), repeating the edge to fill blocks.

    >>> to_blocks(torch.rand(3, 20, 30)).shape
    torch.Size([3, 3, 4, 8, 8])
    """
    check_count("block_size", block_size)
    x = as_tensor("x", x, dims=2)
    height, width = x.shape[-2:]
    if height % block_size or width % block_size:
        padding = (0, -width % block_size, 0, -height % block_size)
        padded = functional.pad(x.reshape(-1, height, width), padding, mode="replicate")
        x = padded.reshape(*x.shape[:-2], *padded.shape[-2:])
    return x.unflatten(-1, (-1, block_size)).unflatten(-3, (-1, block_size)).transpose(-3, -2)


def from_blocks(blocks: Values, size: tuple[int, int] | None = None) -> Tensor:
    """The inverse of `to_blocks`, cropped to the original `size` (H, W).

    >>> x = torch.rand(20, 30)
    >>> torch.equal(from_blocks(to_blocks(x), (20, 30)), x)
    True
    """
    blocks = as_tensor("blocks", blocks, dims=4, or_empty=True)
    return cropped(blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2), size)


def block_dct(x: Values, block_size: int = 8, *, method: Method = "matrix") -> Tensor:
    """The DCT of each block of (…, H, W), as (…, rows, columns, block_size, block_size).

    >>> block_dct(torch.ones(8, 16))[..., 0, 0].round().tolist()  # the DC of each block
    [[8.0, 8.0]]
    """
    return dct2(to_blocks(x, block_size), method=method)


def block_idct(blocks: Values, size: tuple[int, int] | None = None, *, method: Method = "matrix") -> Tensor:
    """The inverse of `block_dct`, cropped to the original `size` (H, W).

    >>> x = torch.rand(20, 30)
    >>> torch.allclose(block_idct(block_dct(x), (20, 30)), x, atol=1e-5)
    True
    """
    return from_blocks(idct2(blocks, method=method), size)


def _signals(x: Values, dim: int, method: Method) -> Tensor:
    check_choice("method", method, get_args(Method))
    x = as_tensor("x", x)
    if dim not in range(-x.ndim, x.ndim) or x.is_complex():
        raise RatelabError(f"x must have real samples along dim {dim}, but is {x.dtype} {tuple(x.shape)}")
    return (x if x.is_floating_point() else x.float()).movedim(dim, -1)


def _fft_plan(x: Tensor) -> tuple[Tensor, Tensor]:
    """The order that puts even samples first and odd ones backwards, and the factor of each frequency."""
    size = x.shape[-1]
    index = torch.arange(size, device=x.device)
    angles = index.to(torch.promote_types(x.dtype, torch.float32)) * (-math.pi / (2 * size))
    scales = torch.full_like(angles, math.sqrt(2 / size))
    scales[0] = math.sqrt(1 / size)
    return torch.cat([index[::2], index[1::2].flip(0)]), torch.polar(scales, angles)
