"""`BilinearBlock` in fixed point, on a state of int32 counts, (H, W, channels in whole vectors).

One sweep normalizes the state into int16. A second convolves, multiplies, projects and adds, 64 positions at
a time, so that nothing else leaves the cache.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ratelab.learned.cnn.fast.kernels import integer_layers, winograd
from ratelab.learned.cnn.fast.kernels.integer_layers import ONE, RUN, SATURATION, Layer, integers, magnitudes
from ratelab.learned.cnn.fast.kernels.products import packed
from ratelab.learned.cnn.fast.kernels.running import derived, is_block
from ratelab.learned.cnn.fast.kernels.winograd import INTEGER_GAIN, SIDE, TILES, convolve, corner
from ratelab.learned.fixed_point.arithmetic import LARGEST_NORMALIZED
from ratelab.learned.fixed_point.convolution import LARGEST_WEIGHT, NORMALIZED
from ratelab.learned.layers.blocks import NORMALIZED_EPSILON, NORMALIZED_GAIN, BilinearBlock, bias_of
from ratelab.native.compilation import allocating_kernel, whole
from ratelab.native.threads import in_parts
from ratelab.native.vectors import (
    LANES,
    aligned,
    cast,
    clamp,
    in_lanes,
    load,
    rint,
    store,
    total,
    zero_beyond,
    zeros,
)

HEADROOM = SATURATION // 2 // ONE
"""A state below this value cannot saturate when less than this is added to it."""

_NORMALIZED_ONE = 1 << NORMALIZED.input_bits
_PRODUCT_UNIT = ONE / (INTEGER_GAIN << sum(NORMALIZED)) ** 2


class Block(NamedTuple):
    channels: int
    factors: np.ndarray
    project: Layer


def with_bias(block: BilinearBlock, x: Tensor, bias: Tensor | None) -> Any:
    """`block.with_bias(x, bias)`, bit for bit, for a block among layers that have no kernel."""
    if not (x.ndim == 4 and len(x) == 1 and is_block(block, x.shape[1])):
        return NotImplemented
    bias, weights = bias_of(block.factors) if bias is None else bias, derived(block, block_of)
    if weights is None or bias.shape != (block.factors.out_channels,) or not bias.isfinite().all():
        return NotImplemented
    if (state := state_of(x)) is None:
        return NotImplemented
    add_block(state, weights, integer_bias(bias))
    return moved(x, state)


def state_of(x: Tensor) -> np.ndarray | None:
    """(1, C, H, W) as counts. None if it has NaN, or leaves less than half of the range for additions."""
    state = new_state(x.shape[2], x.shape[3], x.shape[1])
    return state if _to_counts(_channels_last(x), state) else None


def moved(x: Tensor, state: np.ndarray) -> Tensor:
    """`x` plus what was added to `state_of(x)`. A value that lay between two counts keeps its fraction."""
    values = _channels_last(x)
    _add_changes(values, state, result := np.empty_like(values))
    return torch.from_numpy(result).permute(2, 0, 1)[None]


def _channels_last(x: Tensor) -> np.ndarray:
    return x[0].detach().cpu().double().permute(1, 2, 0).contiguous().numpy()


@allocating_kernel
def _to_counts(values: np.ndarray, state: np.ndarray) -> bool:
    fits = True
    for y, x in np.ndindex(values.shape[:2]):
        for channel in range(values.shape[2]):
            count = np.rint(values[y, x, channel] * ONE)
            fits &= abs(count) < HEADROOM * ONE
            state[y, x, channel] = np.int32(count) if abs(count) < HEADROOM * ONE else 0
    return fits


@allocating_kernel
def _add_changes(values: np.ndarray, state: np.ndarray, result: np.ndarray) -> None:
    for y, x in np.ndindex(values.shape[:2]):
        for channel in range(values.shape[2]):
            change = state[y, x, channel] - np.rint(values[y, x, channel] * ONE)
            result[y, x, channel] = values[y, x, channel] + change * (1 / ONE)


def largest_change(block: BilinearBlock, bias: Tensor) -> float:
    """An upper bound on each product of two factors, and on the block's change to the state."""
    factors = factor_bounds(block) * 2.0 ** -sum(NORMALIZED) + magnitudes(bias)
    products = factors.reshape(2, -1).prod(0)
    return integer_layers.largest_output(block.project, products) + products.max()


def in_halves(values: np.ndarray) -> np.ndarray:
    """Pad each half of axis 0 to whole vectors. The halves belong to a block's two factors."""
    halves = values.reshape(2, -1, *values.shape[1:])
    padding = [(0, 0), (0, -halves.shape[1] % LANES), *[(0, 0)] * (values.ndim - 1)]
    return np.pad(halves, padding).reshape(-1, *values.shape[1:])


def factor_terms(weights: np.ndarray) -> np.ndarray:
    """A block's 3×3 kernels for Winograd's method, padded to whole vectors."""
    return np.pad(in_halves(winograd.terms_of(weights)), [(0, 0), (0, 0), (0, -weights.shape[1] % LANES)])


