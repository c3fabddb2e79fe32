"""VIF and IW-SSIM, which both ask how much of the original's information an image carries.

They take luma (N, 1, H, W) in [0, 1], and are NaN where the original is flat and so has no information.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ratelab.eval.quality.differentiable import K1, K2, SCALE_WEIGHTS, WINDOW, gaussian_window
from ratelab.eval.quality.perceptual.luma import blurred, filtered
from ratelab.tensors.strips import by_strips, mean_by_strips, strips

# The variances of the eye's noise in each model, in 8-bit levels.
_VIF_NOISE, _IW_NOISE = 2.0, 0.4
_BINOMIAL = tuple(math.sqrt(2) * tap / 16 for tap in (1, 4, 6, 4, 1))
_TINY = torch.finfo(torch.float32).eps


def vif(x: Tensor, y: Tensor) -> Tensor:
    """Sheikh and Bovik (2006), in their version for pixels, not wavelets."""
    is_flat, sums = _is_flat(x), list[Tensor]()
    x, y = 255 * (x - 0.5), 255 * (y - 0.5)  # centred, so that squares lose less
    for size in (17, 9, 5, 3):
        taps = gaussian_window(size, size / 5)
        if sums:
            halved = partial(F.conv2d, weight=torch.outer(taps, taps).to(x)[None, None], stride=2)
            x, y = (by_strips(halved, plane, reach=size - 1, stride=2) for plane in (x, y))
        maps = strips(partial(_vif_information, taps.tolist()), x, y, reach=size - 1)
        sums += [information.sum((2, 3)) for information in maps]
    kept, whole = (torch.stack(sums).sum(0) + 1e-8).unbind(1)
    return torch.where(is_flat, math.nan, kept / whole)


def _vif_information(taps: Sequence[float], x: Tensor, y: Tensor) -> Tensor:
    """Maps (N, 2, H, W) of the information that reaches the eye through `y`, and of that through `x`."""
    _, _, variance_x, variance_y, covariance = _local_moments(x, y, taps)
    gain = covariance.relu() * ((variance_x >= 1e-8) & (variance_y >= 1e-8)) / (variance_x + 1e-8)
    noise = (variance_y - gain * covariance).relu() + _VIF_NOISE
    return torch.cat([gain.square() * variance_x / noise, variance_x / _VIF_NOISE], 1).log1p()


def iw_ssim(x: Tensor, y: Tensor) -> Tensor:
    """Wang and Li (2011). Below 161 pixels, which only a loss asks for, the coarsest scales are dropped."""
    weights = x.new_tensor(SCALE_WEIGHTS[: ((min(x.shape[2:]) - 1) // (WINDOW - 1)).bit_length()])
    is_flat, bands_x, bands_y = _is_flat(x), _laplacian(x, len(weights)), _laplacian(y, len(weights))
    terms = []
    for scale in range(len(weights) - 1):
        band = bands_x[scale]
        parent = [_enlarged(bands_x[scale + 1], *band.shape[2:])] if scale < len(weights) - 2 else []
        model = _gaussian_model(band, *parent)
        maps = partial(_weighted_structure, *model)
        weighted, total = mean_by_strips(maps, bands_y[scale], band, *parent, reach=WINDOW - 1).unbind(1)
        terms.append(weighted / total)
    terms.append(_similarity(bands_x[-1], bands_y[-1], with_luminance=True).mean((1, 2, 3)))
    score = (torch.stack(terms, 1).abs() ** (weights / weights.sum())).prod(1)
    return torch.where(is_flat, math.nan, score)


def _laplacian(x: Tensor, levels: int) -> list[Tensor]:
    """The bands from fine to coarse, and then the low-pass rest, in 8-bit levels."""
    reduced = partial(blurred, taps=_BINOMIAL, stride=2)

    def band(rows: Tensor) -> Tensor:
        low = reduced(rows)
        spread = low.new_zeros(*low.shape[:2], 2 * low.shape[2], 2 * low.shape[3])
        spread[..., ::2, ::2] = low
        return rows - blurred(spread, _BINOMIAL)[..., : rows.shape[2], : rows.shape[3]]

    x, bands = 255 * x, []
    for _ in range(levels - 1):
        bands.append(by_strips(band, x, reach=4, period=2))
        x = by_strips(reduced, x, reach=2, stride=2)
    return [*bands, x]


def _enlarged(parent: Tensor, height: int, width: int) -> Tensor:
    """The authors interpolate to 4n − 3 samples, add one beyond each end, and keep every other one."""
    for axis, size in ((2, height), (3, width)):
        count = parent.shape[axis]
        places = (torch.arange(4 * count - 3, device=parent.device) + 0.5) * (count / (4 * count - 3)) - 0.5
        places = places.clamp(0, count - 1)
        # All of these lie within one step of the edge's samples, so extrapolating the place does the same.
        places = torch.cat([2 * places[:1] - places[1:2], places, 2 * places[-1:] - places[-2:-1]])
        places = places[: 2 * size : 2]
        below = places.long().clamp(0, count - 2)
        shares = (places - below).view(-1, *[1] * (3 - axis))
        parent = parent.index_select(axis, below).lerp_(parent.index_select(axis, below + 1), shares)
    return parent


def _neighbourhoods(band: Tensor, *parent: Tensor) -> Tensor:
    """Each inner coefficient's 3×3 block and its parent, (N, 9 or 10, H − 2, W − 2)."""
    height, width = band.shape[2] - 2, band.shape[3] - 2
    block = [band[..., top : top + height, left : left + width] for top in range(3) for left in range(3)]
    return torch.cat([*block, *(plane[..., 1:-1, 1:-1] for plane in parent)], 1)


