"""Rounding that gradients flow through."""

from typing import Literal, get_args

import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_tensor
from ratelab.errors import check_choice

__all__ = ["Rounding", "relaxed_round"]

Rounding = Literal["ste", "soft", "noise"]


def relaxed_round(x: Values, rounding: Rounding = "ste") -> Tensor:
    """Round to whole numbers, or nearly so, with a gradient that is not zero.

    - `ste` (straight-through) rounds exactly, halves to even, and has the gradient of the identity.
    - `soft` is round(x) + (x − round(x))³, within 1/8 of the rounded value (Shin and Song, 2017).
    - `noise` adds uniform noise in [−½, ½) (Ballé et al., 2017).

    >>> x = torch.tensor([0.3, 1.75], requires_grad=True)
    >>> relaxed_round(x).tolist(), torch.autograd.grad(relaxed_round(x).sum(), x)[0].tolist()
    ([0.0, 2.0], [1.0, 1.0])
    """
    check_choice("rounding", rounding, get_args(Rounding))
    x = as_tensor("x", x, or_empty=True)
    if rounding == "noise":
        return x + torch.empty_like(x).uniform_(-0.5, 0.5)
    rounded = x.detach().round()
    if rounding == "soft":
        return rounded + (x - rounded) ** 3
    return x + rounded.sub_(x.detach()) if x.requires_grad else rounded
