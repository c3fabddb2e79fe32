"""The features of a pixel's surroundings, from which `softmax` predicts its index.

They are of three kinds: how far each colour is from those that the neighbours and the matches suggest, how
often it followed the same neighbours, and how lately it was used nearby.
"""

import numpy as np

from ratelab.learned.cnn.screen.model import contexts, matches, softmax
from ratelab.learned.cnn.screen.model.softmax import COLOURS, add_dense, add_vote
from ratelab.learned.lossless.geometry import distances
from ratelab.learned.lossless.portable_math import f32, hashed, rough_log
from ratelab.native.compilation import at, helper, inlined, whole
from ratelab.native.records import Record, record
from ratelab.native.vectors import LANES

LONGEST_SIDE = 1 << 16
_NEIGHBOURS = 30  # W, N, NW, NE, WW, NN and so on

# A context is the indices of so many neighbours, their shades in four steps, a line, or the best matches.
_EXACT_SIZES = np.array([2, 3, 4, 6, 10, 18, _NEIGHBOURS])
_COARSE_SIZES = np.array([6, 12, 22])
_COARSE = len(_EXACT_SIZES)
_COLUMN = _COARSE + len(_COARSE_SIZES)
_ROW, _MATCHED = _COLUMN + 1, _COLUMN + 2
_CONTEXTS = _MATCHED + 2
_SEARCHED = np.array([6, 5, 9, 4, 8, _COLUMN, 3, _ROW])  # the contexts whose places become matches
_COUNT_STATES = np.array([0, 0, 1, 2, 2, 3, 3, 3, 3, 3, 3, 3] + [4] * 52)

# The first rows of the mixer hold the distances between colours. Four tables of pairs follow, and three rows.
_PAIRS = 4
_FREQUENCY_ROW, _GRADIENT_ROW, _AGE_ROW = range((1 + _PAIRS) * COLOURS, softmax.ROWS)
_STRIP_BITS = 4
_FIRST_AGE = 64  # in rows

SURROUNDINGS = record(
    pitch="i8",
    row_match="i8",
    offsets=("i8", _NEIGHBOURS),
    near=("i8", _NEIGHBOURS),
    keys=("i8", _CONTEXTS),
    slots=("u8", _CONTEXTS),
    paired=("i8", _PAIRS),  # the rows that count what follows W, N, NE and the best match
    voted=("i8", COLOURS),  # the last pixel at which a match voted for each colour
    steps=("i8", COLOURS),
    shades=("f4", COLOURS),
    palette=("f4", (3, COLOURS)),
    matches=matches.MATCHES,
    mixer=softmax.MIXER,
    counts=("f4", (softmax.ROWS, COLOURS)),
    column_matches=("i8", LONGEST_SIDE + 4),
    last_used=("f4", ((LONGEST_SIDE >> _STRIP_BITS) + 2, COLOURS)),  # in each strip of columns
    table=contexts.TABLE,
)


