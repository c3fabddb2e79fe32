"""Sweeping the codecs over one set of images, into a table of measurements and a list of failures."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratelab.codec.interface import Codec
from ratelab.disk.names import printable
from ratelab.eval.quality.metric import AnyMetric, SetMetric
from ratelab.eval.quality.names import METRICS, STRUCTURAL, TIMES
from ratelab.eval.rd.bjontegaard import Method, Range
from ratelab.eval.rd.curves import Average, Curve, mean_over_images
from ratelab.eval.running.candidates import Candidate, largest_first
from ratelab.eval.running.metric_cache import Stored
from ratelab.eval.running.session import Request, Session
from ratelab.eval.running.sources import Source
from ratelab.eval.running.sweeps import DEFAULT_RANGE, SweepPoint, next_values, reach, shared_window
from ratelab.eval.running.tasks import IDENTITY, Cost, Outcome, Point, failure_in
from ratelab.eval.study import Failure

ORIGINAL = "", SweepPoint("quality")
"""The codec and the setting under which the originals' own features are kept."""
_MAX_ROUNDS = 8


@dataclass(frozen=True)
class Plan:
    """What is the same for every set."""

    metrics: Mapping[str, AnyMetric]
    anchor: str | None
    range: Range | None
    method: Method
    average: Average
    views: int


class ImageFacts(NamedTuple):
    shape: tuple[int, int, int]
    depth: int
    changes: list[str]


