"""Surrogate gradients through the context network, which foresee a change of index.

A small shift of a value does nothing until its index changes, and then the decoded value jumps by two steps.
Tangents misjudge that jump. Above all, a magnitude has no slope at zero, so leaving zero would seem free.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from ratelab.learned.cnn.networks import context
from ratelab.learned.entropy.trellis_model import change_of
from ratelab.learned.layers.replaceable import replaced
from ratelab.learned.layers.shapes import concatenate

_JUMP = 2.0  # the spacing within each of the trellis's quantizers
_SHARE_OF_SLOPE = 0.6  # by trial on the validation images


def surrogate_gradients() -> AbstractContextManager[None]:
    """Inside, the context network computes what it always does, with these gradients."""
    return replaced({f"{context.__name__}:ContextModel.code": _code})


def _code(code: Callable[..., Any], *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    *first, values, mean, log_scale, tail, present = arguments
    coded, residual, features = code(*first, values, mean, _damped(log_scale), _damped(tail), present)
    if features.shape[1] % coded.shape[1] == 0:  # features of another shape keep their own gradients
        features = features.detach() + secants(context.pass_features, coded, residual, values)
    return coded, residual, features


def _damped(shape: Tensor) -> Tensor:
    """A predicted scale or tail with part of its slope. With all of it, the search gives up much detail."""
    return shape.detach() + _SHARE_OF_SLOPE * change_of(shape)


def secants(features: Callable[..., Tensor], coded: Tensor, residual: Tensor, values: Tensor) -> Tensor:
    """Zeros like `features(coded, residual)`, with the slopes of a jump to the other side of `values`."""
    with torch.no_grad():
        jump, here = torch.where(values > coded, _JUMP, -_JUMP), features(coded, residual)
        by_coded, by_residual = (
            features(coded + jump, residual) - here,
            features(coded, residual + jump) - here,
        )
    count = here.shape[1] // coded.shape[1]
    coded_share, residual_share = (concatenate(*[change_of(x) / jump] * count) for x in (coded, residual))
    return by_coded * coded_share + by_residual * residual_share
