"""A binary arithmetic coder without carries, as in the PAQ compressors.

Compiled code calls `code_bit` both to encode and to decode, so a model is written once. Python runs that code
through an `Encoder` or a `Decoder`, which moves the bytes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ratelab.errors import RatelabError
from ratelab.learned.lossless.portable_math import clamp
from ratelab.native.compilation import at, inlined
from ratelab.native.records import Record, record, zeroed

_BUFFER_SIZE = 1 << 20
_WINDOW_BYTES = 7
_TOP_BYTE = 8 * (_WINDOW_BYTES - 1)
_FULL_WINDOW = (1 << 8 * _WINDOW_BYTES) - 1
_PRECISION = 16

_STATE = record(decoding="i8", low="i8", high="i8", value="i8", used="i8", buffer=("u1", _BUFFER_SIZE))


@inlined
def code_bit(coder: Record, probability: float, bit: bool) -> bool:
    """Write `bit`, or read one in its place, and return it. `probability` is that of a one."""
    share = np.int64(clamp(probability * (1 << _PRECISION), 1.0, (1 << _PRECISION) - 1.0))
    low, high = coder.low, coder.high
    split = low + (high - low >> _PRECISION) * share
    if coder.decoding:
        bit = coder.value <= split
    low, high = (low, split) if bit else (split + 1, high)
    while low >> _TOP_BYTE == high >> _TOP_BYTE:
        place = at(coder.used & _BUFFER_SIZE - 1)
        if coder.decoding:
            coder.value = coder.value << 8 & _FULL_WINDOW | coder.buffer[place]
        else:
            coder.buffer[place] = low >> _TOP_BYTE
        coder.used += 1
        low, high = low << 8 & _FULL_WINDOW, high << 8 & _FULL_WINDOW | 255
    coder.low, coder.high = low, high
    return bit


class Coder:
    """What encoding and decoding share."""

    def __init__(self) -> None:
        self._state = zeroed(_STATE)
        self._state["high"] = _FULL_WINDOW

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Call `kernel(coder, *arguments)`, which passes `coder` to `code_bit` at most 500,000 times."""
        self._state["used"] = 0
        kernel(self._state, *arguments)

    def _last_byte(self) -> int:
        """The decoder reads zeros after the end, and this byte followed by zeros lies in the interval."""
        return (int(self._state["low"]) >> _TOP_BYTE) + 1


class Encoder(Coder):
    def __init__(self) -> None:
        super().__init__()
        self.written = bytearray()

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        super().run(kernel, *arguments)
        self.written += self._state["buffer"][: self._state["used"]].tobytes()

    def finish(self) -> bytes:
        return bytes(self.written) + bytes([self._last_byte()])


class Decoder(Coder):
    """Raises a `RatelabError` that names `what` it reads, as soon as the stream proves too short."""

    def __init__(self, stream: bytes, what: str):
        super().__init__()
        padded = stream + bytes(_WINDOW_BYTES - 1)
        self._state["decoding"], self._state["value"] = 1, int.from_bytes(padded[:_WINDOW_BYTES])
        self._stream, self._read = np.frombuffer(padded, np.uint8), _WINDOW_BYTES
        self._error = f"damaged .rlb file: its {what} does not end with its image"

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        ahead = self._stream[self._read : self._read + _BUFFER_SIZE]
        self._state["buffer"][: len(ahead)] = ahead
        super().run(kernel, *arguments)
        self._read += int(self._state["used"])
        if self._read > len(self._stream):
            raise RatelabError(self._error)

    def finish(self) -> None:
        """Check that the stream ends as an encoder would have ended it.

        After a cut, the interval can close in on the last byte and its zeros without ever shifting that byte
        out, so the decoder reads no further. A whole stream ends in so narrow an interval once in 10^9.
        """
        collapsed = self._state["high"] - self._state["low"] < 1 << _PRECISION
        if self._read != len(self._stream) or self._stream[-_WINDOW_BYTES] != self._last_byte() or collapsed:
            raise RatelabError(self._error)
