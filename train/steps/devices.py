"""Devices, precision, memory layouts, and the processes that `torchrun` starts."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError, first_line
from ratelab.tensors.devices import choose_device
from ratelab.train.settings import Settings


@dataclass(frozen=True)
class World:
    """This process among all that train together."""

    device: torch.device
    rank: int = 0
    size: int = 1

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def mean(self, values: list[float]) -> list[float]:
        """The mean over the processes. Each must call it, and all get the same answer."""
        if self.size == 1:
            return values
        total = torch.tensor(values, device=self.device)
        distributed.all_reduce(total)
        return (total / self.size).tolist()

    def average_gradients(self, parameters: Sequence[Tensor]) -> None:
        """As DistributedDataParallel does. A weight that no process has a gradient for still has none."""
        if self.size == 1 or not parameters:
            return
        used = self.mean([float(parameter.grad is not None) for parameter in parameters])
        for parameter in itertools.compress(parameters, used):
            gradient = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            total = gradient.contiguous()
            distributed.all_reduce(total)
            parameter.grad = gradient.copy_(total / self.size)

    def on_main(self, work: Callable[[], Any]) -> Any:
        """The first process does the work, and all get its result or its error. They need no shared disk."""
        box: list[Any] = [None]
        if self.is_main:
            try:
                box[0] = work()
            except RatelabError as error:
                box[0] = error
        if self.size > 1:
            distributed.broadcast_object_list(box)
        if isinstance(box[0], RatelabError):
            raise box[0]
        return box[0]


@contextmanager
def process_group(device_name: str) -> Iterator[World]:
    """Join the processes that `torchrun` describes in the environment, if there are any."""
    device = choose_device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    starts_group = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not distributed.is_initialized()
    if starts_group:
        try:
            distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
        except (RuntimeError, ValueError) as error:
            raise RatelabError(f"cannot join the other processes: {first_line(error)}") from None
    try:
        if distributed.is_available() and distributed.is_initialized():
            yield World(device, distributed.get_rank(), distributed.get_world_size())
        else:
            yield World(device)
    finally:
        if starts_group:
            distributed.destroy_process_group()


def uses_bf16(settings: Settings, device: torch.device) -> bool:
    """`auto` takes it where the hardware multiplies bf16 itself. Emulated, it is slower than float32."""
    if settings.precision != "auto":
        return settings.precision == "bf16"
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if settings.crop <= 64:  # on maps of a pixel or two, bf16 convolutions give NaN gradients at random
        return False
    checks = ("_is_amx_tile_supported", "_is_avx512_bf16_supported")  # torch has no public names for these
    return device.type == "cpu" and any(getattr(torch.cpu, check, bool)() for check in checks)


@contextmanager
def denormals_flushed() -> Iterator[None]:
    """Tiny gradients and optimizer moments otherwise slow a CPU down many times."""
    for kind in (np.float16, np.float32, np.float64, np.longdouble):
        np.finfo(kind)  # NumPy works these out once, and warns if their smallest numbers are being flushed
    was_flushing = float(torch.tensor(1e-30) * 1e-10) == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(was_flushing)


def lay_out(codec: Codec, layout: torch.memory_format) -> Codec:
    """Put the kernels of its convolutions in a memory layout."""
    for parameter in codec.parameters():
        if parameter.ndim == 4:
            parameter.data = parameter.data.contiguous(memory_format=layout)
    return codec
