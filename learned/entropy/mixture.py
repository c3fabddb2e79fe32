"""The entropy model for mixtures of Gaussians."""

import math

import numpy as np
import torch
from torch import Tensor

from ratelab.learned.entropy.bisection import carry_by_bisection
from ratelab.learned.entropy.channel import Channel, Stream
from ratelab.learned.entropy.entropy_model import Latent, ReleasedPrior
from ratelab.learned.entropy.scalar_models import bounded_log_scale
from ratelab.learned.entropy.tokens import MAX_MAGNITUDE

_LEAST_MASS = 2.0**-30  # far out in a tail, where both answers have no mass, each then costs one bit


class MixturePrior(ReleasedPrior):
    """A given mixture of Gaussians for each element (Cheng et al. 2020: https://arxiv.org/abs/2001.01568)."""

    _symmetric = False

    def cdf(self, x: Tensor, logits: Tensor, log_scales: Tensor, means: Tensor) -> Tensor:
        return _mixture_cdf(x, logits.softmax(-1), _sharpness(log_scales), means)

    _released_cdf = cdf

    def forward(  # type: ignore[override]
        self,
        channel: Channel,
        values: Tensor | None,
        logits: Tensor,
        log_scales: Tensor,
        means: Tensor,
        *,
        where: Tensor | None = None,
    ) -> Tensor:
        """Send `values`, (N, C, h, w), and return them rounded. The others are (N, C, h, w, components).

        With `where`, a boolean mask that broadcasts to `values`, the rest is not sent, and returned as zero.
        """
        log_scales = bounded_log_scale(log_scales)
        return super().forward(
            channel, values, where=where, logits=logits, log_scales=log_scales, means=means
        )

    def _carry_released(self, stream: Stream, latent: Latent) -> Tensor:
        """The search works in float64, and starts at each mixture's mean."""
        symbols, shape, where, parameters = latent
        logits, log_scales, means = (parameters[name] for name in ("logits", "log_scales", "means"))
        decoded = means.new_zeros(shape)
        sent = torch.ones_like(decoded, dtype=torch.bool) if where is None else where.expand_as(decoded)
        parts = logits.softmax(-1), _sharpness(log_scales), means
        weights, sharpness, means = (part[sent].cpu().double() for part in parts)
        weights = weights / weights.sum(-1, keepdim=True)
        centres = (weights * means).sum(-1).nan_to_num().clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE).round()
        means = means - centres[:, None]

        def cdf(edges: np.ndarray, elements: np.ndarray) -> np.ndarray:
            x, index = torch.from_numpy(edges), torch.from_numpy(elements)
            return _mixture_cdf(x, weights[index], sharpness[index], means[index]).numpy()

        offsets = None if symbols is None else (symbols[sent].cpu() - centres).numpy()
        offsets = carry_by_bisection(stream, offsets, len(centres), cdf, lambda *_: np.array(_LEAST_MASS))
        decoded[sent] = (centres + torch.from_numpy(offsets)).to(decoded)
        return decoded


def _sharpness(log_scales: Tensor) -> Tensor:
    return (-log_scales).exp() * math.sqrt(0.5)


def _mixture_cdf(x: Tensor, weights: Tensor, sharpness: Tensor, means: Tensor) -> Tensor:
    return 0.5 * (weights * torch.erfc((means - x[..., None]) * sharpness)).sum(-1)
