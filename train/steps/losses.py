"""A user's loss: how it is called, and the weights and state that it may have of its own."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ratelab.codec.interface import Codec, CodecOutput
from ratelab.errors import RatelabError, warn
from ratelab.loading.user_code import one_line_errors
from ratelab.tensors.copies import copy_module
from ratelab.tensors.nested import map_tensors
from ratelab.train.steps.calls import Extras, call
from ratelab.train.steps.devices import World


@dataclass(frozen=True)
class Forward:
    """One forward pass of the codec. A loss gets `x` and `out`, and each other field that it names."""

    x: Tensor
    out: CodecOutput
    outputs: Mapping[str, Any]
    codec: Codec
    quality: Tensor
    lmbda: Tensor
    step: int
    extras: Extras | None
    """None if these images lack the extras that the loss gets from a Dataset."""


class Loss:
    """A function or a module, as a part of the objective. `train` states the contract of either."""

    def __init__(self, what: str, function: Any, device: torch.device) -> None:
        self.what, self.function = what, function
        self.module = function.to(device) if isinstance(function, nn.Module) else nn.Module()
        self.has_state = hasattr(function, "state_dict") and hasattr(function, "load_state_dict")
        self.has_own_loss = hasattr(function, "own_loss")
        self.own_optimizer = getattr(function, "own_optimizer", None)

    def compute(self, forward: Forward, *, own: bool) -> Any:
        """Call the function, or its `own_loss`, with the arguments that it names."""
        offered = {key: getattr(forward, key) for key in ("outputs", "codec", "quality", "lmbda", "step")}
        function = self.function.own_loss if own else self.function
        return call(function, (forward.x, forward.out), offered, forward.extras or ())

    def weights(self) -> list[nn.Parameter]:
        """The weights to train. A part in evaluation mode, such as a pretrained network, is left out."""
        parts = [part for part in self.module.modules() if part.training]
        weights = dict.fromkeys(weight for part in parts for weight in part.parameters(recurse=False))
        return [weight for weight in weights if weight.requires_grad]

    def terms(self, forward: Forward) -> dict[str, Tensor]:
        """What it adds to the codec's objective, as `loss`, and its other terms."""
        held = self.weights() if self.has_own_loss else []
        try:
            for weight in held:  # they learn from `own_loss` alone
                weight.requires_grad = False
            return self._terms(forward, own=False)
        finally:
            for weight in held:
                weight.requires_grad = True

    def own_terms(self, forward: Forward) -> dict[str, Tensor]:
        """The terms of its `own_loss`, from which no gradient reaches the codec. There may be none."""
        if not self.has_own_loss:
            return {}
        out, outputs = map_tensors(Tensor.detach, (forward.out, forward.outputs))
        return self._terms(replace(forward, out=out, outputs=outputs), own=True)

    def state_dict(self) -> dict[str, Any]:
        return dict(self.function.state_dict()) if self.has_state else {}

    def running_state(self) -> dict[str, Any]:
        """A copy of the state that it changes by itself: all but its weights."""
        state = self.module.state_dict(keep_vars=True) if self.module is self.function else self.state_dict()
        weights = {k for k, v in state.items() if isinstance(v, nn.Parameter) or nn.parameter.is_lazy(v)}
        return copy_module({key: value for key, value in state.items() if key not in weights})

    def load(self, state: dict[str, Any], *, strict: bool = False) -> None:
        if self.module is self.function:
            self.module.load_state_dict(state, strict=strict)
        elif self.has_state:
            self.function.load_state_dict(state)

    def share(self, world: World, *, weights: bool) -> None:
        """Give every process the first one's state, which is the one that a checkpoint holds."""
        if world.size > 1 and self.has_state:
            state = self.state_dict if weights else self.running_state
            self.load(world.on_main(lambda: map_tensors(Tensor.cpu, state())))

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Undo what the calls inside do to its state, and warn of any state that cannot be saved."""
        state, before = self.running_state(), self._attributes()
        try:
            yield
        finally:
            changed = [key for key, value in self._attributes().items() if before.get(key, value) != value]
            self.load(state)
        if lost := [key for key in changed if self._attributes()[key] != before[key]]:
            warn(
                f"{self.what} changes its attribute {', '.join(lost)}, which no checkpoint holds, so a "
                "resumed run will differ; make it a buffer of a torch.nn.Module"
            )

    def _attributes(self) -> dict[str, str]:
        """Its plain numbers and tensors, in a form that can be compared."""
        values = getattr(self.function, "__dict__", {})
        return {key: repr(value) for key, value in values.items() if isinstance(value, int | float | Tensor)}

    def _terms(self, forward: Forward, *, own: bool) -> dict[str, Tensor]:
        with one_line_errors(self.what):
            result = self.compute(forward, own=own)
        terms = dict(result) if isinstance(result, Mapping) else {"loss": result}
        if not all(isinstance(term, Tensor | float | int) for term in terms.values()):
            raise RatelabError(f"{self.what} must return a tensor, or a dict of them")
        device = forward.x.device
        means = {str(key): torch.as_tensor(term, device=device).float().mean() for key, term in terms.items()}
        if means and "loss" not in means:
            return {"loss": torch.stack(list(means.values())).sum(), **means}
        return means
