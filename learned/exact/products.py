"""Convolutions, matrix products and attention, on `ordered_product`."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.exact.ordered_product import ordered_product
from ratelab.learned.exact.rules import COMPOSITE, NotExact, laid_out_like, replaces


def _widened(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    dtype = torch.promote_types(torch.promote_types(a.dtype, b.dtype), torch.float32)
    return a.to(dtype), b.to(dtype)


@replaces("convolution", "_convolution", checked=False)
def _convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
    *_: Any,
) -> Tensor:
    if x.ndim != weight.ndim or x.shape[1] != (len(weight) if transposed else weight.shape[1] * groups):
        raise RuntimeError(f"weights {tuple(weight.shape)} do not fit an input {tuple(x.shape)}")
    stride, padding, dilation, output_padding = (
        [*sizes] * ((x.ndim - 2) // len(sizes)) for sizes in (stride, padding, dilation, output_padding)
    )
    if transposed:
        result = _scattered(*_widened(x, weight), stride, padding, dilation, output_padding, groups)
    else:
        result = _gathered(*_widened(x, weight), stride, padding, dilation, groups)
    if bias is not None:
        result += bias.view(-1, *[1] * (x.ndim - 1))
    return laid_out_like(result.transpose(0, 1).to(x.dtype), x)


def _gathered(
    x: Tensor, weight: Tensor, stride: list[int], padding: list[int], dilation: list[int], groups: int
) -> Tensor:
    """The convolution as (outputs, batch, *size). Its terms are in the order of the weights."""
    axes = range(len(stride))
    windows = functional.pad(x, [side for margin in padding[::-1] for side in (margin, margin)]).contiguous()
    for axis in axes:
        span = dilation[axis] * (weight.shape[2 + axis] - 1) + 1
        windows = windows.unfold(2 + axis, span, stride[axis])[..., :: dilation[axis]]
    # From (batch, groups, inputs, *size, *taps) to (groups, inputs, *taps, batch, *size).
    order = 1, 2, *(3 + len(axes) + axis for axis in axes), 0, *(3 + axis for axis in axes)
    windows = windows.unflatten(1, (groups, -1)).permute(order)
    return ordered_product(weight.flatten(1).unflatten(0, (groups, -1)), windows, 1 + len(axes)).flatten(0, 1)


def _scattered(
    x: Tensor,
    weight: Tensor,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    output_padding: list[int],
    groups: int,
) -> Tensor:
    """The transposed convolution: each tap's sum over the inputs, added to the result tap by tap."""
    taps, size = weight.shape[2:], x.shape[2:]
    matrices = weight.flatten(1).unflatten(0, (groups, -1)).transpose(1, 2)
    parts = ordered_product(matrices, x.transpose(0, 1).unflatten(0, (groups, -1)))
    parts = parts.view(groups * weight.shape[1], math.prod(taps), len(x), *size)
    reaches = [(length - 1) * step + 1 for length, step in zip(size, stride, strict=True)]
    whole = [
        n + (k - 1) * d + more for n, k, d, more in zip(reaches, taps, dilation, output_padding, strict=True)
    ]
    result = parts.new_zeros(len(parts), len(x), *whole)
    for part, tap in zip(parts.unbind(1), itertools.product(*map(range, taps)), strict=True):
        places = zip(tap, dilation, reaches, stride, strict=True)
        result[:, :, *(slice(k * d, k * d + n, step) for k, d, n, step in places)].add_(part)
    return result[:, :, *(slice(margin, n - margin) for margin, n in zip(padding, whole, strict=True))]


@replaces("bmm", checked=False)
def _batch_product(a: Tensor, b: Tensor) -> Tensor:
    return ordered_product(*_widened(a, b)).to(a.dtype)


@replaces("mm")
def _matrix_product(a: Tensor, b: Tensor) -> Tensor:
    return a[None].bmm(b[None])[0]


@replaces("mv", "dot", "vdot")
def _vector_product(a: Tensor, b: Tensor) -> Tensor:
    return torch.atleast_2d(a).mm(b[:, None]).view(a.shape[:-1])


@replaces("addmm", "addmv", "baddbmm")
def _add_product(x: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    product = a @ b if alpha == 1 else a @ b * alpha
    return product.add(x, alpha=beta) if beta else product


@replaces("einsum.default")
def _einsum(equation: str, operands: Sequence[Tensor], path: Sequence[int] | None = None) -> Tensor:
    """Contract from left to right, since PyTorch's own order depends on whether opt_einsum is installed."""
    return torch.ops.aten.einsum.default._op_dk(COMPOSITE, equation, operands)


@replaces("scaled_dot_product_attention.default")
def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    if dropout_p:
        raise NotExact("with dropout")
    if enable_gqa:
        key, value = (part.repeat_interleave(query.shape[-3] // part.shape[-3], -3) for part in (key, value))
    scores = query @ key.mT * (1 / math.sqrt(query.shape[-1]) if scale is None else scale)
    if is_causal:
        scores = scores.where(torch.ones(scores.shape[-2:], dtype=torch.bool).tril(), -math.inf)
    if attn_mask is not None:
        scores = scores.where(attn_mask, -math.inf) if attn_mask.dtype == torch.bool else scores + attn_mask
    sees_nothing = (scores == -math.inf).all(-1, keepdim=True)
    return scores.softmax(-1).masked_fill(sees_nothing, 0).to(value.dtype) @ value
