"""From quantized coefficients to tokens: sequential scans (T.81 F.1.2) and progressive ones (G.1.2).

A sequential scan is a first progressive scan over the whole zigzag, whose runs of ended blocks have length 1.
The token of such a run is placed when the run starts and rewritten as it grows, so nothing is buffered.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ratelab.classical.jpeg.fast_dct import load_block
from ratelab.classical.jpeg.frame import Quantized, Scan
from ratelab.classical.jpeg.scans.bit_writing import NO_SYMBOL, RESTART, token, value_token
from ratelab.classical.jpeg.scans.huffman_tables import AC, SIXTEEN_ZEROS
from ratelab.native.compilation import at, bit_length, inlined, kernel
from ratelab.native.vectors import magnitude, nonzero_lanes

_LONGEST_RUN = 32767  # table G.1


def table_number(scan: Scan, component: int) -> int:
    """A baseline scan has two pairs of tables: one for its first component, one for the others."""
    return int(component != scan.components[0])


def scan_tokens(quantized: Quantized, scan: Scan, progressive: bool, restart_interval: int = 0) -> np.ndarray:
    """Tokens whose table is 2 × `table_number` + the class, DC or AC."""
    order, slots = quantized.frame.block_order(scan.components)
    interval = restart_interval * len(slots) or len(order)
    # Each token uses up a coefficient, but for one end of block and one restart.
    tokens = np.empty(len(order) * (scan.end - scan.start + 3), np.uint32)
    band = scan.start, scan.end, scan.shift
    if scan.previous_shift:
        count = _refining_tokens(quantized.levels, order, interval, *band, tokens)
    else:
        longest_run = _LONGEST_RUN if progressive else 1
        predictions = np.empty(4, np.int64)
        count = _first_tokens(
            quantized.levels, order, slots, interval, *band, longest_run, predictions, tokens
        )
    return tokens[:count]


@inlined
def _run_token(table: int, ended_blocks: int) -> int:
    size = bit_length(ended_blocks) - 1
    return token(table | size << 4, size, ended_blocks)


@kernel
def _first_tokens(
    levels: np.ndarray,
    order: np.ndarray,
    slots: np.ndarray,
    interval: int,
    start: int,
    end: int,
    shift: int,
    longest_run: int,
    predictions: np.ndarray,
    tokens: np.ndarray,
) -> int:
    band = (2 << end) - (1 << max(start, 1))  # a bit for each of its AC coefficients
    count = run_at = 0
    for first in range(0, len(order), interval):
        if first:
            tokens[count] = RESTART
            count += 1
        for slot in range(4):
            predictions[slot] = 0
        ended_blocks = unit = 0
        for index in range(first, min(first + interval, len(order))):
            block, slot = order[index], slots[unit]
            unit = unit + 1 if unit + 1 < len(slots) else 0
            dc_table = min(slot, 1) << 9
            ac_table = dc_table | AC << 8
            if start == 0:
                # The spare block costs least if it repeats the one before.
                dc = predictions[slot] if block == len(levels) - 1 else np.int64(levels[block, 0]) >> shift
                tokens[count] = value_token(dc_table, dc - predictions[slot])
                predictions[slot] = dc
                count += 1
            found = left = nonzero_lanes(magnitude(load_block(levels, (block, 0))) >> shift) & band
            previous = max(start, 1) - 1
            while left:
                k = trailing_zeros(left)
                left &= left - 1
                zeros, previous = k - previous - 1, k
                while zeros > 15:
                    tokens[count] = token(ac_table | SIXTEEN_ZEROS, 0, 0)
                    count += 1
                    zeros -= 16
                level = np.int64(levels[block, at(k)])
                value = (level + (level >> 63 & ((1 << shift) - 1))) >> shift  # towards zero
                tokens[at(count)] = value_token(ac_table | zeros << 4, value)
                count += 1
            if found or ended_blocks == longest_run:
                ended_blocks = 0
            if previous < end:
                if ended_blocks == 0:
                    run_at = count
                    count += 1
                ended_blocks += 1
                tokens[run_at] = _run_token(ac_table, ended_blocks)
    return count


@kernel
def _refining_tokens(
    levels: np.ndarray, order: np.ndarray, interval: int, start: int, end: int, shift: int, tokens: np.ndarray
) -> int:
    """One more bit of a band of AC coefficients (G.1.2.3). We never write DC coefficients bit by bit."""
    table = AC << 8
    count = run_at = ended_blocks = 0
    for index in range(len(order)):
        if index and index % interval == 0:
            tokens[count] = RESTART
            count += 1
            ended_blocks = 0
        block = order[index]
        last_new = end
        while last_new >= start and abs(np.int64(levels[block, last_new])) >> shift != 1:
            last_new -= 1
        if last_new >= start or ended_blocks == _LONGEST_RUN:
            ended_blocks = 0
        # A symbol comes before the correction bits of the coefficients that it skips.
        symbol_at, zeros = -1, 0
        for k in range(start, end + 1):
            if k <= last_new and symbol_at < 0:
                symbol_at, zeros = count, 0
                count += 1
            elif k == last_new + 1:
                if ended_blocks == 0:
                    run_at = count
                    count += 1
                ended_blocks += 1
                tokens[run_at] = _run_token(table, ended_blocks)
            size = abs(np.int64(levels[block, k])) >> shift
            if size > 1:
                tokens[count] = NO_SYMBOL << 21 | 1 << 16 | size & 1
                count += 1
            elif k <= last_new:
                if size or zeros == 15:
                    is_positive = np.int64(levels[block, k] > 0)
                    tokens[symbol_at] = token(table | zeros << 4 | size, size, is_positive)
                    symbol_at = -1
                zeros += 1
    return count
