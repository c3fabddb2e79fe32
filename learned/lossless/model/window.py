"""The causal window: the last few rows, as the predictor and the network see them.

For each pixel the window holds four values and their four errors of prediction. The values of a colour image
are green, red less green, and blue less green. A channel's role says which others it looks at: the three
colours look at one another, and grey and alpha stand alone.
"""

import numpy as np

from ratelab.learned.lossless.geometry import LONGEST_SIDE, NEIGHBOURS, REACH
from ratelab.learned.lossless.model.least_squares import TAPS
from ratelab.learned.lossless.portable_math import f32
from ratelab.native.compilation import at, helper, inlined, whole
from ratelab.native.records import Record, record
from ratelab.native.vectors import Vector, combination, load_row, magnitude, store_row, total

ROLES, ALONE = 4, 3
ERROR = 4  # from a value to its error
WEST = 8  # from a pixel back to its neighbours
NORTH = WEST * (LONGEST_SIDE + 2 * REACH)
NEAR_TAPS, ERRORS = 26, 22  # that the network sees
_OWN_TAPS = 11
_NEARNESS = np.array([6, 6, 3, 4, 2.5, 2.5, 1, 1.5, 1.5, 1.5, 0.75, 0.75]) / 31
_LEAST_SCALE = 0.2
_WIDE_RATE = 0.1

_VIEW = record(
    tap_places=("i4", TAPS),  # distances from the sample
    error_places=("i4", ERRORS),
    tap_channels=("f4", (4, TAPS)),  # a one where the tap is of that channel
    error_channels=("f4", (4, TAPS)),
)
WINDOW = record(
    views=(_VIEW, 4),
    nearness=("f4", TAPS),
    own=("f4", TAPS),  # a one for each of the sample's own nearest taps
    errors=("f4", TAPS),
    bases=("f4", 4),
    scales=("f8", 4),  # each channel's mean error nearby
    units=("f4", 4),  # and its inverse
    wide=("f4", (LONGEST_SIDE + 3, 4)),  # the mean error over a wider area
    rows=("f4", (REACH + 1) * NORTH),
)


def prepare(window: Record, channels: int) -> None:
    window["scales"] = window["units"] = window["own"][:_OWN_TAPS] = 1
    window["nearness"][: len(_NEARNESS)] = _NEARNESS
    for channel, view in enumerate(window["views"][:channels]):
        for kind, seen in zip(("tap", "error"), _seen_by(channel if channels > 2 else ALONE), strict=True):
            places, steps = np.array(seen).T
            view[f"{kind}_places"] = places + steps + ERROR * (kind == "error")
            view[f"{kind}_channels"][channel + steps, np.arange(len(seen))] = 1


def _seen_by(role: int) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """The taps and the errors, each as the distance to its pixel and to its channel."""
    own = [(right * WEST - up * NORTH, 0) for up, right in NEIGHBOURS]
    if role == ALONE:
        return own[1 : TAPS + 1], own[:ERRORS]
    # A value's base is the mean of west and north, so west would only repeat what north says.
    taps, errors = own[1 : _OWN_TAPS + 1], own[: len(_NEARNESS)]
    for step, count in zip((other - role for other in range(3) if other != role), (8, 7), strict=True):
        known, around = [(0, step)] * (step < 0), [(place, step) for place, _ in own]
        taps += (known + around[1:])[:count]
        errors += (known + around)[:5]
    return taps + own[_OWN_TAPS + 1 :][: TAPS - NEAR_TAPS], errors


@inlined
def place_of(x: int, channel: int) -> int:
    return REACH * NORTH + (x + REACH) * WEST + channel


@helper
def next_row(window: Record, width: int) -> None:
    """Move the rows up, and fill the margins from the nearest pixels."""
    rows, first, last = window.rows, place_of(whole(0), whole(0)), place_of(width - 1, whole(0))
    for i in range(REACH * WEST):
        rows[at(last + WEST + i)] = rows[at(last + i)]
    for row in range(REACH):
        upper, lower = rows[row * NORTH :], rows[(row + 1) * NORTH :]
        for i in range((width + 2 * REACH) * WEST):
            upper[i] = lower[i]
    for i in range(1, REACH * WEST + 1):
        rows[at(first - i)] = rows[at(first + WEST - i)]


@helper
def fill_above(window: Record, x: int) -> None:
    """The first row has none above it. Its latest pixel stands in for them."""
    here = place_of(x, whole(0))
    for up in range(1, REACH + 1):
        for i in range((REACH + 1) * WEST):
            window.rows[at(here - up * NORTH + i)] = window.rows[at(here + i % WEST)]


@helper
def gather(window: Record, x: int, channel: int, taps: np.ndarray) -> None:
    """Fill `taps` with the neighbours less their channels' bases, and set `errors` and the scale."""
    rows, view, here = window.rows, window.views[at(channel)], place_of(x, channel)
    for tap in range(TAPS):
        taps[tap] = rows[at(here + view.tap_places[tap])]
    for n in range(ERRORS):
        window.errors[n] = rows[at(here + view.error_places[n])]
    for other in range(4):
        place = here - channel + other
        window.bases[other] = f32(0.5) * (rows[at(place - WEST)] + rows[at(place - NORTH)])
    store_row(taps, 0, load_row(taps, 0) - combination(window.bases, view.tap_channels, 4))
    scale = total(magnitude(load_row(window.errors, 0)) * load_row(window.nearness, 0)) + _LEAST_SCALE
    window.scales[at(channel)], window.units[at(channel)] = scale, 1 / scale


@inlined
def in_scale(window: Record, channel: int, taps: np.ndarray, change: float) -> tuple[Vector, Vector]:
    """The taps and the errors, each in units of its channel's scale. `change` is the taps' prediction."""
    view = window.views[at(channel)]
    around = load_row(taps, 0) - load_row(window.own, 0) * change
    around = around * combination(window.units, view.tap_channels, 4)
    return around, load_row(window.errors, 0) * combination(window.units, view.error_channels, 4)


@inlined
def wide_scale(window: Record, x: int, channel: int) -> float:
    return 0.5 * (window.wide[at(x), at(channel)] + window.wide[at(x + 2), at(channel)]) + 0.01


@inlined
def put(window: Record, x: int, channel: int, value: float, error: float) -> None:
    here, wide = place_of(x, channel), wide_scale(window, x, channel)
    window.rows[at(here)], window.rows[at(here + ERROR)] = value, error
    window.wide[at(x + 1), at(channel)] = wide + _WIDE_RATE * (abs(error) - wide)
