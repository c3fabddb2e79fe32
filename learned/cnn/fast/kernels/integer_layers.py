"""`Conv` in fixed point, by products of int16. Activations are int32 counts of 2^-10.

The sums are those of `fixed_point_conv`, whatever the weights and the inputs. A weight too large for int16
is cut into two digits. Inputs whose sums could outgrow int32 are cut into as many digits as they need, by a
bound that follows from the weights. Photographs seldom need a second.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from ratelab.learned.cnn.fast.kernels.products import ROWS, packed, products
from ratelab.learned.fixed_point.arithmetic import ACTIVATION_BITS
from ratelab.learned.fixed_point.convolution import FINE, LARGEST_WEIGHT
from ratelab.native.compilation import allocating_kernel, helper
from ratelab.native.threads import in_parts
from ratelab.native.vectors import (
    LANES,
    cast,
    clamp,
    in_lanes,
    larger_magnitudes,
    largest,
    load,
    rint,
    store,
    zeros,
)

ONE = 1 << ACTIVATION_BITS
SATURATION = 1 << 29
"""Activations stop at this count, half a million in value, so that two of them add up within int32. The
definition has no such limit, so the kernels run only where the weights prove that none reaches it."""
RUN = 64
"""The most positions that `multiply` takes at a time."""

_INPUT_AND_FAN_IN_BITS = 34  # `fixed_point_conv` clamps its inputs so that every sum fits float64
_WEIGHT_DIGIT = 256
_WEIGHT_UNIT = 2.0**-FINE.weight_bits
_SPARE_COLUMNS = LANES // 2  # a row's last vector runs on into them


class Layer(NamedTuple):
    weights: np.ndarray  # (vectors of outputs, digits, kernel rows, steps, 2 · LANES)
    bias: np.ndarray  # in counts, unrounded
    limit: int  # inputs are clamped to this
    digit_bound: int  # inputs below this are one digit
    digit_bits: int


def integers(weights: Tensor, bits: int) -> np.ndarray:
    """Weights as counts of 2^-bits."""
    values = np.nan_to_num(weights.detach().cpu().double().numpy()).clip(-LARGEST_WEIGHT, LARGEST_WEIGHT)
    return np.rint(values * 2**bits).astype(np.int64)


def layer_of(weight: Tensor, bias: Tensor | None) -> Layer:
    """For a `Conv`'s weights. Its source has the channels of `bordered`, or whole vectors if it is 1×1."""
    assert bias is not None
    outputs, inputs, side, _ = weight.shape
    taps = integers(weight, FINE.weight_bits).transpose(0, 2, 3, 1)
    padding = -inputs % (LANES if side == 1 else 2)
    taps = np.pad(taps, [(0, 0)] * 3 + [(0, padding)]).reshape(outputs, side, -1)
    digits = taps[:, None]
    if np.abs(taps).max() >= 2**15:
        high = (taps + _WEIGHT_DIGIT // 2) // _WEIGHT_DIGIT
        digits = np.stack([taps - _WEIGHT_DIGIT * high, high], 1)
    bound = min(2**15 - 1, (2**31 - 1) // max(int(np.abs(digits).sum((2, 3)).max()), 1))
    return Layer(
        packed(digits.astype(np.int16)),
        np.pad(integers(bias, FINE.weight_bits) * (ONE * _WEIGHT_UNIT), (0, in_lanes(outputs) - outputs)),
        min(1 << _INPUT_AND_FAN_IN_BITS - (inputs * side**2 - 1).bit_length(), SATURATION),
        bound,
        (bound + 1).bit_length() - 1,
    )


def magnitudes(weights: Tensor | None) -> np.ndarray:
    """Upper bounds on the weights' absolute values, however they are rounded."""
    assert weights is not None
    return weights.detach().cpu().double().abs().numpy() + 2.0**-9


def largest_output(conv: nn.Conv2d, largest_inputs: np.ndarray | float) -> float:
    sums = (magnitudes(conv.weight).sum((2, 3)) * largest_inputs).sum(1) + magnitudes(conv.bias)
    return float(sums.max()) + 1


def bordered(height: int, width: int, channels: int) -> np.ndarray:
    """Zeros for a 3×3 layer's source, whose position (y, x) is at [y + 1, x + 1]."""
    return np.zeros((height + 2, width + 2 + _SPARE_COLUMNS, channels + channels % 2), np.int32)


@helper
def multiply(
    layer: Layer, source: np.ndarray, y: int, x: int, count: int, narrow: np.ndarray, sums: np.ndarray
) -> None:
    """The layer's outputs at `count` positions from (y, x), into `sums`: (RUN, outputs), in unrounded counts.

    `narrow` is room for the inputs in int16: (kernel rows, RUN + LANES, channels).
    """
    groups, weight_digits, side, steps, _ = layer.weights.shape
    channels, zero = source.shape[2], zeros(source)
    length, sizes = (count + side - 1) * channels, zero
    for row in range(side):
        for i in range(0, length, LANES):
            sizes = larger_magnitudes(sizes, load(source, (y + row, x, i)))
    size, shift = min(largest(sizes), layer.limit), 0
    while True:
        last = size >> shift < layer.digit_bound  # the last digit has the sign
        mask = -1 if last else (1 << layer.digit_bits) - 1
        for row in range(side):
            for i in range(0, length, LANES):
                digit = clamp(load(source, (y + row, x, i)), layer.limit) >> shift & mask
                store(narrow, (row, 0, i), cast(digit, np.int16))
        for group in range(groups):
            bias = load(layer.bias, (group * LANES,))
            for place in range(weight_digits):
                unit = (_WEIGHT_DIGIT if place else 1) * (1 << shift) * _WEIGHT_UNIT
                for first in range(0, count, ROWS):
                    found = zero, zero, zero, zero
                    for row in range(side):
                        at, weights_at = (row, first, 0), (group, place, row, 0, 0)
                        found = products(found, narrow, at, channels, 2, steps, layer.weights, weights_at)
                    for i in range(ROWS):
                        to = first + i, group * LANES
                        before = load(sums, to) if place or shift else bias
                        store(sums, to, before + cast(found[i], np.float64) * unit)
        if last:
            return
        shift += layer.digit_bits


@helper
def add_sums(state: np.ndarray, y: int, x: int, sums: np.ndarray, position: int, bound: int) -> None:
    """Round one position of `sums`, clamp it to `bound`, and add it to a position of the state."""
    for channel in range(0, state.shape[2], LANES):
        change = cast(clamp(rint(load(sums, (position, channel))), bound), np.int32)
        store(state, (y, x, channel), clamp(load(state, (y, x, channel)) + change, SATURATION))


def add_layer(
    state: np.ndarray,
    layer: Layer,
    source: np.ndarray,
    *,
    bound: int = SATURATION,
    stride: int = 1,
    phase: tuple[int, int] = (0, 0),
) -> None:
    """Add the layer's output, clamped to `bound`, to `state[phase[0]::stride, phase[1]::stride]`."""
    height, width = state[phase[0] :: stride, phase[1] :: stride].shape[:2]
    in_parts(_add_rows, height, height * width, state, layer, source, bound, stride, *phase, width)


@allocating_kernel
def _add_rows(
    start: int,
    stop: int,
    state: np.ndarray,
    layer: Layer,
    source: np.ndarray,
    bound: int,
    stride: int,
    top: int,
    left: int,
    width: int,
) -> None:
    narrow = np.empty((3, RUN + LANES, source.shape[2]), np.int16)
    sums = np.empty((RUN, state.shape[2]), np.float64)
    for y in range(start, stop):
        for x in range(0, width, RUN):
            count = min(RUN, width - x)
            multiply(layer, source, y, x, count, narrow, sums)
            for i in range(count):
                add_sums(state, top + stride * y, left + stride * (x + i), sums, i, bound)
