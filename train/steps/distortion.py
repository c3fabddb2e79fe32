"""The rate-distortion loss: sums of metrics, and the λ that weighs them against the rate."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratelab.codec.interface import Codec, CodecOutput, Quality, batch_quality
from ratelab.errors import RatelabError
from ratelab.eval.quality import differentiable
from ratelab.eval.quality.lookup import MetricLike, find_metric
from ratelab.eval.quality.metric import Metric
from ratelab.eval.quality.perceptual import PERCEPTUAL
from ratelab.loading.user_code import one_line_errors
from ratelab.tensors.decibels import decibels_below

DistortionLike = MetricLike | Mapping[Any, float]

_MSE = Metric("mse", differentiable.mse, higher_is_better=False)
_MS_SSIM = Metric("ms-ssim", differentiable.ms_ssim, higher_is_better=True, best=1)
_SSIM = Metric("ssim", differentiable.ssim, higher_is_better=True, best=1)
_PLAIN = {"mse": _MSE, "ms-ssim": _MS_SSIM, "ssim": _SSIM, "ms-ssim-rgb": _MS_SSIM, "ssim-rgb": _SSIM}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# A power law through the two λ that CompressAI gives each quality: 0.0018 and 2.4, 0.18 and 220.
_MSE_LAMBDA, _MS_SSIM_LAMBDA, _POWER = 0.0018, 2.4, 0.98


class RateDistortion(NamedTuple):
    """One value for each image of a batch. Only `loss` carries gradients."""

    loss: Tensor
    bpp: Tensor
    psnr: Tensor


def rate_distortion(
    codec: Codec,
    x: Tensor,
    out: CodecOutput,
    quality: Quality,
    *,
    metric: DistortionLike = "mse",
    balance: float = 0.0,
    middle: float = 50.0,
    lmbda: float | None = None,
) -> RateDistortion:
    """bpp + λ · 255² · distortion, for a batch `x` in [0, 1] and what `codec` made of it at `quality`.

    λ is `lmbda`, or else `codec.distortion_weight(quality)`. `metric` is a name, a `Metric`, a function, or a
    sum of them, as "mse+0.1*lpips" or a mapping to their weights. "ms-ssim" alone is bpp + λ · (1 − MS-SSIM).

    High qualities have the largest losses, and would take over a model that serves many. So each image's
    loss is scaled by (λ / λ at the quality `middle`) to the power of −`balance`.
    """
    distortion, qualities = Distortion(metric, x.device), batch_quality(x, quality)
    lambdas = distortion.lambdas_at(codec, qualities) if lmbda is None else torch.full_like(qualities, lmbda)
    loss = distortion.terms(x, out, lambdas)["loss"]
    if lmbda is None and balance:
        loss = loss * balancing(codec, qualities, middle, balance)
    return RateDistortion(loss, out.bpp.detach(), psnr_of(x, out))


class Distortion:
    """A weighted sum of metrics."""

    def __init__(self, given: DistortionLike, device: torch.device) -> None:
        pairs: list[tuple[Any, float]] = [(given, 1.0)]
        if isinstance(given, Mapping | str):
            pairs = split_sum(given) if isinstance(given, str) else list(given.items())
        self.weights = [float(weight) for _, weight in pairs]
        self.metrics = [_trainable(find_metric(name, _PLAIN, device)) for name, _ in pairs]
        self._is_ms_ssim = self.metrics == [_MS_SSIM]  # alone, it has λ of its own

    def terms(self, x: Tensor, out: CodecOutput, lambdas: Tensor) -> dict[str, Tensor]:
        """The rate-distortion `loss` of each image, and each metric's value without gradients."""
        x_hat = out.x_hat.to(x.dtype)
        terms, total = {}, x.new_zeros(())
        for weight, metric in zip(self.weights, self.metrics, strict=True):
            with one_line_errors(f"the metric {metric.name}"):
                term = metric.loss(x, x_hat)
            if x_hat.requires_grad and not term.requires_grad:
                raise RatelabError(f"no gradient flows through the metric {metric.name}")
            total = total + weight * term
            terms[metric.name] = metric.best + (-term if metric.higher_is_better else term).detach()
        return terms | {"loss": out.bpp + lambdas * (1 if self._is_ms_ssim else 255**2) * total}

    def lambdas_at(self, codec: Codec, qualities: Tensor) -> Tensor:
        """The codec's own λ for each quality."""
        weights = codec.distortion_weight(qualities)
        return ms_ssim_lambda(weights) if self._is_ms_ssim else weights

    @torch.no_grad()
    def quality_at(self, codec: Codec, lmbda: float) -> float:
        """The quality whose own λ is nearest."""
        qualities = torch.arange(4, 401, dtype=torch.float32) / 4
        return float(qualities[(self.lambdas_at(codec, qualities) / lmbda).log().abs().argmin()])


def _trainable(metric: Any) -> Metric:
    if isinstance(metric, Metric) and metric.differentiable:
        return metric
    fault = "has no gradients" if isinstance(metric, Metric) else "measures a whole set of images"
    raise RatelabError(f"the metric {metric.name} {fault}, so it cannot be trained for")


def split_sum(text: str) -> list[tuple[str, float]]:
    """The names and weights in a sum of metrics. A file's name may hold a plus sign.

    >>> split_sum("mse+c++/mine.py:edges + 0.1*lpips")
    [('mse', 1.0), ('c++/mine.py:edges', 1.0), ('lpips', 0.1)]
    """
    known = "|".join(map(re.escape, [*_PLAIN, *PERCEPTUAL]))
    name = rf"(?:{known})(?=\s*\+)|[^*]+?\.py:\w+|[^+*]+?"
    term = rf"\s*(?:({_NUMBER})\s*\*)?\s*({name})\s*(?:\*\s*({_NUMBER}))?\s*(?:\+(?=.)|$)"
    matches = list(re.finditer(term, text))
    if not matches or "".join(match[0] for match in matches) != text:
        raise RatelabError(f"cannot read the metric {text!r}; write a sum such as mse+0.1*lpips")
    return [(match[2], float(match[1] or 1) * float(match[3] or 1)) for match in matches]


def balancing(codec: Codec, qualities: Tensor, middle: float, balance: float) -> Tensor:
    """The factor on each image's loss, which keeps high qualities from taking over."""
    weights = codec.distortion_weight(torch.cat([qualities, qualities.new_full((1,), middle)]))
    return (weights[:-1] / weights[-1]) ** -balance


def ms_ssim_lambda(for_mse: Any) -> Any:
    return _MS_SSIM_LAMBDA * (for_mse / _MSE_LAMBDA) ** _POWER


def mse_lambda(for_ms_ssim: float) -> float:
    return _MSE_LAMBDA * (for_ms_ssim / _MS_SSIM_LAMBDA) ** (1 / _POWER)


def psnr_of(x: Tensor, out: CodecOutput) -> Tensor:
    return decibels_below(1, differentiable.mse(x, out.x_hat.detach().to(x.dtype)).clamp(min=1e-10))
