"""The factorized and the conditional prior. Their files are coded from tables of their CDFs."""

import functools
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn

from ratelab.errors import check_choice
from ratelab.learned.entropy.channel import Channel, Stream
from ratelab.learned.entropy.entropy_model import Latent, ReleasedPrior
from ratelab.learned.entropy.quantization import Quantizer
from ratelab.learned.entropy.tokens import FIRST_MAGNITUDE, SKIP, cumulative_frequencies, token_masses
from ratelab.learned.fixed_point.arithmetic import portable_exp, snap

Distribution = Literal["gaussian", "laplace"]

_EDGES = np.maximum(FIRST_MAGNITUDE - 0.5, 0)
_SCALES_PER_E = 16
_MIN_LOG_SCALE, _MAX_LOG_SCALE = -2.25, 8.0


class FactorizedPrior(ReleasedPrior):
    """A learned distribution for each channel, the same at every position (Ballé et al. 2017).

    Each is a mixture of logistics around one centre.
    """

    def __init__(self, channels: int, quantizer: Quantizer | None = None):
        super().__init__(quantizer)
        self.centres = nn.Parameter(torch.zeros(channels))
        self.log_scales = nn.Parameter(torch.linspace(-1.0, 1.5, 3).repeat(channels, 1))
        self.logits = nn.Parameter(torch.zeros(channels, 3))

    def cdf(self, x: Tensor, mean: Tensor) -> Tensor:
        components = ((x - mean)[..., None] * self._log_sharpness().exp()[:, None, None]).sigmoid()
        return (components * self.logits.softmax(1)[:, None, None]).sum(-1)

    _released_cdf = cdf

    def forward(self, channel: Channel, values: Tensor | None, size: tuple[int, int]) -> Tensor:  # type: ignore[override]
        """Send `values`, (N, channels, *size), and return them as the decoder gets them."""
        mean = snap(self.centres).view(1, -1, 1, 1)
        return super().forward(channel, values, latent_shape=(1, len(self.centres), *size), mean=mean)

    def _carry_released(self, stream: Stream, latent: Latent) -> Tensor:
        rows = torch.arange(latent.shape[1], dtype=torch.int32, device=latent.parameters["mean"].device)
        return stream.carry(latent.symbols, rows.view(1, -1, 1, 1).expand(latent.shape), self._tables())[0]

    def _log_sharpness(self) -> Tensor:
        # The factor doubles the scales' learning rate, so that they keep up with the transforms at first.
        return -2 * self.log_scales

    def _tables(self) -> np.ndarray:
        sharpness = portable_exp(self._log_sharpness().cpu().double().numpy())
        logits = self.logits.cpu().double().numpy()
        weights = portable_exp(logits - logits.max(1, keepdims=True))
        parts = weights[..., None] * 2 / (1 + portable_exp(sharpness[..., None] * _EDGES))
        return cumulative_frequencies(token_masses(parts[:, 0] + parts[:, 1] + parts[:, 2]))


class ConditionalPrior(ReleasedPrior):
    """A Gaussian or Laplace distribution for each element, of a given scale and mean (Ballé et al. 2018)."""

    def __init__(self, distribution: Distribution = "gaussian", quantizer: Quantizer | None = None):
        super().__init__(quantizer)
        check_choice("distribution", distribution, get_args(Distribution))
        self.distribution = distribution

    def cdf(self, x: Tensor, log_scale: Tensor, mean: Tensor | float = 0.0) -> Tensor:
        standard = (x - mean) * (-log_scale).exp()
        if self.distribution == "gaussian":
            return 0.5 * torch.erfc(standard * -(0.5**0.5))
        half_tail = 0.5 * (-standard.abs()).exp()
        return torch.where(standard > 0, 1 - half_tail, half_tail)

    _released_cdf = cdf

    def forward(  # type: ignore[override]
        self,
        channel: Channel,
        values: Tensor | None,
        log_scale: Tensor,
        mean: Tensor | float = 0.0,
        *,
        where: Tensor | None = None,
    ) -> Tensor:
        """Send `values`, shaped like `log_scale`, and return them as the decoder gets them.

        With `where`, a boolean mask that broadcasts to `values`, the rest is not sent, and returned as zero.
        """
        return super().forward(
            channel, values, where=where, log_scale=bounded_log_scale(log_scale), mean=mean
        )

    def _carry_released(self, stream: Stream, latent: Latent) -> Tensor:
        symbols, shape, where, parameters = latent
        index = (parameters["log_scale"] - _MIN_LOG_SCALE) * _SCALES_PER_E
        rows = index.round().nan_to_num().int().expand(shape)
        if where is not None:
            rows = torch.where(where, rows, SKIP)
            symbols = None if symbols is None else torch.where(where, symbols, 0)  # as the decoder has them
        return stream.carry(symbols, rows, _conditional_tables(self.distribution))[0]


class _InwardClamp(torch.autograd.Function):
    """A clamp whose gradient still pulls a value back into range."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, x: Tensor, clamped: Tensor) -> Tensor:
        ctx.save_for_backward(x - clamped)
        return clamped.clone()

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * (gradient * ctx.saved_tensors[0] >= 0), None  # type: ignore[attr-defined]


def bounded_log_scale(log_scale: Tensor) -> Tensor:
    """Clamped to the scales that have tables, from 0.105 to 2981."""
    bounded = log_scale.clamp(_MIN_LOG_SCALE, _MAX_LOG_SCALE)
    return _InwardClamp.apply(log_scale, bounded) if log_scale.requires_grad else bounded


@functools.cache
def _conditional_tables(distribution: Distribution) -> np.ndarray:
    count = round((_MAX_LOG_SCALE - _MIN_LOG_SCALE) * _SCALES_PER_E) + 1
    x = _EDGES / portable_exp(_MIN_LOG_SCALE + np.arange(count)[:, None] / _SCALES_PER_E)
    if distribution == "laplace":
        return cumulative_frequencies(token_masses(portable_exp(-x)))
    # Twice the normal tail, by Abramowitz and Stegun 26.2.17.
    t, series = 1 / (1 + 0.2316419 * x), np.zeros_like(x)
    for coefficient in (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530):
        series = (series + coefficient) * t
    return cumulative_frequencies(token_masses(0.7978845608028654 * series * portable_exp(-0.5 * x * x)))
