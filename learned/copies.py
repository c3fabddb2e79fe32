"""Copies of a network to code with, so that files do not depend on its dtype or device."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def float32_copy(module: Module, device: torch.device | str | None = None) -> Module:
    """A frozen deep copy with its floats in float32, and on `device` if one is given."""
    converted: dict[int, Any] = {}
    for tensor in _tensors_of(module):
        value = tensor.detach().to(device, torch.float32 if tensor.is_floating_point() else None, copy=True)
        converted[id(tensor)] = nn.Parameter(value, False) if isinstance(tensor, nn.Parameter) else value
    return copy.deepcopy(module, converted)


def in_float32(module: Module, *, on_cpu: bool = False) -> Module:
    """`module` itself if its weights are float32, and on the CPU if asked. Otherwise such a copy."""
    weights = [parameter for parameter in module.parameters() if parameter.is_floating_point()]
    if all(weight.dtype == torch.float32 and (weight.is_cpu or not on_cpu) for weight in weights):
        return module
    return float32_copy(module, "cpu" if on_cpu else None)


def _tensors_of(module: nn.Module) -> list[Tensor]:
    plain = [value for part in module.modules() for value in vars(part).values() if isinstance(value, Tensor)]
    return [*module.parameters(), *module.buffers(), *plain]
