"""The model of repeats: pixels whose colour was seen before, as in flat areas and text.

For each proposed colour in turn the coder asks "is it this one?". It skips the question where proposals of
that kind have seldom been right, as in most of a photograph.
"""

import numpy as np

from ratelab.learned.lossless.geometry import LONGEST_SIDE
from ratelab.learned.lossless.model import mixing, proposals
from ratelab.learned.lossless.model.mixing import MOST_CONTEXTS, code_mixed, place_of, set_context
from ratelab.learned.lossless.model.proposals import BEFORE_LAST, COPIES, LAST, SOURCES, TABLES
from ratelab.learned.lossless.portable_math import clamp, exp, hashed
from ratelab.native.compilation import at, helper, whole
from ratelab.native.records import Record, record
from ratelab.native.vectors import prefetch

LEAST_HIT_RATE = 0.0001
_FAR_SOURCES = 0b111111  # the copies, and the neighbourhoods of four pixels or more
_SETS = 20  # of weights, for each context
_ADAPTATION = 0.01
_COST_RATE = 0.2
_ASK_OFFSET, _ASK_SLOPE, _ASK_LEAST, _ASK_MOST = 2.6, 0.58, 0.04, 0.9

REPEAT_PRIORS = record(
    weights=mixing.weights_of(MOST_CONTEXTS * _SETS),
    # How often a proposal was right, by its source, confidence, votes, refusals, and cost and hits nearby.
    hit_rates=("f4", SOURCES * 4 * 6 * 2 * 6 * 3),
)
REPEATS = record(
    count="i8",  # of different colours that were considered
    refused="i8",  # a bit for each source whose colour was asked about in vain
    considered=("i8", SOURCES),
    rows=("u8", SOURCES),  # of `hit_rates`, for the colours that were considered
    found=("u1", LONGEST_SIDE + 1),  # whether a far source had the column's last pixel
    costs=("f4", LONGEST_SIDE + 1),  # the bits that pixels near the column took, sample by sample
    sources=proposals.PROPOSALS,
    mixer=mixing.MIXER,
)


@helper
def code_repeat(coder: Record, state: Record, priors: Record, colours: np.ndarray, here: int, x: int) -> bool:
    """Ask about the likely proposals. If one is right, `colours[here]` has it, and the result is True."""
    sources = state.sources
    proposals.propose(sources, colours, here, x)
    cost = 0.5 * (state.costs[at(x)] + state.costs[at(x + 1)])
    cost_level = np.int64(cost > 1.5) + (cost > 3) + (cost > 5) + (cost > 8) + (cost > 12)
    surroundings = 3 * cost_level + np.int64(state.found[at(x)]) + np.int64(state.found[at(x + 1)])
    # The fewer bits a pixel takes sample by sample, the likelier a proposal must be to be worth a question.
    least = clamp(exp(_ASK_OFFSET - _ASK_SLOPE * cost), _ASK_LEAST, _ASK_MOST)
    waiting, state.count, state.refused = sources.present, 0, 0
    for source in range(SOURCES):
        if not waiting >> source & 1:
            continue
        colour, agreeing, votes = sources.colours[source], 0, -1
        for other in range(SOURCES):
            same = waiting >> other & (sources.colours[other] == colour)
            agreeing, votes = agreeing | same << other, votes + same
        waiting ^= agreeing
        kind = (source * 4 + sources.confidence[source]) * 6 + (votes if votes < 4 else 4 + (votes > 8))
        row = at((kind * 2 + (state.refused != 0)) * 18 + surroundings)
        state.considered[at(state.count)], state.rows[at(state.count)] = source, row
        state.count += 1
        probability = np.float64(priors.hit_rates[row])
        if probability > least:
            _set_contexts(state, colours, here, x, colour, agreeing, cost_level)
            right, count = colours[at(here)] == colour, whole(MOST_CONTEXTS)
            if code_mixed(coder, state.mixer, priors.weights, count, whole(0), whole(0), probability, right):
                colours[at(here)] = colour
                return True
            state.refused |= agreeing
    return False


@helper
def remember(state: Record, priors: Record, colours: np.ndarray, here: int, x: int, bits: float) -> None:
    """Learn from the finished pixel, which took `bits` sample by sample, or −1 if it was a repeat."""
    right = proposals.update(state.sources, colours, here, x)
    for i in range(at(state.count)):
        target = 1 - LEAST_HIT_RATE if right >> state.considered[i] & 1 else LEAST_HIT_RATE
        priors.hit_rates[state.rows[i]] += _ADAPTATION * (target - priors.hit_rates[state.rows[i]])
    cost = 0.5 * (state.costs[at(x)] + state.costs[at(x + 1)])
    state.costs[at(x + 1)] = cost if bits < 0 else cost + _COST_RATE * (bits + 0.01 - cost)
    state.found[at(x + 1)] = right & _FAR_SOURCES != 0


@helper
def _set_contexts(
    state: Record, colours: np.ndarray, here: int, x: int, colour: int, agreeing: int, cost_level: int
) -> None:
    sources, mixer, refused = state.sources, state.mixer, state.refused
    later, alike = np.int64(refused != 0), 0
    for n in range(12):
        alike = 2 * alike + (colours[at(here - sources.neighbours[n])] == colour)
    copies = alike >> 10
    for copy in range(2):
        source, score = COPIES[copy], sources.copies[at(copy * (x + 1)), 1]
        copies = 4 * copies + 2 * (agreeing >> source & 1) + (refused >> source & 1)
        copies = 16 * copies + (score if score < 8 else min(7 + (score >> 3), 15))
    copied = (agreeing >> COPIES[0] & 1) + 2 * (agreeing >> COPIES[1] & 1)
    for index in range(MOST_CONTEXTS):
        if index < TABLES:  # this colour after this neighbourhood; `kind` is what the table proposed
            key, last = hashed(sources.keys[index], colour), LAST[index]
            if not sources.present >> last & 1:
                kind = 0
            elif agreeing >> last & 1:
                kind = 1 + sources.confidence[last]
            elif agreeing >> BEFORE_LAST[index] & 1:
                kind = 5 + (refused >> last & 1)
            else:
                kind = 7 if refused >> last & 1 else 8 + (sources.confidence[last] > 0)
        elif index == TABLES:
            key, kind = hashed(colour, later), cost_level
        elif index == TABLES + 1:  # the shape that the colour makes nearby
            key, kind = hashed(alike, later), alike >> 9
        elif index == TABLES + 2:  # which sources propose it
            key, kind = hashed(agreeing, sources.present & ~refused), cost_level
        elif index == TABLES + 3:  # how well the copies have done
            key, kind = hashed(copies, later), copied
        else:  # a copy in other colours
            key, kind = hashed(sources.colours[COPIES[0]], colour), copied
        set_context(mixer, index, key, whole(0), index * _SETS + 2 * kind + later)
        prefetch(mixer.slots, place_of(mixer, index, whole(0), whole(0)))
