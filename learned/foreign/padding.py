"""Bringing an image to a size that a network takes, and finding out which sizes those are."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from ratelab.errors import RatelabError

_MULTIPLES = (64, 128, 256)  # CompressAI's own evaluation pads to the first


class Padding(NamedTuple):
    multiple: int
    shortest: int

    def apply(self, x: Tensor) -> Tensor:
        """A batch as RGB, centred on black, as CompressAI's own evaluation has it."""
        rows, columns = (max(-side % self.multiple, self.shortest - side) for side in x.shape[2:])
        margins = (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2)
        return functional.pad(x.expand(-1, 3, -1, -1), margins)


def cropped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Undo `Padding.apply`, for images of `shape`, (C, H, W)."""
    channels, height, width = shape
    top, left = (x.shape[2] - height) // 2, (x.shape[3] - width) // 2
    x = x[..., top : top + height, left : left + width]
    return x if channels == 3 else x.mean(1, keepdim=True)


def find_padding(run: Callable[[int, int], object], multiple: int | None) -> Padding:
    """The least that lets `run(height, width)` pass, which raises a `RatelabError` for a size that fails.

    Each multiple is tried on three times itself, which the next one does not divide. Models with attention
    windows may also need more than one window.
    """
    errors = []
    for candidate in [multiple] if multiple else _MULTIPLES:
        for count in (1, 2, 3):
            try:
                run(count * candidate, 3 * candidate)
                return Padding(candidate, count * candidate)
            except RatelabError as error:
                errors.append(error)
    raise errors[-1]  # the least likely to be about the size
