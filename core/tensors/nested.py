"""Walking the nested dicts, lists and tuples that models and data sets return."""

import copy
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor


def leaves_with_paths(nested: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Each value that is no container, in order, with the keys and indices that lead to it."""
    if isinstance(nested, Mapping | list | tuple | deque):
        for key, item in nested.items() if isinstance(nested, Mapping) else enumerate(nested):
            yield from leaves_with_paths(item, (*path, key))
    else:
        yield path, nested


def tensors_in(nested: Any) -> list[Tensor]:
    return [leaf for _, leaf in leaves_with_paths(nested) if isinstance(leaf, Tensor)]


def map_tensors(function: Callable[[Tensor], Any], nested: Any) -> Any:
    """A copy of the containers, of the same types, with `function(tensor)` in the place of each tensor."""
    if isinstance(nested, Tensor):
        return function(nested)
    if isinstance(nested, dict | list | deque):
        mapped = copy.copy(nested)
        for key, item in nested.items() if isinstance(nested, dict) else enumerate(nested):
            mapped[key] = map_tensors(function, item)
        return mapped
    if isinstance(nested, tuple):
        build = getattr(nested, "_make", type(nested))  # a named tuple has `_make`
        return build([map_tensors(function, item) for item in nested])
    return nested
