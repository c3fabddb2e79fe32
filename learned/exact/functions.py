"""Activations and other functions of each element: computed in float64 by `series`, and rounded once."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ratelab.learned.exact import series
from ratelab.learned.exact.rules import as_float, replaces

_CHUNK = 4096  # elements that stay in the cache through a formula's many passes


def _sigmoid(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + series.exp(-x))


def _tanh(x: np.ndarray) -> np.ndarray:
    less_one = series.expm1(-2 * np.abs(x))
    return np.copysign(less_one / (less_one + 2), x)


def _softplus(x: np.ndarray, beta: float = 1, threshold: float = 20) -> np.ndarray:
    return np.where(x * beta > threshold, x, series.log1p(series.exp(x * beta)) / beta)


def _gelu(x: np.ndarray, approximate: str = "none") -> np.ndarray:
    if approximate == "tanh":
        return x * _sigmoid(math.sqrt(8 / math.pi) * (x + 0.044715 * x * x * x))
    return 0.5 * x * series.erfc(x * -math.sqrt(0.5))


def _elu(x: np.ndarray, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> np.ndarray:
    return scale * np.where(x > 0, x, alpha * series.expm1(x * input_scale))


def _logit(x: np.ndarray, eps: float | None = None) -> np.ndarray:
    x = x if eps is None else x.clip(eps, 1 - eps)
    return series.log(x / (1 - x))


def _hard_sigmoid(x: np.ndarray) -> np.ndarray:
    return (x + 3).clip(0, 6) / 6


_FORMULAS: dict[str, Callable[..., np.ndarray]] = {
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "cos": series.cos,
    "elu": _elu,
    "erf": series.erf,
    "erfc": series.erfc,
    "exp": series.exp,
    "exp2": series.exp2,
    "expm1": series.expm1,
    "gelu": _gelu,
    "hardsigmoid": _hard_sigmoid,
    "hardswish": lambda x: x * _hard_sigmoid(x),
    "log": series.log,
    "log10": lambda x: series.log2(x) * 0.3010299956639812,
    "log1p": series.log1p,
    "log2": series.log2,
    "log_sigmoid.default": lambda x: -_softplus(-x, 1, 40),
    "logit": _logit,
    "mish": lambda x: x * _tanh(_softplus(x)),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "sin": series.sin,
    "softplus": _softplus,
    "sqrt": np.sqrt,  # PyTorch may take MKL's, which is not always rounded correctly
    "tanh": _tanh,
}


def _each_element(formula: Callable[..., np.ndarray], x: Tensor, *arguments: Any, **options: Any) -> Tensor:
    result = as_float(x).clone()  # dense, and in the memory order of `x`
    for chunk in result.as_strided((result.numel(),), (1,)).split(_CHUNK):
        chunk.copy_(torch.from_numpy(formula(chunk.double().numpy(), *arguments, **options)))
    return result


for _name, _formula in _FORMULAS.items():
    replaces(_name, checked=False)(functools.partial(_each_element, _formula))


@replaces("glu")
def _glu(x: Tensor, dim: int = -1) -> Tensor:
    value, gate = x.chunk(2, dim)
    return value * gate.sigmoid()


@replaces("logaddexp")
def _log_add_exp(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(a, b)).logsumexp(0)
