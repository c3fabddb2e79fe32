"""Which modules of a network need no exact arithmetic, found by watching one small round trip.

The encoder and the decoder must compute the same probabilities, so both read every weight that those depend
on. A module whose weights only one side reads therefore feeds no probability, whatever it is called.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from ratelab.learned.foreign.arguments import decoder_arguments, decoder_call, taken_by
from ratelab.learned.foreign.conditions import coding
from ratelab.learned.foreign.levels import Level
from ratelab.tensors.nested import tensors_in
from ratelab.tensors.operators import intercepting

_ROUNDING = ("round", "round_", "floor", "floor_")


def one_sided_modules(network: Any, example: Tensor, levels: Sequence[Level]) -> list[str]:
    """The outermost such modules' names. If the trial fails there are none, which only costs time."""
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
