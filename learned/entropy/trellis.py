"""Entropy-constrained trellis-coded quantization (Marcellin and Fischer 1990; Fischer and Wang 1992).

Two quantizers interleave: 0 holds the even multiples of a step, and 1 the odd multiples and zero. The
parities of the indices so far drive a state machine, whose state picks the next quantizer. Searching
all paths for the least rate plus distortion packs space about a decibel better than scalar rounding.

Each distribution has a table row for each quantizer, side by side. Rows before `first_trellis_row` are
too narrow to gain: they use quantizer 0 alone, and leave the state as it is.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ratelab.learned.entropy.tokens import MAX_MAGNITUDE, SKIP, token_of
from ratelab.native.compilation import allocating_kernel, compiled

# Ungerboeck's 256-state code for one-dimensional signals, 515 and 362 in octal, as a shift register that
# takes each new bit at the top. Two neighbouring states then always lead to the same two states.
_MEMORY = 8
STATES = 1 << _MEMORY
_HALF = STATES // 2
QUANTIZER_OF = np.array([(state & 0o362).bit_count() & 1 for state in range(STATES)], np.uint8)
_PARITY_OF = np.array([(state & 0o515).bit_count() & 1 for state in range(STATES)], np.uint8)
FITTED_POINTS = 4
"""Magnitudes below this have a reconstruction offset of their own; larger ones share the last."""


@compiled(inline="always")
def next_state(state: int, index: int) -> int:
    return state >> 1 | (index & 1 ^ _PARITY_OF[state]) << _MEMORY - 1


@allocating_kernel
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
    decisions = np.empty((count, STATES // 8), np.uint8)
    branch = np.empty(4, np.float32)
    path = np.full(STATES, np.float32(1e30))
    path[0] = 0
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
        shared = path[0] if steps >= _MEMORY else np.float32(0)  # taken off, to keep the sums fit for float32
        less = branch[0] - shared, branch[1] - shared, branch[2] - shared, branch[3] - shared
        _extend(path, decisions, steps, less)
        steps += 1

    state = np.argmin(path)
    for i in range(count - 1, -1, -1):
        if rows[i] >= first_trellis_row:
            steps -= 1
            newest, pair = state // _HALF, state % _HALF
            state = 2 * pair + (np.int64(decisions[steps, state >> 3]) >> (state & 7) & 1)
            magnitude = candidates[steps, 2 * QUANTIZER_OF[state] + (newest ^ _PARITY_OF[state])]
            indices[i] = -magnitude if targets[i] < 0 else magnitude
            used_rows[i] += QUANTIZER_OF[state]
    return indices, used_rows


@intrinsic
def _extend(_: Any, path: Any, decisions: Any, step: Any, branch: Any) -> Any:
    """One step of add, compare and select for all states at once, in LLVM's generic vectors.

    States 2p and 2p + 1 lead to p and to p + 128. A state's bit in `decisions[step]` says that the second of
    its pair was the cheaper way there. `branch` is a tuple of the four subsets' costs.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        i32, f32 = ir.IntType(32), ir.FloatType()

        def picked(vector: Any, lanes: np.ndarray) -> Any:
            return builder.shuffle_vector(vector, vector, ir.VectorType(i32, len(lanes))(lanes.tolist()))

        def address(start: Any, kind: Any, index: int) -> Any:
            return builder.gep(builder.bitcast(start, kind.as_pointer()), [i32(index)])

        sums = context.make_array(path)(context, builder, values[0]).data
        bits = context.make_array(decisions)(context, builder, values[1]).data
        bits = builder.gep(bits, [builder.mul(values[2], values[2].type(STATES // 8))])
        costs = ir.VectorType(f32, 4)(None)
        for subset, cost in enumerate(cgutils.unpack_tuple(builder, values[3])):
            costs = builder.insert_element(costs, cost, i32(subset))
        groups = np.arange(STATES).reshape(-1, 16)  # eight pairs at a time, for a byte of decisions
        before = [builder.load(address(sums, ir.VectorType(f32, 16), i), align=4) for i in range(len(groups))]
        for group, states in enumerate(groups):
            first, second = (picked(before[group], np.arange(start, 16, 2)) for start in (0, 1))
            subsets = 2 * QUANTIZER_OF[states[::2]] + _PARITY_OF[states[::2]]
            same, other = picked(costs, subsets), picked(costs, subsets ^ 1)
            for to, added in ((group, (same, other)), (group + len(groups), (other, same))):
                by_first, by_second = builder.fadd(first, added[0]), builder.fadd(second, added[1])
                better = builder.fcmp_ordered("<", by_second, by_first)
                builder.store(
                    builder.select(better, by_second, by_first), address(sums, first.type, to), align=4
                )
                builder.store(builder.bitcast(better, ir.IntType(8)), address(bits, ir.IntType(8), to))

    return types.void(path, decisions, types.intp, types.UniTuple(types.float32, 4)), generate
