"""Optimizers: our two, and any of torch's, each stepped at a multiple of its own learning rate."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError, warn
from ratelab.loading.user_code import load_member, one_line_errors
from ratelab.train.settings import Settings
from ratelab.train.steps.calls import call, parameters_of
from ratelab.train.steps.losses import Loss

_QUANTILES = ".quantiles"
_LARGEST_PRECONDITIONER = 512  # its cost grows with the cube of the side


class Optimizer:
    """A torch optimizer, `inner`, and the weights that it updates."""

    def __init__(self, inner: Any, weight_decay: float = 0.0) -> None:
        if not isinstance(inner, torch.optim.Optimizer):
            raise RatelabError(f"an optimizer must be a torch.optim.Optimizer, not {type(inner).__name__}")
        if any(p.name == "closure" and p.default is p.empty for p in parameters_of(inner.step).values()):
            raise RatelabError(f"{type(inner).__name__} needs a closure, but a step runs the model only once")
        self.inner, self._weight_decay = inner, weight_decay
        self.parameters = [weight for group in inner.param_groups for weight in group["params"]]

    def step(self, scale: float = 1.0) -> float:
        """Update at `scale` times each group's learning rate, and return the first group's."""
        groups = [group for group in self.inner.param_groups if group.get("lr") is not None]
        rates = [group["lr"] for group in groups]
        lr = float(rates[0] * scale) if rates else 0.0
        try:
            for group, rate in zip(groups, rates, strict=True):
                group["lr"] = rate * scale
            # Decoupled (Loshchilov and Hutter 2019), and for kernels and matrices only.
            for weight in self.parameters if self._weight_decay else ():
                if weight.grad is not None and weight.ndim > 1:
                    weight.detach().mul_(1 - lr * self._weight_decay)
            with one_line_errors("the optimizer"):
                self._update()
        finally:
            for group, rate in zip(groups, rates, strict=True):
                group["lr"] = rate
        return lr

    def load(self, state: dict[str, Any], *, with_rates: bool = False) -> None:
        """Without `with_rates` it keeps its learning rates, which a resumed run may have changed."""
        rates = [group.get("lr") for group in self.inner.param_groups]
        self.inner.load_state_dict(state)
        for group, rate in zip(self.inner.param_groups, rates, strict=True):
            group["lr"] = group.get("lr") if with_rates else rate

    def _update(self) -> None:
        self.inner.step()


class _OwnOptimizer(Optimizer):
    """Adam, or SOAP (Vyas et al. 2024), which is Adam in the eigenbasis of each axis's gradient covariance.

    SOAP pays four matrix products an axis. So it is given each kernel as a view (out, taps, in) without
    axes of length one: two axes for a 1×1 or depthwise convolution, three for any other.
    """

    def __init__(self, parameters: list[nn.Parameter], settings: Settings) -> None:
        self._storages = [parameter.detach() for parameter in parameters]
        self._views = [_folded(storage, storage) for storage in self._storages]
        inner: torch.optim.Optimizer
        if settings.optimizer == "soap":
            from pytorch_optimizer import SOAP

            if not _has_eigenvectors(parameters[0].device):
                self._views = [view.cpu() for view in self._views]
            inner = SOAP(
                self._views,
                settings.lr,
                betas=(settings.momentum, 0.98),
                shampoo_beta=0.95,
                weight_decay=0.0,
                max_precondition_dim=_LARGEST_PRECONDITIONER,
            )
        else:
            fused = all(
                (view.is_cpu or view.is_cuda) and view.is_floating_point() and view.is_contiguous()
                for view in self._views
            )
            betas = settings.momentum, 0.999
            inner = torch.optim.Adam(self._views, settings.lr, betas, foreach=not fused, fused=fused)
        super().__init__(inner, settings.weight_decay)
        self.parameters = parameters

    def _update(self) -> None:
        for view, storage, parameter in zip(self._views, self._storages, self.parameters, strict=True):
            if parameter.data_ptr() != storage.data_ptr():  # a layer assigned `.data`, as masked ones do
                parameter.data = storage.copy_(parameter.detach())
            if parameter.grad is not None:
                view.grad = _folded(parameter.grad, parameter).to(view.device).contiguous()
            if view.device != storage.device:
                view.copy_(_folded(storage, storage))
        if not self.inner.state and not isinstance(self.inner, torch.optim.Adam):
            self.inner.step()  # SOAP's first call only finds its bases
        self.inner.step()
        self.inner.zero_grad()
        torch.autograd.graph.increment_version(self.parameters)  # fused steps do not, and caches go by it
        for view, storage in zip(self._views, self._storages, strict=True):
            if view.device != storage.device:
                _folded(storage, storage).copy_(view)


def codec_optimizers(codec: Codec, settings: Settings, source: Any) -> tuple[Optimizer, Optimizer | None]:
    """The codec's optimizer, and with `aux_lr` that of its quantiles. `source` is a setting or an object."""
    named = {name: weight for name, weight in codec.named_parameters() if weight.requires_grad}
    # As in compressai.optimizers.net_aux_optimizer.
    quantiles = [named.pop(name) for name in list(named) if settings.aux_lr and name.endswith(_QUANTILES)]
    auxiliary = Optimizer(torch.optim.Adam(quantiles, settings.aux_lr or 0)) if quantiles else None
    weights = list(named.values())
    if not weights:
        raise RatelabError(f"{codec.name} has no weights to train but its quantiles")
    if isinstance(source, str):
        if ".py:" not in source:
            return _OwnOptimizer(weights, settings), auxiliary
        source = load_member(source)
    if callable(source):
        with one_line_errors("building the optimizer"):
            offered = {"codec": codec} | ({"lr": settings.lr} if takes_lr(source) else {})
            source = call(source, [weights], offered)
    optimizer = Optimizer(source, settings.weight_decay)
    if not set(weights) & set(optimizer.parameters):
        raise RatelabError(
            f"the optimizer holds no weight of the {codec.name} that is trained; give a function that "
            "makes it, such as lambda parameters: torch.optim.AdamW(parameters, 1e-4)"
        )
    return optimizer, auxiliary


