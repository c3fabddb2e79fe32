"""Bjøntegaard deltas (VCEG-M33): the mean distance between two rate-distortion curves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ratelab.errors import RatelabError, check_choice, warn
from ratelab.eval.quality.names import METRICS, metric_key
from ratelab.eval.rd.curves import Curve, mean_over_images
from ratelab.eval.rd.integrals import INTEGRALS, MIN_POINTS
from ratelab.eval.rd.scales import decibels, range_text

Method = Literal["pchip", "cubic", "akima"]
Range = tuple[float, float]
RESAMPLES = 1000
_EVERYTHING = (-math.inf, math.inf)
MIN_OVERLAP_DB = 1.0
_MIN_OVERLAP_SHARE = 1 / 3  # of the narrowest of the two curves and the range asked for


@dataclass(frozen=True)
class Delta:
    """How a test curve differs from an anchor."""

    rate: float
    """BD-rate in percent, at equal quality. Lower is better."""
    quality: float | None
    """BD-PSNR (or its like for another metric): the test's value less the anchor's, at equal rate.

    None if the curves share no rates.
    """
    range: Range
    """The qualities that `rate` covers: in dB for the built-in metrics, and else in the metric's unit."""
    interval: Range | None = None
    """The 95% interval of `rate` from a paired bootstrap. It needs both curves' values on the same images."""
    per_image: tuple[float, ...] = ()
    """BD-rate of each of the test curve's images over all the qualities it shares with the anchor, or NaN."""

    @property
    def mean_of_images(self) -> float | None:
        """The mean of `per_image`, which is the BD-rate that video coding reports."""
        known = [rate for rate in self.per_image if math.isfinite(rate)]
        return float(np.mean(known)) if known else None

    @property
    def interval_of_mean(self) -> Range | None:
        """The 95% interval of `mean_of_images`, from a bootstrap."""
        known = [rate for rate in self.per_image if math.isfinite(rate)]
        if len(known) < 2:
            return None
        means = np.random.default_rng(0).choice(known, (RESAMPLES, len(known))).mean(1)
        low, high = np.percentile(means, [2.5, 97.5])
        return float(low), float(high)

    @property
    def spread(self) -> tuple[float, float, float] | None:
        """The lowest, the median and the highest of `per_image`."""
        known = [rate for rate in self.per_image if math.isfinite(rate)]
        return (min(known), float(np.median(known)), max(known)) if known else None


def bd(
    anchor: Curve,
    test: Curve,
    *,
    metric: str = "psnr-rgb",
    range: Range | None = None,
    method: Method = "pchip",
) -> Delta:
    """Compare two curves over the qualities that they share, or over the part of those within `range`.

    `metric` is any that both hold, and lower may be better. Curves that are not monotonic there, or that
    overlap too little, raise a `RatelabError` that says so. Curves known to be for different images get a
    warning.

    >>> anchor = Curve("anchor", {"bpp": [0.25, 0.5, 1.0], "psnr": [29, 32, 36]})
    >>> round(bd(anchor, Curve("test", {"bpp": [0.2, 0.4, 0.8], "psnr": [29, 32, 36]})).rate)
    -20
    """
    if mismatch := anchor.mismatch(test):
        warn(f"{mismatch}, so their BD-rate means little")
    return delta_between(anchor, test, metric_key(metric), range, method)


