"""A network's layout: how its `compress` nests its strings, and which latent shapes it gives for a size.

One small trial shows it. A file can then leave it out, and a decoder can tell a forged shape from a true one.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch

from ratelab.errors import RatelabError
from ratelab.learned.foreign.arguments import Arguments
from ratelab.learned.foreign.padding import Size
from ratelab.tensors.nested import leaves_with_paths

_USUAL_STRIDE = 64  # of a hyperprior's latents
_SLACK = 2  # a shape may depend a little on the picture


class Layout(NamedTuple):
    """The arguments of `decompress` for a trial image of `size`."""

    arguments: Arguments
    size: Size

    def count_strings(self) -> int:
        return len(strings_in(self.arguments))

    def filled(self, strings: list[bytes], size: Size) -> Arguments | None:
        """The arguments for a padded image of `size`. None if they are more than strings and shapes."""
        remaining = iter(strings)

        def fill(value: Any) -> Any:
            if isinstance(value, bytes):
                return next(remaining)
            if isinstance(value, dict):
                return {key: fill(item) for key, item in value.items()}
            if not isinstance(value, list | tuple):
                raise TypeError
            if not _is_shape(value) or len(value) < 2:
                return type(value)([fill(item) for item in value])
            sides = (side * new // old for side, new, old in zip(value[-2:], size, self.size, strict=True))
            return type(value)([*value[:-2], *sides])

        try:
            return fill(self.arguments) if len(strings) == self.count_strings() else None
        except TypeError:
            return None


def strings_in(value: Any) -> list[bytes]:
    return [bytes(leaf) for _, leaf in leaves_with_paths(value) if isinstance(leaf, bytes | bytearray)]


def check_shapes(arguments: Arguments, names: list[str], size: Size, layout: Callable[[], Layout]) -> None:
    """Refuse latent shapes that are too large for an image of `size`, before the network allocates them.

    `names` are those of the arguments of `decompress`. The `layout` is asked for only if there is a doubt.
    """
    cells = _cells(arguments, names)
    if all(count <= math.prod(size) / _USUAL_STRIDE**2 for count in cells):
        return
    trial = layout()
    known = _cells(trial.arguments, names)
    growth = _SLACK * math.prod(max(1, new / old) for new, old in zip(size, trial.size, strict=True))
    for count, usual in zip_longest(cells, known[: len(cells)], fillvalue=min(known, default=math.inf)):
        if count > growth * usual:
            raise RatelabError("damaged .rlb file: its latents are too large for its image")


def _cells(arguments: Arguments, names: list[str]) -> list[float]:
    """How many elements each shape has. A shape is a `torch.Size`, or integers named like `shape`."""
    if not isinstance(arguments, dict):
        names = names or ["strings", "shape"]  # of a `decompress(*args)`
        arguments = dict(zip([*names, *map(str, range(len(arguments)))], arguments, strict=False))
    return [math.prod(max(abs(side), 1) for side in shape) for shape in _shapes(arguments, False)]


def _shapes(value: Any, expected: bool) -> Iterator[Any]:
    if isinstance(value, torch.Size) or (expected and _is_shape(value)):
        yield value
    elif isinstance(value, Mapping):
        for key in sorted(value, key=str):
            yield from _shapes(value[key], expected or "shape" in str(key) or "size" in str(key))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _shapes(item, expected)
    elif expected and isinstance(value, torch.Tensor | np.ndarray):
        yield from _shapes(value.tolist(), expected)
    elif expected and isinstance(value, int):
        yield [value]


def _is_shape(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(type(item) is int for item in value)
