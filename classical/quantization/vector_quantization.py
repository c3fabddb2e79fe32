"""Vector quantization, with codebooks designed as by Linde, Buzo and Gray (1980)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_finite, as_floats, as_positive, check_count
from ratelab.errors import RatelabError

_DISTANCES_AT_ONCE = 1 << 22
_MAX_ITERATIONS = 200


class VectorQuantizer(NamedTuple):
    """A `codebook` (K, D), and its squared error for one component of the vectors it was designed on.

    >>> quantizer = lbg([[0, 0], [0, 2], [8, 8], [8, 10]], 2)
    >>> quantizer([[7.0, 7.0]]).tolist()
    [[8.0, 9.0]]
    """

    codebook: Tensor
    mse: float

    def indices(self, x: Values) -> Tensor:
        """The number of the codeword nearest to each vector of `x`, (..., D)."""
        x = as_floats("x", x, dims=1).detach()
        if x.shape[-1] != self.codebook.shape[1]:
            raise RatelabError(f"x must hold vectors of length {self.codebook.shape[1]}, not {x.shape[-1]}")
        return _nearest(x.reshape(-1, x.shape[-1]), self.codebook.detach().to(x)).reshape(x.shape[:-1])

    def __call__(self, x: Values) -> Tensor:
        """Each vector's codeword. Gradients reach the codebook, and pass straight through to `x`."""
        x = as_floats("x", x, dims=1)
        return self.codebook.to(x)[self.indices(x)] + (x - x.detach())


def lbg(vectors: Values, size: int, *, tolerance: float = 1e-4) -> VectorQuantizer:
    """Design `size` codewords for `vectors`, (..., D), without randomness.

    From the mean alone, split the codewords with the most error, and run Lloyd's iteration until the
    error falls by less than the fraction `tolerance`; repeat until there are enough.

    >>> sorted(lbg([[0, 0], [0, 2], [8, 8], [8, 10]], 2).codebook.tolist())
    [[0.0, 1.0], [8.0, 9.0]]
    """
    given = as_finite("vectors", vectors, dims=2).detach()
    points = given.reshape(-1, given.shape[-1]).double()
    check_count("size", size, 1, len(points))
    as_positive("tolerance", tolerance)
    codebook = points.mean(0, keepdim=True)
    while True:
        codebook, cells, errors = _settle(points, codebook, tolerance)
        if len(codebook) == size:
            return VectorQuantizer(codebook.to(given), float(errors.mean()) / points.shape[1])
        cell_errors = errors.new_zeros(len(codebook)).index_add_(0, cells, errors)
        worst = cell_errors.argsort(descending=True, stable=True)[: size - len(codebook)]
        # Each splits towards its cell's farthest point, a direction in which the cell surely spreads.
        farthest = torch.stack([torch.where(cells == cell, errors, -1).argmax() for cell in worst])
        nudge = 0.01 * (points[farthest] - codebook[worst])
        codebook = torch.cat([codebook.index_add(0, worst, -nudge), codebook[worst] + nudge])


def _settle(points: Tensor, codebook: Tensor, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
    """Lloyd's iteration. Return the codebook, and each point's cell and squared error."""
    previous = torch.inf
    for remaining in reversed(range(_MAX_ITERATIONS)):
        cells = _nearest(points, codebook)
        errors = (points - codebook[cells]).square().sum(1)
        total = float(errors.sum())
        if total == 0 or total >= previous * (1 - tolerance) or not remaining:
            break
        previous = total
        counts = torch.bincount(cells, minlength=len(codebook))
        codebook = torch.zeros_like(codebook).index_add_(0, cells, points) / counts.clamp(min=1)[:, None]
        if empty := int((counts == 0).sum()):
            codebook[counts == 0] = points[errors.topk(empty).indices]
    return codebook, cells, errors


def _nearest(points: Tensor, codebook: Tensor) -> Tensor:
    centre = codebook.mean(0)  # far from the origin, the expanded square would lose its digits
    words = codebook - centre
    parts = points.split(max(1, _DISTANCES_AT_ONCE // len(words)))
    norms = words.square().sum(1)
    return torch.cat([torch.addmm(norms, part - centre, words.T, alpha=-2).argmin(1) for part in parts])
