"""Fixed-point arithmetic: that of `cnn`, and of every learned codec's files in release 0.1.

Stored files depend on each bit of it. New models need none of it, since `exact` serves any op.

Inside `fixed_point_arithmetic()` every activation is an integer count of 2^-10, held in a float64 on the CPU.
Products and sums of such integers stay below 2^53, so they are exact in any order.

Tables are built by `portable_exp` and `portable_log` from single IEEE 754 additions, multiplications and
divisions, which every processor rounds alike. The libraries' own `exp` and `log` do not.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ratelab.native.compilation import allocating_kernel

ACTIVATION_BITS = 10
LOG_TABLE_STEPS = 64  # entries for each unit of the argument
LOG_TABLE_SIZE = 1 << 17
LARGEST_NORMALIZED = 1 << 21  # in grid counts: far past any real state, and its sums fit int64
_LN2 = 0.6931471805599453

_active = ContextVar("fixed point", default=False)
Array = TypeVar("Array", np.ndarray, Tensor)


@contextmanager
def fixed_point_arithmetic() -> Iterator[None]:
    token = _active.set(True)
    try:
        with torch.no_grad():
            yield
    finally:
        _active.reset(token)


def in_fixed_point() -> bool:
    return _active.get()


def snap(x: Tensor, bits: int = ACTIVATION_BITS) -> Tensor:
    """In fixed point, `x` rounded to so many binary places. Otherwise `x` itself."""
    if not in_fixed_point():
        return x
    return x.cpu().double().mul(2.0**bits).round_().mul_(2.0**-bits)


def log_magnitude(x: Tensor) -> Tensor:
    """log(1 + |x|); in fixed point, from a table."""
    if not in_fixed_point():
        return x.abs().log1p()
    return _log_table()[x.abs().mul_(LOG_TABLE_STEPS).round_().clamp_(max=LOG_TABLE_SIZE - 1).long()]


def signed_log(x: Tensor) -> Tensor:
    """log(1 + |x|) with the sign of `x`: about `x` near zero, and bounded in practice."""
    return log_magnitude(x).copysign_(x) if in_fixed_point() else _SignedLog.apply(x)


class _SignedLog(torch.autograd.Function):
    """Autograd's product of sign and logarithm has no slope at zero, where the true slope is 1."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, x: Tensor) -> Tensor:
        grown = x.abs().add_(1)
        ctx.save_for_backward(grown)
        return grown.log().copysign_(x)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, gradient: Tensor) -> Tensor:
        return gradient / ctx.saved_tensors[0]  # type: ignore[attr-defined]


def normalize_channels(x: Tensor, gain: float, epsilon: float) -> Tensor:
    """Each position's channels less their mean, times gain / √(variance + ε) (Ba et al. 2016)."""
    positions = x.permute(0, 2, 3, 1)
    if in_fixed_point():
        rows = positions.detach().cpu().double().contiguous().view(-1, x.shape[1]).numpy()
        result = torch.from_numpy(_normalize_rows(rows, gain, epsilon)).view(positions.shape)
    else:
        result = torch.layer_norm(positions, x.shape[1:2], x.new_full(x.shape[1:2], gain), eps=epsilon)
    return result.permute(0, 3, 1, 2)


@allocating_kernel
def _normalize_rows(rows: np.ndarray, gain: float, epsilon: float) -> np.ndarray:
    """The sums are of integers. The rest is single IEEE 754 operations, which numba never fuses."""
    result, unit, channels = np.empty_like(rows), 2.0**ACTIVATION_BITS, rows.shape[1]
    counts = np.empty(channels, np.int32)
    for row in range(len(rows)):
        total = squares = np.int64(0)
        for channel in range(channels):
            count = np.rint(rows[row, channel] * unit)
            counts[channel] = np.int32(count) if abs(count) < LARGEST_NORMALIZED else 0
        for channel in range(channels):
            total += np.int64(counts[channel])
            squares += np.int64(counts[channel]) * np.int64(counts[channel])
        mean, variance = total / channels, (channels * squares - total * total) / channels**2
        scale = gain / np.sqrt(variance + epsilon * unit * unit)
        for channel in range(channels):
            result[row, channel] = (counts[channel] - mean) * scale
    return result


@functools.cache
def _log_table() -> Tensor:
    values = portable_log(1 + np.arange(LOG_TABLE_SIZE) / LOG_TABLE_STEPS)
    return torch.from_numpy(np.round(values * 2**ACTIVATION_BITS) / 2**ACTIVATION_BITS)


def portable_exp(x: Array) -> Array:
    """e^x of float64 values, to about 12 digits for |x| ≤ 60, beyond which it saturates."""
    small = x.clip(-60, 60) * 2.0**-10
    result = small * 0 + 1
    for order in range(8, 0, -1):
        result = result * small * (1 / order) + 1
    for _ in range(10):
        result = result * result
    return result


def portable_log(x: np.ndarray) -> np.ndarray:
    """The natural logarithm of positive float64 values, by the series of 2·artanh."""
    mantissa, exponent = np.frexp(x)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = np.zeros_like(ratio)
    for order in range(31, 0, -2):
        series = series * ratio * ratio + 1 / order
    return 2 * ratio * series + exponent * _LN2
