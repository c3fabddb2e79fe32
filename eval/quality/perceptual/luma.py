"""The kinds of luma that metrics see, as (N, 1, H, W), and two metrics of luma: NLPD and PSNR-HVS."""

import math
from collections.abc import Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ratelab.tensors.colour_matrices import BT601, BT709
from ratelab.tensors.decibels import decibels_below
from ratelab.tensors.gradients import straight_through
from ratelab.tensors.strips import by_strips, mean_by_strips

_FFMPEG_LUMA = (8414, 16519, 3208)  # its BT.601 weights for levels from 16 to 235, in 15 bits

# NLPD (Laparra, Ballé, Berardino and Simoncelli 2016): its pyramid's filter, and for each level the constant
# and the weights of the neighbours above, left, right and below, by which a coefficient is divided.
_PYRAMID_TAPS = (0.05, 0.25, 0.4, 0.25, 0.05)
_NORMALIZATION = (
    (0.0248, 0.1011, 0.1493, 0.1460, 0.1015),
    (0.0185, 0.0757, 0.1986, 0.1846, 0.0837),
    (0.0179, 0.0477, 0.2138, 0.2243, 0.0467),
    (0.0191, 0.0, 0.2503, 0.2616, 0.0),
    (0.0220, 0.0, 0.2598, 0.2552, 0.0),
    (0.2782, 0.0, 0.2215, 0.0717, 0.0),
)
# PSNR-HVS (Egiazarian et al. 2006) weighs each frequency by a constant over its step in T.81's table K.1.
_SENSITIVITY = 25.735088
_JPEG_STEPS = (
    (16, 11, 10, 16, 24, 40, 51, 61),
    (12, 12, 14, 19, 26, 58, 60, 55),
    (14, 13, 16, 24, 40, 57, 69, 56),
    (14, 17, 22, 29, 51, 87, 80, 62),
    (18, 22, 37, 56, 68, 109, 103, 77),
    (24, 35, 55, 64, 81, 104, 113, 92),
    (49, 64, 78, 87, 103, 121, 120, 101),
    (72, 92, 95, 98, 112, 100, 103, 99),
)


def of_bt601(x: Tensor) -> Tensor:
    """BT.601 luma in [0, 1], without rounding."""
    return _mixed(x, BT601)


def of_ffmpeg(x: Tensor) -> Tensor:
    """Luma as FFmpeg makes it by default: BT.601, in whole levels from 16 to 235."""
    luma = _mixed(_rounded(255 * x), _FFMPEG_LUMA) / 2**15
    return 16 + straight_through(luma, (luma + 65 / 128).floor())  # it rounds to 14 bits, and then to 8


def of_jpeg_ai(x: Tensor) -> Tensor:
    """Luma in [0, 1] as JPEG AI's quality assessment framework makes it: BT.709, at 10 bits throughout."""
    return _rounded(_mixed(_rounded(1023 * x), BT709)) / 1023


def of_jpeg_ai_for_vmaf(x: Tensor) -> Tensor:
    """libvmaf takes a 10-bit level as a quarter of an 8-bit one."""
    return _rounded(1023 * of_jpeg_ai(x)) / 4


def filtered(x: Tensor, taps: Sequence[float], stride: int = 1, axes: Sequence[int] = (-2, -1)) -> Tensor:
    """Filter with a separable window, wherever that lies wholly within the image.

    Adding shifted copies is faster than torch's convolution of one channel, and takes far less memory.
    """
    for axis in axes:
        count = x.shape[axis] - len(taps) + 1
        shifts = (slice(start, start + count, stride) for start in range(len(taps)))
        views = [x[..., shift, :] if axis == -2 else x[..., shift] for shift in shifts]
        x = views[0] * taps[0]
        for view, tap in zip(views[1:], taps[1:], strict=True):
            x = x.add_(view, alpha=tap)
    return x


def mirrored(x: Tensor, reach: int) -> Tensor:
    return F.pad(x, (reach,) * 4, "reflect")


def blurred(x: Tensor, taps: Sequence[float], stride: int = 1) -> Tensor:
    """Filter up to the edges, at which the image is mirrored."""
    return filtered(mirrored(x, len(taps) // 2), taps, stride)


def nlpd(x: Tensor, y: Tensor) -> Tensor:
    """The normalized Laplacian pyramid distance, with the pyramid of IQA-pytorch, which JPEG AI uses.

    Below 65 pixels, which only a loss asks for, the coarsest levels are dropped.
    """
    distances = []
    for weights in _NORMALIZATION:
        if min(x.shape[2:]) < 3:
            break
        (x, band_x), (y, band_y) = _split(x), _split(y)
        distances.append(mean_by_strips(partial(_band_error, weights), band_x, band_y, reach=1).sqrt())
    return torch.cat(distances, 1).mean(1)


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    """The next level of the pyramid, and the band of detail that it leaves out."""
    blur = partial(blurred, taps=_PYRAMID_TAPS)
    low = by_strips(partial(blur, stride=2), x, reach=2, stride=2)
    enlarged = by_strips(
        blur, F.interpolate(low, scale_factor=2, mode="bilinear", align_corners=True), reach=2
    )
    return low, x - (enlarged if enlarged.shape == x.shape else F.interpolate(enlarged, x.shape[2:]))


def _band_error(weights: Sequence[float], x: Tensor, y: Tensor) -> Tensor:
    def normalized(band: Tensor) -> Tensor:
        constant, above, left, right, below = weights
        size = mirrored(band.abs(), 1)
        vertical = above * size[..., :-2, 1:-1] + below * size[..., 2:, 1:-1]
        return band / (constant + vertical + left * size[..., 1:-1, :-2] + right * size[..., 1:-1, 2:])

    return (normalized(x) - normalized(y)).square()


def psnr_hvs(x: Tensor, y: Tensor) -> Tensor:
    """The PSNR of the 8×8 DCT, weighted for the eye. As in JPEG AI, the edges fill the last blocks."""
    index = torch.arange(8, dtype=x.dtype, device=x.device)
    dct = torch.cos(index[:, None] * (2 * index + 1) * math.pi / 16)
    dct = dct / dct.square().sum(1, keepdim=True).sqrt()
    weights = _SENSITIVITY / x.new_tensor(_JPEG_STEPS)

    def block_errors(a: Tensor, b: Tensor) -> Tensor:
        error = F.pad(a - b, (0, -a.shape[3] % 8, 0, -a.shape[2] % 8), "replicate")
        blocks = error.unflatten(3, (-1, 8)).unflatten(2, (-1, 8)).transpose(3, 4)
        return (dct @ blocks @ dct.T * weights).square().mean((4, 5))

    return decibels_below(1, mean_by_strips(block_errors, x, y, stride=8))


def _mixed(x: Tensor, weights: Sequence[float]) -> Tensor:
    return (x * x.new_tensor(weights)[:, None, None]).sum(1, keepdim=True)


def _rounded(x: Tensor) -> Tensor:
    return straight_through(x, x.round())
