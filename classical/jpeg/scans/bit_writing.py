"""Tokens, and their packing into a scan's entropy-coded data (T.81 F.1.2).

Every process first lists a scan as tokens: a Huffman symbol and the plain bits that follow it. The list can
be counted, to build tables or to compare costs, and then packed. A token is a uint32,
(table << 8 | symbol) << 21 | number of bits << 16 | bits.
"""

from itertools import pairwise

import numpy as np

from ratelab.classical.jpeg.frame import RST0
from ratelab.classical.jpeg.scans.huffman_tables import encoding_table
from ratelab.native.compilation import at, bit_length, inlined, kernel

TABLE_COUNT = 4
NO_SYMBOL = TABLE_COUNT << 8
RESTART = (NO_SYMBOL + 1) << 21


@inlined
def token(symbol: int, size: int, bits: int) -> int:
    return symbol << 21 | size << 16 | bits & ((1 << size) - 1)


@inlined
def value_token(symbol: int, value: int) -> int:
    """`symbol` plus the value's category (tables F.1 and F.2), then the value, less one if it is negative."""
    size = bit_length(abs(value))
    return token(symbol + size, size, value + (value >> 63))


@kernel
def _tally(tokens: np.ndarray, counts: np.ndarray) -> int:
    plain_bits = np.int64(0)
    for index in range(len(tokens)):
        item = np.int64(tokens[index])
        counts[item >> 21] += 1
        plain_bits += item >> 16 & 31
    return int(plain_bits)


def count_symbols(tokens: np.ndarray) -> tuple[np.ndarray, int]:
    """How often each table's symbols occur, (TABLE_COUNT, 256), and the number of plain bits."""
    counts = np.zeros(NO_SYMBOL + 2, np.int64)
    plain_bits = _tally(tokens, counts)
    return counts[:NO_SYMBOL].reshape(TABLE_COUNT, 256), plain_bits


def pack(tokens: np.ndarray, tables: dict[int, bytes]) -> bytes:
    """A scan's data, with its restart markers and with a zero stuffed in after each byte of 255 (B.1.1.5)."""
    codes = np.zeros((TABLE_COUNT + 1, 256), np.int64)
    for index, table in tables.items():
        codes[index] = encoding_table(table)
    words, ends = np.empty(len(tokens) + 2, np.uint32), np.empty(len(tokens) + 1, np.int64)
    bounds = [0, *ends[: _pack(tokens, codes.ravel(), words, ends)].tolist()]
    data = words[: bounds[-1] // 4 + 1].astype(">u4").tobytes()
    parts: list[bytes] = []
    for index, (start, end) in enumerate(pairwise(bounds)):
        parts += data[start:end].replace(b"\xff", b"\xff\x00"), bytes([255, RST0 + index % 8])
    return b"".join(parts[:-1])


@kernel
def _pack(tokens: np.ndarray, codes: np.ndarray, words: np.ndarray, ends: np.ndarray) -> int:
    """Fill `words` with the bits, and `ends` with the byte where each interval ends. Return how many."""
    pending = bits = intervals = 0
    for index in range(len(tokens) + 1):
        item = np.int64(tokens[at(index)]) if index < len(tokens) else np.int64(RESTART)
        code, size = codes[at(item >> 21)], item >> 16 & 31
        length, value = (code & 255) + size, (code >> 8) << size | item & 0xFFFF
        if item == RESTART:  # an interval ends on a byte boundary, filled up with ones
            length = -bits & 7
            value = (1 << length) - 1
            ends[intervals] = bits + length >> 3
            intervals += 1
        # The word is written whether or not it is full, since no processor can predict that branch.
        pending = pending << (length & 63) | value
        words[at(bits >> 5)] = pending >> ((bits & 31) + length - 32 & 63)
        bits += length
    words[bits >> 5] = pending << 32 - (bits & 31)
    return intervals
