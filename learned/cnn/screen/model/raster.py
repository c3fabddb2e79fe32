"""The loop over an index map's pixels, which both encodes and decodes.

Most of a screenshot is flat, or has straight edges. Where the last pixels of the row and of the nearby
columns were all *calm*, that is, they continued their neighbours, one cheap flag says that this one does too.
All other pixels go through `features` and `softmax`.

The encoder may change an index as it goes, to one that costs less in rate plus distortion.
"""

import numpy as np

from ratelab.learned.cnn.screen.model import features, softmax
from ratelab.learned.cnn.screen.model.matches import TEMPLATE_LEFT, TEMPLATE_ROWS
from ratelab.learned.cnn.screen.model.priors import PRIORS
from ratelab.learned.lossless.binary_coder import Coder, code_bit
from ratelab.learned.lossless.portable_math import LN2, log
from ratelab.native.compilation import at, bit_length, helper, inlined, kernel, whole
from ratelab.native.records import Record, record, zeroed
from ratelab.native.vectors import LANES

TARGET = np.dtype([("colour", "u1", 3), ("index", "u1"), ("weight", "f4"), ("twin", "i4"), ("bits", "f4")])
"""What the encoder knows of a pixel. `weight` is the bits that a unit of squared error from `colour` costs.
If it is above zero, `index` may be changed, preferably to that of the earlier pixel `twin`. Coding a pixel
sets its final `index`, and its `bits`."""

_PIXELS_AT_ONCE = 40_000  # a pixel takes at most ten decisions, so these fit one run of the coder
_TOP = TEMPLATE_ROWS + 1  # rows of margin
_CALM_ROW, _CALM_COLUMN = 6, 3
_TRANSPARENT = np.array([[512, -26, 128]])  # the model takes that index for a colour far from all real ones
_TWIN_BITS = 3.0  # what the encoder gives to keep a repeat exact
_STATE = record(
    colours="i8",  # without the transparent index
    width="i8",
    calm="i8",  # how many pixels to the left were calm
    flags=("f8", (8 * 8 * 2, 2)),  # in each context, how many flags were false, and how many there were
    calm_columns=("u1", features.LONGEST_SIDE + 4),  # column x is at x + 1
    surroundings=features.SURROUNDINGS,
)


class IndexModel:
    """The model of a map of `size` into a `palette` of (K, 3) integers. `indices` is the map so far.

    If it has `transparent` pixels, their index is K.
    """

    def __init__(self, size: tuple[int, int], palette: np.ndarray, *, transparent: bool):
        height, width = size
        pitch = width + TEMPLATE_LEFT  # one margin serves as a row's right and the next row's left
        self._padded = np.zeros((_TOP + height + 1, pitch), np.uint8)
        self.indices = self._padded[_TOP:-1, :width]
        self._shades = np.zeros(self._padded.size + LANES, np.float32)
        self._state = state = zeroed(_STATE, sparse=height * width < 1 << 15)
        state["colours"], state["width"], state["calm_columns"] = len(palette), width, _CALM_COLUMN
        colours = np.vstack([palette, _TRANSPARENT]) if transparent else palette
        features.prepare(state["surroundings"], colours, pitch, height * width)
        self.weights = state["surroundings"]["mixer"]["weights"][:, 0]
        self.weights[:] = PRIORS

    def code(self, coder: Coder, targets: np.ndarray | None = None) -> None:
        """Encode `targets`, a flat array of `TARGET`, or decode into `indices`."""
        arrays = self._padded.ravel(), self._shades, np.zeros(0, TARGET) if targets is None else targets
        for start in range(0, self.indices.size, _PIXELS_AT_ONCE):
            stop = min(start + _PIXELS_AT_ONCE, self.indices.size)
            coder.run(_code_pixels, self._state, *arrays, start, stop)


