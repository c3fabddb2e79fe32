"""The palette's layer of an image: a palette and indices that are designed for a rate, and their stream."""

from typing import NamedTuple

import numpy as np

from ratelab.learned.cnn.screen import palette, quantizer
from ratelab.learned.cnn.screen.model.raster import TARGET, IndexModel
from ratelab.learned.cnn.screen.quantizer import Histogram
from ratelab.learned.cnn.screen.regions import OPPONENT, block_sums, spread
from ratelab.learned.cnn.screen.repetition import first_twins, packed
from ratelab.learned.lossless.binary_coder import Encoder
from ratelab.native.records import Record

_CAUTION = 4.0  # an index that is changed also spoils later contexts, so its error counts for more
_FLAT_EMPHASIS = 8.0  # a wrong colour shows most in a flat area, such as the pale background of a diff's line
_FLAT_TWINS = 64
_TINT_SIDE, _VISIBLE_TINT = 4, 8.0  # in pixels, and in 8-bit levels
_COARSE_WEIGHT = 6e-5  # the error weight of a palette at quality 4
_REDESIGNS, _MOST_GROWTH = 3, 4.0


class Design(NamedTuple):
    """A palette (K, 3), and for each pixel in raster order its index and how much its error counts.

    The mask (H, W) is of the pixels that have the index K, which is `transparent`.
    """

    palette: np.ndarray
    indices: np.ndarray
    importance: np.ndarray
    transparent: np.ndarray


class Coded(NamedTuple):
    """A design's stream, and for each pixel its bits and its squared error."""

    design: Design
    stream: bytes
    bits: np.ndarray
    errors: np.ndarray


class PaletteLayer:
    """For uint8 `pixels` (H, W, 3). An `error_weight` is the bits that a unit of squared error is worth."""

    def __init__(self, pixels: np.ndarray):
        self._size, self._pixels = (len(pixels), pixels.shape[1]), pixels.reshape(-1, 3)
        self._twins = first_twins(pixels)
        self._occurrences = np.bincount(self._twins).astype(np.float32)[self._twins]
        self.novelties = 1 / self._occurrences.reshape(self._size)
        colours = packed(pixels)
        flat = (colours == np.roll(colours, 3, 0)) & (colours == np.roll(colours, 3, 1))
        self._flat = flat.ravel() & (self._occurrences > _FLAT_TWINS)
        self._histogram = quantizer.histogram_of(self._pixels, self.novelties.ravel())

    def exact_design(self) -> Design | None:
        """The design that changes no pixel, if there are few enough colours."""
        colours, counts, _, bins = self._histogram
        if len(colours) > palette.MOST_COLOURS or (colours.astype(np.uint8)[bins] != self._pixels).any():
            return None
        ordered, ranks = _in_order(colours.astype(np.int64), counts)
        return Design(ordered, ranks[bins], np.zeros(len(bins), np.float32), np.zeros(self._size, bool))

    def design(self, transparent: np.ndarray, error_weight: float) -> Design:
        """A design for the pixels that are not `transparent`, of which there must be some."""
        shown = ~transparent.ravel()
        histogram = self._histogram
        if transparent.any():
            histogram = quantizer.histogram_of(self._pixels[shown], self.novelties.ravel()[shown])
        _, counts, _, bins = histogram
        flat = 1 + _FLAT_EMPHASIS * np.bincount(bins, self._flat[shown]) / counts
        hues = self._emphasis_on_hues(histogram, counts * flat * _COARSE_WEIGHT, shown)
        emphasis = flat * (1 + (hues - 1) * _COARSE_WEIGHT / error_weight)
        weights = counts * emphasis * error_weight
        centres, labels = quantizer.design(histogram, weights)
        centres = palette.rounded(centres, np.bincount(labels, weights))
        ordered, ranks = _in_order(centres, np.bincount(labels, counts))
        indices, importance = np.full(len(shown), len(ordered), np.uint8), np.zeros(len(shown), np.float32)
        indices[shown], importance[shown] = ranks[labels][bins], emphasis.astype(np.float32)[bins]
        return Design(ordered, indices, importance * self._occurrences * _CAUTION, transparent)

    def code(self, design: Design, error_weight: float, weights: np.ndarray | None = None) -> Coded:
        """Code a design. A pixel takes another index wherever the bits saved are worth the error.

        For training, the model starts from `weights` and not its priors, and leaves there what it learned.
        """
        targets: Record = np.zeros(len(self._pixels), TARGET)
        transparent = design.transparent.ravel()
        targets["colour"], targets["index"], targets["twin"] = self._pixels, design.indices, self._twins
        targets["weight"] = design.importance * error_weight
        model = IndexModel(self._size, design.palette, transparent=bool(transparent.any()))
        if weights is not None:
            model.weights[:] = weights
        model.code(encoder := Encoder(), targets)
        if weights is not None:
            weights[:] = model.weights
        errors = design.palette.astype(np.float32).take(targets["index"], 0, mode="clip") - self._pixels
        squares = np.einsum("nc,nc->n", errors, errors) * ~transparent
        return Coded(design, encoder.finish(), targets["bits"].copy(), squares)

    def block_costs(self, coded: Coded, error_weight: float) -> np.ndarray:
        """Each block's bits plus weighted error. Twins share their bits, though the first one paid most."""
        bits = np.bincount(self._twins, coded.bits)[self._twins] / self._occurrences
        return block_sums((bits + error_weight * coded.errors).reshape(self._size))

    def _emphasis_on_hues(self, histogram: Histogram, weights: np.ndarray, shown: np.ndarray) -> np.ndarray:
        """How much more weight each colour needs to keep its hue in the coarse design with these `weights`.

        The coloured fringes of a letter cancel, and may go. An error in chroma that does not cancel tints a
        whole area, as when a small logo turns grey. The design is the same for all qualities, so that a
        colour's weight never falls as the quality rises.
        """
        colours, _, _, bins = histogram
        emphasis, errors = np.ones(len(colours)), np.zeros((len(shown), 2), np.float32)
        for _ in range(_REDESIGNS):
            centres, labels = quantizer.design(histogram, weights * emphasis)
            errors[shown] = ((centres[labels] - colours) @ OPPONENT[1:].T).astype(np.float32)[bins]
            tints = block_sums(errors.reshape(*self._size, 2), _TINT_SIDE) / _TINT_SIDE**2
            excess = ((tints**2).sum(2) / _VISIBLE_TINT**2 - 1).clip(0)
            if not excess.any():
                break
            sums = np.bincount(bins, spread(excess, self._size, _TINT_SIDE).ravel()[shown])
            emphasis *= (1 + sums / np.bincount(bins)).clip(max=_MOST_GROWTH)
        return emphasis


def _in_order(colours: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The palette, and each colour's index in it. The commonest comes first, as it also fills the margins."""
    order = np.where(np.arange(len(colours)) == counts.argmax(), -1, colours[:, 1]).argsort(kind="stable")
    return colours[order], order.argsort().astype(np.uint8)
