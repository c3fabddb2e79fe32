"""Choosing how many passes of each code-block to keep (Taubman, 2000; T.800 J.14)."""

import bisect
from collections.abc import Callable, Sequence

import numpy as np

from ratelab.classical.jpeg2000.code_blocks import CodedBlocks
from ratelab.native.compilation import kernel

_FILL_TRIALS = 24
_LAYER_SPAN = 64  # the first layer is at least about this fraction of the whole


class Truncation:
    """All useful cuts of all blocks, in the order of the distortion that they remove for a byte."""

    def __init__(self, coded: CodedBlocks, weights: np.ndarray) -> None:
        """`weights` turn each block's squared steps into squared error in the picture."""
        self.lengths = coded.lengths
        slopes: np.ndarray = np.zeros(coded.gains.shape)
        _hull_slopes(coded.lengths, coded.gains, coded.passes, slopes, np.empty(slopes.shape[1], np.int64))
        blocks, passes = np.nonzero(slopes)
        order = np.argsort(-slopes[blocks, passes] * weights[blocks], kind="stable")
        self.blocks, self.passes = blocks[order], passes[order]

    def first(self, cuts: int) -> np.ndarray:
        """Each block's number of passes when the best `cuts` are taken."""
        passes = np.zeros(len(self.lengths), np.int64)
        np.maximum.at(passes, self.blocks[:cuts], self.passes[:cuts])
        return passes

    def fit(self, write: Callable[[np.ndarray], bytes], budget: int) -> np.ndarray:
        """The best passes whose file is within `budget`, which the empty file must be."""
        cuts = self._most_cuts(lambda passes: len(write(passes)) <= budget)
        passes = self.first(cuts)
        spare, trials = budget - len(write(passes)), 0
        # The next cut is too long, but later and shorter ones may still fit.
        for block, count in zip(self.blocks[cuts:].tolist(), self.passes[cuts:].tolist(), strict=True):
            if spare <= budget // 2000 or trials == _FILL_TRIALS:
                break
            if self.lengths[block, count] - self.lengths[block, passes[block]] <= spare:
                more = passes.copy()
                more[block], trials = count, trials + 1
                if (left := budget - len(write(more))) >= 0:
                    passes, spare = more, left
        return passes

    def layered(self, passes: np.ndarray, layers: int) -> list[np.ndarray]:
        """The passes up to each layer but the last. Each layer doubles the bytes, unless there are many."""
        growth, total = min(2.0, _LAYER_SPAN ** (1 / (layers - 1))), self._bytes(passes)

        def within(budget: float) -> np.ndarray:
            return np.minimum(self.first(self._most_cuts(lambda some: self._bytes(some) <= budget)), passes)

        return [within(total / growth**later) for later in range(layers - 1, 0, -1)]

    def _bytes(self, passes: np.ndarray) -> int:
        return int(self.lengths[np.arange(len(passes)), passes].sum())

    def _most_cuts(self, fits: Callable[[np.ndarray], bool]) -> int:
        falling = range(len(self.blocks), 0, -1)
        return len(falling) - bisect.bisect_left(falling, True, key=lambda cuts: fits(self.first(cuts)))


def best_of(versions: Sequence[CodedBlocks], byte_cost: float) -> tuple[CodedBlocks, np.ndarray]:
    """For each block, the version and the passes whose gain most exceeds the cost of their bytes."""
    columns = max(version.gains.shape[1] for version in versions)

    def stacked(tables: list[np.ndarray]) -> np.ndarray:
        return np.stack([np.pad(table, ((0, 0), (0, columns - table.shape[1]))) for table in tables])

    lengths, gains = stacked([v.lengths for v in versions]), stacked([v.gains for v in versions])
    profits = gains - byte_cost * (lengths + 2 * (lengths > 0))  # a block takes about two bytes of header
    best = profits.max(2).argmax(0), np.arange(lengths.shape[1])
    lengths, planes = lengths[best], np.stack([v.planes for v in versions])[best]
    sizes = lengths.max(1)
    data = [versions[v].data[versions[v].starts[b] :][: sizes[b]] for v, b in zip(*best, strict=True)]
    coded = CodedBlocks(np.concatenate(data), np.cumsum(sizes) - sizes, planes, lengths, gains[best])
    return coded, profits[best].argmax(1)


@kernel
def _hull_slopes(
    lengths: np.ndarray, gains: np.ndarray, available: np.ndarray, slopes: np.ndarray, hull: np.ndarray
) -> None:
    """The slope into each point on the convex hull of a block's (bytes, gain) curve; the others keep zero."""
    for block in range(len(available)):
        hull[0], top = 0, 0
        for point in range(1, available[block] + 1):
            while gains[block, point] > gains[block, hull[top]]:
                last = hull[top]
                extra = lengths[block, point] - lengths[block, last]
                slope = (gains[block, point] - gains[block, last]) / (extra + 1e-3)
                if top == 0 or slope < slopes[block, last]:
                    top += 1
                    hull[top], slopes[block, point] = point, slope
                else:
                    slopes[block, last] = 0
                    top -= 1
