"""Bringing an image to a size and to channels that a network takes, and finding out which those are."""

import dis
import math
import re
import threading
from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.errors import RatelabError, first_line

Size = tuple[int, int]
Failure = Literal["bug", "shape", "too small"]
"""What a failed trial suggests: that no input will do, that another may, or that a much larger one may."""

USUAL_MULTIPLE = 64  # CompressAI's own evaluation pads to it
_MULTIPLES = (USUAL_MULTIPLE, 128, 256)
_SMALL, _LARGE = 256, 768  # the longest sides of quick trials, and of slow ones
_TELLS_OF_SIZES = re.compile(r"\d|size|shape|empty|small|least|window|greater|less than", re.IGNORECASE)
preparation_lock = threading.RLock()
"""Held while anything is found out about a network, or built from its weights."""


class ShapeError(RatelabError):
    """A network's picture is not shaped like its input."""


class SizeSearch:
    """Finds the sizes and the channels that a network takes, by trials that it remembers."""

    def __init__(self, multiple: int | None, channels: int | None) -> None:
        self._multiple, self._channels = multiple, channels
        self.trials: dict[tuple[int, Size], Failure | None] = {}

    def trial(self, channels: int, size: Size) -> None:
        """Run the network, and raise a `RatelabError` from whatever it raises."""
        raise NotImplementedError

    def channels(self) -> int:
        """Three, or else one or four if the network takes only those."""
        if self._channels is None:
            tried = ((n, self._failure(n, size)) for size in self._sizes((1, 1), _SMALL) for n in (3, 1, 4))
            count, failure = next((pair for pair in tried if pair[1] in (None, "bug")), (3, None))
            self._channels = 3 if failure else count
        return self._channels

    def size_for(self, image: Size, *, at_any_cost: bool = False) -> Size:
        """The least size that the network takes for an image, whichever images came before.

        If there is none, the result is the least that was considered, and the error will show at that size.
        When all small trials fail, the cause is nearly always a bug, and large ones are slow. So they are
        made only if the error leaves room for doubt and the largest passes, or `at_any_cost`.
        """
        channels, least = self.channels(), next(self._sizes(image, _SMALL))
        *_, largest = self._sizes((1, 1), _LARGE)
        for limit in (_SMALL, _LARGE):
            for size in self._sizes(image, limit):
                for stand_in in self._stand_ins(size, limit):
                    if (failure := self._failure(channels, stand_in)) is None:
                        return size
                    if failure == "bug" and not at_any_cost:
                        return least
            if not at_any_cost and (failure != "too small" or self._failure(channels, largest)):
                break
        return least

    def least_size(self) -> Size:
        return self.size_for((1, 1), at_any_cost=True)

    def largest_padded(self, image: Size) -> Size:
        """The most that an image is padded to, also by an encoder that had another `pad` of up to 256."""
        multiple = max(self._multiple or 0, _SMALL)
        return rounded_up(image, multiple)

    def passed_sizes(self) -> list[Size]:
        """The smallest comes first."""
        with preparation_lock:
            return sorted((size for (_, size), failure in self.trials.items() if not failure), key=math.prod)

    def _sizes(self, image: Size, limit: int) -> Iterator[Size]:
        """Models with attention windows may need more than one window, and so more than one multiple."""
        for multiple in [self._multiple] if self._multiple else _MULTIPLES:
            height, width = rounded_up(image, multiple)
            for shortest in (multiple, 2 * multiple, 3 * multiple):
                if shortest <= limit or self._multiple:
                    yield max(height, shortest), max(width, shortest)

    def _stand_ins(self, size: Size, limit: int) -> list[Size]:
        """Smaller sizes, each of which proves this one if it passes. Those that have passed come first."""
        shorter, multiple = min(size), math.gcd(*size, _SMALL)
        passed = [other for other in self.passed_sizes() if min(other) <= min(shorter, limit)]
        if (
            self._multiple or multiple == _SMALL
        ):  # all the multiples divide it, so only its length is in doubt
            return passed + [square for square in self._sizes((1, 1), limit) if square[0] <= shorter]
        # A side of three times a multiple proves that multiple, since the next one does not divide it.
        proofs = [
            other for other in passed if (own := math.gcd(*other, _SMALL)) <= multiple and 3 * own in other
        ]
        return [*proofs, min(size, (min(shorter, limit), 3 * multiple), key=math.prod)]

    def _failure(self, channels: int, size: Size) -> Failure | None:
        with preparation_lock:
            if self.trials.get((channels, size), "bug") == "bug":  # a bug may have been mended since
                try:
                    self.trial(channels, size)
                    self.trials[channels, size] = None
                except RatelabError as error:
                    self.trials[channels, size] = _diagnosis(error)
            return self.trials[channels, size]


def _diagnosis(error: RatelabError) -> Failure:
    if isinstance(error, ShapeError):
        return "too small"
    if (cause := error.__cause__) is None or isinstance(cause, AttributeError | ImportError | NameError):
        return "bug"
    if _is_from_a_test(cause):
        return "too small"
    if isinstance(cause, OSError | TypeError):
        return "bug"
    text = first_line(cause)
    return "too small" if _TELLS_OF_SIZES.search(text) and "channels, but got" not in text else "shape"


def _is_from_a_test(error: BaseException) -> bool:
    """Whether an `assert`, or a `raise` that follows an `if`, raised it. That may have tested the size."""
    place = error.__traceback__
    assert place is not None
    while place.tb_next:
        place = place.tb_next
    done = [op.opname for op in dis.get_instructions(place.tb_frame.f_code) if op.offset <= place.tb_lasti]
    return done[-1:] == ["RAISE_VARARGS"] and any("_IF_" in name for name in done)


def rounded_up(size: Size, multiple: int) -> Size:
    return size[0] + -size[0] % multiple, size[1] + -size[1] % multiple


def padded(x: Tensor, size: Size) -> Tensor:
    """A batch centred on black, as CompressAI's own evaluation has it."""
    rows, columns = size[0] - x.shape[2], size[1] - x.shape[3]
    return functional.pad(x, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2))


def cropped(x: Tensor, size: tuple[int, ...]) -> Tensor:
    """Undo `padded`."""
    height, width = size
    top, left = (x.shape[2] - height) // 2, (x.shape[3] - width) // 2
    return x[..., top : top + height, left : left + width]


def with_channels(x: Tensor, channels: int) -> Tensor:
    """A batch with 1 to 4 channels. Grey becomes RGB, RGB its mean, and a missing alpha is opaque."""
    if x.shape[1] == channels:
        return x
    colours, alpha = (x, None) if x.shape[1] % 2 else (x[:, :-1], x[:, -1:])
    colours = colours.expand(-1, 3, -1, -1) if channels >= 3 else colours.mean(1, keepdim=True)
    if channels % 2:
        return colours
    return torch.cat([colours, torch.ones_like(x[:, :1]) if alpha is None else alpha], 1)
