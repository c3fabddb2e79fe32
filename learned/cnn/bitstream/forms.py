"""Whether the functions that have two forms still compute the same in both.

Training runs their floating-point form, and a file's context network their fixed-point form. An edit to one
of them alone would make the files measure another model than the one that was trained.
"""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.errors import warn
from ratelab.learned.copies import in_float32
from ratelab.learned.fixed_point import arithmetic
from ratelab.learned.fixed_point.convolution import LARGEST_WEIGHT, has_fixed_point_form
from ratelab.learned.layers.conv import Conv

_GRID = 2.0**-arithmetic.ACTIVATION_BITS


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def compare_forms(context: nn.Module) -> None:
    """Warn of each function whose forms differ, on a trial, by more than the fixed-point one rounds."""
    for name, function, x, rounding in _trials(context):
        floating = function(x.clone())
        with arithmetic.fixed_point_arithmetic():
            fixed = function(x.double())
        if floating.shape != fixed.shape or not ((floating - fixed).abs() <= _GRID + rounding).all():
            warn(
                f"the floating-point and fixed-point forms of {name} differ. Files use the fixed-point one "
                "in the context network, and training the other; change both, or call a function of your own"
            )


def _trials(context: nn.Module) -> Iterator[tuple[str, Callable[[Tensor], Tensor], Tensor, float]]:
    """A function's name, the function, an input that needs no rounding, and the error of rounded weights."""
    steps = torch.arange(-384, 384, dtype=torch.float32, device="cpu")
    values = (steps * steps.abs() / arithmetic.LOG_TABLE_STEPS).clamp(-2000, 2000).view(1, 48, 4, 4)
    yield "log_magnitude", arithmetic.log_magnitude, values, 0
    yield "signed_log", arithmetic.signed_log, values, 0
    normalize = functools.partial(arithmetic.normalize_channels, gain=1.0, epsilon=2.0**-4)
    yield "normalize_channels", normalize, torch.cat([values, values % 1]), 0

    kinds = {
        (type(conv), conv.kernel_size, conv.precision, vars(conv).get("_conv_forward")): conv
        for conv in context.modules()
        if isinstance(conv, Conv) and has_fixed_point_form(conv)
        if 0 < conv.weight.abs().max() < LARGEST_WEIGHT
    }
    for conv in kinds.values():
        # Each position has one channel that is not zero, from -8 to 7, so that few weights meet in a sum.
        channels = functional.one_hot(steps[:16].long() % conv.in_channels, conv.in_channels)
        x = (channels.T * steps[376:392]).reshape(1, -1, 4, 4)
        rounding = (8 * conv.kernel_size[0] ** 2 + 1) * 2.0 ** -(conv.precision.weight_bits + 1)
        yield type(conv).__name__, functools.partial(Conv.forward, in_float32(conv, on_cpu=True)), x, rounding
