"""A range coder whose next table may depend on the symbols so far.

Trellis-coded quantization needs that: the parity of each symbol picks the table for the next. Library
coders take all tables before they decode, or cost a Python call for each symbol.
"""

from typing import Any

import numpy as np

from ratelab.learned.entropy.tokens import (
    FIRST_MAGNITUDE,
    PLAIN_BITS,
    PROBABILITY_BITS,
    SKIP,
    TOKENS,
    token_of,
)
from ratelab.learned.entropy.trellis import QUANTIZER_OF, next_state
from ratelab.native.compilation import compiled, kernel

_WINDOW_BYTES = 7
_WINDOW = 1 << 8 * _WINDOW_BYTES
_SMALLEST_RANGE = _WINDOW >> 8
_MAX_SYMBOL_BYTES = 7  # 24 bits for the token, 21 extra and a sign, and rounding
_TOTAL = 1 << PROBABILITY_BITS
NO_TRELLIS = 1 << 30


class RangeEncoder:
    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)
        self._low, self._range, self._length = 0, _WINDOW, 0

    def encode(self, symbols: np.ndarray, rows: np.ndarray, tables: np.ndarray) -> None:
        """Append each int32 symbol under its row of `tables`."""
        self._reserve(_MAX_SYMBOL_BYTES * len(symbols))
        self._low, self._range, self._length = _encode(
            self._bytes, self._low, self._range, self._length, symbols, rows, tables
        )

    def encode_bits(self, answers: np.ndarray, chances_of_no: np.ndarray) -> None:
        """Append each answer as token 0, under a table whose first interval is that of the answer."""
        edges = _edges(chances_of_no)
        tables = np.stack([np.where(answers, edges, 0), np.where(answers, _TOTAL, edges)], 1).astype(np.int32)
        self.encode(np.zeros_like(edges), np.arange(len(edges), dtype=np.int32), tables)

    def finish(self) -> bytes:
        """A short stream that ends inside the final range, given that the decoder reads zeros after it."""
        self._reserve(1)
        last = -(-self._low // _SMALLEST_RANGE)
        written = int.from_bytes(self._bytes[: self._length].tobytes())
        return ((written << 8) + last).to_bytes(self._length + 1).rstrip(b"\0")

    def _reserve(self, count: int) -> None:
        if self._length + count > len(self._bytes):
            grown = np.empty(2 * self._length + count, np.uint8)
            grown[: self._length] = self._bytes[: self._length]
            self._bytes = grown


class RangeDecoder:
    """Any bytes decode to some symbols: it is the container's checksum that detects damage."""

    def __init__(self, data: bytes):
        self.data = np.frombuffer(data, np.uint8)
        self.state = int.from_bytes(data[:_WINDOW_BYTES].ljust(_WINDOW_BYTES, b"\0")), _WINDOW, _WINDOW_BYTES

    def decode(
        self, rows: np.ndarray, tables: np.ndarray, first_trellis_row: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next symbols, and the rows that they used once the trellis had picked their quantizers."""
        symbols, used_rows = np.zeros_like(rows), rows.copy()
        self.state = _decode(self.data, *self.state, symbols, used_rows, tables, first_trellis_row)
        return symbols, used_rows

    def decode_bits(self, chances_of_no: np.ndarray) -> np.ndarray:
        answers, table = np.empty(len(chances_of_no), np.bool_), np.empty((1, 2), np.int32)
        self.state = _decode_bits(self.data, *self.state, _edges(chances_of_no), table, answers)
        return answers

    def is_at_the_end(self) -> bool:
        """Whether the symbols so far are all that were written. After a wrong table they seldom seem so."""
        value, _, position = self.state
        return value < _SMALLEST_RANGE and len(self.data) <= position - _WINDOW_BYTES + 1


def _edges(chances: np.ndarray) -> np.ndarray:
    return np.rint(np.nan_to_num(chances) * _TOTAL).clip(1, _TOTAL - 1).astype(np.int32)


@kernel
def _encode(
    out: np.ndarray,
    low: int,
    span: int,
    length: int,
    symbols: np.ndarray,
    rows: np.ndarray,
    tables: np.ndarray,
) -> tuple[int, int, int]:
    for i in range(len(symbols)):
        if rows[i] == SKIP:
            continue
        magnitude = np.int64(abs(symbols[i]))
        token = token_of(magnitude)
        start, bits = tables[rows[i], token], PROBABILITY_BITS
        size = tables[rows[i], token + 1] - start
        for _ in range(2 if token else 1):  # the token, then its plain bits
            span >>= bits
            low += span * start
            span *= size
            if low >= _WINDOW:
                low -= _WINDOW
                carry = length - 1
                while out[carry] == 255:
                    out[carry] = 0
                    carry -= 1
                out[carry] += 1
            while span < _SMALLEST_RANGE:
                out[length] = low // _SMALLEST_RANGE
                length += 1
                low = low % _SMALLEST_RANGE << 8
                span <<= 8
            start = 2 * (magnitude - FIRST_MAGNITUDE[token]) + (symbols[i] < 0)
            size, bits = 1, PLAIN_BITS[token]
    return low, span, length


@kernel
def _decode(
    data: np.ndarray,
    value: int,
    span: int,
    position: int,
    symbols: np.ndarray,
    rows: np.ndarray,
    tables: np.ndarray,
    first_trellis_row: int,
) -> tuple[int, int, int]:
    state = 0
    for i in range(len(rows)):
        if rows[i] == SKIP:
            continue
        in_trellis = rows[i] >= first_trellis_row
        if in_trellis:
            rows[i] += QUANTIZER_OF[state]
        else:
            # By far the commonest case: a zero so likely that no byte is read.
            share = (span >> PROBABILITY_BITS) * tables[np.uint32(rows[i]), 1]
            if value < share and share >= _SMALLEST_RANGE:
                span = share
                continue
        symbols[i], value, span, position = decode_symbol(data, value, span, position, tables, rows[i])
        if in_trellis:
            state = next_state(state, symbols[i])
    return value, span, position


@kernel
def _decode_bits(
    data: np.ndarray, value: int, span: int, position: int, edges: np.ndarray, table: np.ndarray, answers: Any
) -> tuple[int, int, int]:
    for i in range(len(edges)):
        unit = span >> PROBABILITY_BITS
        value = min(value, unit * _TOTAL - 1)  # only a damaged stream lies past the last interval
        answers[i] = value >= unit * edges[i]
        table[0, 0], table[0, 1] = (edges[i], _TOTAL) if answers[i] else (0, edges[i])
        _, value, span, position = decode_symbol(data, value, span, position, table, 0)
    return value, span, position


@compiled(inline="always")
def decode_symbol(
    data: np.ndarray, value: int, span: int, position: int, tables: np.ndarray, row: int
) -> tuple[int, int, int, int]:
    """One symbol, then the decoder's state after it."""
    span >>= PROBABILITY_BITS
    token = 0
    while token < TOKENS - 1 and value >= span * tables[row, token + 1]:
        token += 1
    value -= span * tables[row, token]
    span *= tables[row, token + 1] - tables[row, token]
    value, span, position = _refill(data, value, span, position)
    symbol = 0
    if token:
        span >>= PLAIN_BITS[token]
        plain = min(value // span, (1 << PLAIN_BITS[token]) - 1)
        value, span, position = _refill(data, value - plain * span, span, position)
        symbol = (FIRST_MAGNITUDE[token] + (plain >> 1)) * (-1 if plain & 1 else 1)
    return symbol, value, span, position


@compiled(inline="always")
def _refill(data: np.ndarray, value: int, span: int, position: int) -> tuple[int, int, int]:
    value = min(value, span - 1)  # only a damaged stream lies outside the range
    while span < _SMALLEST_RANGE:
        value = value << 8 | (data[position] if position < len(data) else 0)
        position += 1
        span <<= 8
    return value, span, position
