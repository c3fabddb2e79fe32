"""The payload of a `LearnedCodec`'s files. docs/payloads.md gives its layout."""

from enum import IntEnum
from typing import NamedTuple, Self

from ratelab.errors import RatelabError

_QUALITY_STEPS = 64
_QUALITY_BITS = 13
_HEAD_BYTES, _CHECK_BYTES = 2, 4


class Arithmetic(IntEnum):
    """What `transmit` ran in when a file was written, and so must run in to read it."""

    FIXED = 0
    """`fixed_point_arithmetic`: `cnn`, and every file of release 0.1."""
    PORTABLE = 1
    """`portable_arithmetic`."""
    FLOATING = 2
    """PyTorch's own, for exact=false. Only these files hold a check of their symbols."""


class Payload(NamedTuple):
    arithmetic: Arithmetic
    quality: float
    check: int | None
    stream: bytes

    def pack(self) -> bytes:
        head = self.arithmetic << _QUALITY_BITS | round(self.quality * _QUALITY_STEPS)
        check = b"" if self.check is None else self.check.to_bytes(_CHECK_BYTES)
        return head.to_bytes(_HEAD_BYTES) + check + self.stream

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        number, steps = divmod(int.from_bytes(data[:_HEAD_BYTES]), 1 << _QUALITY_BITS)
        quality, rest = steps / _QUALITY_STEPS, data[_HEAD_BYTES:]
        if not 1 <= quality <= 100:
            raise RatelabError(f"damaged .rlb file: its quality is {quality:g}")
        if number > max(Arithmetic):
            raise RatelabError(f"this .rlb file is damaged, or its arithmetic {number} needs a newer ratelab")
        if number == Arithmetic.FLOATING:
            return cls(Arithmetic.FLOATING, quality, int.from_bytes(rest[:_CHECK_BYTES]), rest[_CHECK_BYTES:])
        return cls(Arithmetic(number), quality, None, rest)


def stored_quality(quality: float) -> float:
    """A file holds its quality to 1/64."""
    return round(quality * _QUALITY_STEPS) / _QUALITY_STEPS
