"""Running a model's `forward` while its quantizers and layers are recorded, replayed or disturbed.

This works on PyTorch's operators, so it needs to know nothing of how the model is written.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratelab.codec.interface import Codec
from ratelab.eval.checking.coding import seeded
from ratelab.tensors.devices import device_of
from ratelab.tensors.nested import map_tensors, tensors_in
from ratelab.tensors.operators import intercepting

_ROUNDINGS = {"round", "floor", "ceil", "trunc"}
_OTHER_QUANTIZERS = {"sign", "sgn", "floor_divide", "heaviside"}
_LAYERS = {"convolution", "addmm", "mm"}  # not `bmm`, with which a factorized prior computes its own CDF


class Rounding(NamedTuple):
    before: Tensor
    after: Tensor


class Pass(NamedTuple):
    """One call of `forward`."""

    x_hat: Tensor
    bits: float
    likelihoods: list[Tensor]
    symbols: list[Any]
    """The result of each operator that makes something discrete of floats."""
    roundings: dict[int, Rounding]
    """The operators among those that round each element, by their place in `symbols`."""
    layers: list[Tensor]
    """The result of each convolution and linear layer."""

    def flat_likelihoods(self) -> Tensor:
        return torch.cat([part.flatten() for part in self.likelihoods] or [torch.zeros(0)])


def run_forward(
    codec: Codec,
    image: Tensor,
    quality: float,
    *,
    symbols: Sequence[Any] | None = None,
    layers: Sequence[Tensor] | None = None,
    shifts: Mapping[int, Tensor] | None = None,
    seed: int = 0,
) -> Pass:
    """`symbols` and `layers` replace the model's own. `shifts` are added to what its roundings are given."""
    batch, tracer = image[None].to(device_of(codec), copy=True), _Tracer(symbols, layers, shifts or {})
    with codec.evaluating(), seeded(codec, seed), intercepting(tracer.run):
        (x_hat, bpp), outputs = codec.forward_with_outputs(batch, quality)
    bits, likelihoods = float(bpp) * image[0].numel(), likelihoods_in(outputs)
    return Pass(x_hat[0].float().cpu(), bits, likelihoods, tracer.symbols, tracer.roundings, tracer.layers)


def likelihoods_in(outputs: Mapping[str, Any]) -> list[Tensor]:
    return [part.double().cpu() for part in tensors_in(outputs.get("likelihoods"))]


class _Tracer:
    def __init__(
        self, symbols: Sequence[Any] | None, layers: Sequence[Tensor] | None, shifts: Mapping[int, Tensor]
    ) -> None:
        self._symbols, self._layers, self._shifts = symbols, layers, shifts
        self.symbols: list[Any] = []
        self.roundings: dict[int, Rounding] = {}
        self.layers: list[Tensor] = []

    def run(self, _: Any, operator: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        name = operator.overloadpacket.__name__
        if name in _LAYERS:
            place = len(self.layers)
            self.layers.append(
                operator(*arguments, **options) if self._layers is None else self._layers[place]
            )
            return self.layers[-1].clone()
        x = arguments[0] if arguments else None
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            return operator(*arguments, **options)
        place, in_place, name = len(self.symbols), name.endswith("_"), name.removesuffix("_")
        is_cast = name == "_to_copy" and not (options.get("dtype") or x.dtype).is_floating_point
        rounds = name in _ROUNDINGS or is_cast
        before = (x + self._shifts[place] if place in self._shifts else x.clone()) if rounds else x
        result = operator(before.clone() if rounds else x, *arguments[1:], **options)
        indices = any(map(_is_whole, tensors_in(result)))
        if not (rounds or indices or name in _OTHER_QUANTIZERS or options.get("rounding_mode")):
            return result
        if self._symbols is not None:
            result = _discrete_parts_from(self._symbols[place], result)
        self.symbols.append(map_tensors(torch.clone, result))
        if rounds:
            self.roundings[place] = Rounding(before, self.symbols[-1])
        return x.copy_(result) if in_place else result


def _is_whole(x: Tensor) -> bool:
    return not (x.is_floating_point() or x.is_complex())


def _discrete_parts_from(recorded: Any, result: Any) -> Any:
    """Of an operator such as `max`, the indices are symbols, and the values beside them are not."""
    if isinstance(result, Tensor):
        return recorded.clone()
    pairs = zip(recorded, result, strict=True)
    return type(result)(old.clone() if _is_whole(old) else new for old, new in pairs)
