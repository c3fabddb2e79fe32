"""The match models, which propose colours for the next pixel.

Fourteen sources each propose one: what followed the same neighbourhood earlier, at several sizes of
neighbourhood; two copies in progress, like a block copy's; and the pixels to the west and north.
`colours` holds the tile, with a margin of zeros.
"""

import numpy as np

from ratelab.learned.lossless.geometry import LONGEST_SIDE
from ratelab.learned.lossless.portable_math import HASH_FACTOR, hashed
from ratelab.native.compilation import at, helper, inlined, whole
from ratelab.native.records import Record, record
from ratelab.native.vectors import prefetch

NEIGHBOURHOOD = 30
MEMORY_BITS = 18
_SIZES = np.array([0, 1, 2, 4, 6, 12, NEIGHBOURHOOD])  # of the neighbourhoods; the first is north alone
TABLES = len(_SIZES)
_FACTORS = np.array([pow(int(HASH_FACTOR), n + 1, 1 << 64) for n in range(NEIGHBOURHOOD)], np.uint64)

# The sources, in the order in which they are asked. A table remembers its last two colours.
SOURCES = 14
LAST = np.array([10, 7, 6, 5, 4, 2, 0])
BEFORE_LAST = np.array([SOURCES, 13, 12, 11, SOURCES, SOURCES, SOURCES])  # SOURCES is never asked
COPIES = np.array([1, 3])  # the copy that runs along the row, and the one that runs down the column
_WEST, _NORTH = 8, 9
_MOST_SCORE = 40

PROPOSALS = record(
    mask="i8",
    present="i8",  # a bit for each source that proposes a colour
    colours=("i8", SOURCES + 1),
    confidence=("i8", SOURCES + 1),  # from 0 to 3
    neighbours=("i8", NEIGHBOURHOOD),  # how far back each lies in the tile
    keys=("i8", TABLES),
    copies=("i8", (LONGEST_SIDE + 1, 2)),  # distance and score: the row's copy, then each column's
    memory=("i4", (TABLES << MEMORY_BITS, 4)),  # check, last place, place before, how often it repeated
)


@helper
def propose(state: Record, colours: np.ndarray, here: int, x: int) -> None:
    """Fill the state's `colours`, `confidence` and `present` for the pixel at `here`, in column `x`."""
    north = colours[at(here - state.neighbours[1])]
    total, present = np.uint64(0), 1 << _WEST | 1 << _NORTH
    state.keys[0] = hashed(north, whole(1))
    for table in range(1, TABLES):
        for n in range(_SIZES[table - 1], _SIZES[table]):
            total += np.uint64(colours[at(here - state.neighbours[at(n)])]) * _FACTORS[at(n)]
        state.keys[table] = hashed(np.int64(total ^ total >> np.uint64(31)), table)
    for table in range(TABLES):
        prefetch(state.memory, _slot(state, table))
    for table in range(TABLES):
        slot = _slot(state, table)
        if state.memory[slot, 0] == _check(state, table):
            last, before = LAST[table], BEFORE_LAST[table]
            state.colours[last] = colours[at(state.memory[slot, 1])]
            state.confidence[last] = _coarse(np.int64(state.memory[slot, 3]))
            state.colours[before] = colours[at(state.memory[slot, 2])]
            present |= 1 << last | (state.memory[slot, 2] > 0) << before
    for copy in range(2):
        row, source = at(copy * (x + 1)), COPIES[copy]
        if state.copies[row, 0]:
            state.colours[source] = colours[at(here - state.copies[row, 0])]
            state.confidence[source] = _coarse(state.copies[row, 1] >> 1)
            present |= 1 << source
    state.colours[_WEST], state.colours[_NORTH] = colours[at(here - 1)], north
    state.present = present & (1 << SOURCES) - 1


@helper
def update(state: Record, colours: np.ndarray, here: int, x: int) -> int:
    """Remember the finished pixel, and return a bit for each source that was right."""
    colour, right = colours[at(here)], 0
    for source in range(SOURCES):
        right |= (state.colours[source] == colour) << source
    right &= state.present
    # Any copy is right on flat colour, so only other pixels add to its score.
    informative = right >> _WEST & 3 != 3
    distance = score = 0
    for table in range(TABLES):
        slot = _slot(state, table)
        if right >> LAST[table] & 1:
            if table > 2 and informative:
                distance, score = here - state.memory[slot, 1], table - 2
            state.memory[slot, 3] += 1
        else:
            state.memory[slot, 2] = state.memory[slot, 1] if state.present >> LAST[table] & 1 else 0
            state.memory[slot, 0], state.memory[slot, 3] = _check(state, table), 0
        state.memory[slot, 1] = here
    for copy in range(2):
        row = at(copy * (x + 1))
        if right >> COPIES[copy] & 1:
            state.copies[row, 1] = min(state.copies[row, 1] + informative, _MOST_SCORE)
            if state.copies[row, 1] >= score:
                distance, score = state.copies[row, 0], state.copies[row, 1]
        else:
            state.copies[row, 1] >>= 2
    for copy in range(2):  # the best that was right takes over from a worse copy
        row = at(copy * (x + 1))
        if score > state.copies[row, 1] and (informative or not right >> COPIES[copy] & 1):
            state.copies[row, 0], state.copies[row, 1] = distance, score
    return right


@inlined
def _slot(state: Record, table: int) -> int:
    return at(table * (state.mask + 1) + (state.keys[at(table)] >> 40 & state.mask))


@inlined
def _check(state: Record, table: int) -> int:
    return state.keys[at(table)] & (1 << 30) - 1 | 1 << 30


@inlined
def _coarse(count: int) -> int:
    return (count > 0) + (count > 2) + (count > 11)
