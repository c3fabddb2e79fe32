"""The scans of the lossless process: prediction, and Huffman coding of its errors (T.81 annex H)."""

import numpy as np

from ratelab.classical.jpeg.frame import Samples, Scan, damaged, mcu_slots
from ratelab.classical.jpeg.scans.bit_reading import look_up, peek, signed_field, unstuff
from ratelab.classical.jpeg.scans.bit_writing import token, value_token
from ratelab.classical.jpeg.scans.dct_decoding import BAD_CODE, CUT_SHORT, DONE, check_status
from ratelab.classical.jpeg.scans.huffman_tables import DC
from ratelab.native.compilation import inlined, kernel

PREDICTORS = range(1, 8)
_HALF_RANGE = 32768  # errors are taken modulo 2¹⁶; this one has category 16 and no further bits (H.1.2.2)


def lossless_tokens(planes: np.ndarray, predictor: int, precision: int) -> np.ndarray:
    """One interleaved scan of uint16 planes (C, H, W). Component c uses table c."""
    tokens = np.empty(planes.size, np.uint32)
    for component, plane in enumerate(planes):
        _error_tokens(plane, predictor, 1 << (precision - 1), component, len(planes), tokens)
    return tokens


def decode_lossless_scan(
    coded: bytes, scan: Scan, lookups: np.ndarray, restart_interval: int, into: Samples
) -> None:
    frame = into.frame
    rows, columns, shares = frame.mcu_layout(scan.components, 1)
    if restart_interval % columns:
        raise damaged("a lossless restart interval is not a whole number of rows")
    windows, bounds, interval = unstuff(coded, rows * columns, restart_interval)
    slots = mcu_slots(shares)
    errors = np.empty((rows, columns, len(slots)), np.uint16)
    check_status(_decode_errors(windows, bounds, interval * len(slots), slots, lookups, errors.ravel()))
    middle = 1 << (frame.precision - scan.shift - 1)
    for slot, (component, (v, h)) in enumerate(zip(scan.components, shares, strict=True)):
        height, width = frame.plane_size(component)
        own = errors[..., slots == slot].reshape(rows, columns, v, h).swapaxes(1, 2).reshape(rows * v, -1)
        plane = own[:height, :width].copy()
        _add_predictions(plane, scan.start, middle, interval // columns * v)
        into.planes[component] = plane << scan.shift & (2**frame.precision - 1)


@inlined
def _predict(left: int, above: int, corner: int, predictor: int) -> int:
    """Table H.1."""
    if predictor <= 3:
        return left if predictor == 1 else above if predictor == 2 else corner
    if predictor == 4:
        return left + above - corner
    if predictor == 5:
        return left + ((above - corner) >> 1)
    if predictor == 6:
        return above + ((left - corner) >> 1)
    return (left + above) >> 1


@kernel
def _error_tokens(
    plane: np.ndarray, predictor: int, middle: int, component: int, components: int, tokens: np.ndarray
) -> None:
    height, width = plane.shape
    for y in range(height):
        # The first row is predicted from the left, and the first column from above (H.1.2.1).
        left = corner = np.int64(plane[y - 1, 0]) if y else np.int64(middle)
        for x in range(width):
            above = np.int64(plane[y - 1, x]) if y else corner
            sample = np.int64(plane[y, x])
            error = sample - _predict(left, above, corner, predictor if y else 1)
            error = ((error + _HALF_RANGE) & 0xFFFF) - _HALF_RANGE
            item = value_token(component << 8, error)
            if error == -_HALF_RANGE:
                item = token(component << 8 | 16, 0, 0)
            tokens[(y * width + x) * components + component] = item
            left, corner = sample, above


@kernel
def _add_predictions(plane: np.ndarray, predictor: int, middle: int, interval_rows: int) -> None:
    height, width = plane.shape
    for y in range(height):
        has_above = y % interval_rows != 0
        left = corner = np.int64(plane[y - 1, 0]) if has_above else np.int64(middle)
        for x in range(width):
            above = np.int64(plane[y - 1, x]) if has_above else corner
            left = (plane[y, x] + _predict(left, above, corner, predictor if has_above else 1)) & 0xFFFF
            plane[y, x], corner = left, above


@kernel
def _decode_errors(
    windows: np.ndarray,
    bounds: np.ndarray,
    interval: int,
    slots: np.ndarray,
    lookups: np.ndarray,
    errors: np.ndarray,
) -> int:
    for part in range(len(bounds) - 1):
        position, limit, unit = bounds[part], bounds[part + 1], 0
        for index in range(part * interval, min((part + 1) * interval, len(errors))):
            bits = peek(windows, position)
            length, size = look_up(lookups, 2 * slots[unit] + DC, bits)
            unit = unit + 1 if unit + 1 < len(slots) else 0
            if length == 0 or size > 16:
                return BAD_CODE
            errors[index] = _HALF_RANGE if size == 16 else signed_field(bits, length, size)
            position += length + (size & 15)
            if position > limit:
                return CUT_SHORT
    return DONE
