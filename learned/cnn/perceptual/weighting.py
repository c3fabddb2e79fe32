"""Adaptive quantization, as a weighting of the picture before the codec and its inverse after it.

    x ──► 9/7 ──► × gains ──► 9/7⁻¹ ──► the codec ──► 9/7 ──► ÷ gains ──► 9/7⁻¹ ──► x_hat
           └──► step map ──► sent ───────────────────────────────┘

A gain of 2 halves a coefficient's step. The codec in between minimizes squared error as ever, which is then
a weighted error of the picture. No probability depends on the gains, so they need no exact arithmetic.
"""

import torch
from torch import Tensor, nn

from ratelab.learned.cnn.networks.wavelet import Size
from ratelab.learned.cnn.perceptual import bands
from ratelab.learned.cnn.perceptual.bands import KINDS, LEVELS, Bands
from ratelab.learned.cnn.perceptual.step_map import LARGEST_VALUE

_FEATURES = 4 + (KINDS + 1) * LEVELS
_WIDTH = 32
_MAP_UNITS = 4  # for each unit of the networks' values
_LARGEST_LOG_GAIN = 2.5


class BandWeighting(nn.Module):
    """Chooses one integer for each block, the step map, and turns it into a gain for each band.

    A small network chooses the map from each block's colour and the contrast in its bands. A band's log gain
    is linear in the map and the quality. recipes/cnn_perceptual_steps.py fits both, and training leaves them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.analysis = nn.Sequential(
            nn.Conv2d(_FEATURES + 1, _WIDTH, 1),
            nn.GELU(),
            nn.Conv2d(_WIDTH, _WIDTH, 3, padding=1, padding_mode="replicate"),
            nn.GELU(),
            nn.Conv2d(_WIDTH, 1, 1),
        )
        self.gains = nn.Conv2d(2, LEVELS * KINDS, 1)
        self.low_gains = nn.Linear(1, 2)  # for luma, and for chroma
        self.requires_grad_(False)

    def forward(self, x: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted batch, and its step map."""
        with torch.autocast(x.device.type, enabled=False):
            own = bands.split(x)
            step_map = self.step_map(own, quality)
            return bands.merge(self.weighted(own, step_map, quality), (x.shape[2], x.shape[3])), step_map

    def inverse(self, weighted: Tensor, step_map: Tensor, quality: Tensor) -> Tensor:
        size, weighted = (weighted.shape[2], weighted.shape[3]), weighted.to(self.gains.weight.dtype)
        with torch.autocast(weighted.device.type, enabled=False):
            return bands.merge(self.weighted(bands.split(weighted), step_map.to(weighted), quality, -1), size)

    @torch.no_grad()
    def step_map(self, own: Bands, quality: Tensor) -> Tensor:
        """(N, 1, ⌈H/32⌉, ⌈W/32⌉)."""
        values = self.unrounded_map(features(own), quality)
        return values.nan_to_num().round().clamp(-LARGEST_VALUE, LARGEST_VALUE)

    def unrounded_map(self, features: Tensor, quality: Tensor) -> Tensor:
        return _MAP_UNITS * self.analysis(_with_quality(features, quality))

    def log_gains(self, step_map: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """Of the low band's colours, (N, 3, 1, 1), and of each level's kinds in each block."""
        low = self.low_gains(_centred(quality)[:, None])[:, [0, 1, 1], None, None]
        details = self.gains(_with_quality(step_map / _MAP_UNITS, quality))
        return low, details.clamp(-_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN)

    def weighted(self, own: Bands, step_map: Tensor, quality: Tensor, power: int = 1) -> Bands:
        """The bands times their gains to this power."""
        low, by_level = self.log_gains(step_map, quality)
        details = []
        for level, (band, kinds) in enumerate(zip(own.details, by_level.split(KINDS, 1), strict=True), 1):
            gains = bands.from_blocks(power * kinds, level, _grid(band)).exp()
            details.append(band * bands.by_channel(gains))
        return Bands(own.low * (power * low).exp(), details)


def features(own: Bands) -> Tensor:
    """For each block: its colour, its log brightness, and the log contrast in each kind of band."""
    colour = own.low / 2**LEVELS
    found = [2 * colour, (colour[:, :1] / 3**0.5 + 0.55).clamp(min=0.02).log() + 1]
    for level, band in enumerate(own.details, 1):
        contrast = bands.mean_by_kind(band.abs()) * 2.0 ** (9 - level) + 0.25  # in about 8-bit levels
        # The mean of the logarithm is low where only a part of the block is busy, as beside an edge.
        mean, mean_log = (bands.to_blocks(x, level, _grid(colour)) for x in (contrast, contrast[:, :1].log()))
        found += [mean.log() / 2, mean_log / 2]
    return torch.cat(found, 1)


def _grid(x: Tensor) -> Size:
    return x.shape[2], x.shape[3]


def _centred(quality: Tensor) -> Tensor:
    return (quality - 50) / 32


def _with_quality(x: Tensor, quality: Tensor) -> Tensor:
    return torch.cat([x, _centred(quality).view(-1, 1, 1, 1).expand_as(x[:, :1])], 1)
