"""The coarsest low band, a few hundred samples at most in a tile: rounded, and sent as differences."""

import torch
from torch import Tensor, nn

from ratelab.learned.entropy.channel import Channel
from ratelab.learned.entropy.quantization import Quantizer
from ratelab.learned.entropy.scalar_models import ConditionalPrior
from ratelab.learned.layers.replaceable import replaceable

_STEP = 2.0  # the spacing within each of the trellis's quantizers
_SCALES_PER_E = 2
_MEAN_LOG_SCALE = 6.5


class LowBandModel(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.prior = ConditionalPrior("laplace", Quantizer(rate="ste"))

    @replaceable
    def forward(self, channel: Channel, low: Tensor | None, like: Tensor, levels: int) -> Tensor:
        """Send `low`, and return it as decoded. `like` gives its shape, dtype and device."""
        # The mean goes first, to a quarter of a grey level or better, so that a flat colour keeps its value.
        ones, mean_step = torch.ones_like(like[..., :1, :1]), 2.0 ** (levels - 9)
        mean = None if low is None else low.mean((2, 3), keepdim=True) / mean_step
        mean = self.prior(channel, mean, _MEAN_LOG_SCALE * ones) * mean_step
        rounded = None if low is None else self.prior.quantizer((low - mean) / _STEP)[0]
        return mean + _STEP * send_differences(self.prior, channel, rounded, like, _SCALES_PER_E)


def send_differences(
    prior: ConditionalPrior, channel: Channel, integers: Tensor | None, like: Tensor, scales_per_e: int
) -> Tensor:
    """Send a scale for each plane, and then each integer less the one to its left, or else that above it."""
    ones, differences, scales = torch.ones_like(like[..., :1, :1]), None, None
    if integers is not None:
        first_column = integers[..., :1].diff(dim=2, prepend=torch.zeros_like(ones))
        differences = torch.cat([first_column, integers.diff(dim=3)], dim=3)
        scales = (differences.detach().abs().mean((2, 3), keepdim=True) + 0.1).log() * scales_per_e
    differences = prior(channel, differences, (prior(channel, scales, ones) / scales_per_e).expand_as(like))
    return torch.cat([differences[..., :1].cumsum(2), differences[..., 1:]], dim=3).cumsum(3)
