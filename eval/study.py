"""A finished comparison as plain data. Every table, plot and page is drawn from this alone."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ratelab.errors import RatelabError, check_choice
from ratelab.eval.quality.names import axis_label
from ratelab.eval.rd.bjontegaard import MIN_OVERLAP_DB, Delta, Method, Range, delta_between
from ratelab.eval.rd.curves import PUBLISHED, Average, Curve

VIEW_SIDE = 256


class Failure(NamedTuple):
    """What could not be measured.

    `codec` and `setting` are empty where the image itself is at fault. `image` and `setting` are empty where
    the codec failed its check.
    """

    image: str
    codec: str
    setting: str
    cause: str

    def __str__(self) -> str:
        if not self.setting and self.codec:
            return f"{self.codec}: {self.cause}"
        return f"{self.image}: " + (f"{self.codec} at {self.setting}: " if self.codec else "") + self.cause


class LosslessResult(NamedTuple):
    """Means over the images. The ratio is of the mean uncompressed rate to the mean compressed rate."""

    name: str
    bpp: float
    ratio: float
    encoding_time: float
    decoding_time: float


class CodecRecord(NamedTuple):
    name: str
    """The label that the user gave it, or else its spec."""
    codec: str
    """The `name` of its codec."""
    settings: str
    version: str
    sweep: str
    fingerprint: str
    specs: tuple[str, ...] = ()
    same_format_as: str | None = None
    is_baseline: bool = False
    parameters: float | None = None
    kmacs: tuple[float, float] | None = None
    """Thousands of multiply-accumulates a pixel, to encode and to decode."""
    checks: tuple[str, ...] = ()
    """What `check` asked of it and found to hold, each as a clause."""
    standalone: bool = False
    """Whether its files are known to decode from their bytes alone: its code is ours, or it was checked."""
    rejected: str = ""
    """Why it has no curve, if its files failed the check."""

    def describe(self) -> str:
        return f"{self.codec} ({self.settings}); {self.version}; {self.sweep}"


class ImageRecord(NamedTuple):
    name: str
    path: str
    digest: str
    shape: tuple[int, int, int] | None
    """It is None if the image could not be read."""


class SettingRecord(NamedTuple):
    """One codec at one setting: each of `values` has an entry for every image, NaN where it failed."""

    codec: str
    setting: tuple[str, float, str]
    title: str
    values: dict[str, np.ndarray]


@dataclass(kw_only=True, eq=False)
class SetResults:
    """All that was found on one set of images."""

    name: str = ""
    curves: dict[str, Curve]
    anchor: str | None = None
    method: Method = "pchip"
    average: Average = "psnr"
    ranges: dict[str, Range] = field(default_factory=dict)
    """The PSNRs over which each curve is compared."""
    range_is_given: bool = False
    lossless: list[LosslessResult] = field(default_factory=list)
    images: list[str] = field(default_factory=list)
    """The names of the images that the means are taken over."""
    notes: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    records: list[CodecRecord] = field(default_factory=list)
    sources: list[ImageRecord] = field(default_factory=list)
    points: list[SettingRecord] = field(default_factory=list)
    views: list[dict[str, Any]] = field(default_factory=list)
    _deltas: dict[tuple[Any, ...], Delta] = field(default_factory=dict, repr=False)

    def find(self, name: str) -> str | None:
        """A curve's full name, from one in any case, or from first words that no other name starts with."""
        if exact := next((full for full in (name, name + PUBLISHED) if full in self.curves), None):
            return exact
        aliases = {key.removesuffix(PUBLISHED).lower(): key for key in reversed(self.curves)}
        starting = [key for alias, key in aliases.items() if alias.startswith(f"{name.lower()} ")]
        return aliases.get(name.lower()) or (starting[0] if len(starting) == 1 else None)

    def delta(self, name: str, anchor: str, metric: str = "psnr-rgb") -> Delta:
        """In the run's range for PSNR, and else where the two overlap."""
        for curve in (name, anchor):
            check_choice("curve", curve, self.curves)
        bounds = self.ranges.get(name) if metric in ("psnr-rgb", "mse") else None
        if bounds is not None and not self.range_is_given and bounds[1] - bounds[0] < MIN_OVERLAP_DB:
            bounds = None  # only the user may ask for so narrow a range
        key = self.curves[anchor], self.curves[name], metric, bounds, self.method
        if key not in self._deltas:
            self._deltas[key] = delta_between(*key)
        return self._deltas[key]

    def delta_or_cause(self, name: str, anchor: str, metric: str = "psnr-rgb") -> Delta | str:
        try:
            return self.delta(name, anchor, metric)
        except RatelabError as error:
            return str(error)

    def record(self, name: str) -> CodecRecord | None:
        return next((record for record in self.records if record.name == name), None)

    def own_names(self) -> list[str]:
        """The curves of this run, which have values for each image."""
        return [name for name, curve in self.curves.items() if not curve.published]

    def peer_of(self, name: str) -> str | None:
        """The curve of the reference that writes the same format."""
        wanted = getattr(self.record(name), "same_format_as", None)
        return next((r.name for r in self.records if r.codec == wanted and r.name in self.curves), None)

    def beside_peers(self, names: Iterable[str]) -> list[str]:
        """The same names, with each reference moved to just after the first codec of its format."""
        listed = list(names)
        peers = [self.peer_of(name) for name in listed]
        pairs = ((name, peer) for name, peer in zip(listed, peers, strict=True) if name not in peers)
        return list(dict.fromkeys(name for pair in pairs for name in pair if name in listed)) or listed

    def mismatches(self, names: Iterable[str] | None = None) -> dict[str, str]:
        """The curves that are known to be for other images than the rest, and why."""
        shown = [self.curves[name] for name in (self.curves if names is None else names)]
        ours = next((curve for curve in self.curves.values() if not curve.published), None)
        base = ours or self.curves.get(self.anchor or "") or next(iter(shown), None)
        return {curve.name: why for curve in shown if base is not None and (why := curve.mismatch(base))}

    def image_count(self) -> str:
        return f"{len(self.images)} image{'s' * (len(self.images) != 1)}"


