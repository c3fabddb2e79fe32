"""Palette design by entropy-constrained vector quantization (Chou, Lookabaugh and Gray, 1989).

Clusters of colours are split for as long as the error saved is worth the bits, and then refined by Lloyd's
method. The bits of a pixel count by its *novelty*, which is one over the number of its twins. So a flat area
or a common letter gets its own colours almost for free, and a one-off detail does not.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from ratelab.learned.cnn.screen.palette import MOST_COLOURS
from ratelab.learned.cnn.screen.repetition import first_equals, packed

_RATE_SHARE = 0.27  # of the indices' plain entropy, which is about what the model needs
_COLOUR_BITS = 32.0  # to send a colour, and for the model to learn its use
_LLOYD_STEPS = 6
_DOMINANT_SHARE = 0.8
_MOST_BINS = 4000


class Histogram(NamedTuple):
    colours: np.ndarray  # (N, 3)
    counts: np.ndarray
    novelties: np.ndarray  # how much each colour's bits count
    bins: np.ndarray  # each pixel's row in the arrays above


def histogram_of(pixels: np.ndarray, novelties: np.ndarray) -> Histogram:
    """The histogram of uint8 pixels (N, 3). If they have very many colours, rare ones are merged."""
    keys = packed(pixels)
    bins, firsts = _numbered(keys)
    keys, colours = keys[firsts], pixels[firsts].astype(float)
    counts, novelties = np.bincount(bins).astype(float), np.bincount(bins, novelties)
    if len(keys) <= _MOST_BINS:
        return Histogram(colours, counts, novelties, bins)
    common = counts > np.partition(counts, -_MOST_BINS // 4)[-_MOST_BINS // 4]
    for kept in (0xFE, 0xFC, 0xF8, 0xF0):
        merged, firsts = _numbered(np.where(common, keys | 1 << 24, keys & kept * 0x010101))
        if len(firsts) <= _MOST_BINS:
            break
    means = _centroids(colours, counts, merged)
    return Histogram(means, np.bincount(merged, counts), np.bincount(merged, novelties), merged[bins])


def design(histogram: Histogram, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A palette, and the colour that each bin takes. `weights` turn each bin's squared error into bits."""
    colours, _, novelties, _ = histogram
    novelties = novelties * _RATE_SHARE
    labels = _split(colours, weights, novelties)
    for _ in range(_LLOYD_STEPS):
        centres, shares = _centroids(colours, weights, labels), np.bincount(labels, novelties)
        # One product gives each pair's squared distance, less a constant, plus its bits in the same unit.
        bins = np.column_stack([colours, novelties / weights, np.ones(len(colours))])
        clusters = np.column_stack([-2 * centres, -np.log2(shares), (centres**2).sum(1)])
        labels = np.unique((bins @ clusters.T).argmin(1), return_inverse=True)[1]
    centres = _centroids(colours, weights, labels)
    # A colour that makes up most of its cluster stays exact, so that a white page stays white.
    dominant = weights > _DOMINANT_SHARE * np.bincount(labels, weights)[labels]
    centres[labels[dominant]] = colours[dominant]
    return centres, labels


def _centroids(colours: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sums = np.stack([np.bincount(labels, weights * channel) for channel in colours.T], 1)
    return sums / np.bincount(labels, weights)[:, None]


def _numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number from zero for each different key, and the first place of each number."""
    firsts = first_equals(keys)
    is_first = firsts == np.arange(len(keys), dtype=np.int32)
    return (is_first.cumsum(dtype=np.int32) - 1)[firsts], np.flatnonzero(is_first)


def _split(colours: np.ndarray, weights: np.ndarray, novelties: np.ndarray) -> np.ndarray:
    labels, order = np.zeros(len(colours), int), itertools.count()
    waiting: list[tuple[float, int, np.ndarray, np.ndarray]] = []

    def offer(members: np.ndarray) -> None:
        if len(members) > 1:
            gain, ranks, count = _best_cut(colours[members], weights[members], novelties[members])
            if gain > _COLOUR_BITS:
                heapq.heappush(waiting, (-gain, next(order), members[ranks[:count]], members[ranks[count:]]))

    offer(np.arange(len(colours)))
    for label in range(1, MOST_COLOURS):
        if not waiting:
            break
        *_, lower, upper = heapq.heappop(waiting)
        labels[upper] = label
        offer(lower)
        offer(upper)
    return labels


def _best_cut(
    colours: np.ndarray, weights: np.ndarray, novelties: np.ndarray
) -> tuple[float, np.ndarray, int]:
    """The bits that the best cut across the principal axis gains, the order along it, and where it cuts."""
    centred = colours - weights @ colours / weights.sum()
    moments = centred * weights[:, None]
    ranks = (centred @ np.linalg.eigh(moments.T @ centred)[1][:, -1]).argsort()
    (lower, upper), (few, many) = (
        (values[ranks].cumsum()[:-1], values[ranks][::-1].cumsum()[-2::-1]) for values in (weights, novelties)
    )
    saved = (moments[ranks].cumsum(0)[:-1] ** 2).sum(1) * (1 / lower + 1 / upper)
    gains = saved - few * np.log2(1 + many / few) - many * np.log2(1 + few / many)
    return float(gains.max()), ranks, int(gains.argmax()) + 1
