"""Filtering large images a few rows at a time, with the result that the whole image would give.

`strips` suits one shallow filter, and recomputes the rows that two strips share. A deep network sees too far
for that, so `stream` lets each of its layers keep the rows that it still needs.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

PIXELS = 1 << 18
"""The size of one strip of one image. A stream's strips get a quarter, as networks have many channels."""


def strips(
    function: Callable[..., Tensor], *images: Tensor, reach: int = 0, stride: int = 1, period: int = 1
) -> Iterator[Tensor]:
    """`function(*images)`, in pieces from the top down.

    The images are (…, H, W), of one height. Row i of the result may depend on the rows within `reach` of row
    i · `stride`. The function treats the edges as it likes, and may leave out the rows that lack a window.
    One that halves its input and doubles it again has a `period` of 2.
    """
    (height, width), period = images[0].shape[-2:], math.lcm(period, stride)
    reach = -(-reach // period) * period
    step = max(PIXELS // width // period, 1) * period
    if height <= step + reach:
        yield function(*images)
        return
    for top in range(0, height, step):
        first = max(top - reach, 0)
        last = top + step + reach + height % period  # some filters treat an odd height differently
        result = function(*(image[..., first:last, :] for image in images))
        skipped = (top - first) // stride
        if last >= height:
            yield result[..., skipped:, :]
            return
        yield result[..., skipped : skipped + step // stride, :]


def by_strips(function: Callable[..., Tensor], *images: Tensor, **geometry: int) -> Tensor:
    """The whole result of `strips`."""
    pieces = strips(function, *images, **geometry)
    first, second = next(pieces), next(pieces, None)
    if second is None:
        return first
    most_rows, rows = -(-images[0].shape[-2] // geometry.get("stride", 1)), 0
    whole = first.new_empty(*first.shape[:-2], most_rows, first.shape[-1])  # `torch.cat` would hold it twice
    for piece in itertools.chain([first, second], pieces):
        whole[..., rows : rows + piece.shape[-2], :] = piece
        rows += piece.shape[-2]
    return whole[..., :rows, :]


def mean_by_strips(function: Callable[..., Tensor], *images: Tensor, **geometry: int) -> Tensor:
    """The mean of the result of `strips` over its rows and columns."""
    sums, count = [], 0
    for piece in strips(function, *images, **geometry):
        sums.append(piece.sum((-2, -1)))
        count += piece.shape[-2] * piece.shape[-1]
    return torch.stack(sums).sum(0) / count


class Stream:
    """The layers of a network that gets its input in strips. Each strip must call them in the same order."""

    def __init__(self) -> None:
        self._kept: list[Tensor] = []
        self._calls = 0
        self._is_last = False

    def feed(self, *images: Tensor) -> Iterator[list[Tensor]]:
        """The next rows of each batch (N, C, H, W). A loss gets them all, as its graph keeps them anyway."""
        height, width = images[0].shape[2:]
        is_loss = torch.is_grad_enabled() and any(image.requires_grad for image in images)
        step = height if is_loss else max(PIXELS // 4 // width, 1)
        for top in range(0, height, step):
            self._calls, self._is_last = 0, top + step >= height
            yield [image[:, :, top : top + step] for image in images]

    def convolved(
        self, x: Tensor, weight: Tensor, bias: Tensor | None = None, *, stride: int = 1, padding: int = 1
    ) -> Tensor:
        """The new rows of `F.conv2d`, of which there may be none. The weight's shape gives the groups."""
        groups = x.shape[1] // weight.shape[1]

        def layer(rows: Tensor, above_and_below: int) -> Tensor:
            return F.conv2d(rows, weight, bias, stride, (above_and_below, padding), groups=groups)

        return self._filtered(layer, x, weight.shape[2], stride, padding)

    def pooled(self, x: Tensor, pool: Callable[..., Tensor], size: int, stride: int) -> Tensor:
        """The new rows of `pool(x, size, stride)`."""
        return self._filtered(lambda rows, _: pool(rows, size, stride), x, size, stride, 0)

    def _filtered(
        self, layer: Callable[[Tensor, int], Tensor], x: Tensor, size: int, stride: int, padding: int
    ) -> Tensor:
        if self._is_last and not self._kept:  # the whole image
            return layer(x, padding)
        zeros = x.new_zeros(*x.shape[:2], padding, x.shape[3])
        if self._calls == len(self._kept):
            self._kept.append(zeros)
        rows = torch.cat([self._kept[self._calls], x, *[zeros] * self._is_last], 2)
        count = max((rows.shape[2] - size) // stride + 1, 0)
        self._kept[self._calls] = rows[:, :, count * stride :].clone()
        self._calls += 1
        if count:
            return layer(rows, 0)
        _, channels, _, width = layer(x.new_zeros(0, x.shape[1], size, x.shape[3]), 0).shape  # costs nothing
        return x.new_zeros(len(x), channels, 0, width)
