"""The dominant and subordinate passes (Shapiro, 1993), compiled. One loop both writes and reads.

A symbol is coded as up to three binary decisions: is it a zerotree root, is it significant, is it
negative. Their contexts come from the parent, the neighbours, and the same place in the channel before.
"""

import numpy as np

from ratelab.classical.coding.arithmetic import STOP, bytes_used, code_bit
from ratelab.native.compilation import allocating_kernel, inlined, kernel, whole
from ratelab.native.records import Record, integer_record

SYMBOLS = "TZPN"
ROOT, ISOLATED_ZERO, POSITIVE, NEGATIVE = range(4)

# A band is stored with a border of one, so that all its coefficients have neighbours. `zoom` is log2 of its
# size over its parent band's. `sibling` is the distance to the channel before, or zero.
BAND = integer_record("start", "rows", "columns", "parent", "zoom", "sibling", "depth", "orientation")
LOW_BAND = 3  # an orientation beside HL, LH and HH
MAX_DEPTH = 3  # a leaf has depth 0; deeper bands than this share their contexts

# The bits of a coefficient's state. OPEN: when last scanned, its children had to be scanned too.
_SIGNIFICANT, _NEGATIVE, _OPEN = 1, 2, 4
_STATE_AFTER = np.array([0, _OPEN, _OPEN | _SIGNIFICANT, _OPEN | _SIGNIFICANT | _NEGATIVE])  # each symbol
# The contexts of roots come first.
_FIRST_SIGNIFICANCE = 4 * 5 * 4 * 2 * 3 * 2
_FIRST_SIGN = _FIRST_SIGNIFICANCE + 4 * 10 * 2 * 3 * 2
_FIRST_REFINEMENT = _FIRST_SIGN + 4 * 3 * 3 * 3
CONTEXT_COUNT = _FIRST_REFINEMENT + 2
_SIGN_OF_STATE = np.array([0, 1, 0, -1, 0, 1, 0, -1])


@kernel
def mark_trees(bands: np.ndarray, values: np.ndarray, planes: np.ndarray) -> None:
    """For each coefficient, set a bit for every plane in which it or a descendant becomes significant."""
    for index in range(len(bands) - 1, -1, -1):
        band = bands[index]
        parent = bands[band.parent]
        for row in range(band.rows):
            first = band.start + row * (band.columns + 2)
            above = parent.start + min(row >> band.zoom, parent.rows - 1) * (parent.columns + 2)
            for column in range(band.columns):
                smeared = abs(values[first + column])
                for shift in (1, 2, 4, 8, 16):
                    smeared |= smeared >> shift
                planes[first + column] |= smeared - (smeared >> 1)
                if band.parent >= 0:
                    planes[above + min(column >> band.zoom, parent.columns - 1)] |= planes[first + column]


@inlined
def _code_symbol(coder: tuple, state: np.ndarray, band: Record, at: int, family: int, symbol: int) -> int:
    """Write the `symbol` of the coefficient at `at`, or read one in its place. Return it, or STOP."""
    registers, buffer, contexts = coder
    stride, depth, sibling = band.columns + 2, band.depth, band.sibling
    west, east, north, south = state[at - 1], state[at + 1], state[at - stride], state[at + stride]
    beside = (west & 1) + (east & 1) + (north & 1) + (south & 1)
    diagonal = (state[at - stride - 1] & 1) + (state[at - stride + 1] & 1)
    diagonal += (state[at + stride - 1] & 1) + (state[at + stride + 1] & 1)
    other = state[at + sibling] if sibling else 0
    if depth > 0:
        busy = (west >> 2) + (east >> 2) + (north >> 2) + (south >> 2)
        context = (depth * 5 + busy) * 4 + min(beside + (diagonal + 1 >> 1), 3)
        context = (context * 3 + (1 + (other >> 2) if sibling else 0)) * 4 + family
        answer = code_bit(registers, buffer, contexts, context, int(symbol != ROOT))
        if answer != 1:
            return STOP if answer == STOP else ROOT
    context = depth * 10 + min(2 * beside + diagonal, 9)
    context = (context * 3 + (1 + (other & 1) if sibling else 0)) * 4 + family
    answer = code_bit(registers, buffer, contexts, _FIRST_SIGNIFICANCE + context, int(symbol >= POSITIVE))
    if answer != 1:
        return STOP if answer == STOP else ISOLATED_ZERO if depth > 0 else ROOT
    across = np.sign(_SIGN_OF_STATE[west] + _SIGN_OF_STATE[east])
    down = np.sign(_SIGN_OF_STATE[north] + _SIGN_OF_STATE[south])
    context = band.orientation * 27 + across * 9 + down * 3 + _SIGN_OF_STATE[other] + 13
    answer = code_bit(registers, buffer, contexts, _FIRST_SIGN + context, int(symbol == NEGATIVE))
    return STOP if answer == STOP else POSITIVE + answer


