"""`exact=true`: a network's own `compress` and `decompress`, run so that its strings decode anywhere."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ratelab.learned.copies import float32_copy
from ratelab.learned.exact.mode import floating_point, portable_arithmetic
from ratelab.learned.foreign.levels import Level
from ratelab.learned.foreign.portable_trial import one_sided_modules
from ratelab.learned.foreign.tables import USUAL_SCALES, build_tables, entropy_models
from ratelab.tensors.devices import device_of
from ratelab.tensors.nested import map_tensors


class Portable:
    """Stands in for a network in CompressAI's style, as its weights are now. The network is not changed.

    A copy of it runs on the CPU in portable arithmetic, with tables that were built in that arithmetic too.
    Modules that no probability can depend on, such as the two transforms, keep their speed and their device.
    An op that cannot be made exact raises a `RatelabError` with its file and line. `example` is a small
    batch that the network takes, and `levels` are all that it will code at.
    """

    def __init__(self, network: nn.Module, example: Tensor, levels: Sequence[Level] = ({},)) -> None:
        self._device = device_of(network)
        self._copy: Any = float32_copy(network, "cpu").eval()
        with portable_arithmetic():
            for model in entropy_models(self._copy):
                if hasattr(model, "scale_table"):
                    model.scale_table = _portable_scales(model.scale_table)
            build_tables(self._copy)
        on_device = self._copy if self._device.type == "cpu" else float32_copy(self._copy, self._device)
        self.fast_modules = one_sided_modules(on_device, example.float(), levels)
        """The names of the modules that run in PyTorch's own floating point."""
        for name in self.fast_modules:
            forward = on_device.get_submodule(name).forward
            self._copy.get_submodule(name).forward = _in_floating_point(forward, self._device)

    def compress(self, x: Tensor, **keywords: Any) -> Any:
        return self._call(self._copy.compress, x.cpu().float(), **keywords)

    def decompress(self, *arguments: Any, **keywords: Any) -> Any:
        return self._call(self._copy.decompress, *arguments, **keywords)

    def _call(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        with portable_arithmetic():
            result = method(*arguments, **keywords)
        return result if self._device.type == "cpu" else _moved(result, self._device)


def _moved(values: Any, device: torch.device | str) -> Any:
    return map_tensors(lambda tensor: tensor.to(device), values)


def _in_floating_point(forward: Callable[..., Any], device: torch.device) -> Callable[..., Any]:
    def fast(*arguments: Any, **keywords: Any) -> Any:
        with floating_point():
            if device.type == "cpu":
                return forward(*arguments, **keywords)
            return _moved(forward(*_moved(arguments, device), **_moved(keywords, device)), "cpu")

    return fast


def _portable_scales(table: Tensor) -> Tensor:
    """A geometric table like this one, whose last bits may be another machine's. `update` may replace it."""
    ends = [float(f"{float(end):.4g}") for end in (table[0], table[-1])] if len(table) else USUAL_SCALES[:2]
    low, high = torch.tensor(ends, dtype=torch.float64).log().tolist()
    return torch.linspace(low, high, len(table) or USUAL_SCALES[2], dtype=torch.float64).exp().float()
