"""The allow-list: what becomes of each of PyTorch's ops. An op that has no rule here is refused.

Files depend on every rule's order of operations. Add rules freely, but never change what one computes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

COMPOSITE = torch.DispatchKey.CompositeImplicitAutograd
"""The dispatch key of the ops that PyTorch builds from others. Such an op needs no rule of its own."""

_MOVE = """
    _local_scalar_dense _unsafe_index _unsafe_view as_strided cat channel_shuffle clone constant_pad_nd
    detach diag_embed embedding eye fill flip full full_like gather im2col index index_fill index_select
    lift_fresh_copy masked_fill masked_scatter masked_select new_full new_ones new_zeros ones ones_like
    pixel_shuffle pixel_unshuffle reflection_pad1d reflection_pad2d reflection_pad3d repeat
    repeat_interleave replication_pad1d replication_pad2d replication_pad3d resize roll rot90 scalar_tensor
    select_scatter set slice_scatter squeeze stack t take transpose tril tril_indices triu triu_indices
    unsafe_split unsafe_split_with_sizes unsqueeze where zero zeros zeros_like
"""
_COMPARE = """
    all any argmax argmin bincount bucketize count_nonzero eq equal ge gt is_same_size isinf isnan isneginf
    isposinf le logical_and logical_not logical_or logical_xor lt ne nonzero searchsorted signbit
    __lshift__ __rshift__ __ilshift__ __irshift__
"""
# At most one rounded operation an element, which IEEE 754 defines. `col2im` adds in the order of the taps.
_ROUND_ONCE = """
    _prelu_kernel abs ceil col2im copysign floor frac leaky_relu nan_to_num neg round sgn sign trunc
"""
KEPT = frozenset((_MOVE + _COMPARE + _ROUND_ONCE).split())
"""PyTorch's own kernels for these give the same bits everywhere. So do all views, and integer arithmetic."""

_PICK = """
    adaptive_max_pool2d adaptive_max_pool3d amax amin aminmax clamp clamp_max clamp_min hardshrink hardtanh
    max max_pool2d_with_indices max_pool3d_with_indices maximum min minimum relu softshrink threshold
"""
PICKING = frozenset(_PICK.split())
"""These are exact too, once their zeros are made +0: processors disagree on whether −0 is the smaller."""


class Replacement(NamedTuple):
    function: Callable[..., Any]
    checked: bool
    integers_too: bool


REPLACED: dict[str, Replacement] = {}


def replaces(*names: str, checked: bool = True, integers_too: bool = False) -> Callable[[Function], Function]:
    """Run this function in place of the named ops, and of their in-place and `out=` forms.

    It gets the arguments of the op's schema, and may return `NotImplemented` where PyTorch's own kernel is
    exact for them. An op that PyTorch would build from others is named with its overload, as in
    "layer_norm.default". The function's own ops obey the rules too, unless `checked` is off, as it must be
    for the few that the rest are built from. Calls from integers to integers skip it, unless `integers_too`.
    """

    def register(function: Function) -> Function:
        REPLACED.update(dict.fromkeys(names, Replacement(function, checked, integers_too)))
        return function

    return register


class NotExact(Exception):
    """Raised by a replacement for arguments that it cannot serve. The message says which, as "with …"."""


def as_float(x: Tensor) -> Tensor:
    """Integers become float32, whatever the default dtype."""
    return x if x.is_floating_point() else x.float()


def laid_out_like(result: Tensor, x: Tensor) -> Tensor:
    """In the memory order that PyTorch's own op would give for `x`, since a later `view` may rely on it."""
    layout = {4: torch.channels_last, 5: torch.channels_last_3d}.get(x.ndim)
    if layout is not None and x.stride(1) == 1 and not x.is_contiguous():
        return result.contiguous(memory_format=layout)
    return result.contiguous()
