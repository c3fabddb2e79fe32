"""`exact=true`: a network's own `compress` and `decompress`, run so that its strings decode anywhere."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from ratelab.learned.copies import float32_copy
from ratelab.learned.exact.mode import floating_point, portable_arithmetic
from ratelab.learned.foreign.arguments import decoder_arguments, decoder_call, taken_by
from ratelab.learned.foreign.conditions import coding
from ratelab.learned.foreign.levels import Level
from ratelab.learned.foreign.tables import USUAL_SCALES, build_tables, entropy_models
from ratelab.tensors.devices import device_of
from ratelab.tensors.nested import map_tensors, tensors_in
from ratelab.tensors.operators import intercepting

_ROUNDING = ("round", "round_", "floor", "floor_")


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
        self.fast_modules = _one_sided_modules(on_device, example.float(), levels)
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


def _one_sided_modules(network: Any, example: Tensor, levels: Sequence[Level]) -> list[str]:
    """The outermost modules whose weights only the encoder or only the decoder reads, in a small round trip.

    The two must compute the same probabilities, so both read every weight that those depend on. These modules
    therefore feed no probability. If the round trip fails there are none, which only costs time.
    """
    encoder, decoder = _Watch(network), _Watch(network)
    try:
        for level in levels:
            with coding(example[0, 0].numel()):
                out = encoder.run(network.compress, example, **taken_by(network, "compress", level))
                listed, named = decoder_call(network, *decoder_arguments(network, out, level))
                decoder.run(network.decompress, *listed, **named)
    except Exception:  # the user's own image will show the error again
        return []
    found = encoder.apart_from(decoder) + decoder.apart_from(encoder)
    return [name for name in found if not any(name.startswith(f"{outer}.") for outer in found)]


class _Watch:
    """Notes the weights that are read, in all and during each module's calls."""

    def __init__(self, network: nn.Module):
        self._modules = {name: module for name, module in network.named_modules() if name}
        weights = [weight for weight in (*network.parameters(), *network.buffers()) if weight.numel()]
        self._ids = {id(weight) for weight in weights}
        # `weight.data` is another object on the same memory. Holding that memory keeps its address unique.
        self._memory = [weight.untyped_storage() for weight in weights]
        self._owners = {m.data_ptr(): id(weight) for m, weight in zip(self._memory, weights, strict=True)}
        self._running: list[str] = [""]
        self._read: dict[str, set[int]] = defaultdict(set)
        self._rounding: set[str] = set()

    def run(self, method: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        def leave(*_: Any) -> None:
            self._running.pop()

        with ExitStack() as hooks, torch.no_grad():
            for name, module in self._modules.items():
                if not isinstance(module, torch.jit.ScriptModule):
                    hooks.enter_context(module.register_forward_pre_hook(self._entering(name)))
                    hooks.enter_context(module.register_forward_hook(leave, always_call=True))
            with intercepting(self._note):
                return method(*arguments, **keywords)

    def apart_from(self, other: "_Watch") -> list[str]:
        """Modules that read weights, and neither read nor hold one that `other` reads.

        One that rounds is left out, since what it goes on to compute may be the decoder's knowledge too.
        """

        def is_apart(name: str, module: nn.Module) -> bool:
            held = {id(weight) for weight in (*module.parameters(), *module.buffers())}
            return name not in self._rounding and other._read[""].isdisjoint(self._read[name] | held)

        return [name for name, module in self._modules.items() if self._read[name] and is_apart(name, module)]

    def _entering(self, name: str) -> Callable[..., None]:
        return lambda *_: self._running.append(name)

    def _note(self, _: Any, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        for tensor in tensors_in((args, kwargs)):
            owner = self._owners.get(tensor.untyped_storage().data_ptr())
            if key := id(tensor) if id(tensor) in self._ids else owner:
                for name in self._running:
                    self._read[name].add(key)
        if op.overloadpacket.__name__ in _ROUNDING:
            self._rounding.update(self._running)
        return op(*args, **kwargs)
