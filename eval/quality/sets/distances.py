"""Distances between two sets of features, (n, d) each. Both are NaN for fewer than two samples.

They import their libraries when they are called, since the table of metrics must load without torch.
"""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor

_SUBSETS, _SUBSET_SIZE = 100, 1000


def frechet(a: "Tensor", b: "Tensor") -> float:
    """The squared Fréchet distance between Gaussians with the sets' means and covariances.

    With the covariances as AᵀA and BᵀB, the trace of the root of their product is the sum of the singular
    values of ABᵀ. Unlike a matrix root, that stays real and accurate when there are few samples.
    """
    import torch

    if min(len(a), len(b)) < 2:
        return math.nan
    means, roots = [], []
    for samples in (a, b):
        root = samples.to(torch.float64, copy=True)
        means.append(root.mean(0))
        root.sub_(means[-1]).div_(math.sqrt(len(root) - 1))
        if len(root) > root.shape[1]:  # d rows give the same covariance
            root = torch.linalg.qr(root, mode="r").R
        roots.append(root)
    (mean_a, mean_b), (root_a, root_b) = means, roots
    spread = root_a.square().sum() + root_b.square().sum() - 2 * torch.linalg.svdvals(root_a @ root_b.T).sum()
    return float((mean_a - mean_b).square().sum() + spread.clamp_min(0))


def kernel(a: "Tensor", b: "Tensor") -> float:
    """The unbiased squared MMD under a cubic kernel, averaged over torch-fidelity's seeded subsets."""
    from ratelab.eval.extras import library

    if (count := min(len(a), len(b))) < 2:
        return math.nan
    result = library("torch_fidelity.metric_kid", "generative", "kid").kid_features_to_metric(
        a.double(),
        b.double(),
        kid_subsets=_SUBSETS if max(len(a), len(b)) > _SUBSET_SIZE else 1,  # else they would all be the same
        kid_subset_size=min(count, _SUBSET_SIZE),
        verbose=False,
    )
    return float(result["kernel_inception_distance_mean"])
