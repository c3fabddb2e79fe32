"""Entropy-constrained trellis-coded quantization (Marcellin and Fischer 1990; Fischer and Wang 1992).

Two quantizers interleave: 0 holds the even multiples of a step, and 1 the odd multiples and zero. The
parities of the indices so far drive a state machine, whose state picks the next quantizer. Searching
all paths for the least rate plus distortion packs space about a decibel better than scalar rounding.

Each distribution has a table row for each quantizer, side by side. Rows before `first_trellis_row` are
too narrow to gain: they use quantizer 0 alone, and leave the state as it is.
"""

import numpy as np

from ratelab.compilation import compiled
from ratelab.learned.entropy.tokens import MAX_MAGNITUDE, SKIP, token_of

# Ungerboeck's 256-state code for one-dimensional signals, 515 and 362 in octal, as a shift register that
# takes each new bit at the top. Two neighbouring states then always lead to the same two states.
_MEMORY = 8
STATES = 1 << _MEMORY
_HALF = STATES // 2
QUANTIZER_OF = np.array([(state & 0o362).bit_count() & 1 for state in range(STATES)], np.uint8)
_PARITY_OF = np.array([(state & 0o515).bit_count() & 1 for state in range(STATES)], np.uint8)
_PAIR_QUANTIZER, _PAIR_PARITY = (table[::2].astype(np.int32) for table in (QUANTIZER_OF, _PARITY_OF))
FITTED_POINTS = 4
"""Magnitudes below this have a reconstruction offset of their own; larger ones share the last."""


@compiled(inline="always")
def next_state(state: int, index: int) -> int:
    return state >> 1 | (index & 1 ^ _PARITY_OF[state]) << _MEMORY - 1


@compiled()
def search(
    targets: np.ndarray,
    rows: np.ndarray,
    costs: np.ndarray,
    offsets: np.ndarray,
    weight: float,
    first_trellis_row: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The indices with the least bits + weight·error², by the Viterbi algorithm, and the rows they use.

    Index m > 0 of quantizer q stands for 2m − q + offsets[row, m]. `costs` is (rows, tokens), in bits.
    """
    count = len(targets)
    indices = np.zeros(count, np.int32)
    used_rows = rows.copy()
    candidates = np.empty((count, 4), np.int32)  # the best magnitude for each quantizer and parity
    decisions = np.empty((count, _HALF), np.uint8)  # which of a pair led to each of its two successors
    branch = np.empty(4, np.float32)
    path = np.full(STATES, np.float32(1e30))
    path[0] = 0
    extended = np.empty(STATES, np.float32)
    steps = 0
    for i in range(count):
        if rows[i] == SKIP:
            continue
        size = abs(targets[i])
        size = size if size < MAX_MAGNITUDE else np.float32(MAX_MAGNITUDE)  # NaN too
        in_trellis = rows[i] >= first_trellis_row
        if size < 1 and not in_trellis:  # by far the commonest case, and nearest to zero anyway
            continue
        for quantizer in range(2 if in_trellis else 1):
            row = rows[i] + quantizer
            branch[2 * quantizer] = costs[row, 0] + weight * size * size
            branch[2 * quantizer + 1] = np.inf
            candidates[steps, 2 * quantizer] = 0
            below = int(size + quantizer) >> 1
            for magnitude in range(max(below - 1, 1), below + 2):
                error = size - (2 * magnitude - quantizer) - offsets[row, min(magnitude, FITTED_POINTS - 1)]
                cost = costs[row, token_of(magnitude)] + weight * error * error
                subset = 2 * quantizer + (magnitude & 1)
                if cost < branch[subset]:
                    branch[subset], candidates[steps, subset] = cost, magnitude
        if not in_trellis:
            magnitude = candidates[steps, 1 if branch[1] < branch[0] else 0]
            indices[i] = -magnitude if targets[i] < 0 else magnitude
            continue
        _extend(path, extended, decisions, steps, branch)
        steps += 1

    state = np.argmin(path)
    for i in range(count - 1, -1, -1):
        if rows[i] >= first_trellis_row:
            steps -= 1
            newest, pair = state // _HALF, state % _HALF
            state = 2 * pair + (np.int64(decisions[steps, pair]) >> newest & 1)
            magnitude = candidates[steps, 2 * QUANTIZER_OF[state] + (newest ^ _PARITY_OF[state])]
            indices[i] = -magnitude if targets[i] < 0 else magnitude
            used_rows[i] += QUANTIZER_OF[state]
    return indices, used_rows


@compiled(inline="always")
def _extend(
    path: np.ndarray, extended: np.ndarray, decisions: np.ndarray, step: int, branch: np.ndarray
) -> None:
    """One step of add, compare and select, written so that it compiles to vector code."""
    shared = path[0] if step >= _MEMORY else np.float32(0)  # taken off, to keep the sums fit for float32
    even0, odd0, even1, odd1 = branch[0] - shared, branch[1] - shared, branch[2] - shared, branch[3] - shared
    for pair in range(_HALF):
        even = even1 if _PAIR_QUANTIZER[pair] else even0
        odd = odd1 if _PAIR_QUANTIZER[pair] else odd0
        same = odd if _PAIR_PARITY[pair] else even
        other = even if _PAIR_PARITY[pair] else odd
        first, second = path[2 * pair], path[2 * pair + 1]
        low_by_first, low_by_second = first + same, second + other
        high_by_first, high_by_second = first + other, second + same
        low, high = low_by_second < low_by_first, high_by_second < high_by_first
        extended[pair] = low_by_second if low else low_by_first
        extended[pair + _HALF] = high_by_second if high else high_by_first
        decisions[step, pair] = np.uint8(low) | np.uint8(high) << 1
    for state in range(STATES):
        path[state] = extended[state]
