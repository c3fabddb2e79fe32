"""Reading a scan's entropy-coded data (T.81 B.1.1.5, F.2.2).

The compiled loops keep only a bit position. They may read `_PADDING` bytes past the data, which is more than
any block takes, and so need to compare the position with the end just once a block.
"""

import re
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ratelab.classical.jpeg.frame import RST0, ceil_div, damaged
from ratelab.classical.jpeg.scans.huffman_tables import (
    FIRST_LONG_PREFIX,
    LONG_ENTRIES,
    SHORT_BITS,
    SHORT_ENTRIES,
)
from ratelab.native.compilation import at, inlined

_PADDING = 512
_RESTART_MARKER = re.compile(rb"\xff([\xd0-\xd7])")


class ScanBits(NamedTuple):
    windows: np.ndarray
    """int64: the 64 bits from each multiple of 32 bits on."""
    bounds: np.ndarray
    """The bit at which each restart interval starts, and lastly the end."""
    interval: int
    """MCUs in a restart interval."""


def unstuff(coded: bytes, mcus: int, restart_interval: int) -> ScanBits:
    """Take the restart markers, fill bytes and stuffed zeros out of a scan."""
    interval = restart_interval or mcus
    count = ceil_div(mcus, interval)
    pieces = _RESTART_MARKER.split(coded, maxsplit=count)
    markers = b"".join(pieces[1::2])[: count - 1]
    if markers != bytes(RST0 + index % 8 for index in range(len(markers))):
        raise damaged("restart markers are out of order")
    if len(markers) < count - 1:
        raise damaged("a scan is cut short")
    parts = [piece.rstrip(b"\xff").replace(b"\xff\x00", b"\xff") for piece in pieces[: 2 * count : 2]]
    bounds = 8 * np.array([0, *accumulate(map(len, parts))], np.int64)
    padded = b"".join([*parts, bytes(_PADDING + 8)])
    overlapping: np.ndarray = np.ndarray((len(padded) // 4 - 1,), ">i8", padded, strides=(4,))
    return ScanBits(overlapping.astype(np.int64), bounds, interval)


@inlined
def peek(windows: np.ndarray, position: int) -> int:
    """The next 32 bits: enough for a codeword and the bits that follow it."""
    return windows[at(position >> 5)] >> (32 - (position & 31)) & 0xFFFFFFFF


@inlined
def look_up(lookups: np.ndarray, table: int, bits: int) -> tuple[int, int]:
    """The length and the symbol of the codeword that `bits` start with. The length is 0 if there is none."""
    row = at(table)
    entry = int(lookups[row, at(bits >> (32 - SHORT_BITS))])
    if entry == 0:
        offset = (bits >> 16) - int(np.int64(lookups[row, FIRST_LONG_PREFIX]) << (16 - SHORT_BITS))
        entry = int(lookups[row, SHORT_ENTRIES + min(offset, LONG_ENTRIES)])
    return int(np.int64(entry) >> 8), int(np.int64(entry) & 255)


@inlined
def field(bits: int, skipped: int, size: int) -> int:
    return bits >> (32 - skipped - size) & ((1 << size) - 1)


@inlined
def signed_field(bits: int, skipped: int, size: int) -> int:
    """A value of category `size`, which is negative if its first bit is 0 (figure F.12)."""
    value = field(bits, skipped, size)
    return value - ((2 * value - (1 << size)) >> 63 & ((1 << size) - 1))
