"""From decoded latents back to a picture, in strips that bound the memory.

Strips overlap by the reach of the wavelet and of the decoder network, so they join without a seam.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ratelab.learned.cnn.networks import Decoder
from ratelab.learned.cnn.pyramid import Size, halved, level_count, merge_level, window

_LEVELS = 3  # coarser ones are small enough to rebuild whole, and no design corrects them
_PIXELS = 1 << 22
_ROWS = 512  # a strip has a multiple of these
_WAVELET_REACH = 1  # in positions on a level's grid, like the network's


class Strip(NamedTuple):
    decoder: Decoder
    decoded: dict[str, Tensor]
    coarse: Tensor  # the whole picture, rebuilt down to the low band of `levels`
    levels: int
    size: Size  # of the whole picture
    rows: slice

    def picture(self, corrected_levels: int) -> Tensor:
        """The strip in opponent colours, with the decoder network's residual on so many finest levels."""
        margin = (self.decoder.reach + _WAVELET_REACH) << self.levels + 2  # twice the coarsest level's reach
        top, bottom = max(self.rows.start - margin, 0), min(self.rows.stop + margin, self.size[0])
        corner, size = (top, 0), (bottom - top, self.size[1])
        picture = window(self.coarse, corner, size, self.levels)
        for level in range(self.levels, 0, -1):
            details = window(self.decoded[f"level{level}"], corner, size, level + 1)
            picture = merge_level(picture, details, halved(size, level - 1))
            if level <= corrected_levels:
                state = window(self.decoded[f"state{level}"], corner, size, level + 1)
                picture = picture + self.decoder(picture, details, state, level)
        return picture[:, :, self.rows.start - top : self.rows.stop - top]


def strips(decoder: Decoder, decoded: dict[str, Tensor], size: Size) -> Iterator[Strip]:
    coarse, levels = decoded["low"], level_count(size)
    for level in range(levels, _LEVELS, -1):
        coarse = merge_level(coarse, decoded[f"level{level}"], halved(size, level - 1))
    rows = max(_PIXELS // size[1] // _ROWS, 1) * _ROWS
    for top in range(0, size[0], rows):
        yield Strip(decoder, decoded, coarse, min(levels, _LEVELS), size, slice(top, top + rows))