def _gaussian_model(band: Tensor, *parent: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and the inverse of the covariance of the original's neighbourhoods."""
    pieces = (piece.flatten(2) for piece in strips(_neighbourhoods, band, *parent, reach=2))
    covariance = torch.stack([piece @ piece.mT for piece in pieces]).cpu().double().sum(0)
    values, vectors = torch.linalg.eigh(covariance / ((band.shape[2] - 2) * (band.shape[3] - 2)))
    # Stripes vary along few directions. In the others there is only round-off, which must not be inverted.
    is_used = values > _TINY * values[:, -1:]
    inverse = vectors * torch.where(is_used, 1 / values, 0)[:, None] @ vectors.mT
    return (values * is_used).float().to(band.device), inverse.float().to(band.device)


def _weighted_structure(
    eigenvalues: Tensor, inverse: Tensor, y: Tensor, x: Tensor, *parent: Tensor
) -> Tensor:
    """SSIM's structure term times the information content, and that content alone: (N, 2, H − 10, W − 10)."""
    structure, margin = _similarity(x, y, with_luminance=False), WINDOW // 2 - 1
    x, y, *inner_parent = (plane[..., margin:-margin, margin:-margin] for plane in (x, y, *parent))
    _, _, variance_x, variance_y, covariance = _local_moments(x, y, (1 / 3,) * 3)
    gain = covariance * ((variance_x >= _TINY) & (variance_y >= _TINY)) / (variance_x + _TINY)
    noise = (variance_y - gain * covariance) * (variance_y >= _TINY)
    vectors = _neighbourhoods(x, *inner_parent)
    multiplier = ((inverse @ vectors.flatten(2)).view_as(vectors) * vectors).mean(1, keepdim=True)
    signal = (noise + (1 + gain.square()) * _IW_NOISE) * multiplier * eigenvalues[..., None, None]
    content = ((signal + _IW_NOISE * noise) / _IW_NOISE**2).relu().log1p().sum(1, keepdim=True)
    return torch.cat([structure * content, content], 1)


def _similarity(x: Tensor, y: Tensor, *, with_luminance: bool) -> Tensor:
    mean_x, mean_y, variance_x, variance_y, covariance = _local_moments(x, y, gaussian_window().tolist())
    c1, c2 = (255 * K1) ** 2, (255 * K2) ** 2
    structure = (2 * covariance + c2) / (variance_x + variance_y + c2)
    if not with_luminance:
        return structure
    return structure * (2 * mean_x * mean_y + c1) / (mean_x.square() + mean_y.square() + c1)


def _local_moments(x: Tensor, y: Tensor, taps: Sequence[float]) -> tuple[Tensor, ...]:
    """The two means, the two variances and the covariance."""
    mean_x, mean_y, xx, yy, xy = (filtered(plane, taps) for plane in (x, y, x * x, y * y, x * y))
    return mean_x, mean_y, (xx - mean_x.square()).relu(), (yy - mean_y.square()).relu(), xy - mean_x * mean_y


def _is_flat(x: Tensor) -> Tensor:
    return x.amin((1, 2, 3)) == x.amax((1, 2, 3))