@kernel
def _code_pixels(
    coder: Record,
    state: Record,
    indices: np.ndarray,
    shades: np.ndarray,
    targets: np.ndarray,
    start: int,
    stop: int,
) -> None:
    around, mixer = state.surroundings, state.surroundings.mixer
    if start == 0:
        features.measure_palette(around)
    y, x = divmod(start, state.width)
    for pixel in range(start, stop):
        here = (y + _TOP) * around.pitch + x
        west, north = whole(indices[at(here - 1)]), whole(indices[at(here - around.pitch)])
        corner = indices[at(here - around.pitch - 1)]
        expected = north if west == corner else west if north == corner else -1
        index, excluded, probability = -1, -1, 1.0

        context = _flag_context(state, indices, here, x, expected, west == north)
        if context >= 0:
            flags = state.flags
            miss = (flags[context, 0] + 0.3) / (flags[context, 1] + 60)
            hit = not coder.decoding and _accepts(state, targets, pixel, expected, miss)
            if code_bit(coder, 1 - miss, hit):
                index, probability = expected, 1 - miss
            else:
                excluded, probability = expected, miss
                flags[context, 0] += 1
            flags[context, 1] += 1

        if index < 0:
            features.describe(around, indices, shades, here, x, y)
            softmax.predict(mixer, excluded)
            index = 0 if coder.decoding else _best_index(state, targets, pixel, excluded)
            indices[at(here)] = index = softmax.code_index(coder, mixer, index)
            probability *= mixer.masses[at(index)] / mixer.total
            softmax.learn(mixer, index)
            features.update(around, indices, here, x, y)

        # Shades count from that of index zero, which fills the margins.
        indices[at(here)], shades[at(here)] = index, around.shades[at(index)] - around.shades[0]
        if not coder.decoding:
            targets[at(pixel)].index, targets[at(pixel)].bits = index, -log(probability) / LN2
        calm = index == expected
        state.calm = state.calm + 1 if calm else 0
        state.calm_columns[at(x + 1)] = min(state.calm_columns[at(x + 1)] + 1, 255) if calm else 0
        x, y = (x + 1, y) if x + 1 < state.width else (0, y + 1)


@inlined
def _flag_context(state: Record, indices: np.ndarray, here: int, x: int, expected: int, flat: bool) -> int:
    """The context of the flag that the pixel is `expected`, or −1 if it is too uncertain for a flag."""
    columns, around = state.calm_columns, state.surroundings
    rows = min(columns[at(x)], columns[at(x + 1)], columns[at(x + 2)], columns[at(x + 3)])
    if expected < 0 or state.calm < _CALM_ROW or rows < _CALM_COLUMN:
        return -1
    for distance in (around.row_match, around.column_matches[at(x)]):
        if distance and indices[at(here - distance)] != expected:
            return -1
    return (min(bit_length(state.calm >> 3), 7) * 8 + bit_length(whole(rows) >> 1)) * 2 + flat


@inlined
def _accepts(state: Record, targets: np.ndarray, pixel: int, expected: int, miss: float) -> bool:
    """Whether the encoder takes the expected index, rather than pay for a false flag and another index."""
    target = targets[at(pixel)]
    if not target.weight > 0 or expected == state.colours:
        return target.index == expected
    twin = targets[at(target.twin)].index if target.twin != pixel else -1
    if twin == expected or (twin < 0 and target.index == expected):
        return True
    other = _distortion(state, target, target.index) - log(miss) / LN2
    return _distortion(state, target, expected) + _TWIN_BITS * (twin >= 0) < other


@helper
def _best_index(state: Record, targets: np.ndarray, pixel: int, excluded: int) -> int:
    target, mixer = targets[at(pixel)], state.surroundings.mixer
    best, least = whole(target.index), np.inf
    if target.weight > 0:
        twin = targets[at(target.twin)].index if target.twin != pixel else -1
        for index in range(state.colours):
            cost = _distortion(state, target, index) - mixer.logits[at(index)] - _TWIN_BITS * (index == twin)
            if cost < least and index != excluded:
                best, least = index, cost
    return best


@inlined
def _distortion(state: Record, target: Record, index: int) -> float:
    error = 0.0
    for channel in range(3):
        error += (state.surroundings.palette[channel, at(index)] - target.colour[channel]) ** 2
    return error * target.weight
