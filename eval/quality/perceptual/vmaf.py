"""VMAF 0.6.1 of a still image, as libvmaf gives it.

The regression and the steps of the detail-loss feature are vmaf-torch's. Its four VIF features follow
libvmaf's floating-point code, and miss the default, fixed-point score by up to 0.2. Those here round where
the default does.
"""

from functools import cache, partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ratelab.eval.extras import library
from ratelab.eval.quality.perceptual.luma import filtered, mirrored
from ratelab.tensors.gradients import straight_through
from ratelab.tensors.strips import by_strips, mean_by_strips, strips

# libvmaf's Gaussian window at each scale, in 16 bits, from the centre outwards.
_WINDOWS = (
    (7784, 7455, 6547, 5274, 3896, 2640, 1640, 935, 489),
    (14692, 12590, 7925, 3663, 1244),
    (26386, 16004, 3571),
    (43728, 10904),
)
_VISUAL_NOISE = 2.0  # a variance, in 8-bit levels
_LARGEST_GAIN = 100.0


def vmaf(x: Tensor, y: Tensor) -> Tensor:
    """The scores (N, 1) of the luma `y` against the original's `x`, both in 8-bit levels."""
    model = _model(x.device)
    detail, fidelities = _detail(model.adm, x, y), []
    for scale, half in enumerate(_WINDOWS):
        window = [tap / 2**16 for tap in (*half[:0:-1], *half)]
        if scale:
            x, y = (by_strips(partial(_halved, window), p, reach=len(half), stride=2) for p in (x, y))
        kept, whole = mean_by_strips(partial(_information, window), x, y, reach=len(half)).unbind(1)
        fidelities.append(kept / whole)
    score = model.predict(detail, torch.zeros_like(detail), torch.stack(fidelities, 1))  # with no motion
    return straight_through(score, score.clamp(0, 100))


def _detail(adm: Any, x: Tensor, y: Tensor) -> Tensor:
    """The share of the original's visible detail that is left (Li, Zhang, Ma and Ngan 2011), (N, 1)."""

    def wavelet(rows: Tensor) -> Tensor:
        return torch.cat(adm.adm_dwt2(rows), 1)

    def visible(weights: Tensor, original: Tensor, decoded: Tensor, inside: Tensor) -> Tensor:
        parts = adm.adm_decouple(*original.split(1, 1), *decoded.split(1, 1), None, None, None)
        restored, added = (torch.cat(parts, 1) * weights.repeat(2, 1, 1)).abs().chunk(2, 1)
        masker = added.sum(1, keepdim=True)
        # libvmaf mirrors at the top and the left, and repeats the edge at the bottom and the right.
        masker = F.pad(F.pad(masker, (1, 0, 1, 0), "reflect"), (0, 1, 0, 1), "replicate")
        kept = (restored - F.conv2d(masker, adm.cm_kernel)).relu()
        return torch.cat([kept, original * weights], 1) * inside

    total = x.new_zeros(())
    for factors in adm.rfactors:
        levels = (by_strips(wavelet, plane, reach=2, stride=2) for plane in (x, y))
        (x, bands_x), (y, bands_y) = (level.split([1, 3], 1) for level in levels)
        height, width = x.shape[2:]
        top, left = (height - 5) // 10, (width - 5) // 10  # a tenth at each edge does not count
        inside = torch.zeros_like(x[0, 0], dtype=torch.bool)
        inside[max(top, 0) : height - top, max(left, 0) : width - left] = True
        maps = partial(visible, x.new_tensor(factors)[:, None, None])
        pieces = strips(maps, bands_x, bands_y, inside, reach=1)
        norms = torch.stack([torch.linalg.vector_norm(piece, 3, (2, 3)) for piece in pieces])
        floor = ((height - 2 * top) * (width - 2 * left) / 32) ** (1 / 3)
        total = total + (torch.linalg.vector_norm(norms, 3, 0) + floor).unflatten(1, (2, 3)).sum(2)
    return total[:, :1] / total[:, 1:]


def _information(window: list[float], x: Tensor, y: Tensor) -> Tensor:
    """Maps of the original's information that is left, and of all of it (Sheikh and Bovik 2006)."""
    x, y = (mirrored(plane, len(window) // 2) for plane in (x, y))
    mean_x, mean_y = (filtered(_rounded(plane, window, -2), window, axes=[-1]) for plane in (x, y))
    variance_x, variance_y, covariance = (
        filtered(product, window) - means
        for product, means in ((x * x, mean_x * mean_x), (y * y, mean_y * mean_y), (x * y, mean_x * mean_y))
    )
    flat = variance_x < _VISUAL_NOISE
    variance_x, variance_y = variance_x.clamp_min(_VISUAL_NOISE), variance_y.relu()
    gain = covariance.relu() * (variance_y > 0) / variance_x
    noise = (variance_y - gain * covariance).relu() + _VISUAL_NOISE
    kept = torch.log2(1 + gain.clamp_max(_LARGEST_GAIN).square() * variance_x / noise)
    kept = torch.where(flat, 1 - variance_y * (_VISUAL_NOISE / 255) ** 2, kept)
    return torch.cat([kept, torch.log2(1 + variance_x / _VISUAL_NOISE)], 1)


def _halved(window: list[float], x: Tensor) -> Tensor:
    rows = _rounded(mirrored(x, len(window) // 2), window, -2)[:, :, :-1:2]
    return _rounded(rows, window, -1)[..., :-1:2]


def _rounded(x: Tensor, window: list[float], axis: int) -> Tensor:
    """Filter along one axis, to 1/256 of a level. In a mean, that rounding moves the variance by up to 1."""
    total = filtered((x.detach() * 256).long(), [int(tap * 2**16) for tap in window], axes=[axis])
    exact = ((total + 2**15) >> 16).float() / 256
    return straight_through(filtered(x, window, axes=[axis]), exact) if x.requires_grad else exact


@cache
@torch.inference_mode(False)  # else a later loss could not use it
def _model(device: torch.device) -> Any:
    return library("vmaf_torch", "perceptual", "vmaf").VMAF(enable_motion=False).float().to(device)
