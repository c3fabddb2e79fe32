"""The network's input features for one sample."""

import numpy as np

from ratelab.learned.lossless.model import window
from ratelab.learned.lossless.model.proposals import SOURCES
from ratelab.learned.lossless.model.window import ERRORS, NEAR_TAPS
from ratelab.learned.lossless.portable_math import log
from ratelab.native.compilation import at, helper, inlined
from ratelab.native.records import Record
from ratelab.native.vectors import magnitude, store_row


@helper
def set_inputs(
    state: Record,
    inputs: np.ndarray,
    x: int,
    y: int,
    channel: int,
    predicted: float,
    average: float,
    refused: int,
) -> None:
    """Set 26 taps, 22 errors, 15 other features and a constant. `state` is `samples.SAMPLES`."""
    view, peak, scale = state.window, (1 << state.depth) - 1, state.window.scales[at(channel)]
    change = predicted - view.bases[at(channel)] - state.green
    taps, errors = window.in_scale(view, channel, state.fits[at(channel)].taps, change)
    store_row(state.inputs, 0, taps / (magnitude(taps) * (1 / 3) + 2))
    store_row(state.inputs, 1, errors / (magnitude(errors) * (1 / 3) + 2))
    unit = 1 / scale
    features = (
        _softened((average - predicted) * unit),
        _softened((state.proposed - predicted) * unit if state.proposed_kind else 0.0),
        _softened((np.int64(predicted + 0.5) - predicted) * unit),
        2 / (1 + predicted * unit),
        2 / (1 + (peak - predicted) * unit),
        0.5 * log(scale),
        log((window.wide_scale(view, x, channel) + 0.1) * unit),
        (np.abs(view.errors[0]) + np.abs(view.errors[1])) * unit * 0.5 - 1,
        0.5 * log(view.scales[at(channel - 1 if channel else state.channels - 1)] * unit),
        1.0 if refused else 0.0,
        0.0 if not state.proposed_kind else -1.0 if state.proposed_kind > SOURCES else 1.0,
        2 * predicted / peak - 1,
        (x & 1) - 0.5,
        (y & 1) - 0.5,
        (state.depth - 8) / 8,
        1.0,
    )
    for i in range(NEAR_TAPS):
        inputs[i] = state.inputs[0, i]
    for i in range(ERRORS):
        inputs[NEAR_TAPS + i] = state.inputs[1, i]
    for i in range(len(features)):
        inputs[NEAR_TAPS + ERRORS + i] = features[i]


@inlined
def _softened(x: float) -> float:
    """A softsign that stays within ±3, so that an edge does not swamp the other features."""
    return x / (abs(x) * (1 / 3) + 2)
