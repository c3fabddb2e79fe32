"""A column of BD-rates, and whether they may be ranked: only figures over one range of quality compare."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratelab.errors import RatelabError
from ratelab.eval.quality.names import is_in_decibels
from ratelab.eval.rd.bjontegaard import MIN_OVERLAP_DB, Delta, delta_between, per_image_in_common
from ratelab.eval.rd.scales import range_text
from ratelab.eval.study import SetResults

ADVICE = "--common-range compares them over the one range that they all cover"


class Ranking(NamedTuple):
    """The BD-rates of one metric on one set of images."""

    results: SetResults
    metric: str
    deltas: dict[str, Delta | str]
    """Each curve against the anchor, or why it has no BD-rate. The anchor itself is not among them."""
    is_fair: bool = True

    def known(self) -> dict[str, Delta]:
        return {name: delta for name, delta in self.deltas.items() if isinstance(delta, Delta)}

    def ranges(self) -> dict[str, str]:
        return {name: range_text(self.metric, delta.range) for name, delta in self.known().items()}

    def usual_range(self) -> str:
        ranges = list(self.ranges().values())
        return max(ranges, key=ranges.count, default="")


def rank(
    results: SetResults, names: Iterable[str], metric: str, common_range: bool, per_image: bool = False
) -> Ranking:
    having = {name: curve for name, curve in results.curves.items() if curve.has(metric)}
    if results.anchor not in having:
        return Ranking(results, metric, {})
    anchor = having.pop(results.anchor)
    deltas = {name: results.delta_or_cause(name, anchor.name, metric) for name in names if name in having}
    ranking = Ranking(results, metric, deltas)
    known = {name: d for name, d in ranking.known().items() if not per_image or d.mean_of_images is not None}
    if len(known) < 2:
        return ranking
    if per_image:
        common = per_image_in_common(anchor, [having[name] for name in known], metric, results.method)
        if not common_range:
            own = np.sort([delta.per_image for delta in known.values()])  # the images' orders may differ
            return ranking._replace(is_fair=np.allclose(own, np.sort(common), equal_nan=True))
        for name, rates in zip(known, common.tolist(), strict=True):
            deltas[name] = replace(known[name], per_image=tuple(rates))
    elif not common_range or len({delta.range for delta in known.values()}) == 1:
        return ranking._replace(is_fair=len(set(ranking.ranges().values())) == 1)
    else:
        deltas |= {name: _over_common_range(results, known, name, metric) for name in known}
    return Ranking(results, metric, deltas)


def _over_common_range(results: SetResults, deltas: dict[str, Delta], name: str, metric: str) -> Delta | str:
    """One curve's BD-rate over the range that all these cover, or why it has none."""
    starts_last = max(deltas, key=lambda other: deltas[other].range[0])
    ends_first = min(deltas, key=lambda other: deltas[other].range[1])
    low, high = deltas[starts_last].range[0], deltas[ends_first].range[1]
    narrowest = min(delta.range[1] - delta.range[0] for delta in deltas.values())
    if high - low < min(MIN_OVERLAP_DB if is_in_decibels(metric) else narrowest / 10, narrowest):
        return f"{starts_last} and {ends_first} share too little for a common range; leave one out"
    anchor, curve = results.curves[str(results.anchor)], results.curves[name]
    try:
        return delta_between(anchor, curve, metric, (low, high), results.method)
    except RatelabError as error:
        return str(error)
