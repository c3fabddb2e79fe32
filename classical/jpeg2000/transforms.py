"""The colour and wavelet transforms of real files, in place (T.800 annexes F and G).

The wavelet kernel runs the steps that `classical.lifting` defines. Reversible transforms use floats
too, which hold their whole numbers exactly.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ratelab.classical.jpeg2000.syntax.parameters import Area
from ratelab.classical.transforms import color
from ratelab.classical.transforms.lifting import WAVELETS
from ratelab.native.compilation import at, helper, kernel

_STRIP = 1 << 15  # pixels that go through the colour transform at once, so that they stay in the cache


def wavelet_name(reversible: bool) -> str:
    return "5/3" if reversible else "9/7"


def transform_colour(planes: np.ndarray, reversible: bool, *, inverse: bool) -> None:
    """`planes` is (3, samples)."""
    choices: Sequence[Callable[[Tensor], Tensor]]
    choices = (color.rgb_to_rct, color.rct_to_rgb) if reversible else (color.rgb_to_ycbcr, color.ycbcr_to_rgb)
    with torch.autocast("cpu", enabled=False):
        for strip in torch.from_numpy(planes)[:, None].split(_STRIP, -1):
            strip.copy_(choices[inverse](strip))


def transform_wavelet(plane: np.ndarray, area: Area, levels: int, reversible: bool, *, inverse: bool) -> None:
    """Turn the samples of `area` into their mosaic of subbands, or back."""
    wavelet = WAVELETS[wavelet_name(reversible)]
    # Both wavelets alternate predict and update steps of two equal taps.
    taps = np.array([step.taps[0] for step in wavelet.steps], plane.dtype)
    scales = np.array([1, 1] if reversible else [wavelet.low_scale, wavelet.high_scale], plane.dtype)
    taps, factors = (taps[::-1].copy(), 1 / scales) if inverse else (taps, scales)
    scratch = np.empty(plane.size, plane.dtype)
    for level in reversed(range(levels)) if inverse else range(levels):
        part = area.divided(1 << level, 1 << level)
        if part.count:
            rows, corner = scratch[: part.count].reshape(part.shape), plane[part.within(part)]
            if not inverse:
                rows[...] = corner
                _lift_columns(rows, part.y0 & 1, taps, reversible, inverse)
            _transform_rows(plane, rows, part.x0 & 1, part.y0 & 1, taps, factors, reversible, inverse)
            if inverse:
                _lift_columns(rows, part.y0 & 1, taps, reversible, inverse)
                corner[...] = rows


@helper
def _add(
    target: np.ndarray, a: np.ndarray, b: np.ndarray, count: int, tap: float, integer: bool, inverse: bool
) -> None:
    sign, half = np.float32(-1 if inverse else 1), np.float32(0.5)
    for i in range(at(count)):
        target[i] += sign * np.floor(tap * (a[i] + b[i]) + half) if integer else sign * tap * (a[i] + b[i])


@kernel
def _lift_columns(rows: np.ndarray, parity: int, taps: np.ndarray, integer: bool, inverse: bool) -> None:
    """Each step follows one row behind the one before it, so the rows are read from memory only once."""
    height, width = rows.shape
    for front in range(parity if inverse else 1 - parity, height + len(taps) if height > 1 else 0, 2):
        for step in range(len(taps)):
            y = front - step
            if 0 <= y < height:
                above, below = rows[abs(y - 1)], rows[y + 1 if y + 1 < height else y - 1]
                _add(rows[y], above, below, width, taps[step], integer, inverse)


@kernel
def _transform_rows(
    plane: np.ndarray,
    rows: np.ndarray,
    x_parity: int,
    y_parity: int,
    taps: np.ndarray,
    factors: np.ndarray,
    integer: bool,
    inverse: bool,
) -> None:
    """Turn `rows`, whose columns are lifted, into four subbands in the corner of `plane`, or back."""
    height, width = rows.shape
    low_height, low_width = (height + 1 - y_parity) // 2, (width + 1 - x_parity) // 2
    one, lone = np.float32(1), np.float32(0.5 if inverse else 2)  # a lone odd sample doubles (F.4.8.2)
    for y in range(height):
        is_high = (y + y_parity) & 1
        line, row = plane[y // 2 + is_high * low_height], rows[y]
        vertical = factors[is_high] if height > 1 else lone if is_high else one
        if width == 1:
            target, source = (row, line) if inverse else (line, row)
            target[0] = source[0] * (vertical * (lone if x_parity else one))
            continue
        low, high = line[:low_width], line[low_width:width]
        first, second = (high, low) if x_parity else (low, high)
        if inverse:
            _scale(low, high, factors)
        else:
            for i in range(len(second)):
                first[i], second[i] = row[at(2 * i)] * vertical, row[at(2 * i + 1)] * vertical
            if width & 1:
                first[-1] = row[-1] * vertical
        for step in range(len(taps)):
            is_update = (step & 1) ^ inverse
            target, source = (low, high) if is_update else (high, low)
            # `lead` is 1 if the signal starts with a target sample, whose left neighbour is a mirror image.
            lead, last = is_update ^ x_parity, len(source) - 1
            end = lead + last
            for start, stop, a, b in ((0, lead, 0, 0), (lead, end, 0, 1), (end, len(target), last, last)):
                _add(target[start:], source[a:], source[b:], stop - start, taps[step], integer, inverse)
        if inverse:
            for i in range(len(second)):
                row[at(2 * i)], row[at(2 * i + 1)] = first[i] * vertical, second[i] * vertical
            if width & 1:
                row[-1] = first[-1] * vertical
        else:
            _scale(low, high, factors)


@helper
def _scale(low: np.ndarray, high: np.ndarray, factors: np.ndarray) -> None:
    for band, factor in ((low, factors[0]), (high, factors[1])):
        for i in range(len(band)):
            band[i] *= factor
