"""Bjøntegaard deltas (VCEG-M33): the mean distance between two rate-distortion curves.

The private functions work on many curves at once, such as one for each image or each bootstrap sample. These
are arrays (2, rows, points) of qualities and log-rates, and a single curve has one row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ratelab.errors import RatelabError, check_choice, warn
from ratelab.eval.quality.names import is_in_decibels, known_metric, metric_key
from ratelab.eval.rd.bootstrap import RESAMPLES, interval_of, resampled_means
from ratelab.eval.rd.curves import Curve, mean_over_images
from ratelab.eval.rd.interpolation import METHODS, MIN_POINTS, mean_between
from ratelab.eval.rd.scales import decibels, range_text

Method = Literal["pchip", "cubic", "akima"]
Range = tuple[float, float]
_Bounds = Sequence[float] | Sequence[np.ndarray]  # one range, or one for each row
_EVERYTHING = (-math.inf, math.inf)
MIN_OVERLAP_DB = 1.0
_POOR_FIT = 0.05  # in log-rate, so about 5% of the bits
_MIN_OVERLAP_SHARE = 1 / 3  # of the narrowest of the two curves and the range asked for


@dataclass(frozen=True)
class Delta:
    """How a test curve differs from an anchor."""

    rate: float
    """BD-rate in percent, at equal quality. Lower is better."""
    quality: float | None
    """BD-PSNR, or its like for another metric: the test's value less the anchor's, at equal rate. It is None
    if the curves share no rates, or if a fit swings there."""
    range: Range
    """The qualities that `rate` covers: in dB for the built-in metrics, and else in the metric's unit."""
    interval: Range | None = None
    """The 95% interval of `rate` from a paired bootstrap. It needs both curves' values on the same images."""
    per_image: tuple[float, ...] = ()
    """BD-rate of each of the test curve's images over all the qualities it shares with the anchor, or NaN."""
    warning: str = ""
    """Why `rate` is doubtful, if a cubic or Akima fit gives quite another figure than pchip."""

    @property
    def mean_of_images(self) -> float | None:
        """The mean of `per_image`, which is the BD-rate that video coding reports."""
        return float(np.mean(known)) if (known := self._known()) else None

    @property
    def interval_of_mean(self) -> Range | None:
        """The 95% interval of `mean_of_images`, from a bootstrap."""
        return interval_of(resampled_means(np.array(known))) if len(known := self._known()) > 1 else None

    @property
    def spread(self) -> tuple[float, float, float] | None:
        """The lowest, the median and the highest of `per_image`."""
        return (min(known), float(np.median(known)), max(known)) if (known := self._known()) else None

    def _known(self) -> list[float]:
        return list(filter(math.isfinite, self.per_image))


def bd(
    anchor: Curve,
    test: Curve,
    *,
    metric: str = "psnr-rgb",
    range: Range | None = None,
    method: Method = "pchip",
) -> Delta:
    """Compare two curves over the qualities that they share, or over the part of those within `range`.

    `metric` is any that both hold, and lower may be better. Curves that are not monotonic there, that
    overlap too little, or whose cubic or Akima fit swings, raise a `RatelabError` that says so. Curves known
    to be for different images get a warning, and the curves' own `warnings` are given too.

    >>> anchor = Curve("anchor", {"bpp": [0.25, 0.5, 1.0], "psnr": [29, 32, 36]})
    >>> round(bd(anchor, Curve("test", {"bpp": [0.2, 0.4, 0.8], "psnr": [29, 32, 36]})).rate)
    -20
    """
    delta = delta_between(anchor, test, metric_key(metric), range, method)
    warn_of_doubts(anchor, test, delta)
    return delta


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


def warn_of_doubts(anchor: Curve, test: Curve, delta: Delta) -> None:
    if mismatch := anchor.mismatch(test):
        warn(f"{mismatch}, so their BD-rate means little")
    for curve in dict.fromkeys((anchor, test)):
        for warning in curve.warnings:
            warn(f"{curve.name}: {warning}")
    if delta.warning:
        warn(f"{test.name}: {delta.warning}")


