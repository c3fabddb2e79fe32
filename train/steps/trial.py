"""A trial step on a copy of the codec, so that faults show before anything is written."""

from collections.abc import Callable
from contextlib import ExitStack

import torch
from torch import Tensor

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError, warn
from ratelab.loading.user_code import one_line_errors
from ratelab.tensors.copies import copy_module
from ratelab.tensors.nested import leaves_with_paths
from ratelab.train.steps.devices import lay_out
from ratelab.train.steps.losses import Forward
from ratelab.train.steps.objective import Objective

_FILE_SIDE = 64


def working_layout(
    codec: Codec, objective: Objective, run: Callable[[Codec], Forward], shape: torch.Size
) -> torch.memory_format:
    """Try a step, and return the layout to train in. Channels-last is faster, but `view` can fail in it."""

    def attempt(layout: torch.memory_format) -> torch.memory_format:
        with one_line_errors(f"a step of {codec.name} on a batch {tuple(shape)}"), ExitStack() as stack:
            for loss in objective.losses.values():
                stack.enter_context(loss.unchanged())
                stack.callback(loss.module.zero_grad)
            _try_step(objective, run(lay_out(copy_module(codec), layout)))
        return layout

    try:
        return attempt(torch.channels_last)
    except RatelabError:
        return attempt(torch.contiguous_format)


def try_a_file(codec: Codec, images: Tensor) -> None:
    """A model that cannot write its files should say so now, and not after its training."""
    codec = copy_module(codec)
    codec.decode(codec.encode(images[0, :, :_FILE_SIDE, :_FILE_SIDE]))


def _try_step(objective: Objective, forward: Forward) -> None:
    loss = objective.terms(forward)["loss"].mean()
    scalars = _scalars(forward)
    for value in scalars.values():
        value.retain_grad()
    forward.codec.zero_grad()
    if loss.requires_grad:
        loss.backward()
    if all(weight.grad is None for weight in forward.codec.parameters()):
        raise RatelabError(f"no gradient reaches the weights of {forward.codec.name}")
    for total in objective.own_terms(forward)[0]:
        total.backward()
    if ignored := [name for name, value in scalars.items() if value.grad is None]:
        warn(
            f"{forward.codec.name}.forward returns {', '.join(ignored)}, which the objective ignores; "
            "to train on such a term, give a --loss that names the argument `outputs`"
        )


def _scalars(forward: Forward) -> dict[str, Tensor]:
    """What the model returned that could be a term of a loss: one value, or one for each image."""
    others = {k: v for k, v in forward.outputs.items() if k not in ("x_hat", "likelihoods", "bpp")}
    return {
        ".".join(map(str, path)): value
        for path, value in leaves_with_paths(others)
        if isinstance(value, Tensor)
        and value.requires_grad
        and (value.numel() == 1 or value.shape == (len(forward.x),))
    }
