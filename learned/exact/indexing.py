"""Ops whose results PyTorch leaves open: fresh memory, repeated indices, and ties in a sort."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ratelab.learned.exact.rules import NotExact, replaces


def _zeroed(name: str, *arguments: Any, **options: Any) -> Tensor:
    return getattr(torch.ops.aten, name)(*arguments, **options).zero_()


for _name in ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"):
    replaces(_name, checked=False, integers_too=True)(functools.partial(_zeroed, _name))


@replaces("index_put", "_index_put_impl", checked=False, integers_too=True)
def _index_put(
    x: Tensor,
    indices: Sequence[Tensor | None],
    values: Tensor,
    accumulate: bool = False,
    unsafe: bool = False,
) -> Any:
    """Where an index repeats, the values are added in their order, or the last one stays."""
    if all(index is None or index.dtype == torch.bool for index in indices):
        return NotImplemented
    places = torch.ops.aten.index(torch.arange(x.numel()).view(x.shape), indices)
    while values.ndim > places.ndim:
        (values,) = values
    wide = torch.promote_types(x.dtype, torch.float32) if x.is_floating_point() else x.dtype
    result = x.to(wide, copy=True).reshape(-1)
    put = np.add.at if accumulate else np.put
    put(result.numpy(), places.reshape(-1).numpy(), values.to(wide).expand_as(places).reshape(-1).numpy())
    return result.view(x.shape).to(x.dtype)


@replaces("index_add", integers_too=True)
def _index_add(x: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1) -> Tensor:
    return torch.ops.aten.index_put(x, [*[None] * (dim % x.ndim), index], source * alpha, True)


@replaces("index_copy", integers_too=True)
def _index_copy(x: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    return torch.ops.aten.index_put(x, [*[None] * (dim % x.ndim), index], source)


@replaces("scatter", integers_too=True)
def _scatter(x: Tensor, dim: int, index: Tensor, source: Tensor | float, reduce: str | None = None) -> Tensor:
    if reduce not in (None, "add"):
        raise NotExact(f"with reduce={reduce!r}")
    places = [*torch.meshgrid(*map(torch.arange, index.shape), indexing="ij")]
    values = source[tuple(places)] if isinstance(source, Tensor) else x.new_full((), source)
    places[dim] = index
    return x.index_put(tuple(places), values, accumulate=reduce == "add")


replaces("scatter_add", integers_too=True)(functools.partial(_scatter, reduce="add"))


@replaces("sort", checked=False, integers_too=True)
def _sort(x: Tensor, dim: int = -1, descending: bool = False, stable: bool | None = None) -> Any:
    """Equal values keep their order."""
    keys = x + 0.0 if x.is_floating_point() else x  # −0 becomes +0
    order = torch.sort(keys, dim=dim, descending=descending, stable=True).indices
    return x.gather(dim, order), order


@replaces("topk", integers_too=True)
def _top(x: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    return tuple(part.narrow(dim, 0, k).contiguous() for part in x.sort(dim, descending=largest))
