"""Which tensors and layers the kernels can take, and the weights that they derive from a layer's own."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ratelab.learned.fixed_point.convolution import FINE, NORMALIZED, Precision, has_fixed_point_form
from ratelab.learned.layers.blocks import BilinearBlock
from ratelab.learned.layers.conv import Conv

Module = TypeVar("Module", bound=nn.Module)
Result = TypeVar("Result")

_PLAIN = int, str, tuple
_derived: weakref.WeakKeyDictionary[nn.Module, dict[Any, Any]] = weakref.WeakKeyDictionary()


def are_plain(*tensors: Tensor) -> bool:
    """Whether these are ordinary tensors on the CPU, and nothing traces, counts or recasts the operations."""
    try:  # PyTorch has no public way to ask. Should these names go, its own operations run.
        watched = (
            torch.utils._python_dispatch.is_in_torch_dispatch_mode()
            or torch._C._are_functorch_transforms_active()
            or torch.autograd.forward_ad._current_level >= 0
        )
    except AttributeError:
        return False
    return (
        not (watched or torch.compiler.is_compiling() or torch.jit.is_tracing())
        and not torch.is_autocast_enabled("cpu")
        and all(type(x) in (Tensor, nn.Parameter) and x.is_cpu for x in tensors)
    )


def is_conv(layer: Any, inputs: int, outputs: int | None, side: int, precision: Precision = FINE) -> bool:
    """Whether it is a `Conv` of this shape, without a stride. With `outputs` None it may have any number."""
    return (
        type(layer) is Conv
        and layer.weight.shape == (outputs or layer.out_channels, inputs, *layer.kernel_size)
        and (layer.kernel_size[0], layer.stride[0], layer.precision) == (side, 1, precision)
        and has_fixed_point_form(layer)
    )


def is_block(layer: Any, channels: int) -> bool:
    """Whether it is a `BilinearBlock` of so many channels, with both its layers as they were built."""
    return (
        isinstance(layer, BilinearBlock)
        and is_conv(layer.factors, channels, None, 3, NORMALIZED)
        and is_conv(layer.project, layer.factors.out_channels // 2, channels, 1)
    )


def derived(module: Module, derive: Callable[[Module], Result]) -> Result:
    """`derive(module)`, which is computed again only when the weights or the layers have changed.

    The weights' bytes are compared, since PyTorch's version counters miss a change through `.data`.
    """
    weights = *module.parameters(), *module.buffers()
    layers = [(name, _settings_of(layer)) for name, layer in module.named_modules(remove_duplicate=False)]
    stamp = [(p.shape, p.stride(), _bytes_of(p)) for p in weights], layers
    known = _derived.setdefault(module, {})
    entry = known.get(derive)
    if entry is None or entry[0] != stamp:
        with torch.inference_mode(False), torch.no_grad():
            entry = known[derive] = stamp, derive(module)
    return entry[1]


def _settings_of(layer: nn.Module) -> list[Any]:
    return [value for key, value in vars(layer).items() if key != "training" and isinstance(value, _PLAIN)]


def _bytes_of(weights: Tensor) -> bytes:
    """In their order in memory, which spares a slow copy."""
    values = weights.detach().cpu()
    if values.dtype == torch.bfloat16:  # which NumPy lacks
        values = values.view(torch.int16)
    return values.numpy().ravel("K").tobytes()
