"""Plain PyTorch code, run so that it gives the same bits on every machine.

A probability that differs in its last bit wrecks the rest of a stream. IEEE 754 defines the result of one
addition, multiplication, division or square root. Machines differ in the order of long sums, in fusing a
product with a sum, and in their libraries' exp and log. So each op is intercepted, and then kept, replaced by
one that spells those choices out, or refused.
"""

import functools
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ratelab.errors import RatelabError
from ratelab.learned.exact import (  # noqa: F401 (they fill the rules)
    arithmetic,
    functions,
    indexing,
    normalization,
    products,
    reductions,
    resampling,
)
from ratelab.learned.exact.rules import COMPOSITE, KEPT, PICKING, REPLACED, NotExact, Replacement
from ratelab.tensors import operators
from ratelab.tensors.nested import map_tensors

_NOT_THE_USERS = tuple(
    os.path.dirname(str(path)) + os.sep for path in (torch.__file__, operators.__file__, __file__)
)
_suspended = ContextVar("suspended", default=False)


@contextmanager
def portable_arithmetic() -> Iterator[None]:
    """Inside, this thread's PyTorch ops give the same bits on every machine, or raise a `RatelabError`.

    They run on the CPU and without gradients. NumPy and `math` are not seen, and so not checked.

    >>> with portable_arithmetic():
    ...     torch.nn.functional.gelu(torch.ones(1)).item().hex()
    '0x1.aec4be0000000p-1'
    """
    # `op.decompose` is public, but it prefers decompositions in Python, which give other bits.
    for owner, hook in (
        (torch._C, "_dispatch_has_kernel_for_dispatch_key"),
        (torch.ops.aten.mm.default, "_op_dk"),
    ):
        if not hasattr(owner, hook):
            raise RatelabError(f"exact arithmetic needs {hook}, which PyTorch {torch.__version__} lacks")
    with (
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        _subnormals_kept(),
        torch.jit.optimized_execution(False),  # TorchScript would fuse ops
        # With either, ops such as attention arrive whole. Only the first makes tensors that training can use.
        getattr(torch._C, "_AutoDispatchBelowAutograd", torch.inference_mode)(),
        _Calls(),
        operators.intercepting(_dispatch),
    ):
        yield


@contextmanager
def floating_point() -> Iterator[None]:
    """Within `portable_arithmetic`, run ops as PyTorch would: for work that no probability depends on."""
    token = _suspended.set(True)
    try:
        yield
    finally:
        _suspended.reset(token)


class _Rule(NamedTuple):
    replacement: Replacement | None
    kept: bool
    picks: bool
    composite: bool
    keeps_integers: bool
    in_place: bool


@functools.cache
def _rule(op: Any) -> _Rule:
    name = op.overloadpacket.__name__ if op.namespace == "aten" else op.name()
    in_place = name.endswith("_") and not name.endswith("__")
    name, overload = name.removesuffix("_") if in_place else name, op.__name__.partition(".")[2]
    composite = torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), COMPOSITE)  # in C++, not Python
    replacement = REPLACED.get(f"{name}.{overload}", None if composite else REPLACED.get(name))
    kept = not (composite or replacement) and (op.is_view or name in KEPT or op.namespace == "profiler")
    keeps_integers = not replacement.integers_too if replacement else torch.Tag.pointwise in op.tags
    return _Rule(replacement, kept, name in PICKING and not composite, composite, keeps_integers, in_place)


def _dispatch(mode: Any, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    try:
        return op(*args, **kwargs) if _suspended.get() else _by_its_rule(mode, op, args, dict(kwargs))
    except NotExact as error:
        what = f"{op.overloadpacket.__name__} {error}".strip()
    *_, caller = (
        frame for frame in traceback.extract_stack() if not frame.filename.startswith(_NOT_THE_USERS)
    )
    raise RatelabError(
        f"{caller.filename}, line {caller.lineno}: the op {what} is not exact, so files would decode "
        "on some machines only; use another op there, or set exact=false"
    )


def _by_its_rule(mode: Any, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    rule, tensors = _rule(op), _tensors(*args, *kwargs.values())
    if any(tensor.is_complex() for tensor in tensors):
        raise NotExact("with complex numbers")
    if not all(tensor.is_cpu for tensor in tensors):
        if rule.in_place and not args[0].is_cpu:
            raise NotExact(f"on a tensor that stays on {args[0].device}")
        args, kwargs = map_tensors(lambda tensor: tensor.to("cpu"), (args, kwargs))
    if kwargs.get("device") is not None:
        kwargs["device"] = torch.device("cpu")

    if rule.kept:
        return op(*args, **kwargs)
    if rule.keeps_integers and not any(tensor.is_floating_point() for tensor in tensors):
        result = op(*args, **kwargs)
        if not any(tensor.is_floating_point() for tensor in _tensors(result)):
            return result
    if rule.replacement:
        with mode if rule.replacement.checked else np.errstate(all="ignore"):
            result = rule.replacement.function(*args, **{k: v for k, v in kwargs.items() if k != "out"})
        if result is NotImplemented:
            return op(*args, **kwargs)
        if "out" in kwargs:
            return kwargs["out"].resize_(result.shape).copy_(result)
        return args[0].copy_(result) if rule.in_place else result
    if rule.picks:
        result = op(*args, **kwargs)
        for tensor in filter(Tensor.is_floating_point, _tensors(result)):
            tensor.add_(0.0)
        return result
    if not rule.composite:
        raise NotExact
    with mode:
        return op._op_dk(COMPOSITE, *args, **kwargs)


def _tensors(*values: Any) -> list[Tensor]:
    """Those among an op's arguments or results, which nest only once. A general walk would slow every op."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += [item for item in value if isinstance(item, Tensor)]
    return found


class _Calls(TorchFunctionMode):
    """Gives float32 where the default dtype would decide.

    Under any such mode, `nn.MultiheadAttention` and the transformer layers call their parts, and not one
    fused kernel.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, default = func(*args, **kwargs or {}), torch.get_default_dtype()
        if default == torch.float32 or not isinstance(result, Tensor) or result.dtype != default:
            return result
        given = [*args, *(kwargs or {}).values()]
        asked = (
            _suspended.get()
            or func in (Tensor.double, Tensor.half, Tensor.bfloat16, Tensor.type)
            or any(value is default or isinstance(value, np.ndarray | np.generic) for value in given)
            or any(tensor.dtype == default for tensor in _tensors(*given))
        )
        return result if asked else result.float()


@contextmanager
def _subnormals_kept() -> Iterator[None]:
    """Keep subnormal numbers, which training flushes to zero. The setting is this thread's own."""
    flushing = float(torch.tensor(1e-30, dtype=torch.float32) * 1e-10) == 0
    torch.set_flush_denormal(False)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushing)