@allocating_kernel
def code_passes(
    coder: tuple,
    bands: np.ndarray,
    size: int,
    plane_count: int,
    values: np.ndarray,
    in_trees: np.ndarray,
    record: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Run passes until the stream stops, or until the dominant pass of plane 0 is done.

    Only a writer needs `values` and `in_trees`. Symbols and refinement bits go to `record` while it has
    room. Return, for the significant coefficients, their places, the signed lower ends of their intervals,
    and the intervals' widths; and, for each dominant and subordinate pass begun, the count of symbols and
    the bytes used at its end.
    """
    registers, buffer, contexts = coder
    writing = registers.writing
    state = np.zeros(size, np.uint8)
    # The coefficients whose children this pass must scan, band after band.
    open_rows, open_columns = np.empty(size, np.int32), np.empty(size, np.int32)
    first_open = np.zeros(len(bands) + 1, np.int64)
    # The subordinate list.
    places, floors, widths = np.empty(size, np.int64), np.empty(size, np.int32), np.empty(size, np.int32)
    ends = np.zeros((2 * plane_count, 2), np.int64)
    found = recorded = passes = answer = 0

    for plane in range(plane_count - 1, -1, -1):
        threshold = 1 << plane
        found_before, opened = found, 0
        for index, band in enumerate(bands):
            parent, zoom = bands[band.parent], band.zoom
            first_open[index] = opened
            entry, last = (
                (first_open[band.parent], first_open[band.parent + 1]) if band.parent >= 0 else (0, 1)
            )
            while entry < last and answer != STOP:
                top, bottom, left, right, parent_significant = 0, band.rows, 0, band.columns, 0
                if band.parent >= 0:
                    up_row, up_column = open_rows[entry], open_columns[entry]
                    top, left = up_row << zoom, up_column << zoom
                    # Where sizes are odd, the last parent has one child fewer or one more.
                    if up_row + 1 < parent.rows:
                        bottom = top + (1 << zoom)
                    if up_column + 1 < parent.columns:
                        right = left + (1 << zoom)
                    up = parent.start + up_row * (parent.columns + 2) + up_column
                    parent_significant = state[up] & _SIGNIFICANT
                entry += 1
                family_open = 0
                for row in range(top, bottom):
                    for column in range(left, right):
                        at = band.start + row * (band.columns + 2) + column
                        if not state[at] & _SIGNIFICANT:
                            symbol = whole(ROOT)
                            if writing and in_trees[at] >> plane & 1:
                                significant = abs(values[at]) >> plane & 1
                                symbol = POSITIVE + (values[at] < 0) if significant else ISOLATED_ZERO
                            # An insignificant parent was no root, so one of its children is no root either.
                            last_chance = not family_open and row + 1 == bottom and column + 1 == right
                            family = parent_significant * 2 + int(last_chance)
                            answer = _code_symbol(coder, state, band, at, family, symbol)
                            if answer == STOP:
                                break
                            if recorded < len(record):
                                record[recorded] = answer
                            recorded += 1
                            state[at] = _STATE_AFTER[answer]
                            if answer == ROOT:
                                continue
                            family_open = 1
                            if answer >= POSITIVE:
                                places[found], floors[found], widths[found] = at, threshold, threshold
                                found += 1
                        if band.depth > 0:
                            open_rows[opened], open_columns[opened] = row, column
                            opened += 1
                    if answer == STOP:
                        break
            first_open[index + 1] = opened
        ends[passes, 0], ends[passes, 1] = recorded, bytes_used(registers)
        passes += 1

        for entry in range(found if plane > 0 and answer != STOP else 0):
            bit = abs(values[places[entry]]) >> (plane - 1) & 1 if writing else 0
            answer = code_bit(registers, buffer, contexts, _FIRST_REFINEMENT + int(entry < found_before), bit)
            if answer == STOP:
                break
            widths[entry] = threshold >> 1
            floors[entry] += answer << (plane - 1)
            if recorded < len(record):
                record[recorded] = answer
            recorded += 1
        ends[passes, 0], ends[passes, 1] = recorded, bytes_used(registers)
        passes += 1
        if answer == STOP:
            break

    for entry in range(found):
        floors[entry] *= _SIGN_OF_STATE[state[places[entry]]]
    return places[:found], floors[:found], widths[:found], ends[:passes]
