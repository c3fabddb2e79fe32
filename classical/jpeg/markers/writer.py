"""Writing a file's marker segments and scans (T.81 annex B)."""

import struct

import numpy as np

from ratelab.classical.jpeg import frame as markers
from ratelab.classical.jpeg.frame import Frame, Quantized, Scan
from ratelab.classical.jpeg.markers.metadata import header_segments
from ratelab.classical.jpeg.scans.bit_writing import count_symbols, pack
from ratelab.classical.jpeg.scans.dct_encoding import scan_tokens, table_number
from ratelab.classical.jpeg.scans.huffman_tables import DC, STANDARD_TABLES, optimal_table
from ratelab.classical.jpeg.scans.progression import progressive_scans, sequential_scans
from ratelab.errors import RatelabError


def check_restart_interval(restart_interval: int) -> None:
    if not isinstance(restart_interval, int) or not 0 <= restart_interval <= 65535:
        raise RatelabError(
            f"restart_interval must be a whole number from 0 to 65535, not {restart_interval!r}"
        )


def write_file(quantized: Quantized, *, progressive: bool, optimize: bool, restart_interval: int) -> bytes:
    """A DCT-based file. The standard's Huffman tables cover only sequential scans of 8-bit samples."""
    frame = quantized.frame
    optimize = optimize or progressive or frame.precision > 8
    tables = [tuple(table) for table in quantized.tables.tolist()]
    distinct = list(dict.fromkeys(tables))
    is_baseline = frame.precision == 8 and quantized.tables.max() < 256
    process = markers.SOF_BASELINE if is_baseline else markers.SOF_EXTENDED
    parts = [
        _file_start(frame),
        _segment(markers.DQT, b"".join(_quantization_table(*item) for item in enumerate(distinct))),
        _frame_header(
            markers.SOF_PROGRESSIVE if progressive else process, frame, [*map(distinct.index, tables)]
        ),
    ]
    if restart_interval:
        parts.append(_segment(markers.DRI, restart_interval.to_bytes(2)))
    for scan in progressive_scans(quantized) if progressive else sequential_scans(frame):
        tokens = scan_tokens(quantized, scan, progressive, restart_interval)
        numbers = [table_number(scan, component) for component in scan.components]
        if optimize:
            huffman = _optimal_tables(tokens)
        else:
            huffman = {2 * n + kind: table for (kind, n), table in STANDARD_TABLES.items() if n in numbers}
        parts += [
            _huffman_segment({(index & 1, index >> 1): table for index, table in huffman.items()}),
            _scan_header(frame, scan, [n * (scan.start == 0) << 4 | n * (scan.end > 0) for n in numbers]),
            pack(tokens, huffman),
        ]
    return b"".join([*parts, bytes([255, markers.EOI])])


def write_lossless_file(frame: Frame, predictor: int, tokens: np.ndarray) -> bytes:
    huffman = _optimal_tables(tokens)
    parts = [
        _file_start(frame),
        _frame_header(markers.SOF_LOSSLESS, frame, [0] * len(frame.components)),
        _huffman_segment({(DC, number): table for number, table in huffman.items()}),
        _scan_header(frame, Scan(frame.components, predictor, 0), [c << 4 for c in frame.components]),
        pack(tokens, huffman),
    ]
    return b"".join([*parts, bytes([255, markers.EOI])])


def _optimal_tables(tokens: np.ndarray) -> dict[int, bytes]:
    return {
        index: optimal_table(counts) for index, counts in enumerate(count_symbols(tokens)[0]) if counts.any()
    }


def _segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 255, marker, len(body) + 2) + body


def _file_start(frame: Frame) -> bytes:
    return bytes([255, markers.SOI]) + b"".join(_segment(*segment) for segment in header_segments(frame))


def _identifier(frame: Frame, component: int) -> int:
    return b"RGB"[component] if frame.color == "rgb" else component + 1


def _quantization_table(number: int, table: tuple[int, ...]) -> bytes:
    return bytes([number, *table]) if max(table) < 256 else struct.pack(">B64H", 16 | number, *table)


def _huffman_segment(tables: dict[tuple[int, int], bytes]) -> bytes:
    return _segment(
        markers.DHT, b"".join(bytes([kind << 4 | n]) + table for (kind, n), table in tables.items())
    )


def _frame_header(process: int, frame: Frame, table_numbers: list[int]) -> bytes:
    body = struct.pack(">BHHB", frame.precision, *frame.size, len(frame.sampling))
    for component, (v, h) in enumerate(frame.sampling):
        body += bytes([_identifier(frame, component), h << 4 | v, table_numbers[component]])
    return _segment(process, body)


def _scan_header(frame: Frame, scan: Scan, table_selectors: list[int]) -> bytes:
    body = [len(scan.components)]
    for component, selector in zip(scan.components, table_selectors, strict=True):
        body += [_identifier(frame, component), selector]
    return _segment(markers.SOS, bytes([*body, scan.start, scan.end, scan.previous_shift << 4 | scan.shift]))
