"""Entropy-constrained trellis-coded quantization (Marcellin and Fischer 1990; Fischer and Wang 1992).

Two quantizers interleave: 0 holds the even multiples of a step, and 1 the odd multiples and zero. The
parities of the indices so far drive a state machine, whose lowest bit picks the next quantizer. Searching
all paths for the least rate plus distortion packs space about a decibel better than scalar rounding.

Each distribution has a table row for each quantizer, side by side. Rows before `first_trellis_row` are
too narrow to gain: they use quantizer 0 alone, and leave the state as it is.
"""

import numpy as np
from numba import njit

from ratelab.learned.entropy.tokens import MAX_MAGNITUDE, SKIP, token_of

# Ungerboeck's 32-state code for one-dimensional signals, as parity-check polynomials.
STATES = 32
_STATE_CHECK = 0o45
_PARITY_CHECK = 0o10
# The inverse of `next_state`, by parity and state. A state's top bit tells the quantizer that led to it.
_PREVIOUS = np.array(
    [
        [s << 1 ^ (2 * s // STATES) * _STATE_CHECK ^ parity * _PARITY_CHECK for s in range(STATES)]
        for parity in (0, 1)
    ],
    np.uint32,
)
FITTED_POINTS = 4
"""Magnitudes below this have a reconstruction offset of their own; larger ones share the last."""


@njit(cache=True, nogil=True, inline="always")
def next_state(state: int, index: int) -> int:
    return (state ^ (state & 1) * _STATE_CHECK ^ (index & 1) * _PARITY_CHECK) >> 1


@njit(cache=True, nogil=True)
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
    decisions = np.empty((count, STATES), np.uint8)  # the parity that led to each state
    branch = np.empty(4, np.float32)
    path = np.full(STATES, np.float32(1e30))
    path[0] = 0
    extended = np.empty(STATES, np.float32)
    half = STATES // 2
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
        least = min(branch[0], branch[1], branch[2], branch[3]) + path[0] * (steps > STATES)
        for quantizer in range(2):
            # Taking off what all paths share keeps the sums small enough for float32.
            even, odd = (
                np.float32(branch[2 * quantizer] - least),
                np.float32(branch[2 * quantizer + 1] - least),
            )
            for position in range(half):
                state = np.uint32(quantizer * half + position)
                by_even, by_odd = path[_PREVIOUS[0, state]] + even, path[_PREVIOUS[1, state]] + odd
                extended[state] = by_odd if by_odd < by_even else by_even
                decisions[steps, state] = by_odd < by_even
        for position in range(STATES):
            path[position] = extended[position]
        steps += 1

    state = np.uint32(np.argmin(path))
    for i in range(count - 1, -1, -1):
        if rows[i] >= first_trellis_row:
            steps -= 1
            parity = np.int64(decisions[steps, state])
            state = _PREVIOUS[parity, state]
            magnitude = candidates[steps, 2 * (state & 1) + parity]
            indices[i] = -magnitude if targets[i] < 0 else magnitude
            used_rows[i] += state & 1
    return indices, used_rows
