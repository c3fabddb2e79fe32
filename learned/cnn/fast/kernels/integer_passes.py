"""What lies between the context's state and the range coder, for one pass, in fixed point."""

from typing import NamedTuple

import numpy as np

from ratelab.learned.cnn.fast.kernels.integer_inputs import log_of, logarithms
from ratelab.learned.cnn.fast.kernels.integer_layers import ONE, RUN, Layer, bordered, layer_of, multiply
from ratelab.learned.cnn.networks.context import LARGEST_BLEND, Pass
from ratelab.learned.entropy.trellis_tables import residual_of, row_of
from ratelab.native.compilation import allocating_kernel, whole
from ratelab.native.threads import in_parts
from ratelab.native.vectors import LANES, clamp, load, rint, store


class Heads(NamedTuple):
    """A pass's layers after its blocks."""

    size: int
    filter_count: int
    low_channels: int
    head: Layer
    filters: Layer
    spread: Layer


def heads_of(each: Pass) -> Heads:
    layers = (layer_of(conv.weight, conv.bias) for conv in (each.head, each.filters, each.spread))
    return Heads(each.size, each.filter_count, each.low_channels, *layers)


def predict(heads: Heads, state: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's mean, and the row of its distribution in the range coder's tables."""
    height, width = state.shape[:2]
    means, rows = (np.empty((height, width, heads.size), dtype) for dtype in (np.float64, np.int32))
    in_parts(_predict_rows, height, height * width, heads, state, known, logarithms(), means, rows)
    return means, rows


def reconstruct(
    means: np.ndarray, indices: np.ndarray, rows: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The decoded coefficients, and a bordered array of their `pass_features`."""
    height, width, size = means.shape
    coded, features = np.empty_like(means), bordered(height, width, 3 * size)
    arrays = means, indices, rows, offsets, logarithms(), coded, features
    in_parts(_reconstruct_rows, height, height * width, *arrays)
    return coded, features


@allocating_kernel
def _predict_rows(
    start: int,
    stop: int,
    heads: Heads,
    state: np.ndarray,
    known: np.ndarray,
    table: np.ndarray,
    means: np.ndarray,
    rows: np.ndarray,
) -> None:
    size, filter_count, _, head, filters, spread = heads
    # The blends start inside a vector, so the last position's run on into a spare one.
    outputs = np.empty((RUN + 1, len(head.bias)), np.float64)
    filtered, spreads = np.empty((RUN, len(filters.bias)), np.float64), np.empty((RUN, LANES), np.float64)
    sizes = np.empty((1, RUN, LANES), np.int32)
    for i in range(RUN):
        for j in range(LANES):
            sizes[0, i, j] = 0
    narrow_state = np.empty((1, RUN + LANES, state.shape[2]), np.int16)
    narrow_known = np.empty((3, RUN + LANES, known.shape[2]), np.int16)
    narrow_sizes = np.empty((1, RUN + LANES, LANES), np.int16)
    for y in range(start, stop):
        for x in range(0, state.shape[1], RUN):
            count = min(RUN, state.shape[1] - x)
            multiply(head, state, y, x, count, narrow_state, outputs)
            multiply(filters, known, y, x, count, narrow_known, filtered)
            for i in range(count):
                for j in range(0, filtered.shape[1], LANES):
                    blend = clamp(rint(load(outputs, (i, 2 * size + j))), LARGEST_BLEND * ONE)
                    store(filtered, (i, j), rint(load(filtered, (i, j))) * blend)
            for i in range(count):
                for j in range(size):
                    blended = 0.0
                    for term in range(filter_count):
                        blended += filtered[i, np.uint32(term * size + j)]
                    means[y, x + i, j] = mean = np.rint(blended * (0.25 / ONE)) * (1 / ONE)
                    sizes[0, i, j] = log_of(table, mean)
            multiply(spread, sizes, whole(0), whole(0), count, narrow_sizes, spreads)
            for i in range(count):
                for j in range(size):
                    log_scale = (2 * np.rint(outputs[i, j]) + np.rint(spreads[i, j])) * (1 / ONE) - 1
                    rows[y, x + i, j] = row_of(log_scale, np.rint(outputs[i, size + j]) * (2 / ONE))


@allocating_kernel
def _reconstruct_rows(
    start: int,
    stop: int,
    means: np.ndarray,
    indices: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
    table: np.ndarray,
    coded: np.ndarray,
    features: np.ndarray,
) -> None:
    _, width, size = means.shape
    for y in range(start, stop):
        for x in range(width):
            for j in range(size):
                value = means[y, x, j]
                if indices[y, x, j]:
                    residual = residual_of(indices[y, x, j], rows[y, x, j], offsets)
                    features[y + 1, x + 1, 2 * size + j] = log_of(table, residual)
                    value += residual
                compressed = log_of(table, value)
                coded[y, x, j] = value
                features[y + 1, x + 1, j] = compressed * (1 - 2 * (value < 0))
                features[y + 1, x + 1, size + j] = compressed
