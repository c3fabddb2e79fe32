"""From a scan's bits to quantized coefficients: sequential (T.81 F.2.2) and progressive (G.2)."""

import numpy as np

from ratelab.classical.jpeg.frame import Quantized, Scan, damaged
from ratelab.classical.jpeg.scans.bit_reading import field, look_up, peek, signed_field, unstuff
from ratelab.classical.jpeg.scans.huffman_tables import AC, DC
from ratelab.native.compilation import at, kernel

DONE, CUT_SHORT, BAD_CODE = range(3)


def check_status(status: int) -> None:
    if status != DONE:
        raise damaged("a scan is cut short" if status == CUT_SHORT else "a scan holds an invalid code")


def decode_scan(
    coded: bytes, scan: Scan, lookups: np.ndarray, restart_interval: int, progressive: bool, into: Quantized
) -> None:
    """Add one scan to `into`. Row 2 × slot + class of `lookups` is a component's decoding table."""
    order, slots = into.frame.block_order(scan.components)
    windows, bounds, mcus = unstuff(coded, len(order) // len(slots), restart_interval)
    source = windows, bounds, mcus * len(slots), order
    band = scan.start, scan.end, scan.shift
    if not scan.previous_shift:
        predictions = np.empty(4, np.int64)
        check_status(_decode_first(*source, slots, lookups, *band, progressive, predictions, into.levels))
    else:
        check_status(_decode_refinement(*source, lookups, *band, into.levels))
    into.levels[-1] = 0


@kernel
def _decode_first(
    windows: np.ndarray,
    bounds: np.ndarray,
    interval: int,
    order: np.ndarray,
    slots: np.ndarray,
    lookups: np.ndarray,
    start: int,
    end: int,
    shift: int,
    progressive: bool,
    predictions: np.ndarray,
    levels: np.ndarray,
) -> int:
    for part in range(len(bounds) - 1):
        position, limit = bounds[part], bounds[part + 1]
        for slot in range(4):
            predictions[slot] = 0
        ended_blocks = unit = 0
        for index in range(part * interval, min((part + 1) * interval, len(order))):
            block, slot = order[index], slots[unit]
            unit = unit + 1 if unit + 1 < len(slots) else 0
            if ended_blocks:
                ended_blocks -= 1
                continue
            k = start
            if k == 0:
                bits = peek(windows, position)
                length, size = look_up(lookups, 2 * slot + DC, bits)
                if length == 0 or size > 15:
                    return BAD_CODE
                predictions[slot] += signed_field(bits, length, size)
                levels[block, 0] = predictions[slot] << shift
                position += length + size
                k = 1
            while k <= end:
                bits = peek(windows, position)
                length, symbol = look_up(lookups, 2 * slot + AC, bits)
                zeros, size = symbol >> 4, symbol & 15
                position += length + size
                if size:
                    k += zeros
                    if k > end:
                        return CUT_SHORT if position > limit else BAD_CODE
                    levels[block, at(k)] = signed_field(bits, length, size) << shift
                    k += 1
                elif zeros == 15:
                    k += 16
                elif length == 0:
                    return BAD_CODE
                else:
                    if progressive:
                        ended_blocks = (1 << zeros) + field(bits, length, zeros) - 1
                        position += zeros
                    break
            if position > limit:
                return CUT_SHORT
    return DONE


@kernel
def _decode_refinement(
    windows: np.ndarray,
    bounds: np.ndarray,
    interval: int,
    order: np.ndarray,
    lookups: np.ndarray,
    start: int,
    end: int,
    shift: int,
    levels: np.ndarray,
) -> int:
    step = 1 << shift
    for part in range(len(bounds) - 1):
        position, limit = bounds[part], bounds[part + 1]
        ended_blocks = 0
        for index in range(part * interval, min((part + 1) * interval, len(order))):
            block, k = order[index], start
            if k == 0:
                levels[block, 0] |= (peek(windows, position) >> 31) << shift
                position += 1
                k = 1
            while k <= end:
                zeros, new_level = 64, 0  # in an ended block, only correction bits are left
                if ended_blocks == 0:
                    bits = peek(windows, position)
                    length, symbol = look_up(lookups, np.int64(AC), bits)
                    run, size = symbol >> 4, symbol & 15
                    if length == 0 or size > 1:
                        return BAD_CODE
                    if size or run == 15:
                        zeros, new_level = run, signed_field(bits, length, size) * step
                        position += length + size
                    else:
                        ended_blocks = (1 << run) + field(bits, length, run)
                        position += length + run
                while k <= end:
                    level = levels[block, at(k)]
                    if level:
                        correction = (peek(windows, position) >> 31) * step
                        levels[block, at(k)] += correction if level > 0 else -correction
                        position += 1
                    elif zeros == 0:
                        break
                    else:
                        zeros -= 1
                    k += 1
                if new_level:
                    if k > end:
                        return CUT_SHORT if position > limit else BAD_CODE
                    levels[block, k] = new_level
                k += 1
            ended_blocks = max(ended_blocks - 1, 0)
            if position > limit:
                return CUT_SHORT
    return DONE
