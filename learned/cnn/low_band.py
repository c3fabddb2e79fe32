"""The coarsest low band, a few hundred samples at most in a tile: rounded, and sent as differences."""

import torch
from torch import Tensor, nn

from ratelab.learned.entropy.channel import Channel
from ratelab.learned.entropy.scalar_models import ConditionalPrior
from ratelab.learned.quantization import Quantizer

_STEP = 2.0  # the spacing within each of the trellis's quantizers
_SCALE_STEP = 0.5


class LowBandModel(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.prior = ConditionalPrior("laplace", Quantizer(rate="ste"))

    def forward(self, channel: Channel, low: Tensor | None, like: Tensor) -> Tensor:
        """Send `low`, and return it as decoded. `like` gives its shape, dtype and device."""
        differences = scales = None
        if low is not None:
            levels = self.prior.quantizer(low / _STEP)[0]
            first_column = levels[..., :1].diff(dim=2, prepend=torch.zeros_like(levels[..., :1, :1]))
            differences = torch.cat([first_column, levels.diff(dim=3)], dim=3)
            spread = differences.detach().abs().mean((2, 3), keepdim=True)
            scales = (spread + 0.1).log() / _SCALE_STEP
        scales = self.prior(channel, scales, torch.ones_like(like[..., :1, :1]))
        differences = self.prior(channel, differences, (scales * _SCALE_STEP).expand_as(like))
        return _STEP * torch.cat([differences[..., :1].cumsum(2), differences[..., 1:]], dim=3).cumsum(3)
