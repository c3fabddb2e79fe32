"""Between a picture and its pyramid, in strips that bound the memory.

Strips overlap by the reach of the wavelet and of the decoder network, so they join without a seam.
"""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ratelab.learned.cnn import pyramid
from ratelab.learned.cnn.networks import Decoder
from ratelab.learned.cnn.pyramid import Size, halved, window

_PIXELS = 1 << 21
_ROWS = 64  # a strip has a multiple of these


def _strips(size: Size, margin: int) -> Iterator[tuple[Size, Size, slice]]:
    """Each strip's corner and size with its margins, and its own rows among those."""
    height, width = size
    rows = max(_PIXELS // width // _ROWS, 1) * _ROWS
    for start in range(0, height, rows):
        top, bottom = max(start - margin, 0), min(start + rows + margin, height)
        yield (top, 0), (bottom - top, width), slice(start - top, start - top + rows)


def _paste(whole: Tensor | None, part: Tensor, top: int, height: int) -> Tensor:
    if part.shape[2] == height:
        return part
    if whole is None:
        layout = torch.channels_last if part.stride(1) == 1 else torch.contiguous_format
        shape = *part.shape[:2], height, part.shape[3]
        whole = torch.empty(shape, dtype=part.dtype, device=part.device, memory_format=layout)
    whole[:, :, top : top + part.shape[2]] = part
    return whole


def joined(parts: Iterable[Tensor], height: int) -> Tensor:
    """Strips as one picture. Unlike `torch.cat`, this never holds them all."""
    whole, top = None, 0
    for part in parts:
        whole, top = _paste(whole, part, top, height), top + part.shape[2]
    assert whole is not None
    return whole


def split(x: Tensor, prepare: Callable[[Tensor], Tensor] = lambda x: x) -> tuple[Tensor, Tensor]:
    """`pyramid.split_level(prepare(x))`, for a `prepare` that treats each pixel alone."""
    size, low, details = (x.shape[2], x.shape[3]), None, None
    for corner, part_size, own in _strips(size, pyramid.REACH):
        low_part, details_part = pyramid.split_level(prepare(window(x, corner, part_size, 0)))
        top = corner[0] + own.start
        low = _paste(low, low_part[:, :, own.start // 2 : own.stop // 2], top // 2, halved(size, 1)[0])
        details = _paste(
            details, details_part[:, :, own.start // 4 : own.stop // 4], top // 4, halved(size, 2)[0]
        )
    assert low is not None and details is not None
    return low, details


def rebuilt(
    decoded: dict[str, Tensor], size: Size, decoder: Decoder | None, level: int = 1
) -> Iterator[Tensor]:
    """A level's picture in opponent colours, from the top down, with the residuals of `decoder` if given."""
    low, level_size = decoded["low"], halved(size, level - 1)
    if level < pyramid.level_count(size):
        low = joined(rebuilt(decoded, size, decoder, level + 1), halved(size, level)[0])
    if decoder is not None and level > decoder.levels:
        decoder = None
    margin = pyramid.REACH + (0 if decoder is None else 4 * decoder.reach(level))
    for corner, part_size, own in _strips(level_size, margin):
        details = window(decoded[f"level{level}"], corner, part_size, 2).to(low)
        picture = pyramid.merge_level(window(low, corner, part_size, 1), details, part_size)
        if decoder is not None:
            state = window(decoded[f"state{level}"], corner, part_size, 2)
            picture = picture + decoder(picture, details, state, level)
        yield picture[:, :, own]
