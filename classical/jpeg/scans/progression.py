"""Choosing the scans of a file. For a progressive file, candidates are counted and the cheapest kept."""

import numpy as np

from ratelab.classical.jpeg.frame import MAX_UNITS_IN_MCU, Frame, Quantized, Scan
from ratelab.classical.jpeg.scans.bit_writing import count_symbols
from ratelab.classical.jpeg.scans.dct_encoding import scan_tokens
from ratelab.classical.jpeg.scans.huffman_tables import optimal_lengths

_BAND_ENDS = (2, 5, 9, 20, 63)  # each closes a diagonal of the zigzag
_MAX_SHIFT = 3
_SCAN_HEADER_BYTES, _TABLE_HEADER_BYTES = 14, 17

Plan = tuple[int, list[Scan]]
"""A cost in bits, and the scans that have it."""


def sequential_scans(frame: Frame) -> list[Scan]:
    if sum(v * h for v, h in frame.sampling) <= MAX_UNITS_IN_MCU:
        return [Scan(frame.components)]
    return [Scan((component,)) for component in frame.components]


def progressive_scans(quantized: Quantized) -> list[Scan]:
    frame = quantized.frame
    together = [scan._replace(end=0) for scan in sequential_scans(frame)]
    apart = [Scan((component,), 0, 0) for component in frame.components]
    dc_scans = min(together, apart, key=lambda scans: sum(scan_bits(quantized, scan) for scan in scans))
    ac_scans = [scan for component in frame.components for scan in _ac_scans(quantized, component)]
    # Coarse before fine, across components, so that a part of the file shows the whole picture.
    return dc_scans + sorted(
        ac_scans, key=lambda scan: (scan.previous_shift > 0, -scan.previous_shift, scan.start)
    )


def cheapest_bands(quantized: Quantized, component: int, shift: int = 0) -> Plan:
    """The best split of the AC coefficients into first scans, by dynamic programming over their ends."""
    plans: dict[int, Plan] = {0: (0, [])}
    for end in _BAND_ENDS:
        options = []
        for last_end, (bits, scans) in plans.items():
            scan = Scan((component,), last_end + 1, end, 0, shift)
            options.append((bits + scan_bits(quantized, scan), [*scans, scan]))
        plans[end] = min(options)
    return plans[63]


def scan_bits(quantized: Quantized, scan: Scan) -> int:
    return coded_bits(scan_tokens(quantized, scan, progressive=True))


def coded_bits(tokens: np.ndarray) -> int:
    """The size of a scan with its own optimal tables, headers included and stuffing left out."""
    counts, bits = count_symbols(tokens)
    for table in counts[counts.any(axis=1)]:
        bits += int(table @ optimal_lengths(table)) + 8 * (_TABLE_HEADER_BYTES + int(np.count_nonzero(table)))
    return bits + 8 * _SCAN_HEADER_BYTES


def _ac_scans(quantized: Quantized, component: int) -> list[Scan]:
    """Hold back one more low bit for as long as that pays."""
    best_bits, best = cheapest_bands(quantized, component)
    refining_bits, refining = 0, list[Scan]()
    for shift in range(1, _MAX_SHIFT + 1):
        refining.insert(0, Scan((component,), 1, 63, shift, shift - 1))
        refining_bits += scan_bits(quantized, refining[0])
        bits, scans = cheapest_bands(quantized, component, shift)
        if bits + refining_bits >= best_bits:
            break
        best_bits, best = bits + refining_bits, scans + refining
    return best
