"""Arithmetic, spelled out one rounded operation at a time, and conversions between types."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ratelab.learned.exact import series
from ratelab.learned.exact.rules import as_float, replaces

Operand = Tensor | float
_MOST_FACTORS = 8


def _has_floats(*operands: Operand) -> bool:
    """Whether a float tensor sets the type. If none does, PyTorch would compute in the default dtype."""
    return any(isinstance(operand, Tensor) and operand.is_floating_point() for operand in operands)


def _floats(*operands: Operand) -> list[Any]:
    if _has_floats(*operands):
        return [*operands]
    return [as_float(operand) if isinstance(operand, Tensor) else operand for operand in operands]


@replaces("add", checked=False)
def _add(a: Operand, b: Operand, alpha: float = 1) -> Any:
    """With a factor, PyTorch's kernel fuses the product with the sum on processors that can."""
    if alpha == 1 and _has_floats(a, b):
        return NotImplemented
    x, y = _floats(a, b)
    return x + (y if alpha == 1 else _multiply(y, alpha))


@replaces("sub", checked=False)
def _subtract(a: Operand, b: Operand, alpha: float = 1) -> Any:
    return NotImplemented if alpha == 1 and _has_floats(a, b) else _add(a, b, -alpha)


@replaces("rsub", checked=False)
def _subtract_from(a: Operand, b: Operand, alpha: float = 1) -> Any:
    return _add(b, a, -alpha)


def _multiply(a: Operand, b: Operand) -> Any:
    x, y = _floats(a, b)
    return x * y


@replaces("mul", checked=False)
def _mul(a: Operand, b: Operand) -> Any:
    return NotImplemented if _has_floats(a, b) else _multiply(a, b)


@replaces("div", checked=False)
def _divide(a: Operand, b: Operand, rounding_mode: str | None = None) -> Any:
    if rounding_mode == "floor":
        return _in_float64(np.floor_divide, a, b)
    x, y = _floats(a, b)
    return NotImplemented if _has_floats(a, b) else torch.div(x, y, rounding_mode=rounding_mode)


def _in_float64(formula: Callable[..., np.ndarray], a: Operand, b: Operand) -> Tensor:
    """`formula` of two operands, which are first rounded to the result's type, as PyTorch does."""
    operands = _floats(a, b)
    dtype = torch.result_type(*operands)
    x, y = torch.broadcast_tensors(*(torch.as_tensor(operand, dtype=dtype) for operand in operands))
    arrays = (np.atleast_1d(operand.double().numpy()) for operand in (x, y))
    return torch.empty_like(x).copy_(torch.from_numpy(formula(*arrays)).reshape(x.shape))


for _name in ("floor_divide", "remainder", "fmod"):  # NumPy has the same names
    replaces(_name, checked=False)(functools.partial(_in_float64, getattr(np, _name)))


@replaces("pow", checked=False)
def _power(base: Operand, exponent: Operand) -> Tensor:
    def by_products(x: np.ndarray, _: np.ndarray) -> np.ndarray:
        result = np.ones_like(x)
        for _factor in range(abs(int(exponent))):
            result *= x
        return 1 / result if exponent < 0 else result

    def by_logarithm(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        size = series.exp2(y * series.log2(np.abs(x)))
        sign = np.select([x >= 0, y != np.rint(y), np.fmod(y, 2) != 0], [1, np.nan, -1], 1)
        return np.where((y == 0) | (x == 1), 1, sign * size)

    few = not isinstance(exponent, Tensor) and exponent in range(-_MOST_FACTORS, _MOST_FACTORS + 1)
    return _in_float64(by_products if few else by_logarithm, base, exponent)


@replaces("addcmul")
def _add_product(x: Tensor, a: Tensor, b: Tensor, value: float = 1) -> Tensor:
    return x + value * a * b


@replaces("addcdiv")
def _add_quotient(x: Tensor, a: Tensor, b: Tensor, value: float = 1) -> Tensor:
    return x + value * a / b


@replaces("lerp")
def _lerp(start: Tensor, end: Tensor, weight: Operand) -> Tensor:
    near = torch.as_tensor((weight > -0.5) & (weight < 0.5))  # so that both ends are met exactly
    return torch.where(near, start + weight * (end - start), end - (end - start) * (1 - weight))


@replaces("arange", checked=False)
def _arange(*numbers: float, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    start, end, step = (0, *numbers, 1) if len(numbers) == 1 else (*numbers, 1)[:3]
    counts = torch.arange(len(torch.arange(start, end, step, dtype=torch.float64)))
    return (counts.double() * step + start).to(dtype or torch.float32)


@replaces("linspace", integers_too=True)
def _linspace(start: Operand, end: Operand, steps: int, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    first, last = (torch.tensor(float(number), dtype=torch.float64) for number in (start, end))
    return first.lerp(last, torch.arange(steps).double() / max(steps - 1, 1)).to(dtype or torch.float32)


def _whole(x: Operand, dtype: torch.dtype | None) -> Tensor | None:
    """Prepare floats to become integers, since processors convert NaN and huge numbers differently."""
    if dtype is None or dtype.is_floating_point or dtype == torch.bool or not _has_floats(x):
        return None
    return torch.as_tensor(x).double().nan_to_num().clamp_(-(2.0**62), 2.0**62).long()


@replaces("_to_copy", checked=False)
def _convert(x: Tensor, **options: Any) -> Any:
    whole = _whole(x, options.get("dtype"))
    return NotImplemented if whole is None else torch.ops.aten._to_copy(whole, **options)


@replaces("copy", checked=False)
def _copy(target: Tensor, source: Operand, non_blocking: bool = False) -> Any:
    whole = _whole(source, target.dtype)
    return NotImplemented if whole is None else whole
