"""FID, KID and FD-DINOv2, over the patches of a whole set of images. Importing this does not load torch.

docs/perceptual.md gives their protocol, and what they were checked against.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING

from ratelab.errors import RatelabError
from ratelab.eval.quality.metric import SetMetric
from ratelab.eval.quality.sets.distances import frechet, kernel

if TYPE_CHECKING:
    from torch import Tensor

_INCEPTION = None  # in place of the name of a DINOv2 model
_ENOUGH_FOR_A_COVARIANCE = 2048  # of Inception's 2048 features, which is singular with fewer patches
_ENOUGH_FOR_A_SUBSET = 1000  # as KID draws them


def fid(patch: int = 256) -> SetMetric:
    """Heusel et al. (2017)."""
    return _on_patches("fid", "FID", frechet, _INCEPTION, patch, _ENOUGH_FOR_A_COVARIANCE)


def kid(patch: int = 256) -> SetMetric:
    """Bińkowski, Sutherland, Arbel and Gretton (2018)."""
    return _on_patches("kid", "KID", kernel, _INCEPTION, patch, _ENOUGH_FOR_A_SUBSET)


def fd_dinov2(patch: int = 256, model: str = "facebook/dinov2-small") -> SetMetric:
    """Stein et al. (2023). `model` is a name on the Hugging Face hub, or a folder."""
    return _on_patches("fd-dinov2", "FD-DINOv2", frechet, model, patch, _ENOUGH_FOR_A_COVARIANCE)


def _on_patches(
    name: str, label: str, distance: Callable[..., float], model: str | None, side: int, least: int
) -> SetMetric:
    if side < 2:
        raise RatelabError(f"{name} patch must be 2 pixels or more, not {side}")
    features, prepare = _shared_features(model, side), partial(_version, model, name)
    return SetMetric(name, features, distance, label=label, min_side=side, min_samples=least, prepare=prepare)


@cache  # FID and KID get one object, by which they are seen to share their features
def _shared_features(model: str | None, side: int) -> Callable[["Tensor"], "Tensor"]:
    return partial(_features, model, side)


def _features(model: str | None, side: int, batch: "Tensor") -> "Tensor":
    from ratelab.eval.quality.sets import networks, patches

    return patches.features(networks.load(model, batch.device).embed, batch, side)


def _version(model: str | None, user: str) -> str:
    from ratelab.eval.quality.sets import networks

    return networks.load(model, "cpu", user).version
