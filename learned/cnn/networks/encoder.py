"""The encoder network, which starts as no correction to the wavelet's coefficients, and its regularizer."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.learned.cnn.networks.blocks import level_blocks, run_stack
from ratelab.learned.cnn.networks.conditioning import CONDITIONING_CHANNELS, Conditioning
from ratelab.learned.cnn.networks.context import LOW_DETAIL_CHANNELS, low_detail
from ratelab.learned.cnn.networks.wavelet import LEVEL_CHANNELS
from ratelab.learned.entropy.trellis_model import ERROR_WEIGHT, change_of
from ratelab.learned.fixed_point.arithmetic import log_magnitude, signed_log
from ratelab.learned.layers.conv import Conv
from ratelab.learned.layers.shapes import concatenate

_FREE_STEPS, _FREE_SHARE = 0.4, 0.4


class Encoder(nn.Module):
    """Moves a level's coefficients before they are quantized.

    The quantizer weighs each index's own rate and error. This network learns the rest: what the index will
    be worth as context, and what the decoder network will make of it.
    """

    def __init__(self, width: int):
        super().__init__()
        self.body = nn.Sequential(
            Conv(3 * LEVEL_CHANNELS + LOW_DETAIL_CHANNELS + CONDITIONING_CHANNELS, width, 1),
            *level_blocks(width, width // 2, shared=3, coarse=2),
            Conv(width, 2 * LEVEL_CHANNELS, 1, zero=True),
        )

    def forward(
        self, details: Tensor, low: Tensor, finer: Tensor | None, level: int, conditioning: Conditioning
    ) -> Tensor:
        """The corrected `details`. It also sees the level's low band, and the `finer` level's details."""
        own = signed_log(details)
        if finer is None:
            activity = torch.zeros_like(details)
        else:
            activity = functional.avg_pool2d(log_magnitude(finer), 2, ceil_mode=True)
        planes = conditioning.planes(level, own)
        features = concatenate(own, own.abs(), activity, signed_log(low_detail(low)), planes)
        gain, offset = run_stack(self.body, features, level).chunk(2, dim=1)
        return details + 0.25 * (gain * own.clamp(-1, 1) + offset)


def correction_penalty(corrected: Tensor, plain: Tensor) -> Tensor:
    """Zero bits, with the gradient of λ·(c̄² + e²), which keeps the coefficients near the wavelet's own.

    c̄ is the mean of the correction over its channel. e is how far the correction passes what is free: 0.4
    steps, and 0.4 of the largest coefficient at its position.

    Training needs this because the decoder network can learn to take a pattern out of a band. The encoder's
    gradients then no longer see what the pattern costs, and in a long run it grows into stripes or noise.
    """
    change = (corrected - plain).detach()
    free = _FREE_STEPS + _FREE_SHARE * plain.detach().abs().amax(1, keepdim=True)
    slope = 2 * ERROR_WEIGHT * (change.mean((2, 3), keepdim=True) + change - change.clamp(-free, free))
    return slope * change_of(corrected)
