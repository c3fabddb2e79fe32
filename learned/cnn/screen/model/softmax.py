"""A log-linear model of the next index, which learns online by AdaGrad (Duchi, Hazan and Singer, 2011).

Each colour's logit is a weighted sum of features. A *dense* feature has a value for every colour, which is a
row of `rows`. A *vote* is one for a single colour. A feature's weight is the sum of two: one is picked by the
feature's own state, and the other by the `grade` of the pixel's best match.
"""

import numpy as np

from ratelab.learned.lossless.binary_coder import code_bit
from ratelab.learned.lossless.portable_math import f32
from ratelab.native.compilation import at, helper, inlined
from ratelab.native.records import Record, record
from ratelab.native.vectors import LANES, largest, load, store, total, zeros

COLOURS = 256
FEATURES, STATES, GRADES = 48, 16, 8
ROWS = 5 * COLOURS + 3
_IMPOSSIBLE = -1000.0  # as a logit
_RATE, _FIRST_SQUARES = 0.05, 10.0
_MOST_TERMS = 128  # 24 matches, 3 other votes, and 14 contexts of 7 entries
_LEAST_LOGIT = -22.0  # below the largest. Logits are to base two, so their differences are bits
_SURE = 0.998  # an index that was this likely teaches nothing

MIXER = record(
    size="i8",  # of the palette
    grade="i8",
    dense="i8",  # how many dense features the pixel has
    votes="i8",
    likeliest="i8",
    total="f4",  # of `masses`
    dense_terms=("u8", (_MOST_TERMS, 3)),  # the two weights, and the row
    vote_terms=("u8", (_MOST_TERMS, 3)),  # the two weights, and the colour
    start=("f4", COLOURS),  # the logits before any feature: zero, or _IMPOSSIBLE beyond the palette
    logits=("f4", COLOURS),
    masses=("f4", COLOURS),
    below=("f8", COLOURS + 1),
    weights=("f4", (FEATURES * (STATES + GRADES), 2)),  # each with AdaGrad's sum of squares
    rows=("f4", (ROWS, COLOURS + LANES)),  # the spare lanes spread the rows over the cache's sets
)


def prepare(mixer: Record, size: int) -> None:
    mixer["size"], mixer["start"][size:], mixer["weights"][:, 1] = size, _IMPOSSIBLE, _FIRST_SQUARES


@inlined
def begin(mixer: Record, grade: int) -> None:
    mixer.grade, mixer.dense, mixer.votes = grade, 0, 0


@inlined
def add_dense(mixer: Record, feature: int, state: int, row: int) -> None:
    _set_term(mixer.dense_terms, at(mixer.dense), feature, state, mixer.grade, row)
    mixer.dense += 1


@inlined
def add_vote(mixer: Record, feature: int, state: int, colour: int) -> None:
    _set_term(mixer.vote_terms, at(mixer.votes), feature, state, mixer.grade, colour)
    mixer.votes += 1


@helper
def predict(mixer: Record, excluded: int) -> None:
    """Set `logits`, `masses` and their `total` from the features. `excluded` is a colour, or −1."""
    logits, masses, size = mixer.logits, mixer.masses, mixer.size
    for first in range(0, size, LANES):
        store(logits, (first,), load(mixer.start, (first,)))
    for i in range(at(mixer.dense)):
        weight, row = _weight(mixer, mixer.dense_terms, i), mixer.dense_terms[i, 2]
        for first in range(0, size, LANES):
            store(logits, (first,), load(logits, (first,)) + load(mixer.rows, (row, first)) * weight)
    for i in range(at(mixer.votes)):
        logits[mixer.vote_terms[i, 2]] += _weight(mixer, mixer.vote_terms, i)
    if excluded >= 0:
        logits[at(excluded)] = _IMPOSSIBLE
    top, best = f32(_IMPOSSIBLE), 0
    for first in range(0, size, LANES):
        highest = largest(load(logits, (first,)))
        if highest > top:
            top, best = highest, first
    while best < size - 1 and logits[at(best)] != top:
        best += 1
    mixer.likeliest, sums = best, zeros(masses)
    for first in range(0, size, LANES):
        for lane in range(LANES):
            masses[at(first + lane)] = _power_of_two(logits[at(first + lane)] - top)
        sums += load(masses, (first,))
    mixer.total = total(sums)


@helper
def code_index(coder: Record, mixer: Record, index: int) -> int:
    """Write `index`, or read one in its place: first whether it is the likeliest, and then by bisection."""
    best, below = mixer.likeliest, mixer.below
    if code_bit(coder, np.float64(mixer.masses[at(best)] / mixer.total), index == best):
        return best
    for colour in range(mixer.size):
        below[at(colour + 1)] = below[at(colour)] + (mixer.masses[at(colour)] if colour != best else 0.0)
    low, high = 0, mixer.size
    while high - low > 1:
        middle = low + high >> 1
        upper = (below[at(high)] - below[at(middle)]) / (below[at(high)] - below[at(low)])
        low, high = (middle, high) if code_bit(coder, upper, index >= middle) else (low, middle)
    return low


@helper
def learn(mixer: Record, index: int) -> None:
    """Take a step up the gradient of the index's log-likelihood."""
    masses, unit = mixer.masses, f32(1) / mixer.total
    if masses[at(index)] * unit > _SURE:
        return
    for i in range(at(mixer.dense)):
        row, sums = mixer.dense_terms[i, 2], zeros(masses)
        for first in range(0, mixer.size, LANES):
            sums += load(mixer.rows, (row, first)) * load(masses, (first,))
        _step(mixer, mixer.dense_terms, i, mixer.rows[row, at(index)] - total(sums) * unit)
    for i in range(at(mixer.votes)):
        colour = mixer.vote_terms[i, 2]
        _step(mixer, mixer.vote_terms, i, f32(colour == at(index)) - masses[colour] * unit)


@inlined
def _set_term(terms: np.ndarray, i: int, feature: int, state: int, grade: int, subject: int) -> None:
    first = feature * (STATES + GRADES)
    terms[i, 0], terms[i, 1], terms[i, 2] = first + state, first + STATES + grade, subject


@inlined
def _weight(mixer: Record, terms: np.ndarray, i: int) -> float:
    return mixer.weights[terms[i, 0], 0] + mixer.weights[terms[i, 1], 0]


@inlined
def _step(mixer: Record, terms: np.ndarray, i: int, gradient: float) -> None:
    if abs(gradient) > f32(1 - _SURE):
        for part in range(2):
            weight = terms[i, part]
            mixer.weights[weight, 1] += gradient * gradient
            mixer.weights[weight, 0] += f32(_RATE) * gradient / np.sqrt(mixer.weights[weight, 1])


@inlined
def _power_of_two(x: float) -> float:
    """2^x to 0.3%, for a float32 of at most zero. It is never less than 2^_LEAST_LOGIT."""
    power = (x if x > f32(_LEAST_LOGIT) else f32(_LEAST_LOGIT)) + f32(127)
    exponent = np.int32(power)
    t = power - f32(exponent)
    return np.int32(exponent << 23).view(np.float32) * (f32(1) + t * (f32(0.6602) + t * f32(0.3398)))
