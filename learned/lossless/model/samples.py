"""The model of a pixel that is no repeat, which is coded sample by sample.

Least squares predict the sample, and the network turns that and the neighbourhood into a distribution. The
sample's bits are then coded from the highest down. Context mixing corrects the distribution's probability
for each bit, which is how the coder learns an image's palette and the gaps in its histogram.
"""

import numpy as np

from ratelab.learned.lossless.binary_coder import code_bit
from ratelab.learned.lossless.geometry import sample_of
from ratelab.learned.lossless.model import least_squares, mixture, network, window
from ratelab.learned.lossless.model.contexts import CONTEXTS, read_proposals, set_contexts
from ratelab.learned.lossless.model.inputs import set_inputs
from ratelab.learned.lossless.model.mixing import MIXER, code_mixed, weights_of
from ratelab.learned.lossless.model.proposals import SOURCES
from ratelab.learned.lossless.model.window import ALONE, NORTH, ROLES, WEST
from ratelab.learned.lossless.portable_math import clamp
from ratelab.native.compilation import at, helper, inlined, whole
from ratelab.native.records import Record, record

_SURE, _PHOTO_SURE = 0.0001, 0.06  # a bit that is as sure as this is coded without mixing

SAMPLE_PRIORS = record(weights=weights_of(2 * ROLES * CONTEXTS), networks=(network.NETWORK, ROLES))
SAMPLES = record(
    channels="i8",
    depth="i8",
    green="i8",  # what the window subtracts from the sample
    inputs=("f4", (2, least_squares.TAPS)),
    proposed="i8",  # the sample of the first proposal that fits the pixel so far
    proposed_kind="i8",  # 0 for none, or 1 + its source, and SOURCES more if it was refused
    excluded="i8",  # how many values the last sample cannot have, as their colours were refused
    exclusions=("i8", SOURCES),
    excluded_masses=("f8", SOURCES),
    mixture=mixture.MIXTURE,
    window=window.WINDOW,
    fits=(least_squares.FIT, 4),
    mixer=MIXER,
)


@helper
def code_sample(
    coder: Record,
    state: Record,
    priors: Record,
    repeats: Record,
    colours: np.ndarray,
    here: int,
    x: int,
    y: int,
    channel: int,
) -> float:
    """Code one sample of `colours[here]`, learn from it, and return its probability in the mixture."""
    role, peak = channel if state.channels > 2 else ALONE, (1 << state.depth) - 1
    view, fit, net, parts = state.window, state.fits[at(channel)], priors.networks[at(role)], state.mixture
    colour = colours[at(here)]
    state.green = green = _green(state, colour, channel)
    read_proposals(state, repeats, colour, channel)

    window.gather(view, x, channel, fit.taps)
    base, scale = np.float64(view.bases[at(channel)] + green), view.scales[at(channel)]
    local, average = least_squares.predict(fit, x)
    predicted, place = clamp(base + local, 0.0, np.float64(peak)), window.place_of(x, channel)
    count = set_contexts(state, repeats, colours, here, channel, role, np.int64(predicted))
    inputs = net.first.inputs[at(net.row)]
    set_inputs(state, inputs, x, y, channel, predicted, base + average, repeats.refused)
    network.run(net)
    # Two parts start from the prediction. Two start from west and north, which serves sharp edges.
    parts.means[0] = parts.means[1] = predicted
    parts.means[2], parts.means[3] = view.rows[at(place - WEST)] + green, view.rows[at(place - NORTH)] + green
    mixture.shape(parts, net.outputs, scale)

    value, probability = _code_value(coder, state, priors, count, sample_of(colour, channel))
    if coder.decoding:
        colours[at(here)] = colour | value << 16 * channel

    window.put(view, x, channel, np.float64(value - green), value - predicted)
    least_squares.add_sample(fit, value - base, value - predicted, scale)
    if not net.skipping:
        mixture.differentiate(parts, net.outputs, scale, value, peak, net.third.gradients[at(net.row)])
    network.learn(net)
    return probability


@helper
def pass_over(state: Record, colour: int, x: int) -> None:
    """Put a repeated pixel in the window. Its errors are those of JPEG-LS's predictor, which costs little."""
    rows = state.window.rows
    for channel in range(state.channels):
        place = window.place_of(x, channel)
        value = sample_of(colour, channel) - _green(state, colour, channel)
        west, north = rows[at(place - WEST)], rows[at(place - NORTH)]
        predicted = clamp(west + north - rows[at(place - WEST - NORTH)], min(west, north), max(west, north))
        window.put(state.window, x, channel, np.float64(value), np.float64(value - predicted))


@helper
def _code_value(coder: Record, state: Record, priors: Record, count: int, value: int) -> tuple[int, float]:
    """Return the value, and its probability in the mixture."""
    for i in range(at(state.excluded)):
        state.excluded_masses[i] = mixture.mass_of(state.mixture, state.exclusions[i], (1 << state.depth) - 1)
    start, below, above, sure = whole(0), 0.0, 1.0, _SURE if count == CONTEXTS else _PHOTO_SURE
    for level in range(state.depth - 1, -1, -1):
        middle = start + (1 << level)
        split = mixture.mass_below(state.mixture, middle)
        lower, upper = split - below, above - split
        for i in range(at(state.excluded)):
            half = state.exclusions[i] - start >> level
            lower -= state.excluded_masses[i] if half == 0 else 0.0
            upper -= state.excluded_masses[i] if half == 1 else 0.0
        probability, bit = (abs(upper) + 1e-10) / (abs(lower) + abs(upper) + 2e-10), value >> level & 1 == 1
        if sure < probability < 1 - sure:
            bit = code_mixed(coder, state.mixer, priors.weights, count, middle, level, probability, bit)
        else:
            bit = code_bit(coder, probability, bit)
        start, below, above = (middle, split, above) if bit else (start, below, split)
    return start, abs(above - below) + 1e-12


@inlined
def _green(state: Record, colour: int, channel: int) -> int:
    """What the window subtracts from this channel's samples: green from red and blue, and else nothing."""
    return colour & 65535 if state.channels > 2 and 0 < channel < 3 else 0
