"""From subbands to an embedded stream and back, and the symbols that the stream holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_finite, check_count
from ratelab.classical.coding import arithmetic
from ratelab.classical.ezw import passes
from ratelab.classical.transforms.subbands import from_mosaic
from ratelab.errors import RatelabError

MAX_PLANES = 30
# Where in its interval a coefficient is put. Magnitudes crowd towards zero, most of all in the first.
FIRST_OFFSET, LATER_OFFSET = 0.4, 0.5
_NO_VALUES, _NO_RECORD = np.zeros(0, np.int32), np.zeros(0, np.uint8)


class EzwPass(NamedTuple):
    """The work at one threshold.

    `dominant` has a letter for each coefficient scanned: P and N for a newly significant one, Z for an
    isolated zero, T for a zerotree's root (as any insignificant leaf is). `subordinate` has a refinement bit
    for each significant coefficient, in the order found. The first `size` bytes hold all up to here.
    """

    threshold: float
    dominant: str
    subordinate: str
    size: int


def max_levels(height: int, width: int) -> int:
    """With more, some band would be empty and its children would have no parent."""
    return min(height, width).bit_length() - 1


class Zerotrees:
    """The trees of a pyramid of a (C, H, W) image, and where each band lies in one flat array."""

    def __init__(self, shape: Sequence[int], levels: int) -> None:
        channels = shape[0]
        self.band_shapes = [band.shape for band in from_mosaic(torch.zeros(1).expand(*shape), levels).bands()]
        table, self.size = [], 0
        for band, (_, rows, columns) in enumerate(self.band_shapes):
            level = levels - (band - 1) // 3
            orientation = (band - 1) % 3 if band else passes.LOW_BAND
            area, depth = (rows + 2) * (columns + 2), min(level - 1, passes.MAX_DEPTH)
            for channel in range(channels):
                parent = max(band - 3, 0) * channels + channel if band else -1
                start, sibling = self.size + columns + 3, -area if channel else 0
                table.append((start, rows, columns, parent, int(band > 3), sibling, depth, orientation))
                self.size += area
        self.table = np.array(table, (np.record, passes.BAND))

    def encode(self, bands: Sequence[Tensor], budget: int | None = None) -> tuple[int, bytes]:
        """The count of bit planes and the stream, for coefficients in units of the last threshold."""
        largest = float(torch.stack([band.abs().max() for band in bands]).max())
        if not largest < 1 << MAX_PLANES:
            raise RatelabError(f"ezw takes wavelet coefficients below 2^{MAX_PLANES} steps, not {largest:g}")
        values = np.zeros(self.size, np.int32)
        for place, band in zip(self._views(values), bands, strict=True):
            place.copy_(band)  # which truncates towards zero
        plane_count, most = int(largest).bit_length(), 8 * self.size
        coder = arithmetic.new_writer(most if budget is None else min(budget, most))
        self._run(coder, plane_count, values)
        return plane_count, arithmetic.finish(*coder)

    def decode(self, stream: bytes, plane_count: int) -> list[Tensor]:
        places, floors, widths, _ = self._run(arithmetic.new_reader(stream), plane_count)
        offsets = np.where(np.abs(floors) == widths, np.float32(FIRST_OFFSET), np.float32(LATER_OFFSET))
        values = np.zeros(self.size, np.float32)
        values[places] = floors + np.sign(floors) * offsets * widths
        return self._views(values)

    def inspect(self, stream: bytes, plane_count: int, step: float = 1.0) -> list[EzwPass]:
        ends = self._run(arithmetic.new_reader(stream), plane_count)[3]
        record = np.zeros(ends[:, 0].max(initial=0), np.uint8)
        self._run(arithmetic.new_reader(stream), plane_count, record=record)
        parts = np.split(record, ends[:, 0])

        def spell(symbols: np.ndarray, alphabet: str) -> str:
            return np.frombuffer(alphabet.encode(), np.uint8)[symbols].tobytes().decode()

        return [
            EzwPass(
                step * 2 ** (plane_count - 1 - index),
                spell(parts[2 * index], passes.SYMBOLS),
                spell(parts[2 * index + 1], "01"),
                min(int(ends[2 * index + 1, 1]), len(stream)),
            )
            for index in range(len(ends) // 2)
            if len(parts[2 * index]) or len(parts[2 * index + 1]) or index + 1 < len(ends) // 2
        ]

    def _views(self, flat: np.ndarray) -> list[Tensor]:
        bordered = [(channels, rows + 2, columns + 2) for channels, rows, columns in self.band_shapes]
        parts = torch.from_numpy(flat).split([int(np.prod(shape)) for shape in bordered])
        return [part.view(shape)[:, 1:-1, 1:-1] for part, shape in zip(parts, bordered, strict=True)]

    def _run(
        self, coder: tuple, plane_count: int, values: np.ndarray = _NO_VALUES, record: np.ndarray = _NO_RECORD
    ) -> tuple[np.ndarray, ...]:
        in_trees = np.zeros(len(values), np.int32)
        if len(values):
            passes.mark_trees(self.table, values, in_trees)
        coder = *coder, arithmetic.new_contexts(passes.CONTEXT_COUNT)
        return passes.code_passes(coder, self.table, self.size, plane_count, values, in_trees, record)


def ezw_passes(coefficients: Values, levels: int | None = None) -> list[EzwPass]:
    """Code a wavelet mosaic (H, W), as in the textbooks' exercises, down to the threshold 1.

    By default it is taken to have as many levels as its size allows.

    >>> first = ezw_passes([[63, -34], [-31, 23]])[0]
    >>> first.dominant, first.subordinate
    ('PNTT', '10')
    """
    x = as_finite("coefficients", coefficients, dims=2).detach().cpu()
    if x.ndim != 2:
        raise RatelabError(f"coefficients must be one mosaic (H, W), not {tuple(x.shape)}")
    levels = max_levels(*x.shape) if levels is None else levels
    check_count("levels", levels, 0, max_levels(*x.shape))
    trees = Zerotrees((1, *x.shape), levels)
    plane_count, stream = trees.encode(from_mosaic(x[None], levels).bands())
    return trees.inspect(stream, plane_count)
