"""Each perceptual metric's formula, and what they all share: their inputs, and images that have no value."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ratelab.errors import RatelabError
from ratelab.eval.quality.differentiable import check_pair, ms_ssim
from ratelab.eval.quality.metric import Metric
from ratelab.eval.quality.perceptual import information, libraries, luma, networks, vmaf
from ratelab.tensors.devices import without_autocast
from ratelab.tensors.precision import without_tf32
from ratelab.tensors.ssimulacra2 import ssimulacra2
from ratelab.tensors.strips import by_strips


class Formula(NamedTuple):
    function: Callable[..., Tensor]
    """It gets the original and the decoded batch, finite and in float32, and gives a value for each image."""
    luma: Callable[[Tensor], Tensor] | None = None
    """If the function does not take RGB in [0, 1], this turns that into the luma that it takes."""
    versions: Callable[[str], str] = lambda name: ""
    min_side_of_a_loss: int | None = None
    """This is set if a loss works on smaller images than a measure needs."""


FORMULAS = {
    "lpips": Formula(networks.lpips, versions=networks.versions),
    "dists": Formula(networks.dists, versions=networks.versions),
    "wasserstein": Formula(networks.wasserstein, versions=networks.versions),
    "vmaf": Formula(vmaf.vmaf, luma.of_ffmpeg, libraries.version, 33),
    "ssimulacra2": Formula(ssimulacra2),
    "iw-ssim": Formula(information.iw_ssim, luma.of_bt601, min_side_of_a_loss=41),
    "fsim": Formula(libraries.fsim, versions=libraries.version),
    "vif": Formula(information.vif, luma.of_bt601),
    "cvvdp": Formula(libraries.cvvdp, versions=libraries.version),
    "nlpd": Formula(luma.nlpd, luma.of_jpeg_ai, min_side_of_a_loss=17),
    "psnr-hvs": Formula(luma.psnr_hvs, luma.of_jpeg_ai),
    "ms-ssim-709": Formula(ms_ssim, luma.of_jpeg_ai, min_side_of_a_loss=1),
    "iw-ssim-709": Formula(information.iw_ssim, luma.of_jpeg_ai, min_side_of_a_loss=41),
    "vif-709": Formula(information.vif, luma.of_jpeg_ai),
    "vmaf-709": Formula(vmaf.vmaf, luma.of_jpeg_ai_for_vmaf, libraries.version, 33),
}


def score(metric: Metric, original: Tensor, decoded: Tensor, **options: float) -> Tensor:
    """The values of one of our metrics, (N,).

    Identical images get `metric.best`, or infinity from a PSNR. Images that are too small, or that hold NaN,
    get NaN. So does one whose content leaves the formula undefined, such as a flat one.

    Where `decoded` needs gradients, the metric is a loss. Too small a batch is then an error, and an
    undefined value counts as perfect, so that a crop of clear sky does not stop a training run.
    """
    check_pair(original, decoded, metric.name)
    if original.shape[1] not in (1, 3):
        raise RatelabError(f"{metric.name} takes two float batches (N, C, H, W) with 1 or 3 channels")
    formula, is_loss = FORMULAS[metric.name], torch.is_grad_enabled() and decoded.requires_grad
    side, needed = min(original.shape[2:]), (is_loss and formula.min_side_of_a_loss) or metric.min_side
    if side < needed and is_loss:
        raise RatelabError(f"as a loss, {metric.name} needs crops of at least {needed} pixels, not {side}")
    if side < needed:
        return original.new_full((len(original),), math.nan, dtype=torch.float32)
    with without_autocast(original.device), without_tf32():
        (x, x_is_finite), (y, y_is_finite) = _as_rgb(original), _as_rgb(decoded)
        planes = (by_strips(formula.luma, rgb) if formula.luma else rgb for rgb in (x, y))
        values = formula.function(*planes, **options).reshape(-1)
    same = (x == y).flatten(1).all(1)
    perfect = same | ~values.isfinite() if is_loss else same & (values != math.inf)
    return torch.where(x_is_finite & y_is_finite, torch.where(perfect, metric.best, values), math.nan)


def _as_rgb(batch: Tensor) -> tuple[Tensor, Tensor]:
    """The batch, clamped as a decoder would clamp a network's output, and which of its images are finite."""
    x = batch.float()
    low, high = x.detach().amin((1, 2, 3)), x.detach().amax((1, 2, 3))
    if x.requires_grad or not ((low >= 0) & (high <= 1)).all():  # a large image is spared the copies
        x = x.nan_to_num()
        clamped = x.detach().clamp(0, 1)
        x = torch.where(x == clamped, x, clamped)  # black and white keep their gradients
    x = x.expand(-1, 3, -1, -1)
    if x.requires_grad:
        # The formulas take roots of sums that are zero on flat or equal images, where a slope is undefined.
        x.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
    return x, low.isfinite() & high.isfinite()