@dataclass(kw_only=True, eq=False)
class Study:
    sets: list[SetResults]
    labels: dict[str, str] = field(default_factory=dict)
    """The metrics that were asked for, and their labels on an axis."""
    config: dict[str, Any] = field(default_factory=dict)
    """The arguments that repeat the run."""
    command: str = ""
    directory: str = ""
    """The folder that the paths in `config` start from."""
    inputs: list[str] = field(default_factory=list)
    machine: str = ""
    versions: dict[str, str] = field(default_factory=dict)
    computed: int = 0
    cached: int = 0
    common_range: bool = False
    """Whether its tables compare every codec over the one range that they all cover."""
    curve_order: list[str] = field(default_factory=list)
    """The curves of the study that this is a part of, so that each keeps its colour."""

    def label(self, metric: str) -> str:
        return self.labels.get(metric) or axis_label(metric)

    def chosen_sets(self, names: str | Iterable[str] | None) -> list[SetResults]:
        by_name = {results.name.lower(): results for results in self.sets}
        wanted = [names] if isinstance(names, str) else list(names or ())
        for name in wanted:
            if name.lower() not in by_name:
                check_choice("data set", name, [results.name or "(unnamed)" for results in self.sets])
        return [by_name[name.lower()] for name in wanted] or self.sets

    def curve_names(self) -> list[str]:
        """Those of all its sets, in the order that decides their colours: this run's come first."""
        own = (name for results in self.sets for name in results.beside_peers(results.own_names()))
        return list(dict.fromkeys([*self.curve_order, *own, *(name for s in self.sets for name in s.curves)]))

    def part(self, sets: list[SetResults]) -> "Study":
        return replace(self, sets=sets, curve_order=self.curve_names())


def baseline(records: Iterable[CodecRecord]) -> str | None:
    """The first codec that is a baseline, or else the first of all."""
    return next((record.name for record in sorted(records, key=lambda record: not record.is_baseline)), None)
