"""Context mixing: a first estimate of a decision's probability, corrected by what happened in its contexts.

Each context counts the zeros and ones that it saw, and how many the first estimates expected. Its evidence is

    e = log(ones / expected ones) − log(zeros / expected zeros)

and with s the first estimate's logit, the decision is coded at the logit s + Σ (a + b·e + c·s). A context's
last four outcomes pick its a, b and c, which are learned by AdaGrad (Duchi, Hazan and Singer, 2011).
"""

import numpy as np

from ratelab.learned.lossless.binary_coder import code_bit
from ratelab.learned.lossless.portable_math import clamp, f32, log, rough_log, sigmoid
from ratelab.native.compilation import at, helper, inlined, whole
from ratelab.native.records import Record, record

MOST_CONTEXTS = 12
TABLE_BITS = 18
HISTORIES = 32  # a leading one, then up to four outcomes
_CHECK = 1 << 18  # a check and a history fill the 24 bits that a float32 holds exactly
_PRIOR_COUNT = 0.5
_MOST_COUNTS = 250.0
_RATE = 0.1
_LOGIT_RATE = 0.1  # of c, beside that of a and b

MIXER = record(
    mask="i8",
    starts=("i8", MOST_CONTEXTS),
    spreads=("i8", MOST_CONTEXTS),
    checks=("i8", MOST_CONTEXTS),
    sets=("i8", MOST_CONTEXTS),
    places=("u8", MOST_CONTEXTS),
    rows=("u8", MOST_CONTEXTS),
    evidence=("f4", MOST_CONTEXTS),
    slots=("f4", (MOST_CONTEXTS << TABLE_BITS, 4)),  # check and history, zeros, ones, expected ones
)


def weights_of(sets: int) -> tuple[str, tuple[int, int]]:
    """A record's field for so many sets of weights. Each history has a, b, c and AdaGrad's sum of squares."""
    return "f4", (sets * HISTORIES, 4)


@inlined
def set_context(mixer: Record, index: int, key: int, origin: int, weight_set: int) -> None:
    """Select a context by its hashed `key`. Its slots count from the sample value `origin`."""
    mixer.starts[at(index)] = (key >> 40) - origin
    mixer.checks[at(index)] = key & _CHECK - 1 | _CHECK
    mixer.sets[at(index)] = weight_set * HISTORIES


@inlined
def place_of(mixer: Record, index: int, node: int, level: int) -> int:
    """A context has a slot for each `node`, side by side, so that a sample's decisions share cache lines.

    With a spread, it has such a run of slots for each `level`.
    """
    start = mixer.starts[at(index)] + level * mixer.spreads[at(index)]
    return at(index * (mixer.mask + 1) + (start + node & mixer.mask))


@helper
def code_mixed(
    coder: Record,
    mixer: Record,
    weights: np.ndarray,
    count: int,
    node: int,
    level: int,
    estimate: float,
    bit: bool,
) -> bool:
    """Code a decision under the first `count` contexts, learn from it, and return it.

    `estimate` is the first estimate of the probability that it is True.
    """
    slots, prior = mixer.slots, f32(_PRIOR_COUNT)
    logit = total = f32(log(estimate / (1 - estimate)))
    for index in range(count):
        i, place = at(index), place_of(mixer, index, node, level)
        tag = whole(slots[place, 0])
        if tag >> 5 != mixer.checks[i]:
            tag = 1
            slots[place, 1] = slots[place, 2] = slots[place, 3] = prior
        zeros, ones, expected = slots[place, 1], slots[place, 2], slots[place, 3]
        mixer.evidence[i] = ones * (zeros + ones - expected) / (zeros * expected)
        mixer.places[i], mixer.rows[i] = place, mixer.sets[i] + (tag & 31)
    for i in range(at(count)):
        row, evidence = mixer.rows[i], rough_log(mixer.evidence[i])
        total += weights[row, 0] + weights[row, 1] * evidence + weights[row, 2] * logit
        mixer.evidence[i] = evidence
    probability = sigmoid(np.float64(total))
    bit = code_bit(coder, probability, bit)

    outcome = f32(bit)
    error = outcome - f32(clamp(probability, 1e-5, 1 - 1e-5))
    for i in range(at(count)):
        place, row = mixer.places[i], mixer.rows[i]
        squares = weights[row, 3] + error * error
        step = f32(_RATE) * error / np.sqrt(squares)
        weights[row, 0] += step
        weights[row, 1] += step * mixer.evidence[i]
        weights[row, 2] += step * (logit * f32(_LOGIT_RATE))
        weights[row, 3] = squares

        history = 2 * (np.int64(row) & 31) + bit
        slots[place, 0] = mixer.checks[i] << 5 | history & 31 | history >> 1 & 16
        slots[place, 1] += f32(1) - outcome
        slots[place, 2] += outcome
        slots[place, 3] += f32(estimate)
        if slots[place, 1] + slots[place, 2] > f32(_MOST_COUNTS):
            for column in range(1, 4):
                slots[place, column] = f32(0.75) * slots[place, column] + f32(0.25) * prior
    return bit
