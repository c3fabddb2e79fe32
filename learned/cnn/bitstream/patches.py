"""Between a picture and its pyramid, in patches that bound the memory.

Each patch is computed with a margin as wide as the reach of the wavelet and of the networks. So
patches join without a seam, and their size changes nothing but roundings.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ratelab.learned.cnn.networks import wavelet
from ratelab.learned.cnn.networks.blocks import reach
from ratelab.learned.cnn.networks.conditioning import Conditioning
from ratelab.learned.cnn.networks.decoder import Decoder
from ratelab.learned.cnn.networks.encoder import Encoder
from ratelab.learned.cnn.networks.wavelet import FOLD, Size, halved

_PIXELS_IN_ONE = 1 << 21
_SIDE = 768  # a multiple of the blocks in `strength`. Files depend on it: each square has a fitted filter


class Patch(NamedTuple):
    corner: Size
    size: Size

    def of(self, whole: Tensor, halvings: int = 0) -> Tensor:
        """Its part of a grid that is `halvings` times halved."""
        (top, left), (rows, columns) = halved(self.corner, halvings), halved(self.size, halvings)
        return whole[..., top : top + rows, left : left + columns]

    def grown(self, margin: int, limit: Size) -> "Patch":
        """At least `margin` larger on each side, in whole positions, within a picture of size `limit`."""
        top, left = (max(start - margin, 0) // FOLD * FOLD for start in self.corner)
        ends = (start + side + margin for start, side in zip(*self, strict=True))
        bottom, right = (min(end + -end % FOLD, last) for end, last in zip(ends, limit, strict=True))
        return Patch((top, left), (bottom - top, right - left))

    def within(self, outer: "Patch") -> "Patch":
        return Patch((self.corner[0] - outer.corner[0], self.corner[1] - outer.corner[1]), self.size)


def cover(size: Size) -> list[Patch]:
    return [Patch((0, 0), size)] if size[0] * size[1] <= _PIXELS_IN_ONE else squares(size)


def squares(size: Size, side: int | None = None) -> list[Patch]:
    (height, width), side = size, side or _SIDE
    corners = itertools.product(range(0, height, side), range(0, width, side))
    return [Patch((y, x), (min(side, height - y), min(side, width - x))) for y, x in corners]


def _paste(whole: Tensor | None, part: Tensor, patch: Patch, size: Size, halvings: int) -> Tensor:
    if patch.size == size:
        return part
    if whole is None:
        layout = torch.channels_last if part.stride(1) == 1 else torch.contiguous_format
        shape = *part.shape[:2], *halved(size, halvings)
        whole = torch.empty(shape, dtype=part.dtype, device=part.device, memory_format=layout)
    patch.of(whole, halvings).copy_(part)
    return whole


def joined(parts: Iterable[Tensor], size: Size, halvings: int = 0) -> Tensor:
    """One grid from a part for each patch of `cover(size)`. It never holds all the parts at once."""
    whole = None
    for patch, part in zip(cover(size), parts, strict=True):
        whole = _paste(whole, part, patch, size, halvings)
    assert whole is not None
    return whole


def split(x: Tensor, prepare: Callable[[Tensor], Tensor] = lambda x: x) -> tuple[Tensor, Tensor]:
    """`wavelet.split_level(prepare(x))`, for a `prepare` that treats each pixel alone."""
    size, low, details = (x.shape[2], x.shape[3]), None, None
    for patch in cover(size):
        outer = patch.grown(wavelet.REACH, size)
        outer_low, outer_details = wavelet.split_level(prepare(outer.of(x)))
        low = _paste(low, patch.within(outer).of(outer_low, 1), patch, size, 1)
        details = _paste(details, patch.within(outer).of(outer_details, 2), patch, size, 2)
    assert low is not None and details is not None
    return low, details


def corrected(
    encoder: Encoder,
    details: Tensor,
    low: Tensor,
    finer: Tensor | None,
    level: int,
    conditioning: Conditioning,
) -> Tensor:
    """What the encoder network makes of a level's details."""
    size = FOLD * details.shape[2], FOLD * details.shape[3]

    def part(patch: Patch) -> Tensor:
        outer = patch.grown(_margin(encoder, level), size)
        inputs = outer.of(details, 2), outer.of(low, 1), None if finer is None else outer.of(finer, 1)
        return patch.within(outer).of(encoder(*inputs, level, conditioning), 2)

    return joined(map(part, cover(size)), size, 2)


def _margin(network: Encoder | Decoder, level: int) -> int:
    """In pixels: the reach of its convolutions, and one position for the local mean in its features."""
    return FOLD * (reach(network, level) + 1)


def rebuilt(
    decoded: dict[str, Tensor], size: Size, patch: Patch, decoder: Decoder | None, level: int = 1
) -> Tensor:
    """A patch of a level's picture in opponent colours, with the residuals of `decoder` if there is one."""
    if level > wavelet.level_count(size):
        return patch.of(decoded["low"])
    if decoder is not None and level > decoder.levels:
        decoder = None
    margin = wavelet.REACH + (0 if decoder is None else _margin(decoder, level))
    outer = patch.grown(margin, halved(size, level - 1))
    low = rebuilt(decoded, size, Patch(halved(outer.corner, 1), halved(outer.size, 1)), decoder, level + 1)
    details = outer.of(decoded[f"level{level}"], 2).to(low)
    picture = wavelet.merge_level(low, details, outer.size)
    if decoder is not None:
        picture = picture + decoder(picture, details, outer.of(decoded[f"state{level}"], 2).to(low), level)
    return patch.within(outer).of(picture)
