"""When the kernels may stand in for PyTorch, on how many threads, and with what weights."""

import functools
import itertools
import os
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

Module = TypeVar("Module", bound=nn.Module)
Result = TypeVar("Result")

_POSITIONS_FOR_A_THREAD = 600  # fewer are done before another thread has woken
_PARTS_FOR_A_THREAD = 4  # so that a thread that starts late holds nobody up

_derived: weakref.WeakKeyDictionary[nn.Module, dict[Any, Any]] = weakref.WeakKeyDictionary()


def are_plain(*tensors: Tensor) -> bool:
    """Whether these are ordinary tensors on the CPU, and nothing traces, counts or recasts the operations."""
    return (
        not (torch.compiler.is_compiling() or torch.jit.is_tracing() or is_in_torch_dispatch_mode())
        and not torch.is_autocast_enabled("cpu")
        and not torch._C._are_functorch_transforms_active()
        and torch.autograd.forward_ad._current_level < 0
        and all(type(x) in (Tensor, nn.Parameter) and x.device.type == "cpu" for x in tensors)
    )


def has_hooks(module: nn.Module) -> bool:
    """Whether a hook waits for one of its layers to run, as pruning's does to set the weights."""
    layers = (part for part in module.modules() if not isinstance(part, nn.ModuleList))
    return any(part._forward_hooks or part._forward_pre_hooks or part._backward_hooks for part in layers)


def derived(module: Module, derive: Callable[[Module], Result]) -> Result:
    """`derive(module)`, which is computed again only when the weights have changed.

    Their bytes are compared, since PyTorch's version counters miss a change through `.data`.
    """
    stamp = [(p.shape, p.stride(), _bytes_of(p)) for p in module.parameters()]
    known = _derived.setdefault(module, {})
    entry = known.get(derive)
    if entry is None or entry[0] != stamp:
        with torch.inference_mode(False), torch.no_grad():
            entry = known[derive] = stamp, derive(module)
    return entry[1]


def _bytes_of(weights: Tensor) -> bytes:
    """In their order in memory, which spares a slow copy."""
    values = weights.detach().cpu()
    if values.dtype == torch.bfloat16:  # which NumPy lacks
        values = values.view(torch.int16)
    return values.numpy().ravel("K").tobytes()


def in_threads(kernel: Callable[..., None], count: int, positions: int, *arguments: Any) -> None:
    """Call `kernel(start, stop, *arguments)` on parts of `range(count)`, which covers so many `positions`."""
    threads = min(torch.get_num_threads(), count, positions // _POSITIONS_FOR_A_THREAD)
    if threads <= 1:
        kernel(0, count, *arguments)
        return
    parts = threads * min(_PARTS_FOR_A_THREAD, 1 + positions // (threads * _POSITIONS_FOR_A_THREAD))
    # The parts that are taken last are the smallest, so the threads end together.
    waiting = list(itertools.pairwise(count * part**2 // parts**2 for part in range(parts + 1)))

    def work() -> None:
        while True:
            try:
                start, stop = waiting.pop()
            except IndexError:
                return
            kernel(start, stop, *arguments)

    others = []
    with suppress(RuntimeError):  # no thread can start while Python shuts down
        for _ in range(threads - 1):
            others.append(_pool(os.getpid()).submit(work))
    work()
    for other in others:
        if not other.cancel():
            other.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "ratelab")
