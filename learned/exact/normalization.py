"""Normalization layers, in float64. GDN needs no rule: it is a convolution, a square root and a product."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ratelab.learned.exact.rules import laid_out_like, replaces


def _standardized(x: Tensor, dims: list[int], eps: float) -> Tensor:
    variance, mean = torch.var_mean(x.double(), dims, correction=0, keepdim=True)
    return (x.double() - mean) / (variance + eps).sqrt()


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None, shape: Sequence[int]) -> Tensor:
    x = x if weight is None else x * weight.view(shape)
    return x if bias is None else x + bias.view(shape)


def _by_channel(x: Tensor) -> list[int]:
    return [-1, *[1] * (x.ndim - 2)]


@replaces("layer_norm.default")
def _layer_norm(
    x: Tensor,
    shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    *_: Any,
) -> Tensor:
    standard = _standardized(x, list(range(-len(shape), 0)), eps)
    return _affine(standard, weight, bias, shape).to(x.dtype).contiguous()


@replaces("rms_norm.default")
def _rms_norm(
    x: Tensor, shape: Sequence[int], weight: Tensor | None = None, eps: float | None = None
) -> Tensor:
    power = x.double().square().mean(list(range(-len(shape), 0)), keepdim=True)
    standard = x.double() / (power + (torch.finfo(x.dtype).eps if eps is None else eps)).sqrt()
    return _affine(standard, weight, None, shape).to(x.dtype).contiguous()


@replaces("group_norm.default")
def _group_norm(
    x: Tensor,
    groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    *_: Any,
) -> Tensor:
    standard = _standardized(x.reshape(len(x), groups, -1), [2], eps).reshape(x.shape)
    return laid_out_like(_affine(standard, weight, bias, _by_channel(x)).to(x.dtype), x)


@replaces("batch_norm.default")
def _batch_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor,
    variance: Tensor,
    own_statistics: bool,
    momentum: float,
    eps: float,
    *_: Any,
) -> Tensor:
    """Instance normalization comes here too. Running statistics are read, and never updated."""
    shape = _by_channel(x)
    if own_statistics:
        standard = _standardized(x, [0, *range(2, x.ndim)], eps)
    else:
        standard = (x.double() - mean.view(shape)) / (variance.double().view(shape) + eps).sqrt()
    return laid_out_like(_affine(standard, weight, bias, shape).to(x.dtype), x)


@replaces("_weight_norm.default")
def _weight_norm(direction: Tensor, length: Tensor, dim: int = 0) -> Tensor:
    return direction * (length / torch.norm_except_dim(direction, 2, dim))
