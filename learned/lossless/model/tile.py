"""The model of one tile: its state, and the loop over its pixels that both encodes and decodes."""

import numpy as np

from ratelab.learned.lossless.binary_coder import Coder
from ratelab.learned.lossless.geometry import REACH, distances
from ratelab.learned.lossless.model import least_squares, mixing, proposals, repeats, samples, window
from ratelab.learned.lossless.model.contexts import SPREADS
from ratelab.learned.lossless.portable_math import LN2, log
from ratelab.native.compilation import kernel
from ratelab.native.records import Record, record, zeroed

PRIORS = record(repeats=repeats.REPEAT_PRIORS, samples=samples.SAMPLE_PRIORS)
_STATE = record(seeks_repeats="i8", repeats=repeats.REPEATS, samples=samples.SAMPLES)
_FIRST_COST = 12.0  # bits a pixel


class TileModel:
    """`samples` is the tile, uint16 (H, W, C): fill it to encode. Coding it trains `priors`."""

    def __init__(self, shape: tuple[int, ...], depth: int, priors: Record, *, seeks_repeats: bool = True):
        height, width, channels = shape
        pitch = width + REACH  # one margin serves as a row's right and the next row's left
        padded = np.zeros((height + REACH + 1, pitch, 4), "<u2")
        self.samples = padded[REACH + 1 :, :width, :channels]
        self._colours, self._priors = padded.view("<i8").ravel(), priors
        self._state = zeroed(_STATE, sparse=height * width < 1 << 15)
        repeat, sample = self._state["repeats"], self._state["samples"]
        self._state["seeks_repeats"] = seeks_repeats
        # Small tiles get small tables, so that they need not wait for memory.
        bits = (height * width).bit_length() + 2
        repeat["sources"]["mask"] = (1 << min(bits, proposals.MEMORY_BITS)) - 1
        repeat["mixer"]["mask"] = sample["mixer"]["mask"] = (1 << min(bits, mixing.TABLE_BITS)) - 1
        repeat["sources"]["neighbours"] = distances(pitch, proposals.NEIGHBOURHOOD)
        repeat["costs"] = _FIRST_COST
        sample["channels"], sample["depth"] = channels, depth
        sample["mixer"]["spreads"][: len(SPREADS)] = SPREADS
        window.prepare(sample["window"], channels)

    def code(self, coder: Coder, top: int, bottom: int) -> None:
        """Encode or decode the next rows."""
        coder.run(_code_rows, self._state, self._priors, self._colours, self.samples.shape[1], top, bottom)


@kernel
def _code_rows(
    coder: Record, state: Record, priors: Record, colours: np.ndarray, width: int, top: int, bottom: int
) -> None:
    repeat, sample = state.repeats, state.samples
    for y in range(top, bottom):
        for x in range(width):
            here, bits = (y + REACH + 1) * (width + REACH) + x, -1.0
            if state.seeks_repeats and repeats.code_repeat(coder, repeat, priors.repeats, colours, here, x):
                samples.pass_over(sample, colours[here], x)
            else:
                probability = 1.0
                for channel in range(sample.channels):
                    probability *= samples.code_sample(
                        coder, sample, priors.samples, repeat, colours, here, x, y, channel
                    )
                bits = abs(log(probability)) / LN2
            if state.seeks_repeats:
                repeats.remember(repeat, priors.repeats, colours, here, x, bits)
            if y == 0:
                window.fill_above(sample.window, x)
        window.next_row(sample.window, width)
        for channel in range(sample.channels):
            least_squares.close_cell(sample.fits[channel])
