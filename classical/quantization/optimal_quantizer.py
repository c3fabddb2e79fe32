"""The scalar quantizer of least squared error for a source (Lloyd, 1957; Max, 1960)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ratelab.classical.arguments import Values, as_finite, as_floats, as_positive, check_count
from ratelab.errors import RatelabError, check_choice

Density = Callable[[Tensor], Tensor]

# Each has zero mean and unit variance, and comes with the reach past which its mass does not count.
_DENSITIES: dict[str, tuple[Density, float]] = {
    "gaussian": (lambda x: torch.exp(-x * x / 2), 7.0),
    "laplacian": (lambda x: torch.exp(-math.sqrt(2) * x.abs()), 18.0),
    "uniform": (torch.ones_like, math.sqrt(3)),
}
_GRID_CELLS = 1 << 15
_MAX_ITERATIONS = 5000
_TOLERANCE = 1e-8  # of a level's move, in standard deviations


class ScalarQuantizer(NamedTuple):
    """Rising reconstruction `levels`, the `thresholds` between them, and the error on the design source.

    >>> lloyd_max("gaussian", 4).indices([-2.0, 0.1, 1.2]).tolist()
    [0, 2, 3]
    """

    levels: Tensor
    thresholds: Tensor
    mse: float

    def indices(self, x: Values) -> Tensor:
        """The number of each sample's level."""
        x = as_floats("x", x).detach().contiguous()
        return torch.bucketize(x, self.thresholds.to(x), right=True)

    def __call__(self, x: Values) -> Tensor:
        """Each sample's level. Gradients pass straight through to `x`."""
        x = as_floats("x", x)
        return self.levels.to(x)[self.indices(x)] + (x - x.detach())


def lloyd_max(
    source: str | Density | Values, levels: int, *, support: tuple[float, float] | None = None
) -> ScalarQuantizer:
    """Design a quantizer by turns: thresholds midway between levels, and levels at their cells' centroids.

    `source` is "gaussian", "laplacian" or "uniform" (of unit variance), a tensor of samples, or a density
    function, which need not be normalized, with the `support` (low, high) to integrate it over.

    >>> [round(level, 2) for level in lloyd_max("gaussian", 4).levels.tolist()]
    [-1.51, -0.45, 0.45, 1.51]
    """
    check_count("levels", levels, 1, 4096)
    if isinstance(source, str):
        check_choice("source", source, _DENSITIES)
        source, reach = _DENSITIES[source]
        support = support or (-reach, reach)
    if callable(source):
        points, weights, edges = _tabulate(source, support)
        start = np.interp(_fractions(levels), _running(np.cbrt(weights)), edges)  # Panter and Dite's optimum
    else:
        if support is not None:
            raise RatelabError("support goes with a density, not with samples")
        samples = as_finite("source", source).detach().double().cpu().numpy()
        points, counts = np.unique(samples, return_counts=True)
        if len(points) < levels:
            raise RatelabError(f"levels is {levels}, but source has only {len(points)} different values")
        weights, edges = counts / counts.sum(), None
        start = _spread_over_samples(points, weights, levels)

    mass, moment = _running(weights), np.append(0, np.cumsum(weights * points))
    spread = math.sqrt(weights @ (points - moment[-1]) ** 2)
    current = start
    for _ in range(_MAX_ITERATIONS):
        bounds = np.concatenate(([-np.inf], (current[1:] + current[:-1]) / 2, [np.inf]))
        if edges is None:
            below = np.searchsorted(points, bounds)
            masses, moments = np.diff(mass[below]), np.diff(moment[below])
        else:
            masses, moments = (np.diff(np.interp(bounds, edges, running)) for running in (mass, moment))
        previous, current = current, np.divide(moments, masses, out=current.copy(), where=masses > 1e-12)
        if np.abs(current - previous).max() <= _TOLERANCE * spread:
            break
    thresholds = (current[1:] + current[:-1]) / 2
    mse = weights @ (points - current[np.searchsorted(thresholds, points)]) ** 2
    return ScalarQuantizer(torch.from_numpy(current), torch.from_numpy(thresholds), float(mse))


def _tabulate(
    density: Density, support: tuple[float, float] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres, masses and edges of a fine grid's cells."""
    ends = None if support is None else as_finite("support", support)
    if ends is None or ends.shape != (2,) or ends[0] >= ends[1]:
        raise RatelabError(f"support must be the density's (low, high), not {support}")
    edges = np.linspace(float(ends[0]), float(ends[1]), _GRID_CELLS + 1)
    points = (edges[1:] + edges[:-1]) / 2
    values = as_positive("source's density", density(torch.tensor(points)), or_zero=True).detach().double()
    if values.shape != points.shape or not values.any():
        raise RatelabError("source must give a density for each point, not all zero over the support")
    return points, (values / values.sum()).numpy(), edges


def _spread_over_samples(points: np.ndarray, weights: np.ndarray, levels: int) -> np.ndarray:
    """Different samples to start from, as dense as the cube root of the histogram."""
    histogram, edges = np.histogram(points, 2 * levels, weights=weights)
    wanted = np.interp(_fractions(levels), _running(np.cbrt(histogram)), edges)
    order = np.arange(levels)
    offsets = np.maximum.accumulate(np.searchsorted(points, wanted) - order)
    return points[np.minimum(offsets, len(points) - levels) + order]


def _fractions(levels: int) -> np.ndarray:
    return (np.arange(levels) + 0.5) / levels


def _running(weights: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(weights)) / weights.sum()
