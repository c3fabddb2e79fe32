"""Context managers for a module's training mode and for global settings, which threads may share."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from torch import nn


@dataclass
class _Hold:
    training: bool
    before: list[tuple[nn.Module, bool]]
    users: int = 0


_holds: dict[int, _Hold] = {}
_changed = threading.Condition()
_swapping = threading.RLock()


@contextmanager
def in_mode(module: nn.Module, *, training: bool) -> Iterator[None]:
    """The first thread to enter sets the mode, and the last to leave gives each part its own mode back.

    A thread that wants the other mode waits for them, so the two must not be nested for one module.
    """
    key = id(module)
    with _changed:
        _changed.wait_for(lambda: key not in _holds or _holds[key].training == training)
        if key not in _holds:
            before = [(part, part.training) for part in module.modules()]
            if any(mode != training for _, mode in before):
                module.train(training)
            _holds[key] = _Hold(training, before)
        hold = _holds[key]
        hold.users += 1
    try:
        yield
    finally:
        with _changed:
            hold.users -= 1
            if not hold.users:
                del _holds[key]
                if module.training != hold.before[0][1]:
                    module.train(hold.before[0][1])  # a subclass may do more there than set flags
                for part, mode in hold.before:
                    part.training = mode
                _changed.notify_all()


@contextmanager
def as_in_training(module: nn.Module) -> Iterator[None]:
    """Training mode for the quantizers' sake, when an evaluation needs gradients. It leaves no trace.

    Dropout and normalization by running statistics stay in evaluation mode. All else that the module writes
    to its buffers, such as a codebook's moving averages, is written to copies.
    """
    with _swapping, in_mode(module, training=True):
        buffers = [(part, *item) for part in module.modules() for item in part.named_buffers(recurse=False)]
        for part in module.modules():
            is_dropout = "drop" in type(part).__name__.lower() and not any(True for _ in part.children())
            if is_dropout or getattr(part, "track_running_stats", False):
                part.training = False
        try:
            for part, name, buffer in buffers:
                setattr(part, name, buffer.clone())
            yield
        finally:
            for part, name, buffer in buffers:
                setattr(part, name, buffer)


def shared_by_threads(setting: Callable[[], AbstractContextManager[object]]) -> Callable[[], Any]:
    """For a setting of the whole process: the first thread to enter makes it, and the last one undoes it."""
    lock, held, users = threading.Lock(), ExitStack(), 0

    @functools.wraps(setting)
    @contextmanager
    def shared() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                held.enter_context(setting())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    held.close()

    return shared
