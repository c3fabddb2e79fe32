"""The MQ arithmetic coder (T.800 annex C).

A coder's registers travel as a tuple (A, C, CT, position), which the compiler keeps in machine registers.
The exchange of sub-intervals is computed without branches, as it cannot be predicted.
"""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from ratelab.native.compilation import at, helper, inlined, whole
from ratelab.native.records import Record, integer_record

Registers = tuple[int, int, int, int]
MARK = integer_record("width", "base", "ct", "position")

# Table C.2: Qe, the next state after an MPS, and the next after an LPS.
# fmt: off
_STATES = (
    (0x5601, 1, 1), (0x3401, 2, 6), (0x1801, 3, 9), (0x0AC1, 4, 12), (0x0521, 5, 29), (0x0221, 38, 33),
    (0x5601, 7, 6), (0x5401, 8, 14), (0x4801, 9, 14), (0x3801, 10, 14), (0x3001, 11, 17), (0x2401, 12, 18),
    (0x1C01, 13, 20), (0x1601, 29, 21), (0x5601, 15, 14), (0x5401, 16, 14), (0x5101, 17, 15),
    (0x4801, 18, 16), (0x3801, 19, 17), (0x3401, 20, 18), (0x3001, 21, 19), (0x2801, 22, 19),
    (0x2401, 23, 20), (0x2201, 24, 21), (0x1C01, 25, 22), (0x1801, 26, 23), (0x1601, 27, 24),
    (0x1401, 28, 25), (0x1201, 29, 26), (0x1101, 30, 27), (0x0AC1, 31, 28), (0x09C1, 32, 29),
    (0x08A1, 33, 30), (0x0521, 34, 31), (0x0441, 35, 32), (0x02A1, 36, 33), (0x0221, 37, 34),
    (0x0141, 38, 35), (0x0111, 39, 36), (0x0085, 40, 37), (0x0049, 41, 38), (0x0025, 42, 39),
    (0x0015, 43, 40), (0x0009, 44, 41), (0x0005, 45, 42), (0x0001, 45, 43), (0x5601, 46, 46),
)
# fmt: on
_SWITCHING = (0, 6, 14)


def packed_state(index: int, mps: int = 0) -> int:
    """Qe above bit 16, and below it the state's row in `_NEXT`, whose bit 2 is the MPS."""
    return _STATES[index][0] << 16 | index << 3 | mps << 2


# Four entries a state: after an MPS without renormalization, after one with it, after an LPS, and padding.
_NEXT = np.array(
    [
        (packed_state(i, mps), packed_state(more, mps), packed_state(less, mps ^ (i in _SWITCHING)), 0)
        for i, (_, more, less) in enumerate(_STATES)
        for mps in (0, 1)
    ],
    np.int32,
).ravel()


@inlined
def _refill(data: np.ndarray, c: int, ct: int, position: int) -> tuple[int, int, int]:
    """BYTEIN (C.3.4), several bytes at once. C keeps CT spare bits below those that are compared."""
    while ct <= 36:
        byte = whole(data[at(position)])
        if data[at(position - 1)] != 0xFF:
            c, ct, position = (c << 8) + byte, ct + 8, position + 1
        elif byte <= 0x8F:
            c, ct, position = (c << 7) + byte, ct + 7, position + 1
        else:
            c, ct = (c << 8) + 0xFF, ct + 8
    return c, ct, position


@helper
def start_decoding(data: np.ndarray, raw: bool) -> Registers:
    """INITDEC. `data` is a zero byte, the segment, then 0xFF 0xFF, which reading never passes."""
    c, ct, position = _refill(data, whole(0), 0 if raw else -15, whole(1))
    return whole(0x8000), c, ct, position


@inlined
def _emit(out: np.ndarray, c: int, position: int) -> tuple[int, int, int]:
    """BYTEOUT (C.2.7)."""
    last = whole(out[at(position)])
    if last != 0xFF:
        last += c >> 27
        c &= 0x7FFFFFF
        out[at(position)] = last
    shift = 20 if last == 0xFF else 19
    out[at(position + 1)] = c >> shift
    return c & ((1 << shift) - 1), 27 - shift, position + 1


@inlined
def code(
    coder: Registers, data: np.ndarray, states: np.ndarray, context: int, bit: int, writing: bool, raw: bool
) -> tuple[Registers, int]:
    """ENCODE `bit` (C.2.2), or DECODE one in its place (C.3.2). A `raw` segment (D.6) is only stuffed."""
    a, c, ct, position = coder
    if raw:
        ct -= 1
        bit = (c >> ct) & 1
    else:
        state = whole(states[at(context)])
        qe, mps = state >> 16, (state >> 2) & 1
        a -= qe
        if writing:
            lps = mps ^ bit
            lower = -(lps ^ whole(a < qe))
            c += qe & ~lower
        else:
            lower = -whole(c < (qe << ct))
            lps = (lower & 1) ^ whole(a < qe)
            c -= (qe << ct) & ~lower
        a ^= (a ^ qe) & lower
        shift = leading_zeros(a) - 48
        states[at(context)] = _NEXT[at((state & 0xFFFF) + lps + whole(a < 0x8000))]
        a, bit = a << shift, mps ^ lps
        if writing:
            while shift >= ct:
                shift -= ct
                c, ct, position = _emit(data, c << ct, position)
            c <<= shift
        ct -= shift
    if not writing and ct < 15:
        c, ct, position = _refill(data, c, ct, position)
    return (a, c, ct, position), bit


@helper
def flush(coder: Registers, out: np.ndarray) -> int:
    """Write out a point in the middle of the interval, and return the end of the bytes."""
    a, c, ct, position = coder
    c += a >> 1
    for _ in range(4):
        c, ct, position = _emit(out, c << ct, position)
    return position + 1


@helper
def set_mark(mark: Record, coder: Registers, out: np.ndarray) -> None:
    """Note the present interval. Its base includes the byte that a carry may still change."""
    mark.width, c, mark.ct, mark.position = coder
    mark.base = (whole(out[mark.position]) << (27 - mark.ct)) + c


@helper
def shortest_end(mark: Record, out: np.ndarray, start: int, end: int) -> int:
    """Where the finished bytes can be cut so that all that was coded before a `mark` still decodes.

    A decoder continues cut data with ones (D.4.1). That number must lie in the marked interval.
    """
    low, high = mark.base << 24, (mark.base + mark.width) << 24
    unit, cut = 1 << (51 - mark.ct), mark.position + 1
    value = out[cut - 1] * unit
    while cut < end and unit >= 256 and (cut <= start or not low < value + unit <= high):
        unit >>= 7 if out[cut - 1] == 0xFF else 8
        value += out[cut] * unit
        cut += 1
    return cut - 1 if out[cut - 1] == 0xFF else cut
