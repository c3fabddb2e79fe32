"""The straight-through estimator."""

from torch import Tensor


def straight_through(smooth: Tensor, exact: Tensor) -> Tensor:
    """The value of `exact`, with the dtype and the gradient of `smooth` (Bengio et al. 2013, section 4)."""
    value = exact.detach().to(smooth.dtype)
    return value + (smooth - smooth.detach()) if smooth.requires_grad else value
