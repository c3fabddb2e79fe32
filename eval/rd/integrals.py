"""The area under interpolated curves. `x` (rising) and `y` are (curves, points); the bounds are (curves,)."""

import numpy as np


def pchip(x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Fritsch and Butland's monotone cubic, for strictly rising y.

    SciPy's takes one x at a time, and a bootstrap has thousands.
    """
    h = np.diff(x, axis=1)
    secant = np.diff(y, axis=1) / h
    slope = np.repeat(secant[:, :1], x.shape[1], 1)
    if x.shape[1] > 2:
        before, after = 2 * h[:, 1:] + h[:, :-1], h[:, 1:] + 2 * h[:, :-1]
        slope[:, 1:-1] = (before + after) / (before / secant[:, :-1] + after / secant[:, 1:])
        for end, inner in ((0, 1), (-1, -2)):
            share = h[:, end] / (h[:, end] + h[:, inner])
            slope[:, end] = (secant[:, end] + share * (secant[:, end] - secant[:, inner])).clip(min=0)
    left, right = slope[:, :-1], slope[:, 1:]
    quadratic, cubic = (3 * secant - 2 * left - right) / h, (left + right - 2 * secant) / h**2

    def area_up_to(bound: np.ndarray) -> np.ndarray:
        t = (bound[:, None] - x[:, :-1]).clip(0, h)
        return (t * (y[:, :-1] + t * (left / 2 + t * (quadratic / 3 + t * cubic / 4)))).sum(1)

    return area_up_to(high) - area_up_to(low)


def cubic(x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """One least-squares cubic through all the points, as Bjøntegaard first proposed."""
    areas = (np.polynomial.Polynomial.fit(a, b, 3).integ() for a, b in zip(x, y, strict=True))
    return np.array([area(end) - area(start) for area, start, end in zip(areas, low, high, strict=True)])


def akima(x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    from scipy.interpolate import Akima1DInterpolator

    rows = zip(x, y, low, high, strict=True)
    return np.array([Akima1DInterpolator(a, b).integrate(start, end) for a, b, start, end in rows])


INTEGRALS = {"pchip": pchip, "cubic": cubic, "akima": akima}
MIN_POINTS = {"pchip": 2, "cubic": 4, "akima": 3}
