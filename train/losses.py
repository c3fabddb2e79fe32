"""The rate-distortion objective."""

from typing import NamedTuple, get_args

from torch import Tensor

from ratelab.codec import Codec, CodecOutput, Quality, batch_quality
from ratelab.decibels import decibels_below
from ratelab.errors import check_choice
from ratelab.eval.quality.differentiable import ms_ssim, mse
from ratelab.train.settings import Metric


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
    metric: Metric = "mse",
    balance: float = 0.0,
    middle: float = 50.0,
) -> RateDistortion:
    """bpp + λ·distortion, with λ = `codec.distortion_weight(quality)` and MSE in 8-bit levels.

    High qualities have the largest losses, and would take over a model that serves many. So each image's
    loss is scaled by (λ / λ at the quality `middle`) to the power of −`balance`.
    """
    check_choice("metric", metric, get_args(Metric))
    qualities = batch_quality(x, quality)
    weight = codec.distortion_weight(qualities)
    error = mse(x, out.x_hat.to(x.dtype))
    if metric == "mse":
        distortion = weight * 255**2 * error
    else:
        # A power law through the two λ that CompressAI gives each quality: 0.0018 and 2.4, 0.18 and 220.
        distortion = 2.4 * (weight / 0.0018) ** 0.98 * (1 - ms_ssim(x, out.x_hat))
    scale = (weight / codec.distortion_weight(qualities.new_tensor([middle]))) ** -balance
    psnr = decibels_below(1, error.detach().clamp(min=1e-10))
    return RateDistortion(scale * (out.bpp + distortion), out.bpp.detach(), psnr)
