"""Coding code-blocks (T.800 annex D), with the bytes and the distortion after every pass (J.14)."""

import numpy as np

from ratelab.classical.jpeg2000.code_blocks import CodedBlocks
from ratelab.classical.jpeg2000.tier1 import mq, passes
from ratelab.native.compilation import at, bit_length, helper, kernel, whole
from ratelab.native.records import Record, zeroed
from ratelab.native.threads import in_threads, thread_count

_PASS_ROOM = 6 * passes.MAX_SAMPLES + 16  # no pass is longer: 2.5 symbols a sample, 15 bits each, 7 to a byte


def encode_blocks(
    places: np.ndarray, indices: np.ndarray, coefficients: np.ndarray, steps: np.ndarray, reversible: bool
) -> CodedBlocks:
    """Code every bit-plane of the quantization `indices`. `steps` has each block's step size."""
    count, planes = len(places), max(int(indices.max()), -int(indices.min())).bit_length()
    threads = thread_count(len(indices))
    # Each thread has its own stretch of the output, with twice the room that the bits would take uncoded.
    bounds = places["width"] * places["height"] * (planes + 2) // 4 + 16
    edges = np.cumsum([0, *(bounds[first::threads].sum() + _PASS_ROOM for first in range(threads))])
    columns = max(3 * planes - 1, 1)
    starts, depths, lengths = (np.zeros(shape, np.int64) for shape in (count, count, (count, columns)))
    coded = CodedBlocks(np.empty(edges[-1], np.uint8), starts, depths, lengths, np.zeros((count, columns)))

    def work(first: int) -> bool:
        share = first, threads, edges[first], edges[first + 1]
        source = places, indices, coefficients, steps, reversible
        return _encode(share, source, coded, zeroed(passes.BLOCK), np.empty(columns, mq.MARK))

    if not all(in_threads(work, range(threads), threads)):
        raise MemoryError("a code-block outgrew twice its uncoded size")
    return coded


@helper
def _load(block: Record, place: Record, indices: np.ndarray, coefficients: np.ndarray, step: float) -> int:
    """Fill the block's `values` and `exact`, and return its number of bit-planes."""
    width, union, scale = place.width, 0, np.float32(1 / step)
    for y in range(place.height):
        source = place.offset + y * place.stride
        for x in range(width):
            union |= abs(indices[at(source + x)])
    for y in range(place.height if union else 0):
        source = place.offset + y * place.stride
        for x in range(width):
            index = indices[at(source + x)]
            block.values[at(y * width + x)] = 2 * abs(index) + (index < 0)
            block.exact[at(y * width + x)] = abs(coefficients[at(source + x)]) * scale
    return bit_length(union)


@kernel
def _encode(share: tuple, source: tuple, coded: CodedBlocks, block: Record, marks: np.ndarray) -> bool:
    first, threads, position, limit = share
    places, indices, coefficients, steps, reversible = source
    out, writing = coded.data, np.bool_(True)
    for index in range(first, len(places), threads):
        coded.planes[index] = planes = _load(block, places[index], indices, coefficients, steps[index])
        if planes == 0:
            continue
        passes.begin(block, places[index])
        passes.reset_states(block)
        coded.starts[index] = start = position + 1
        out[position] = 0  # INITENC
        coder, count, total = (whole(0x8000), whole(0), whole(12), position), 3 * planes - 2, 0.0
        for number in range(count):
            if coder[3] + _PASS_ROOM > limit:
                return False
            plane = planes - 1 - (number + 2) // 3
            block.middle = 0.0 if reversible and plane == 0 else 0.5
            if number % 3 == passes.REFINEMENT:
                coder, gain = passes.refine(coder, out, block, plane, writing)
            else:
                coder, gain = passes.find(coder, out, block, plane, number % 3 == passes.CLEANUP, writing)
            coded.gains[index, number + 1] = total = total + gain
            mq.set_mark(marks[number], coder, out)
        position = cut = mq.flush(coder, out)
        for number in range(count - 1, -1, -1):
            cut = min(cut, mq.shortest_end(marks[number], out, start, position))
            coded.lengths[index, number + 1] = cut - start
    return True
