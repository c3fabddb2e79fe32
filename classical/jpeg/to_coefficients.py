"""From an image to quantized coefficients, one row of MCUs at a time, so that its samples stay in the cache.

Samples are rounded where and how libjpeg rounds them, so that both give nearly the same coefficients.
"""

import numpy as np
from torch import Tensor

from ratelab.classical.jpeg import fast_dct
from ratelab.classical.jpeg.frame import Frame, Quantized, ceil_div
from ratelab.classical.transforms.color import TO_YCBCR
from ratelab.native.compilation import allocating_kernel, helper
from ratelab.native.threads import in_parts
from ratelab.native.vectors import (
    LANES,
    cast,
    floor,
    load,
    loading,
    magnitude,
    rint,
    shuffling,
    store,
    with_sign_of,
)

# libjpeg's weights, which have 16 bits after the point. Sums with them fit in 24 bits, so they are exact.
_WEIGHTS = (np.rint(np.array(TO_YCBCR) * 65536) / 65536).astype(np.float32)
_CHROMA_HALF = 0.5 - 2**-16  # a little less keeps 127.5 from overflowing
# For 1×2 and for 2×2 samples: halves go down and up in turn, so that the mean does not drift.
_BIASES = np.tile(np.array([[0, 2], [1, 2]], np.float32), LANES // 2)
_load_pairs = loading(2 * LANES)
_even, _odd = shuffling(range(0, 2 * LANES, 2)), shuffling(range(1, 2 * LANES, 2))


def quantize_image(x: Tensor, frame: Frame, tables: np.ndarray) -> Quantized:
    """`x` is float32 (C, H, W) in [0, 1], and `tables` (C, 64) in zigzag order."""
    image, (v, h) = x.contiguous().numpy(), frame.max_sampling
    if image.shape[2] < LANES:
        image = np.pad(image, ((0, 0), (0, 0), (0, LANES - image.shape[2])), "edge")
    quantized = Quantized(frame, tables, np.empty((frame.first_blocks[-1] + 1, 64), np.int16))
    quantized.levels[-1] = 0
    # libjpeg rounds to eighths and then to steps, halves away from zero: this bias makes both one rounding.
    gains = np.stack([1 / (8 * fast_dct.FACTORS * tables), 0.5 + 1 / (16 * tables)], 1).astype(np.float32)
    luma, blue, red = (quantized.plane(min(component, len(x) - 1)) for component in range(3))
    rows = ceil_div(len(luma), v)
    # Under a megapixel a second thread loses more, against PyTorch's that still spin, than it gains.
    in_parts(_quantize_rows, rows, len(quantized.levels) // 20, image, v, h, gains, luma, blue, red)
    return quantized


@allocating_kernel
def _quantize_rows(
    start: int,
    stop: int,
    image: np.ndarray,
    v: int,
    h: int,
    gains: np.ndarray,
    luma: np.ndarray,
    blue: np.ndarray,
    red: np.ndarray,
) -> None:
    channels, height, width = image.shape
    strip = np.empty((channels, 8 * v, width + -width % (2 * LANES)), np.float32)
    for row in range(start, stop):
        for y in range(8 * v):
            _convert_line(image, min(8 * v * row + y, height - 1), strip, y)
        for part in range(min(v, len(luma) - v * row)):
            _quantize_blocks(strip[0], 8 * part, gains[0], luma[v * row + part])
        for component in range(1, channels):
            if h == 2:
                _subsample(strip[component], v, (height - 1) // v - 8 * row)
            _quantize_blocks(
                strip[component], np.int64(0), gains[component], (blue if component == 1 else red)[row]
            )


@helper
def _convert_line(image: np.ndarray, row: int, strip: np.ndarray, y: int) -> None:
    """To 8 bits and to YCbCr, shifted to lie around zero (A.3.1). The last sample fills up the line."""
    channels, _, width = image.shape
    m = _WEIGHTS
    for left in range(0, width, LANES):
        x = min(left, width - LANES)
        r = rint(load(image, (0, row, x)) * 255)
        if channels == 1:
            store(strip, (0, y, x), r - 128)
            continue
        g, b = rint(load(image, (1, row, x)) * 255), rint(load(image, (2, row, x)) * 255)
        store(strip, (0, y, x), floor(r * m[0, 0] + g * m[0, 1] + b * m[0, 2] - 127.5))
        store(strip, (1, y, x), floor(r * m[1, 0] + g * m[1, 1] + b * m[1, 2] + _CHROMA_HALF))
        store(strip, (2, y, x), floor(r * m[2, 0] + g * m[2, 1] + b * m[2, 2] + _CHROMA_HALF))
    for channel in range(channels):
        for x in range(width, strip.shape[2]):
            strip[channel, y, x] = strip[channel, y, width - 1]


@helper
def _subsample(lines: np.ndarray, v: int, last: int) -> None:
    """By v×2, in place. Lines after the `last` that the image has repeat that one."""
    bias = load(_BIASES, (v - 1, 0))
    for y in range(8):
        for x in range(0, lines.shape[1] // 2, LANES):
            if y > last:
                store(lines, (y, x), load(lines, (last, x)))
                continue
            sums = _load_pairs(lines, (v * y, 2 * x)) + _load_pairs(lines, (v * y + v - 1, 2 * x))
            store(lines, (y, x), floor((_even(sums) + _odd(sums) + bias) * 0.25))


@helper
def _quantize_blocks(lines: np.ndarray, y: int, gains: np.ndarray, levels: np.ndarray) -> None:
    for column in range(len(levels)):
        coefficients = fast_dct.forward(lines, y, 8 * column)
        steps = magnitude(coefficients) * fast_dct.load_block(gains, (0, 0)) + fast_dct.load_block(
            gains, (1, 0)
        )
        store(levels, (column, 0), cast(cast(with_sign_of(steps, coefficients), np.int32), np.int16))