def factor_bounds(block: BilinearBlock) -> np.ndarray:
    """Upper bounds on the 3×3 convolution's sums, before its bias, by the Cauchy–Schwarz inequality."""
    weights = integers(block.factors.weight, NORMALIZED.weight_bits).reshape(block.factors.out_channels, -1)
    # A position's normalized inputs have a mean square of the gain's square at most, before they are rounded.
    return np.sqrt((weights**2).sum(1) * weights.shape[1]) * (NORMALIZED_GAIN * _NORMALIZED_ONE + 1)


def block_of(block: BilinearBlock) -> Block | None:
    """The block in integers. None if its weights could overflow, which takes ten times those of training."""
    if not all(weights.isfinite().all() for weights in block.parameters()):
        return None
    terms = INTEGER_GAIN * factor_terms(integers(block.factors.weight, NORMALIZED.weight_bits))
    if np.abs(terms).max() >= 2**15 or INTEGER_GAIN * factor_bounds(block).max() >= 2**31:
        return None
    if largest_change(block, torch.tensor(LARGEST_WEIGHT)) >= HEADROOM:  # with any bias
        return None
    project = integer_layers.layer_of(block.project.weight, block.project.bias)
    return Block(block.factors.in_channels, packed(terms.astype(np.int16)), project)


def integer_bias(bias: Tensor) -> np.ndarray:
    """The 3×3 convolution's bias, in the unit of its sums."""
    return in_halves(integers(bias, NORMALIZED.weight_bits) * float(INTEGER_GAIN * _NORMALIZED_ONE))


def new_state(height: int, width: int, channels: int) -> np.ndarray:
    state = aligned((height, width, in_lanes(channels)), np.int32)
    state.fill(0)
    return state


def add_block(state: np.ndarray, block: Block, bias: np.ndarray) -> None:
    normalized, positions = aligned((1, *state.shape), np.int16), state.shape[0] * state.shape[1]
    in_parts(_normalize_rows, len(state), positions, state, block.channels, normalized)
    in_parts(_add_tiles, winograd.tile_count(normalized, SIDE), positions, state, normalized, block, bias)


@allocating_kernel
def _normalize_rows(start: int, stop: int, state: np.ndarray, channels: int, normalized: np.ndarray) -> None:
    """As `normalize_channels`: exact sums, and then single IEEE 754 operations in the same order."""
    width = state.shape[1]
    means, scales = np.empty(width, np.float64), np.empty(width, np.float64)
    for y in range(start, stop):
        for x in range(width):
            sums = squares = zeros(means)
            for channel in range(0, state.shape[2], LANES):
                counts = cast(zero_beyond(load(state, (y, x, channel)), LARGEST_NORMALIZED), np.float64)
                sums += counts
                squares += counts * counts
            first, second = whole(total(sums)), whole(total(squares))
            means[x], scales[x] = first, channels * second - first * first
        for x in range(width):
            variance = scales[x] / (channels * channels)
            scales[x] = NORMALIZED_GAIN / np.sqrt(variance + NORMALIZED_EPSILON * ONE**2) * _NORMALIZED_ONE
            means[x] /= channels
        for x in range(width):
            mean, scale = means[x], scales[x]
            for channel in range(0, state.shape[2], LANES):
                counts = cast(zero_beyond(load(state, (y, x, channel)), LARGEST_NORMALIZED), np.float64)
                rounded = cast(rint((counts - mean) * scale), np.int32)
                store(normalized, (0, y, x, channel), cast(rounded, np.int16))


@allocating_kernel
def _add_tiles(
    start: int, stop: int, state: np.ndarray, normalized: np.ndarray, block: Block, bias: np.ndarray
) -> None:
    (height, width, channels), hidden = state.shape, len(bias) // 2
    patches, terms = np.empty((16, TILES + 1, channels), np.int16), np.empty((16, TILES + 1, LANES), np.int32)
    factors, multiplied = np.empty((RUN, 2 * hidden), np.int32), np.empty((1, RUN, hidden), np.int32)
    narrow, sums = np.empty((1, RUN + LANES, hidden), np.int16), np.empty((RUN, channels), np.float64)
    project, weights = block.project, block.factors
    for first in range(start, stop, TILES):
        count = min(TILES, stop - first)
        convolve(normalized, first, count, weights, patches, terms, factors)
        for unit in range(0, hidden, LANES):
            first_bias, second_bias = load(bias, (unit,)), load(bias, (hidden + unit,))
            for i in range(4 * count):
                a = cast(load(factors, (i, unit)), np.float64) + first_bias
                b = cast(load(factors, (i, hidden + unit)), np.float64) + second_bias
                product = clamp(rint(a * b * _PRODUCT_UNIT), SATURATION)
                store(multiplied, (0, i, unit), cast(product, np.int32))
        integer_layers.multiply(project, multiplied, whole(0), whole(0), 4 * count, narrow, sums)
        for tile in range(count):
            _, top, left = corner(normalized, first + tile, SIDE)
            for i in range(4):
                y, x = top + (i >> 1), left + (i & 1)
                if y < height and x < width:
                    integer_layers.add_sums(state, y, x, sums, 4 * tile + i, whole(SATURATION))