class Harness:
    """Holds, for each codec and setting, a row of numbers for each image: NaN until it is measured."""

    def __init__(
        self, sources: Sequence[Source], candidates: Sequence[Candidate], session: Session, plan: Plan
    ) -> None:
        self.sources, self.candidates, self.session, self.plan = sources, candidates, session, plan
        self.rows: dict[str, dict[SweepPoint, np.ndarray]] = {candidate.name: {} for candidate in candidates}
        self.facts: dict[int, ImageFacts] = {}
        self.kmacs: dict[Codec, list[float] | None] = {}
        """Of each network's encoder and decoder, or None if they cannot be counted."""
        self.failures: list[Failure] = []
        self.unreadable: set[int] = set()
        self.without_header: set[str] = set()
        """The codecs whose rates leave out their files' headers."""
        of_sets = [key for key, metric in session.options.metrics.items() if isinstance(metric, SetMetric)]
        self.features: dict[str, dict[tuple[str, SweepPoint, int], Stored]] = {key: {} for key in of_sets}
        """For the metrics of a whole set: by their key, and then by codec, setting and image."""
        # A row's fields, and their keys in an outcome.
        self._fields = {key: key for key in ("bytes", "bpp", *METRICS, *TIMES, "rate_raised")}
        self._fields |= {name: key for name, key in session.metric_keys.items() if key not in of_sets}
        self._lossy = [candidate for candidate in candidates if candidate.is_lossy]
        self._places = {source: image for image, source in enumerate(sources)}

    def sweep(self, anchor: str | None, published: Mapping[str, Curve]) -> None:
        """Measure in rounds, until each lossy codec covers its window of PSNRs."""
        pending = {candidate: set(candidate.sweep.values) for candidate in self.candidates}
        costs = [Request(Cost(), network) for c in self._lossy for network in dict.fromkeys(c.networks())]
        for _ in range(_MAX_ROUNDS):
            self._measure(pending, costs)
            windows = self.windows(anchor, published)
            pending = {
                c: next_values(c.sweep.kind, self._psnr_at(c), windows[c.name], c.sweep.qualities)
                for c in self._lossy
                if c.sweep.adaptive
            }
            by_rate = [c for c in pending if c.sweep.kind == "bpp"]  # these stay at equal rates
            pending |= dict.fromkeys(by_rate, set().union(*(pending[c] for c in by_rate)))
            costs = []
            if not any(pending.values()):
                break

    def windows(self, anchor: str | None, published: Mapping[str, Curve]) -> dict[str, Range]:
        """For each lossy codec, the PSNRs at which it can meet the anchor, which covers them all."""
        if self.plan.range is not None:
            return {candidate.name: self.plan.range for candidate in self._lossy}
        reaches = {c.name: reach(c.sweep, self._psnr_at(c)) for c in self._lossy}
        anchors, curve = reaches.get(anchor or "", (-math.inf, math.inf)), published.get(anchor or "")
        if curve is not None and "psnr-rgb" in curve.results and len(psnr := curve.points()[1]):
            anchors = float(psnr.min()), float(psnr.max())
        windows = {name: shared_window(DEFAULT_RANGE, own, anchors) for name, own in reaches.items()}
        if anchor in windows:
            lows, highs = zip(*windows.values(), strict=True)
            windows[anchor] = min(lows), max(highs)
        return windows

    def measure_originals(self, images: Sequence[int]) -> None:
        """Add these images' own features, for the metrics of a whole set."""
        point = Point(ORIGINAL[1], metrics=tuple(self.features))
        requests = [Request(point, IDENTITY, self.sources[image]) for image in images if self.features]
        for request, outcome in self.session.run(requests, len(requests)):
            assert request.source is not None
            self._record(*ORIGINAL, self._places[request.source], outcome)

    def _psnr_at(self, candidate: Candidate) -> dict[float, float]:
        """A codec's mean PSNR at each setting, from its own results alone, so that it stays cached."""
        if not (settings := self.rows[candidate.name]):
            return {}
        psnr = np.stack([rows["psnr-rgb"] for rows in settings.values()], 1)
        means = np.where(np.isinf(psnr).any(0), np.inf, np.nan)
        usable = np.isfinite(psnr).any(0)
        images = np.isfinite(psnr[:, usable]).all(1)
        if images.any():
            means[usable] = mean_over_images(psnr[images][:, usable], "psnr-rgb", self.plan.average)
        return {setting.value: mean for setting, mean in zip(settings, means.tolist(), strict=True)}

    def _measure(self, pending: Mapping[Candidate, set[float]], costs: Sequence[Request]) -> None:
        structural = not self.plan.metrics.keys().isdisjoint(STRUCTURAL)
        metrics = tuple(self.session.options.metrics)
        points = [
            (candidate, Point(setting) if setting.kind == "lossless" else Point(setting, structural, metrics))
            for candidate in largest_first(pending)
            for setting in map(candidate.sweep.setting, sorted(pending[candidate]))
        ]
        row = np.dtype([(name, float) for name in self._fields])
        for candidate, point in points:
            self.rows[candidate.name][point.setting] = np.full(len(self.sources), np.nan, row)
        sources = [source for image, source in enumerate(self.sources) if image not in self.unreadable]
        requests = (Request(point, c.codec_at(point.setting), s, c) for s in sources for c, point in points)
        # Counting FLOPs needs the kernels that the first image compiles, and is too slow to come last.
        ordered = itertools.chain(itertools.islice(requests, len(points)), costs, requests)
        for request, outcome in self.session.run(ordered, len(costs) + len(sources) * len(points)):
            match request:
                case Request(Point(setting), _, Source() as source, Candidate(name)):
                    self._record(name, setting, self._places[source], outcome)
                case _:
                    self.kmacs[request.codec] = outcome.get("kmacs")

    def _record(self, codec: str, setting: SweepPoint, image: int, outcome: Outcome) -> None:
        if "unreadable" in outcome:
            if image in self.unreadable:
                return
            self.unreadable.add(image)
            codec = ""  # the image itself is at fault
        for cause in filter(None, [failure_in(outcome), *outcome.get("metric_errors", ())]):
            self.failures.append(
                Failure(self.sources[image].name, codec, codec and str(setting), printable(cause))
            )
        for key in self.features.keys() & outcome.keys():
            self.features[key][codec, setting, image] = outcome[key]
        if codec and failure_in(outcome) is None:
            if outcome.get("without_header"):
                self.without_header.add(codec)
            values = {"rate_raised": False} | outcome
            self.rows[codec][setting][image] = tuple(values.get(k, math.nan) for k in self._fields.values())
            self.facts[image] = ImageFacts(tuple(outcome["shape"]), outcome["depth"], outcome["changes"])
