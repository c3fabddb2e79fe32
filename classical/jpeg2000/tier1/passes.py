"""The three coding passes over a bit-plane (T.800 D.3). Each both writes and reads.

They are inlined into the encoder and the decoder, where `writing` is a constant and so costs nothing. Each
returns the coder, and a writer's gain: the fall in squared error, in squared steps (J.14).
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ratelab.classical.jpeg2000.tier1 import contexts as cx
from ratelab.classical.jpeg2000.tier1 import mq
from ratelab.native.compilation import at, helper, inlined, whole
from ratelab.native.records import Record, record

SIGNIFICANCE, REFINEMENT, CLEANUP = 1, 2, 0  # a pass's number modulo 3
MAX_SAMPLES = 4096

BLOCK = record(
    width="i8",
    height="i8",
    orientation="i8",
    causal="?",
    raw="?",  # whether this pass bypasses the arithmetic coder
    middle="f8",  # where in its interval a writer expects a sample to be decoded
    states=("i4", len(cx.INITIAL_STATES)),
    words=("i8", (1024 + 2) * 3),  # for the widest block, with a border
    # A writer has twice each index's size plus its sign. A reader has twice the middle of its interval.
    values=("i8", MAX_SAMPLES),
    exact=("f4", MAX_SAMPLES),  # a writer's sizes before quantization, in steps
)


@helper
def begin(block: Record, place: Record) -> None:
    """Start on a row of `Layout.blocks`."""
    block.width, block.height, block.orientation = place.width, place.height, place.orientation
    for i in range((place.width + 2) * ((place.height + 3) // 4 + 2)):
        block.words[at(i)] = 0


@helper
def reset_states(block: Record) -> None:
    for context in range(len(cx.INITIAL_STATES)):
        block.states[context] = cx.INITIAL_STATES[context]


@inlined
def find(
    coder: mq.Registers, data: np.ndarray, block: Record, plane: int, cleanup: bool, writing: bool
) -> tuple[mq.Registers, float]:
    """The two passes that find new significant samples: propagation (D.3.1) and cleanup (D.3.4)."""
    width, height, orientation = block.width, block.height, block.orientation
    states, words, values = block.states, block.words, block.values
    causal, raw = block.causal and not writing, block.raw and not (writing or cleanup)
    gain, level = 0.0, (1 + block.middle) * (1 << plane)
    for top in range(0, height, 4):
        inside, first = cx.rows_inside(height - top), (top // 4 + 1) * (width + 2) + 1
        for x in range(width):
            word, column, known = words[at(first + x)], top * width + x, whole(0)
            if word == 0 and not cleanup:
                continue
            todo = inside & (~(word | word >> cx.VISITED) if cleanup else cx.likely(word))
            if word == 0 and inside == cx.OWN:
                ones = 0
                for row in range(4 * writing):
                    ones |= (values[at(column + row * width)] >> (plane + 1) & 1) << row
                context = whole(cx.RUN_LENGTH)
                coder, known = mq.code(coder, data, states, context, whole(ones != 0), writing, raw)
                if not known:
                    continue
                run, context = 0, whole(cx.UNIFORM)
                for shift in range(1, -1, -1):
                    digit = trailing_zeros(ones) >> shift & 1
                    coder, digit = mq.code(coder, data, states, context, digit, writing, raw)
                    run |= digit << shift
                todo &= -16 << 3 * run
            while todo:
                place = trailing_zeros(todo)
                word |= 1 << (place + cx.VISITED)
                todo &= todo - 1
                sample = at(column + cx.row_of(place) * width)
                if not known:  # the sample that ends a run is known to be significant
                    context = cx.zero_context(word, place, orientation)
                    bit = values[sample] >> (plane + 1) & 1
                    coder, bit = mq.code(coder, data, states, context, bit, writing, raw)
                    if not bit:
                        continue
                context, flip = cx.sign_context(word, place)
                coder, bit = mq.code(coder, data, states, context, values[sample] & 1 ^ flip, writing, raw)
                negative, known = bit if raw else bit ^ flip, 0
                if writing:
                    gain += level * (2 * block.exact[sample] - level)
                else:
                    values[sample] = (3 - 6 * negative) << plane
                word |= cx.make_significant(words, first + x, width + 2, place, negative, causal)
                todo |= 8 << place & inside & ~(word | word >> cx.VISITED)
            words[at(first + x)] = word & ~(cx.OWN << cx.VISITED) if cleanup else word
    return coder, gain


@inlined
def refine(
    coder: mq.Registers, data: np.ndarray, block: Record, plane: int, writing: bool
) -> tuple[mq.Registers, float]:
    """D.3.3."""
    width, height, words, values = block.width, block.height, block.words, block.values
    gain, unit, middle, raw = 0.0, float(1 << plane), block.middle, block.raw and not writing
    for top in range(0, height, 4):
        first = (top // 4 + 1) * (width + 2) + 1
        for x in range(width):
            word = words[at(first + x)]
            todo = word & ~(word >> cx.VISITED) & cx.OWN
            words[at(first + x)] = word | todo << cx.REFINED
            while todo:
                place = trailing_zeros(todo)
                todo &= todo - 1
                sample = at((top + cx.row_of(place)) * width + x)
                context, upper = cx.refinement_context(word, place), values[sample] >> (plane + 1)
                coder, bit = mq.code(coder, data, block.states, context, upper & 1, writing, raw)
                if writing:
                    new, old = (upper + middle) * unit, (upper | 1) * unit
                    gain += (new - old) * (2 * block.exact[sample] - new - old)
                else:
                    upwards = bit ^ (word >> (place + cx.SIGNS) & 1)
                    values[sample] += (2 * upwards - 1) << plane
    return coder, gain
