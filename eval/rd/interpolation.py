"""Interpolation of many rising curves at once, and the area under them.

`x` and `y` are (curves, points), and both rise strictly. SciPy's interpolators take one `x` at a time, and a
bootstrap has thousands.
"""

from typing import NamedTuple

import numpy as np

_TOLERANCE = 0.05  # of a curve's height: how far a fit that turns back may move the curve's mean


class Pieces(NamedTuple):
    """A cubic between each two knots, as a polynomial in the distance from the first of them."""

    knots: np.ndarray
    """(curves, pieces + 1)"""
    coefficients: np.ndarray
    """(4, curves, pieces), the constant first."""

    def mean(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        t = (np.stack([low, high])[..., None] - self.knots[:, :-1]).clip(0, np.diff(self.knots))
        a, b, c, d = self.coefficients
        up_to_low, up_to_high = (t * (a + t * (b / 2 + t * (c / 3 + t * d / 4)))).sum(-1)
        return (up_to_high - up_to_low) / (high - low)

    def turns_back(self) -> np.ndarray:
        """Whether each curve falls anywhere. A piece's slope is least at an end or at its inflection."""
        _, b, c, d = self.coefficients
        widths = np.diff(self.knots)
        inflection = np.divide(-c, 3 * d, out=np.zeros_like(c), where=d != 0).clip(0, widths)
        t = np.stack([0 * widths, widths, inflection])
        return (b + t * (2 * c + t * 3 * d) < 0).any((0, 2))


def pchip(x: np.ndarray, y: np.ndarray) -> Pieces:
    """Fritsch and Butland's monotone cubic."""
    h = np.diff(x)
    secant = np.diff(y) / h
    slope = np.repeat(secant[:, :1], x.shape[1], 1)
    if x.shape[1] > 2:
        before, after = 2 * h[:, 1:] + h[:, :-1], h[:, 1:] + 2 * h[:, :-1]
        slope[:, 1:-1] = (before + after) / (before / secant[:, :-1] + after / secant[:, 1:])
        for end, inner in ((0, 1), (-1, -2)):
            share = h[:, end] / (h[:, end] + h[:, inner])
            slope[:, end] = (secant[:, end] + share * (secant[:, end] - secant[:, inner])).clip(min=0)
    return _hermite(x, y, slope)


def akima(x: np.ndarray, y: np.ndarray) -> Pieces:
    """Akima's spline (1970). A point's slope leans to the side on which the secants change less."""
    secant = np.diff(y) / np.diff(x)
    for _ in range(2):  # two more on each side, extrapolated
        secant = np.pad(secant, ((0, 0), (1, 1)), "reflect", reflect_type="odd")
    change = np.abs(np.diff(secant))
    right, left = change[:, 2:], change[:, :-2]
    straight = right + left <= 1e-9 * (right + left).max(1, keepdims=True)
    right, left = np.where(straight, 1, right), np.where(straight, 1, left)
    return _hermite(x, y, (right * secant[:, 1:-2] + left * secant[:, 2:-1]) / (right + left))


def cubic(x: np.ndarray, y: np.ndarray) -> Pieces:
    """One least-squares cubic through all the points, as Bjøntegaard first proposed."""
    width, powers = x[:, -1:] - x[:, :1], np.arange(4)
    fitted = np.linalg.pinv(((x - x[:, :1]) / width)[..., None] ** powers) @ y[..., None]
    return Pieces(x[:, [0, -1]], (fitted[..., 0] / width**powers).T[..., None])


METHODS = {"pchip": pchip, "cubic": cubic, "akima": akima}
MIN_POINTS = {"pchip": 2, "cubic": 4, "akima": 3}


def mean_between(curves: np.ndarray, low: np.ndarray, high: np.ndarray, method: str) -> np.ndarray:
    """Each curve's mean from `low` to `high`, or NaN where its fit swings. `curves` stacks `x` and `y`.

    A fit swings if it falls although the points rise, and its mean is not that of the monotone fit.
    """
    x, y = curves
    pieces = METHODS[method](x, y)
    mean = pieces.mean(low, high)
    if method == "pchip":
        return mean
    strays = np.abs(mean - pchip(x, y).mean(low, high)) > _TOLERANCE * np.ptp(y, axis=1)
    return np.where(strays & pieces.turns_back(), np.nan, mean)


def _hermite(x: np.ndarray, y: np.ndarray, slope: np.ndarray) -> Pieces:
    h = np.diff(x)
    secant, left, right = np.diff(y) / h, slope[:, :-1], slope[:, 1:]
    square, cube = (3 * secant - 2 * left - right) / h, (left + right - 2 * secant) / h**2
    return Pieces(x, np.stack([y[:, :-1], left, square, cube]))
