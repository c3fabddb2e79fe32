"""How well a transform gathers a signal's energy into few coefficients."""

import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_floats, as_positive, check_broadcast, check_count
from ratelab.errors import RatelabError


def coefficient_variances(coefficients: Values) -> Tensor:
    """The variance at each position over the blocks: (..., rows, columns, n, n) to (..., n, n).

    >>> coefficient_variances(torch.rand(3, 5, 7, 8, 8)).shape
    torch.Size([3, 8, 8])
    """
    return as_floats("coefficients", coefficients, dims=4, allow_complex=True).var((-4, -3), correction=0)


def energy_compaction(energies: Values) -> Tensor:
    """For k = 1…K, the share of the total that the k largest of `energies`, (..., K), hold.

    >>> energy_compaction([1, 6, 1]).tolist()
    [0.75, 0.875, 1.0]
    """
    ordered = as_positive("energies", energies, dims=1, or_zero=True).sort(descending=True).values
    running = ordered.cumsum(-1)
    empty = running[..., -1:] == 0
    return (running + empty) / (running[..., -1:] + empty)


def coding_gain(variances: Values, *, weights: Values | None = None) -> Tensor:
    """The arithmetic over the geometric mean of an orthonormal transform's `variances`, (..., K), in dB.

    It is the fall in distortion, at high rate, from coding the coefficients in place of the samples. For
    subbands, `weights` gives their sizes.

    >>> round(float(coding_gain([1.9, 0.1])), 2)
    3.61
    """
    variances = as_positive("variances", variances, dims=1, or_zero=True)
    shares = torch.ones_like(variances)
    if weights is not None:
        given = as_positive("weights", weights, dims=1).to(variances)
        check_broadcast("weights", given.shape, variances.shape)
        shares = shares * given
    shares = shares / shares.sum(-1, keepdim=True)
    variances = variances + (variances.sum(-1, keepdim=True) == 0)  # nothing to gain on a constant signal
    return 10 * ((shares * variances).sum(-1).log10() - (shares * variances.log10()).sum(-1))


def keep_largest(coefficients: Values, count: int, *, dims: int = 2) -> Tensor:
    """Zero all but the `count` largest magnitudes over the last `dims` dimensions: by default, a block.

    >>> keep_largest([[9.0, 1.0], [-5.0, 2.0]], 2).tolist()
    [[9.0, 0.0], [-5.0, 0.0]]
    """
    check_count("dims", dims)
    coefficients = as_floats("coefficients", coefficients, dims=dims, allow_complex=True)
    magnitudes = coefficients.detach().abs().flatten(-dims)
    check_count("count", count, 0, magnitudes.shape[-1])
    kept = torch.zeros_like(magnitudes, dtype=torch.bool)
    kept.scatter_(-1, magnitudes.topk(count, sorted=False).indices, True)
    return coefficients * kept.reshape(coefficients.shape)


def markov_covariance(size: int, correlation: float) -> Tensor:
    """ρ^|i − j|: the covariance of a first-order Markov source, the usual model of a row of pixels.

    >>> markov_covariance(3, 0.5)[0].tolist()
    [1.0, 0.5, 0.25]
    """
    check_count("size", size)
    if not isinstance(correlation, int | float) or not -1 < correlation < 1:
        raise RatelabError(f"correlation must lie between −1 and 1, not {correlation!r}")
    positions = torch.arange(size, dtype=torch.float64)
    return correlation ** (positions[:, None] - positions).abs()