def check_range(bounds: Sequence[float]) -> Range:
    try:
        low, high = map(float, bounds)
    except (OverflowError, TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise RatelabError(f"a range is two numbers, the lower first, not {bounds}")
    return low, high


@np.errstate(all="ignore")  # what overflows is not finite, and is refused or left out as such
def delta_between(anchor: Curve, test: Curve, metric: str, bounds: Range | None, method: Method) -> Delta:
    """Do the work of `bd`, without its warnings."""
    check_choice("method", method, METHODS)
    scale = _Scale.of(metric, anchor, test)
    wanted = _EVERYTHING if bounds is None else scale.range(check_range(bounds))
    a, b = _mean_curve(anchor, scale), _mean_curve(test, scale)
    shared = _overlap(a, b, wanted)
    a, b = (_rising(c.name, own, metric, [wanted, shared], method) for c, own in ((anchor, a), (test, b)))
    if not _overlap_enough(a, b, wanted, metric)[0]:
        spans = (
            f"{curve.name} spans {range_text(metric, scale.range((own[0].min(), own[0].max())))}"
            for curve, own in ((anchor, a), (test, b))
        )
        within = "" if bounds is None else f" from {range_text(metric, bounds)}"
        raise RatelabError(f"the curves overlap too little{within}: {', and '.join(spans)}")
    (low, high), gap = _overlap(a, b, wanted), _mean_gap(a, b, wanted, method)[0]
    if not math.isfinite(rate := float(_percent(gap))):
        for curve, own in ((anchor, a), (test, b)):
            if method != "pchip" and np.isnan(mean_between(own, low, high, method)):
                raise RatelabError(
                    f"the {method} fit of {curve.name} swings away from its points; use the method pchip"
                )
        raise RatelabError(f"the values of {anchor.name} and {test.name} are too extreme to compare")
    # BD-PSNR swaps the axes. The rates that stand for a range of qualities are the anchor's there.
    rates = _EVERYTHING if bounds is None else tuple(np.interp(wanted, *a[:, 0]))
    quality = scale.sign * float(_mean_gap(a[::-1], b[::-1], rates, method)[0])
    delta = Delta(rate, quality if math.isfinite(quality) else None, scale.range((low.item(), high.item())))
    if method != "pchip" and abs(gap - (monotone := _mean_gap(a, b, wanted, "pchip")[0])) > _POOR_FIT:
        warning = f"the {method} fit follows the points poorly; pchip gives {_percent(monotone):+.1f}%"
        delta = replace(delta, warning=warning)
    return _with_uncertainty(delta, anchor, test, scale, wanted, method)


@np.errstate(all="ignore")
def per_image_in_common(anchor: Curve, tests: Sequence[Curve], metric: str, method: Method) -> np.ndarray:
    """The BD-rates (tests, images), each over the qualities that all these curves reach on that image.

    The images are in the anchor's order. An image that lacks a BD-rate for any of the tests has none for all.
    """
    scale = _Scale.of(metric, anchor, tests[0])
    curves = [scale.curves(*_per_image(curve, metric, anchor.images)) for curve in (anchor, *tests)]
    shared = np.max([c[0].min(1) for c in curves], 0), np.min([c[0].max(1) for c in curves], 0)
    rates = np.array([_rates_by_row(curves[0], test, shared, metric, method) for test in curves[1:]])
    return np.where(np.isnan(rates).any(0), np.nan, rates)


class _Scale(NamedTuple):
    """The quality axis: a metric, in dB where that is usual, with the sign that makes more better."""

    metric: str
    sign: int

    @classmethod
    def of(cls, metric: str, *curves: Curve) -> "_Scale":
        """A metric that is not ours is taken to get better with more bits."""
        if ours := known_metric(metric):
            return cls(metric, 1 if is_in_decibels(metric) or ours.higher_is_better else -1)
        points = [curve.points(metric) for curve in curves]
        return cls(metric, 1 if sum(y[x.argmax()] - y[x.argmin()] for x, y in points if len(x)) >= 0 else -1)

    def curves(self, rates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Turn two arrays (rows, points) into curves, each with its points in the order of their rates."""
        both = np.stack([self.sign * decibels(self.metric, values), np.log(rates)])
        return np.take_along_axis(both, rates.argsort(1, kind="stable")[None], 2)

    def range(self, bounds: Range) -> Range:
        """Convert a range to this scale, or back."""
        return bounds if self.sign > 0 else (-bounds[1], -bounds[0])


def _mean_curve(curve: Curve, scale: _Scale) -> np.ndarray:
    rates, values = curve.points(scale.metric)
    points = np.unique(scale.curves(rates[None], values[None])[::-1], axis=2)[::-1]  # by rate, then quality
    return points[..., np.isfinite(points[0, 0])]


def _rising(name: str, curve: np.ndarray, metric: str, ranges: list[_Bounds], method: Method) -> np.ndarray:
    """The part of one curve that can be compared. It rises strictly, or else there is an error."""
    # Codecs often falter at their extreme settings. That does no harm outside what is compared.
    for low, high in ranges:
        if (np.diff(curve) <= 0).any() and low < high:
            first = np.argmax(curve[0, 0] > low)
            last = curve.shape[2] - np.argmax(curve[0, 0, ::-1] < high)
            curve = curve[..., max(first - 1, 0) : last + 1]
    if (falls := (np.diff(curve) <= 0).any((0, 1))).any():
        rate = math.exp(curve[1, 0, np.argmax(falls)])
        raise RatelabError(f"{name} is not monotonic: {metric} does not improve after {rate:.4g} bpp")
    if (count := curve.shape[2]) < MIN_POINTS[method]:
        raise RatelabError(f"{method} needs {MIN_POINTS[method]} distinct points, but {name} has {count}")
    return curve


def _overlap(a: np.ndarray, b: np.ndarray, bounds: _Bounds) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the ends of what both curves cover of their first axis, within `bounds`."""
    low = np.maximum(a[0].min(1, initial=math.inf), b[0].min(1, initial=math.inf))
    high = np.minimum(a[0].max(1, initial=-math.inf), b[0].max(1, initial=-math.inf))
    return low.clip(min=bounds[0]), high.clip(max=bounds[1])


def _overlap_enough(a: np.ndarray, b: np.ndarray, wanted: _Bounds, metric: str) -> np.ndarray:
    (low, high), width = _overlap(a, b, wanted), wanted[1] - wanted[0]
    narrowest = np.minimum(np.ptp(a[0], axis=1), np.ptp(b[0], axis=1)).clip(max=width)
    least = np.minimum(MIN_OVERLAP_DB, width) if is_in_decibels(metric) else 0
    return (high > low) & (high - low >= (_MIN_OVERLAP_SHARE * narrowest).clip(min=least))


def _mean_gap(
    a: np.ndarray, b: np.ndarray, bounds: _Bounds, method: Method, usable: Any = True
) -> np.ndarray:
    """For each usable row, the mean of b − a over their overlap. Any other row gets NaN."""
    low, high = _overlap(a, b, bounds)
    gap, rows = np.full(len(low), np.nan), usable & (high > low)
    first, second = (mean_between(curves[:, rows], low[rows], high[rows], method) for curves in (a, b))
    gap[rows] = second - first
    return gap


def _percent(log_ratio: np.ndarray) -> np.ndarray:
    return 100 * np.expm1(log_ratio)


def _rates_by_row(a: np.ndarray, b: np.ndarray, wanted: _Bounds, metric: str, method: Method) -> np.ndarray:
    """The BD-rate of `b` against `a` for each row, and NaN where a row allows none."""
    if min(a.shape[2], b.shape[2]) < MIN_POINTS[method]:
        return np.full(a.shape[1], np.nan)
    first, second = (np.isfinite(c).all((0, 2)) & (np.diff(c) > 0).all((0, 2)) for c in (a, b))
    return _percent(_mean_gap(a, b, wanted, method, first & second & _overlap_enough(a, b, wanted, metric)))


def _per_image(curve: Curve, metric: str, images: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """A curve's rates and values on these images, each as (images, points)."""
    row_of = {image: row for row, image in enumerate(curve.images)}
    rows = slice(None) if images is curve.images else [row_of[image] for image in images]
    rates, values = (np.asarray(curve.per_image[key], float)[rows] for key in ("bpp", metric))
    # Two settings that give the same files are one point.
    points = np.nan_to_num(np.concatenate([rates, values])).T
    distinct = list({point.tobytes(): index for index, point in enumerate(points)}.values())
    return rates[:, distinct], values[:, distinct]


def _with_uncertainty(
    delta: Delta, anchor: Curve, test: Curve, scale: _Scale, wanted: Range, method: Method
) -> Delta:
    """Add the images' own BD-rates and the interval, if both curves have values for the same images."""
    metric, is_paired = scale.metric, anchor.images and sorted(anchor.images) == sorted(test.images)
    if not is_paired or not {"bpp", metric} <= anchor.per_image.keys() & test.per_image.keys():
        return delta
    tables = [_per_image(curve, metric, test.images) for curve in (anchor, test)]
    a, b = (scale.curves(*table) for table in tables)
    delta = replace(delta, per_image=tuple(_rates_by_row(a, b, _EVERYTHING, metric, method).tolist()))

    counted = ~np.isnan(np.concatenate([values for _, values in tables], 1)).any(1)
    if counted.sum() < 2:
        return delta
    a, b = (
        scale.curves(resampled_means(x[counted]), mean_over_images(y[counted], metric, mean, resampled_means))
        for (x, y), mean in zip(tables, (anchor.average, test.average), strict=True)
    )
    rates = _rates_by_row(a, b, wanted, metric, method)
    rates = rates[np.isfinite(rates)]
    # If many resamplings have no BD-rate, the rest are a biased sample.
    return replace(delta, interval=interval_of(rates)) if len(rates) >= 0.9 * RESAMPLES else delta
