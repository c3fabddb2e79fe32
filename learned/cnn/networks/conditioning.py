"""What the quality becomes inside the model: the quantizer's step, and input planes for the networks."""

import torch
from torch import Tensor

from ratelab.learned.fixed_point.arithmetic import snap
from ratelab.learned.layers.replaceable import replaceable

CONDITIONING_CHANNELS = 4
_QUALITY_OFFSET = -2  # so that qualities 10 to 90 cover 28 to 40 dB on photographs


@replaceable
def step_of(quality: Tensor) -> Tensor:
    """For each quality that a file can hold, any machine's `exp` rounds to the same fixed-point value."""
    return snap((4.79 - 0.0324 * quality).exp())


class Conditioning:
    """For a batch's qualities, (N,)."""

    def __init__(self, quality: Tensor):
        self._quality = quality + _QUALITY_OFFSET
        self.step = step_of(self._quality)
        """The quantizer's step in 8-bit levels, (N,). It is 93 at quality 10, and 7 at 90."""

    def planes(self, level: int, like: Tensor) -> Tensor:
        """Constant planes, as large as `like`, that tell a shared network the level and the quality."""
        flags = [torch.full_like(self._quality, flag) for flag in (level == 1, level == 2, level > 2)]
        planes = snap(torch.stack([*flags, (self._quality - 50) * 2.0**-5], dim=1))
        return planes[:, :, None, None].expand(-1, -1, *like.shape[2:])
