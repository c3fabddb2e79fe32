"""Choosing a device, and computing on it so that two runs give the same numbers."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import nn


def device_of(module: nn.Module) -> torch.device:
    """Where a module's weights are: the CPU if it has none."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    return next((tensor.device for tensor in tensors), torch.device("cpu"))


@contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    """Switch autocast off, for the CPU and for `device`."""
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield
