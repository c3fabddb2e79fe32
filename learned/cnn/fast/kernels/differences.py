"""Second differences of a picture, which are the inputs of `fitted_filter`, and weighted sums of them.

Planes are float32 (colours, H, W), with a border of `REACH` around rows of whole vectors.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.cnn.bitstream.fitted_filter import KNEE, OFFSETS, PARTS, REACH, TAPS
from ratelab.native.compilation import allocating_kernel, inlined
from ratelab.native.threads import in_parts
from ratelab.native.vectors import LANES, clamp, in_lanes, load, store, total, zeros

_OFFSETS = np.array(OFFSETS)


def weighted(planes: Tensor, weights: Tensor) -> Tensor:
    _, height, width = planes.shape
    sums, by_tap = np.empty((3, height, in_lanes(width)), np.float32), weights.reshape(-1, PARTS, TAPS, 3)
    in_parts(_weigh_rows, height, height * width, _bordered(planes), by_tap.contiguous().numpy(), sums)
    return torch.from_numpy(sums[..., :width])


def normal_equations(planes: Tensor, errors: Tensor) -> tuple[np.ndarray, np.ndarray]:
    colours, height, width = planes.shape
    count = colours * PARTS * TAPS
    by_row = np.zeros((height, count, count + 3), np.float32)
    in_parts(_multiply_rows, height, height * width, _bordered(planes), errors.contiguous().numpy(), by_row)
    sums = by_row.sum(0, np.float64)
    return np.triu(sums[:, :count]) + np.triu(sums[:, :count], 1).T, sums[:, count:][:, :colours]


def _bordered(planes: Tensor) -> np.ndarray:
    border = REACH, REACH + -planes.shape[2] % LANES, REACH, REACH
    return functional.pad(planes, border, mode="replicate").contiguous().numpy()


@inlined
def _parts(planes: np.ndarray, colour: int, tap: int, y: int, x: int) -> Any:
    """A second difference, as its part within ±`KNEE` and the rest."""
    y, x, down, right = y + REACH, x + REACH, _OFFSETS[tap, 0], _OFFSETS[tap, 1]
    centre = load(planes, (colour, y, x))
    before, after = load(planes, (colour, y - down, x - right)), load(planes, (colour, y + down, x + right))
    difference = (before - centre) + (after - centre)
    small = clamp(difference, KNEE)
    return small, difference - small


@allocating_kernel
def _multiply_rows(start: int, stop: int, planes: np.ndarray, errors: np.ndarray, sums: np.ndarray) -> None:
    """For each row, the differences times one another and times `errors`: (H, differences, differences + 3).

    They are ordered by colour, part and tap. Most products below the diagonal are left out.
    """
    count, width, lanes = sums.shape[1], errors.shape[2], planes.shape[2] - 2 * REACH
    terms = np.zeros((count + 3, lanes + LANES), np.float32)
    for y in range(start, stop):
        for colour in range(len(planes)):
            for tap in range(TAPS):
                for x in range(0, lanes, LANES):
                    parts = _parts(planes, colour, tap, y, x)
                    for part in range(PARTS):
                        store(terms, ((colour * PARTS + part) * TAPS + tap, x), parts[part])
            for x in range(width):
                terms[count + colour, x] = errors[colour, y, x]
        for i in range(count):
            store(terms, (i, width), zeros(terms))
        for i in range(count):
            for j in range(i - i % 3, count + 3, 3):
                first = second = third = zeros(terms)
                for x in range(0, lanes, LANES):
                    own = load(terms, (i, x))
                    first += own * load(terms, (j, x))
                    second += own * load(terms, (j + 1, x))
                    third += own * load(terms, (j + 2, x))
                for k, found in enumerate((first, second, third)):
                    sums[y, i, j + k] = total(found)


@allocating_kernel
def _weigh_rows(start: int, stop: int, planes: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Fill `sums`, (3, H, W), by `weights`: (colours, `PARTS`, `TAPS`, 3)."""
    for y in range(start, stop):
        for x in range(0, sums.shape[2], LANES):
            red = green = blue = zeros(sums)
            for colour in range(len(planes)):
                for tap in range(TAPS):
                    small, rest = _parts(planes, colour, tap, y, x)
                    red += small * weights[colour, 0, tap, 0] + rest * weights[colour, 1, tap, 0]
                    green += small * weights[colour, 0, tap, 1] + rest * weights[colour, 1, tap, 1]
                    blue += small * weights[colour, 0, tap, 2] + rest * weights[colour, 1, tap, 2]
            store(sums, (0, y, x), red)
            store(sums, (1, y, x), green)
            store(sums, (2, y, x), blue)
