"""Differentiable quality measures over batches (N, C, H, W) in [0, 1], one value for each image.

They suit losses. Reported figures come from `measure`, which works on 8-bit images.
"""

from contextlib import nullcontext
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ratelab.errors import RatelabError
from ratelab.tensors.decibels import decibels_below
from ratelab.tensors.precision import without_tf32
from ratelab.tensors.strips import mean_by_strips

# Wang, Bovik, Sheikh and Simoncelli (2004) for the window and the constants; Wang, Simoncelli and
# Bovik (2003) for the weights of the five scales.
WINDOW = 11
K1, K2 = 0.01, 0.03
SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
_SIGMA = 1.5


def mse(x: Tensor, y: Tensor) -> Tensor:
    """Mean squared error, in the images' own unit."""
    check_pair(x, y)
    return (x - y).square().mean((1, 2, 3))


def psnr(x: Tensor, y: Tensor) -> Tensor:
    """PSNR in dB over all channels, without rounding. Infinite where the images are equal."""
    return decibels_below(1, mse(x, y))


def ssim(x: Tensor, y: Tensor) -> Tensor:
    """Structural similarity, averaged over the channels."""
    check_pair(x, y)
    return _similarity(_widened(x), _widened(y), with_luminance=True).mean(1)


def ms_ssim(x: Tensor, y: Tensor) -> Tensor:
    """Multi-scale SSIM, averaged over the channels. As a loss, use `1 - ms_ssim(x, x_hat)`.

    The standard measure needs 161 pixels a side. On smaller images, such as training crops, the window
    shrinks to fit the coarse scales: still a sound loss, but not a figure to report.
    """
    check_pair(x, y)
    x, y = _widened(x), _widened(y)
    product = x.new_ones(())
    for scale, weight in enumerate(SCALE_WEIGHTS):
        if scale:
            x, y = halve(x), halve(y)
        term = _similarity(x, y, with_luminance=scale == len(SCALE_WEIGHTS) - 1)
        product = product * term.clamp_min(1e-6) ** weight  # the power's gradient is infinite at 0
    return product.mean(1)


def gaussian_window(size: int = WINDOW, sigma: float = _SIGMA) -> Tensor:
    offsets = torch.arange(size, dtype=torch.float64, device="cpu") - (size - 1) / 2
    return torch.softmax(-offsets.square() / (2 * sigma**2), 0)


def halve(x: Tensor) -> Tensor:
    """Go to the next scale. Odd sides are padded with zeros, as in pytorch-msssim and most papers."""
    return F.avg_pool2d(x, 2, padding=(x.shape[-2] % 2, x.shape[-1] % 2))


def _similarity(x: Tensor, y: Tensor, *, with_luminance: bool) -> Tensor:
    """The mean of the contrast-structure map, or of SSIM's, (N, C)."""
    size = min(WINDOW, *x.shape[-2:])
    precision = nullcontext() if torch.compiler.is_compiling() else without_tf32()
    with precision, torch.autocast(x.device.type, enabled=False):
        return mean_by_strips(partial(_similarity_map, size, with_luminance), x, y, reach=size - 1)


def _similarity_map(size: int, with_luminance: bool, x: Tensor, y: Tensor) -> Tensor:
    """This needs only four blurs, since 2σxy = σx² + σy² − σ²(x−y)."""
    moments = torch.cat([x, y, x * x + y * y, (x - y).square()], 1)
    planes = moments.shape[1]
    window = gaussian_window(size, _SIGMA * size / WINDOW).to(x).repeat(planes, 1, 1, 1)
    moments = F.conv2d(F.conv2d(moments, window, groups=planes), window.mT, groups=planes)
    mean_x, mean_y, power, error = moments.chunk(4, 1)
    mean_power, mean_error = mean_x.square() + mean_y.square(), (mean_x - mean_y).square()
    similarity = 1 - (error - mean_error) / (power - mean_power + K2**2)
    if with_luminance:
        similarity = similarity * (1 - mean_error / (mean_power + K1**2))
    return similarity


def _widened(x: Tensor) -> Tensor:
    """Variances are differences of nearly equal numbers, which half precision cannot hold."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def check_pair(x: Tensor, y: Tensor, name: str = "a metric") -> None:
    if not all(isinstance(t, Tensor) and t.ndim == 4 and t.is_floating_point() for t in (x, y)):
        raise RatelabError(f"{name} takes two float batches (N, C, H, W)")
    if x.shape != y.shape:
        raise RatelabError(f"the batches differ in shape: {tuple(x.shape)} and {tuple(y.shape)}")