def delta_between(anchor: Curve, test: Curve, metric: str, bounds: Range | None, method: Method) -> Delta:
    check_choice("method", method, INTEGRALS)
    scale = _Scale(metric, _direction(anchor, test, metric))
    wanted = _EVERYTHING if bounds is None else scale.range(check_range(bounds))
    points = [_sorted_points(curve, scale) for curve in (anchor, test)]
    shared = (
        max(wanted[0], *(p[:, 1].min(initial=math.inf) for p in points)),
        min(wanted[1], *(p[:, 1].max(initial=-math.inf) for p in points)),
    )
    (anchor_rate, anchor_quality), (test_rate, test_quality) = (
        _rising(curve.name, own, metric, [wanted, shared], method)
        for curve, own in zip((anchor, test), points, strict=True)
    )
    rate, low, high = _mean_gap(anchor_quality, anchor_rate, test_quality, test_rate, wanted, method)
    if not _enough_overlap(anchor_quality, test_quality, wanted, scale)[0]:
        spans = (
            f"{curve.name} spans {range_text(metric, scale.range((quality.min(), quality.max())))}"
            for curve, quality in ((anchor, anchor_quality), (test, test_quality))
        )
        within = "" if bounds is None else f" from {range_text(metric, bounds)}"
        raise RatelabError(f"the curves overlap too little{within}: {', and '.join(spans)}")
    # The rates that stand for a range of qualities are those that the anchor takes there.
    rates = _EVERYTHING if bounds is None else tuple(np.interp(wanted, anchor_quality[0], anchor_rate[0]))
    quality = float(_mean_gap(anchor_rate, anchor_quality, test_rate, test_quality, rates, method)[0][0])
    delta = Delta(
        float(_percent(rate)[0]),
        scale.sign * quality if math.isfinite(quality) else None,
        scale.range((float(low[0]), float(high[0]))),
    )
    return _with_uncertainty(delta, anchor, test, scale, wanted, method)


def bd_rate(
    anchor: Curve,
    test: Curve,
    *,
    metric: str = "psnr-rgb",
    range: Range | None = None,
    method: Method = "pchip",
) -> float:
    """The `rate` of `bd` alone, in percent."""
    anchor, test = replace(anchor, per_image={}), replace(test, per_image={})
    return bd(anchor, test, metric=metric, range=range, method=method).rate


def check_range(bounds: Range) -> Range:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise RatelabError(f"a range is two numbers, the lower first, not {bounds}")
    return low, high


class _Scale(NamedTuple):
    """A metric, turned so that more is better."""

    metric: str
    sign: int

    def of(self, values: np.ndarray) -> np.ndarray:
        return self.sign * decibels(self.metric, values)

    def range(self, bounds: Range) -> Range:
        """To this scale, or back."""
        return bounds if self.sign > 0 else (-bounds[1], -bounds[0])


def _direction(anchor: Curve, test: Curve, metric: str) -> int:
    """Whatever a metric is, more bits make it better."""
    points = [curve.points(metric) for curve in (anchor, test)]
    rise = sum(values[rates.argmax()] - values[rates.argmin()] for rates, values in points if len(rates))
    return -1 if rise < 0 and metric not in METRICS else 1


def _sorted_points(curve: Curve, scale: _Scale) -> np.ndarray:
    rates, values = curve.points(scale.metric)
    points = np.unique(np.stack([np.log(rates), scale.of(values)], 1), axis=0)
    return points[np.isfinite(points[:, 1])]


def _rising(
    name: str, points: np.ndarray, metric: str, ranges: list[Range], method: Method
) -> tuple[np.ndarray, np.ndarray]:
    """Log-rates and qualities, each (1, points), both strictly rising."""
    # Codecs often falter at their extreme settings. That does no harm outside what is compared.
    for low, high in ranges:
        if (np.diff(points, axis=0) <= 0).any() and low < high:
            first = np.argmax(points[:, 1] > low)
            last = len(points) - np.argmax(points[::-1, 1] < high)
            points = points[max(first - 1, 0) : last + 1]
    if (falls := (np.diff(points, axis=0) <= 0).any(1)).any():
        rate = math.exp(points[np.argmax(falls), 0])
        raise RatelabError(f"{name} is not monotonic: {metric} does not improve after {rate:.4g} bpp")
    if len(points) < MIN_POINTS[method]:
        raise RatelabError(
            f"{method} needs {MIN_POINTS[method]} distinct points, but {name} has {len(points)}"
        )
    return points[None, :, 0], points[None, :, 1]


