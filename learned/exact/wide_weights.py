"""A model's weights in float64 on the CPU, wherever an op is given one."""

import itertools
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ratelab.tensors.nested import map_tensors


class WeightsInFloat64(TorchFunctionMode):
    """Fixed-point values are float64 on the CPU. With such weights, any layer can take those values."""

    def __init__(self, model: nn.Module):
        super().__init__()
        tensors = itertools.chain(model.parameters(), model.buffers())
        self._weights = {id(tensor) for tensor in tensors if tensor.is_floating_point()}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = map_tensors(self._widened, (args, kwargs or {}))
        return func(*args, **kwargs)

    def _widened(self, tensor: Tensor) -> Tensor:
        return tensor.cpu().double() if id(tensor) in self._weights else tensor