def prepare(state: Record, palette: np.ndarray, pitch: int, pixels: int) -> None:
    """`palette` is (K, 3), in integers."""
    size = len(palette)
    state["pitch"], state["offsets"] = pitch, distances(pitch, _NEIGHBOURS)
    state["palette"][:, :size] = palette.T
    luma = palette @ [2, 5, 1]
    state["steps"][:size] = 4 * (luma - luma.min()) // (np.ptp(luma) + 1)
    # The rank keeps apart colours that have the same luma.
    state["shades"][:size] = (luma + 1024 * luma.argsort(kind="stable").argsort() // size) / 1024
    softmax.prepare(state["mixer"], size)
    matches.prepare(state["matches"])
    contexts.prepare(state["table"], pixels)


@helper
def measure_palette(state: Record) -> None:
    """Fill the rows of distances, before the first pixel."""
    palette = state.palette
    for index in range(state.mixer.size):
        _set_distances(state, index, palette[0, index], palette[1, index], palette[2, index])


@helper
def describe(state: Record, indices: np.ndarray, shades: np.ndarray, here: int, x: int, y: int) -> None:
    """Give the mixer the features of the pixel at `here`, in column `x` and row `y`."""
    mixer, near, found = state.mixer, state.near, state.matches
    _hash_contexts(state, indices, here)
    _set_gradient(state, near[0], near[1], near[2])
    _set_ages(state, x, y)
    _find_matches(state, shades, here, x)
    west, north, corner, east = near[0], near[1], near[2], near[3]
    shape = (west == corner) + 2 * (north == corner) + 4 * (north == east) + 8 * (west == near[4])
    softmax.begin(mixer, matches.grade_of(found.errors[0]))

    # The best match that proposes each colour votes for it, and so do later ones, by weights of their own.
    best = rival = whole(indices[at(here - found.distances[0])])
    rival_gap = 7
    for rank in range(found.count):
        index = whole(indices[at(here - found.distances[at(rank)])])
        gap = matches.grade_of(found.errors[at(rank)] - found.errors[0])
        if state.voted[at(index)] == here:
            add_vote(mixer, whole(0), gap + 8 * (index == best), index)
        elif rank:
            add_vote(mixer, whole(1), gap + 8 * (rival == best), index)
            if rival == best:
                rival, rival_gap = index, gap
        state.voted[at(index)] = here
    add_vote(mixer, whole(2), rival_gap + 8 * (best == west), best)
    add_dense(mixer, whole(3), rival_gap + 8 * (best == north), best)
    add_dense(mixer, whole(4), rival_gap, rival)
    certainty = min(rival_gap, 3) + 4 * (mixer.grade >> 1)
    _set_context(state, whole(_MATCHED), best << 16 | west << 8 | north)
    _set_context(state, whole(_MATCHED + 1), best << 16 | rival << 8 | certainty)

    for n in range(6):
        add_dense(mixer, 5 + n, shape, near[n])
    add_vote(mixer, whole(11), shape, west)
    add_vote(mixer, whole(12), shape, north)
    state.paired[0], state.paired[1], state.paired[2], state.paired[3] = west, north, east, best
    for n in range(_PAIRS):
        state.paired[n] += (1 + n) * COLOURS
        add_dense(mixer, 13 + n, shape, state.paired[n])
    for n in range(3):
        add_dense(mixer, 17 + n, shape, _FREQUENCY_ROW + n)
    for context in range(_MATCHED, _CONTEXTS):
        state.slots[context] = contexts.find(state.table, state.keys[context])
    for context in range(_CONTEXTS):
        _add_context(mixer, state.table.slots, state.slots[context], 20 + 2 * context)


@helper
def update(state: Record, indices: np.ndarray, here: int, x: int, y: int) -> None:
    """Count the index of the pixel that was described, and keep the best match that was right."""
    index, found = whole(indices[at(here)]), state.matches
    for context in range(_CONTEXTS):
        contexts.add(state.table.slots, state.slots[context], index, here)
    for n in range(_PAIRS + 1):
        row = at(state.paired[n] if n < _PAIRS else _FREQUENCY_ROW)
        state.counts[row, at(index)] += f32(2)
        state.mixer.rows[row, at(index)] = f32(0.5) * rough_log(f32(1) + state.counts[row, at(index)])
    strip = at(x + (1 << _STRIP_BITS - 1) >> _STRIP_BITS)
    state.last_used[strip, at(index)] = state.last_used[strip + at(1), at(index)] = y + _FIRST_AGE - 1
    least = f32(np.inf)
    for rank in range(at(found.count)):
        miss = abs(state.shades[indices[at(here - found.distances[rank])]] - state.shades[at(index)])
        error = found.errors[rank] + min(miss, f32(1))
        if error < least:
            least, state.row_match = error, found.distances[rank]
    state.column_matches[at(x)] = state.row_match


@helper
def _hash_contexts(state: Record, indices: np.ndarray, here: int) -> None:
    near, key, first = state.near, whole(0), 0
    for n in range(_NEIGHBOURS):
        near[n] = indices[at(here - state.offsets[n])]
    for context in range(_COARSE):
        for n in range(first, _EXACT_SIZES[context]):
            key = key * 257 + near[at(n)] & (1 << 54) - 1
        _set_context(state, context, key)
        key, first = state.keys[context] & (1 << 54) - 1, _EXACT_SIZES[context]
    key = first = 0
    for context in range(_COARSE, _COLUMN):
        for n in range(first, _COARSE_SIZES[context - _COARSE]):
            key = key << 2 | state.steps[at(near[at(n)])]
        _set_context(state, context, key)
        first = _COARSE_SIZES[context - _COARSE]
    for context, step in ((_COLUMN, state.pitch), (_ROW, 1)):
        key = 0
        for n in range(1, 6):
            key = key << 8 | indices[at(here - n * step)]
        _set_context(state, context, key)


@inlined
def _set_context(state: Record, context: int, key: int) -> None:
    state.keys[at(context)] = hashed(key, context + 1)
    contexts.announce(state.table, state.keys[at(context)])


@helper
def _find_matches(state: Record, shades: np.ndarray, here: int, x: int) -> None:
    """Gather the matches, and on the way the slots of the contexts that do not depend on them."""
    found, columns, slots = state.matches, state.column_matches, state.table.slots
    found.count = 0
    for distance in (columns[at(x)], state.row_match, columns[at(x + 1)], columns[at(x + 3)], state.pitch):
        matches.consider(found, shades, state.pitch, here, distance)
    for context in range(_MATCHED):
        state.slots[context] = contexts.find(state.table, state.keys[context])
    for n in range(len(_SEARCHED)):
        for rank in range(1, 4):
            entry = slots[state.slots[_SEARCHED[n]], rank]
            if entry:
                matches.consider(found, shades, state.pitch, here, here - contexts.place_of(entry))


@inlined
def _add_context(mixer: Record, slots: np.ndarray, slot: int, feature: int) -> None:
    """Each entry votes, and the commonest one also draws the colours that are near its own."""
    commonest, alone = slots[slot, 1], slots[slot, 2] == 0
    if not commonest:
        return
    for rank in range(1, 1 + contexts.ENTRIES):
        entry = slots[slot, rank]
        if not entry:
            break
        standing = 0 if alone else 1 if rank == 1 else 2
        state = 5 * standing + _COUNT_STATES[at(contexts.count_of(entry))]
        add_vote(mixer, feature, state, contexts.index_of(entry))
        if contexts.count_of(entry) > contexts.count_of(commonest):
            commonest = entry
    state = 5 * (not alone) + _COUNT_STATES[at(contexts.count_of(commonest))]
    add_dense(mixer, feature + 1, state, contexts.index_of(commonest))


@inlined
def _set_gradient(state: Record, west: int, north: int, corner: int) -> None:
    palette, w, n, c = state.palette, at(west), at(north), at(corner)
    red = palette[0, w] + palette[0, n] - palette[0, c]
    green = palette[1, w] + palette[1, n] - palette[1, c]
    _set_distances(state, whole(_GRADIENT_ROW), red, green, palette[2, w] + palette[2, n] - palette[2, c])


@helper
def _set_distances(state: Record, row: int, red: float, green: float, blue: float) -> None:
    palette, rows = state.palette, state.mixer.rows
    for first in range(0, state.mixer.size, LANES):
        for lane in range(LANES):
            k = at(first + lane)
            r, g, b = palette[0, k] - red, palette[1, k] - green, palette[2, k] - blue
            rows[at(row), k] = f32(-0.5) * rough_log((r * r + g * g + b * b) * f32(1 / 512) + f32(1))


@inlined
def _set_ages(state: Record, x: int, y: int) -> None:
    strip, now = at((x >> _STRIP_BITS) + 1), f32(y + _FIRST_AGE)
    for first in range(0, state.mixer.size, LANES):
        for lane in range(LANES):
            k = at(first + lane)
            state.mixer.rows[_AGE_ROW, k] = f32(-0.5) * rough_log(now - state.last_used[strip, k])
