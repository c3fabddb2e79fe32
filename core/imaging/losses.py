"""Warnings about what is lost in reading a file, such as further frames or bands."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ratelab.errors import warn

FIRST_FRAME = "cut to the first frame"
FROM_CMYK = "turned from CMYK into RGB"

_collected: ContextVar[list[str] | None] = ContextVar("losses", default=None)


def report_loss(phrase: str, *, warn_alone: bool = True) -> None:
    """`phrase` follows "the picture was". It becomes a warning, unless this thread is collecting losses."""
    if (losses := _collected.get()) is None:
        if warn_alone:
            warn(f"the picture was {phrase}")
    elif phrase not in losses:
        losses.append(phrase)


@contextmanager
def collecting_losses() -> Iterator[list[str]]:
    losses: list[str] = []
    token = _collected.set(losses)
    try:
        yield losses
    finally:
        _collected.reset(token)


def report_shift(depth: int) -> None:
    report_loss(f"made unsigned by adding {1 << (depth - 1)}")


def report_bands(kept: int, count: int) -> None:
    if kept < count:
        report_loss(f"cut to {kept} of {count} bands")
