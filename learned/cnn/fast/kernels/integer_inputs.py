"""The inputs of the context's 3×3 layers in fixed point, as bordered arrays of counts."""

import functools

import numpy as np
import torch

from ratelab.learned.cnn.fast.kernels.integer_layers import ONE, SATURATION, bordered
from ratelab.learned.fixed_point.arithmetic import (
    LOG_TABLE_SIZE,
    LOG_TABLE_STEPS,
    fixed_point_arithmetic,
    log_magnitude,
)
from ratelab.native.compilation import allocating_kernel, inlined
from ratelab.native.threads import in_parts
from ratelab.native.vectors import LANES, load, store


def from_low(low: np.ndarray, colour_gain: float, planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a low band (3, H, W): its `low_detail`, and a bordered array of its `low_features`."""
    height, width = (side + 1 >> 1 for side in low.shape[1:])
    detail, features = np.empty((height, width, 12)), bordered(height, width, 27 + len(planes))
    in_parts(_low_rows, height, height * width, low, colour_gain, planes, logarithms(), detail, features)
    return detail, features


def extended(known: np.ndarray | None, used: int, values: np.ndarray) -> np.ndarray:
    """A bordered array of the first `used` channels of another, and then of `values` as counts."""
    height, width, size = values.shape
    result = bordered(height, width, used + size)
    in_parts(_extend_rows, height, height * width, result if known is None else known, used, values, result)
    return result


@functools.cache
def logarithms() -> np.ndarray:
    with fixed_point_arithmetic():
        arguments = torch.from_numpy(np.arange(LOG_TABLE_SIZE) / LOG_TABLE_STEPS)
        return (log_magnitude(arguments) * ONE).int().numpy()


@inlined
def log_of(table: np.ndarray, value: float) -> int:
    """`log_magnitude` as a count, from the table of `logarithms`."""
    return table[np.uint32(min(np.rint(abs(value) * LOG_TABLE_STEPS), LOG_TABLE_SIZE - 1))]


@allocating_kernel
def _extend_rows(
    start: int, stop: int, known: np.ndarray, used: int, values: np.ndarray, result: np.ndarray
) -> None:
    _, width, size = values.shape
    for y in range(start, stop):
        for x in range(width):
            for j in range(0, used, LANES):  # what runs on past `used` is overwritten below, or next
                store(result, (y + 1, x + 1, j), load(known, (y + 1, x + 1, j)))
            for j in range(size):
                result[y + 1, x + 1, used + j] = _count(values[y, x, j])
        for x in range(width + 1, result.shape[1]):
            for j in range(result.shape[2]):
                result[y + 1, x, j] = 0


@inlined
def _count(value: float) -> int:
    return int(min(max(np.rint(value * ONE), -SATURATION), SATURATION))


@allocating_kernel
def _low_rows(
    start: int,
    stop: int,
    low: np.ndarray,
    colour_gain: float,
    planes: np.ndarray,
    table: np.ndarray,
    detail: np.ndarray,
    features: np.ndarray,
) -> None:
    _, height, width = low.shape
    columns = detail.shape[1]
    # Two rows, plain and blurred from above and below, with their ends repeated.
    plain, blurred = np.empty((2, 2 * columns + 2), np.float64), np.empty((2, 2 * columns + 2), np.float64)
    for y in range(start, stop):
        for colour in range(3):
            for i in range(2):
                own = min(2 * y + i, height - 1)
                above, below = max(2 * y + i - 1, 0), min(own + 1, height - 1)
                for x in range(2 * columns + 2):
                    at = np.uint32(min(max(x - 1, 0), width - 1))
                    plain[i, x] = low[colour, own, at]
                    blurred[i, x] = low[colour, above, at] + low[colour, below, at] + 2 * plain[i, x]
            for x in range(columns):
                total = 0.0
                for phase in range(4):
                    i, j, channel = phase >> 1, 2 * x + 1 + (phase & 1), 4 * colour + phase
                    blur = (blurred[i, j - 1] + blurred[i, j + 1] + 2 * blurred[i, j]) * 0.0625
                    detail[y, x, channel] = value = np.rint((plain[i, j] - blur) * ONE) * (1 / ONE)
                    features[y + 1, x + 1, 12 + channel] = size = log_of(table, value)
                    features[y + 1, x + 1, channel] = size * (1 - 2 * (value < 0))
                    total += plain[i, j]
                features[y + 1, x + 1, 24 + colour] = _count(total * colour_gain)
        for x in range(columns):
            for plane in range(len(planes)):
                features[y + 1, x + 1, 27 + plane] = _count(planes[plane])
