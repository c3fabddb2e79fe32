"""Perceptual metrics. Importing this loads neither torch nor any of their libraries.

docs/perceptual.md gives each one's source and cost, and what it was checked against.

>>> import torch
>>> x = torch.linspace(0, 1, 32 * 32).reshape(1, 1, 32, 32)
>>> PERCEPTUAL["ssimulacra2"](x, x)
tensor([100.])
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from ratelab.eval.quality.metric import Metric

if TYPE_CHECKING:
    from torch import Tensor

__all__ = ["PERCEPTUAL"]


def _lpips(original: Tensor, decoded: Tensor) -> Tensor:
    from ratelab.eval.quality.perceptual import batches, networks

    return batches.score(PERCEPTUAL["lpips"], networks.lpips, original, decoded)


def _dists(original: Tensor, decoded: Tensor) -> Tensor:
    from ratelab.eval.quality.perceptual import batches, networks

    return batches.score(PERCEPTUAL["dists"], networks.dists, original, decoded)


def _ssimulacra2(original: Tensor, decoded: Tensor) -> Tensor:
    from ratelab.eval.quality.perceptual import batches, ssimulacra2

    return batches.score(PERCEPTUAL["ssimulacra2"], ssimulacra2.ssimulacra2, original, decoded)


def _vmaf(original: Tensor, decoded: Tensor) -> Tensor:
    from ratelab.eval.quality.perceptual import batches, vmaf

    return batches.score(PERCEPTUAL["vmaf"], vmaf.vmaf, original, decoded, min_side_of_a_loss=33)


def _iw_ssim(original: Tensor, decoded: Tensor) -> Tensor:
    from ratelab.eval.quality.perceptual import batches, libraries

    return batches.score(PERCEPTUAL["iw-ssim"], libraries.iw_ssim, original, decoded, min_side_of_a_loss=41)


def _fsim(original: Tensor, decoded: Tensor) -> Tensor:
    from ratelab.eval.quality.perceptual import batches, libraries

    return batches.score(PERCEPTUAL["fsim"], libraries.fsim, original, decoded)


def _vif(original: Tensor, decoded: Tensor) -> Tensor:
    from ratelab.eval.quality.perceptual import batches, libraries

    return batches.score(PERCEPTUAL["vif"], libraries.vif, original, decoded)


def _cvvdp(original: Tensor, decoded: Tensor) -> Tensor:
    from ratelab.eval.quality.perceptual import batches, libraries

    return batches.score(PERCEPTUAL["cvvdp"], libraries.cvvdp, original, decoded)


def _network_versions(name: str) -> str:
    from ratelab.eval.quality.perceptual import networks

    return networks.versions(name)


def _library_version(name: str) -> str:
    from ratelab.eval.quality.perceptual import libraries

    return libraries.version(name)


PERCEPTUAL: dict[str, Metric] = {
    name: Metric(
        name,
        function,
        higher_is_better=best > 0,
        label=label,
        best=best,
        min_side=min_side,
        prepare=partial(prepare, name) if prepare else str,
    )
    for name, label, function, best, min_side, prepare in (
        ("lpips", "LPIPS", _lpips, 0.0, 31, _network_versions),
        ("dists", "DISTS", _dists, 0.0, 17, _network_versions),
        ("vmaf", "VMAF", _vmaf, 97.428, 65, _library_version),  # without motion, its model stays below 100
        ("ssimulacra2", "SSIMULACRA 2", _ssimulacra2, 100.0, 8, None),
        ("iw-ssim", "IW-SSIM", _iw_ssim, 1.0, 161, _library_version),
        ("fsim", "FSIM", _fsim, 1.0, 8, _library_version),
        ("vif", "VIF", _vif, 1.0, 41, _library_version),
        ("cvvdp", "ColorVideoVDP (JOD)", _cvvdp, 10.0, 8, _library_version),
    )
}
