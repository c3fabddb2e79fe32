"""The contexts under which a sample's bits are mixed. `state` is a `samples.SAMPLES` record."""

import numpy as np

from ratelab.learned.lossless.geometry import sample_of
from ratelab.learned.lossless.model.mixing import place_of, set_context
from ratelab.learned.lossless.model.proposals import SOURCES
from ratelab.learned.lossless.model.window import ROLES
from ratelab.learned.lossless.portable_math import hashed
from ratelab.native.compilation import at, helper, whole
from ratelab.native.records import Record
from ratelab.native.vectors import prefetch

CONTEXTS = 9
_PHOTO_CONTEXTS = 5  # used where the coder asked about no repeat
SPREADS = np.array([0, 0, 0, 4099, 4099, 0, 0, 0, 4099])  # for the contexts that count from another sample


@helper
def read_proposals(state: Record, repeats: Record, colour: int, channel: int) -> None:
    """Set the proposed sample and the exclusions, from the proposals that fit the pixel so far."""
    known = (1 << 16 * channel) - 1
    state.proposed = state.proposed_kind = state.excluded = 0
    for i in range(at(repeats.count)):
        source = repeats.considered[i]
        proposal, refused = repeats.sources.colours[at(source)], repeats.refused >> source & 1
        if (proposal ^ colour) & known:
            continue
        if refused and channel == state.channels - 1:
            state.exclusions[at(state.excluded)] = sample_of(proposal, channel)
            state.excluded += 1
        elif not state.proposed_kind:
            state.proposed, state.proposed_kind = sample_of(proposal, channel), 1 + source + SOURCES * refused


@helper
def set_contexts(
    state: Record, repeats: Record, colours: np.ndarray, here: int, channel: int, role: int, likely: int
) -> int:
    """Set the contexts, prefetch their slots near the `likely` value, and return their number."""
    known, asked = colours[at(here)] & (1 << 16 * channel) - 1, repeats.refused != 0
    west, north = colours[at(here - 1)], colours[at(here - repeats.sources.neighbours[1])]
    own_west, own_north, first = sample_of(west, channel), sample_of(north, channel), known & 65535
    previous = sample_of(known, channel - 1) if channel else own_west
    count = CONTEXTS if asked else _PHOTO_CONTEXTS
    for index in range(count):
        origin = 0  # the value that the context counts from
        if index == 0:  # the histogram
            key = 0
        elif index == 1:
            key = previous
        elif index == 2:  # the palette
            key = known if channel > 1 else hashed(known, own_west - (west & 65535)) if channel else own_north
        elif index == 3:  # the histogram of differences
            key, origin = 0, first if channel else own_west
        elif index == 4:  # and that, given another difference
            key = previous - first if channel > 1 else own_north - (north & 65535)
            origin = first if channel else own_north
        elif index == 5:  # from here on, contexts for drawings and text
            key = hashed(west, known)
        elif index == 6:
            key = hashed(north, known)
        elif index == 7:
            corner = sample_of(colours[at(here - repeats.sources.neighbours[2])], channel)
            key = hashed(own_west << 32 | own_north << 16 | corner, previous)
        else:
            key, origin = state.proposed_kind, state.proposed
        weight_set = (ROLES * asked + role) * CONTEXTS + index
        set_context(state.mixer, index, hashed(key, channel + 1), origin, weight_set)
        for step in range(-3, 6, 4):
            prefetch(state.mixer.slots, place_of(state.mixer, index, likely + step, whole(0)))
    return count