def _shared(a: np.ndarray, b: np.ndarray, bounds: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(a[:, 0], b[:, 0]).clip(min=bounds[0]), np.minimum(a[:, -1], b[:, -1]).clip(
        max=bounds[1]
    )


def _enough_overlap(a: np.ndarray, b: np.ndarray, wanted: Range, scale: _Scale) -> np.ndarray:
    low, high = _shared(a, b, wanted)
    width = wanted[1] - wanted[0]
    narrowest = np.minimum(np.ptp(a, axis=1), np.ptp(b, axis=1)).clip(max=width)
    least = min(MIN_OVERLAP_DB, width) if scale.metric in METRICS else 0
    return (high > low) & (high - low >= (_MIN_OVERLAP_SHARE * narrowest).clip(min=least))


def _mean_gap(
    xa: np.ndarray, ya: np.ndarray, xb: np.ndarray, yb: np.ndarray, bounds: tuple[float, ...], method: Method
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row, the mean of b − a over the x that they share (NaN if none), and the ends of that x."""
    low, high = _shared(xa, xb, bounds)
    integral: Callable[..., np.ndarray] = INTEGRALS[method]
    gap, rows = np.full(len(low), np.nan), high > low
    a, b = (integral(x[rows], y[rows], low[rows], high[rows]) for x, y in ((xa, ya), (xb, yb)))
    gap[rows] = (b - a) / (high - low)[rows]
    return gap, low, high


def _percent(log_ratio: np.ndarray) -> np.ndarray:
    return 100 * np.expm1(log_ratio)


def _with_uncertainty(
    delta: Delta, anchor: Curve, test: Curve, scale: _Scale, wanted: Range, method: Method
) -> Delta:
    curves, metric = (anchor, test), scale.metric
    if sorted(anchor.images) != sorted(test.images) or not all(
        {"bpp", metric} <= curve.per_image.keys() for curve in curves
    ):
        return delta
    row_of = {image: row for row, image in enumerate(anchor.images)}
    paired = [row_of[image] for image in test.images]
    rates = [anchor.per_image["bpp"][paired], test.per_image["bpp"]]
    values = [anchor.per_image[metric][paired], test.per_image[metric]]
    delta = replace(delta, per_image=tuple(_rates_by_row(rates, values, scale, _EVERYTHING, method).tolist()))

    counted = np.flatnonzero(~np.isnan(np.concatenate(values, 1)).any(1))
    if len(counted) < 2:
        return delta
    mean_rates, mean_values = ([np.empty((RESAMPLES, table.shape[1])) for table in rates] for _ in range(2))
    generator = np.random.default_rng(0)
    for resample in range(RESAMPLES):
        rows = counted[generator.integers(len(counted), size=len(counted))]  # the same for both: paired
        for side, curve in enumerate(curves):
            mean_rates[side][resample] = rates[side][rows].mean(0)
            mean_values[side][resample] = mean_over_images(values[side][rows], metric, curve.average)
    resampled = _rates_by_row(mean_rates, mean_values, scale, wanted, method)
    resampled = resampled[np.isfinite(resampled)]
    if len(resampled) < 0.9 * RESAMPLES:  # the rest would be a biased sample
        return delta
    low, high = np.percentile(resampled, [2.5, 97.5])
    return replace(delta, interval=(float(low), float(high)))


def _rates_by_row(
    rates: list[np.ndarray], values: list[np.ndarray], scale: _Scale, wanted: Range, method: Method
) -> np.ndarray:
    """BD-rate for each row of an anchor's and a test's tables, and NaN where a row allows none."""
    tables, usable = [], np.ones(len(rates[0]), bool)
    for rate, value in zip(rates, values, strict=True):
        # Two settings that give the same files are one point.
        distinct = np.unique(np.nan_to_num(np.concatenate([rate, value])), axis=1, return_index=True)[1]
        rate, value = rate[:, distinct], value[:, distinct]
        order = rate.argsort(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            for table in (scale.of(value), np.log(rate)):
                tables.append(np.take_along_axis(table, order, 1))
                usable &= np.isfinite(table).all(1) & (np.diff(tables[-1], axis=1) > 0).all(1)
    usable[usable] = _enough_overlap(tables[0][usable], tables[2][usable], wanted, scale)
    xa, ya, xb, yb = (table[usable] for table in tables)
    result = np.full(len(usable), np.nan)
    if usable.any() and min(xa.shape[1], xb.shape[1]) >= MIN_POINTS[method]:
        result[usable] = _percent(_mean_gap(xa, ya, xb, yb, wanted, method)[0])
    return result