def upgraded_state(state: dict[str, Any], codec: Codec) -> dict[str, Any]:
    """Make room for the quantiles in an optimizer's state of format 1, which had them frozen."""
    names = [name for name, weight in codec.named_parameters() if weight.requires_grad]
    others = [place for place, name in enumerate(names) if not name.endswith(_QUANTILES)]
    (group,) = state["param_groups"]
    if len(group["params"]) != len(others):
        return state
    return {
        "state": {others[place]: moments for place, moments in state["state"].items()},
        "param_groups": [group | {"params": list(range(len(names)))}],
    }


def takes_lr(source: Any) -> bool:
    """Whether a user's optimizer is made with the setting `lr`, and not with a rate of its own."""
    return callable(source) and "lr" in parameters_of(source) and "lr" not in getattr(source, "keywords", {})


def loss_optimizer(loss: Loss, settings: Settings, taken: Sequence[Tensor]) -> Optimizer | None:
    """The optimizer of a loss's own weights, except those that are `taken` by another."""
    others = set(taken)
    if not (weights := [weight for weight in loss.weights() if weight not in others]):
        return None
    if loss.own_optimizer is None:
        if not loss.has_own_loss:  # a pretrained feature network would collapse
            warn(
                f"{loss.what} has weights of its own ({sum(weight.numel() for weight in weights):,}), "
                "which are trained to lower it; to keep a part, call its .eval() or give --freeze 'loss.*'"
            )
        return Optimizer(torch.optim.Adam(weights, settings.lr))
    with one_line_errors(f"building the optimizer of {loss.what}"):
        return Optimizer(loss.own_optimizer(weights))


def _has_eigenvectors(device: torch.device) -> bool:
    """Most releases of torch lack these on MPS. There SOAP works on a copy of the weights on the CPU."""
    try:
        torch.linalg.qr(torch.linalg.eigh(torch.eye(2, dtype=torch.float32, device=device))[1])
    except (RuntimeError, TypeError):
        return False
    return device.type != "mps"


def _folded(values: Tensor, parameter: Tensor) -> Tensor:
    """`values` in the optimizer's shape for `parameter`. The parameter's own values are never copied."""
    if parameter.ndim == 4 and parameter.is_contiguous():
        values = values.flatten(2)
    elif parameter.ndim == 4 and parameter.is_contiguous(memory_format=torch.channels_last):
        values = values.permute(0, 2, 3, 1).flatten(1, 2)
    return torch.atleast_1d(values.squeeze())
