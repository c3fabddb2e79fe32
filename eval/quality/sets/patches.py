"""The patches that stand for an image in FID: the protocol of Mentzer et al. (2020) and NeuralCompression."""

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ratelab.pixels import to_uint8

_AT_ONCE = 8


def patches(batch: Tensor, side: int) -> Iterator[Tensor]:
    """Every whole patch of a grid, and then of a second grid that is shifted by half a patch both ways."""
    height, width = batch.shape[2:]
    for shift in (0, side // 2) if min(height, width) >= 1.5 * side else (0,):
        tops, lefts = (range(shift, size - side + 1, side) for size in (height, width))
        for image, top, left in itertools.product(batch, tops, lefts):
            yield image[:, top : top + side, left : left + side]


def features(embed: Callable[[Tensor], Tensor], batch: Tensor, side: int) -> Tensor:
    """The features (patches, d) of a batch. `embed` gets a few patches at a time, as 8-bit RGB."""
    remaining, rows = patches(batch, side), []
    while some := list(itertools.islice(remaining, _AT_ONCE)):
        rows.append(embed(to_uint8(torch.stack(some)).expand(-1, 3, -1, -1)).cpu())
    return torch.cat(rows) if rows else torch.empty(0, 0)
