"""Checks of the toolbox's arguments. Every error names the argument."""

import numbers
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ratelab.errors import RatelabError

Values = Tensor | np.ndarray | Sequence[float] | Sequence[Sequence[float]] | float


def as_tensor(name: str, values: Values, *, dims: int = 0, or_empty: bool = False) -> Tensor:
    """A tensor with at least `dims` dimensions. Tensors pass through, with their gradients."""
    if not isinstance(values, Tensor):
        try:
            values = torch.from_numpy(np.array(values, order="C"))
        except (TypeError, ValueError, RuntimeError):
            raise RatelabError(f"{name} must be a tensor of numbers, not {type(values).__name__}") from None
    if values.ndim < dims or (values.numel() == 0 and not or_empty):
        needs = f"at least {dims} dimension{'s' * (dims > 1)} and " * (dims > 0)
        raise RatelabError(f"{name} needs {needs}at least one value, but has the shape {tuple(values.shape)}")
    return values


def as_floats(name: str, values: Values, *, dims: int = 0, allow_complex: bool = False) -> Tensor:
    """Like `as_tensor`, with integers made float64."""
    tensor = as_tensor(name, values, dims=dims)
    if tensor.is_complex() and not allow_complex:
        raise RatelabError(f"{name} must be real, not {tensor.dtype}")
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.double()


def as_finite(name: str, values: Values, *, dims: int = 0) -> Tensor:
    tensor = as_floats(name, values, dims=dims)
    if not bool(tensor.isfinite().all()):
        raise RatelabError(f"{name} holds NaN or infinite values")
    return tensor


def as_positive(name: str, values: Values, *, dims: int = 0, or_zero: bool = False) -> Tensor:
    tensor = as_finite(name, values, dims=dims)
    lowest = float(tensor.detach().min())
    if lowest < 0 or (lowest == 0 and not or_zero):
        raise RatelabError(f"{name} must be {'zero or ' * or_zero}positive, not {lowest:g}")
    return tensor


def as_parameter(name: str, values: Values, x: Tensor, *, or_zero: bool = False) -> Tensor:
    """A positive number or tensor that broadcasts against `x`, in its type and on its device."""
    tensor = as_positive(name, values, or_zero=or_zero).to(x)
    check_broadcast(name, tensor.shape, x.shape)
    return tensor


def cropped(x: Tensor, size: Sequence[int] | None) -> Tensor:
    """The top left of (…, H, W), in a `size` that must fit."""
    if size is None:
        return x
    is_pair = hasattr(size, "__len__") and len(size) == 2
    if not (is_pair and 0 < size[0] <= x.shape[-2] and 0 < size[1] <= x.shape[-1]):
        raise RatelabError(f"size {size} does not fit in {tuple(x.shape[-2:])}")
    return x[..., : size[0], : size[1]]


def check_broadcast(name: str, shape: Sequence[int], other: Sequence[int]) -> None:
    if any(a != b and 1 not in (a, b) for a, b in zip(reversed(shape), reversed(other), strict=False)):
        raise RatelabError(f"{name} of shape {tuple(shape)} does not broadcast against {tuple(other)}")


def check_count(name: str, value: object, low: int = 1, high: int | None = None) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and low <= value and (high is None or value <= high)):  # type: ignore[operator]
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise RatelabError(f"{name} must be a whole number {span}, not {value!r}")
