"""Switches that turn the check of each op off for a kernel, which is exact, and on for a user's layer."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch

from ratelab.learned.exact.mode import floating_point

_guards: ContextVar[ExitStack] = ContextVar("what keeps the check off")


@contextmanager
def unchecked() -> Iterator[None]:
    with ExitStack() as guards:
        token = _guards.set(guards)
        try:
            _switch_off(guards)
            yield
        finally:
            _guards.reset(token)


@contextmanager
def checked_again() -> Iterator[None]:
    (guards := _guards.get()).close()
    yield
    _switch_off(guards)


def _switch_off(guards: ExitStack) -> None:
    guards.enter_context(floating_point())
    for name in ("DisableTorchFunction", "_DisableTorchDispatch"):  # private, and they only save time
        if hasattr(torch._C, name):
            guards.enter_context(getattr(torch._C, name)())
