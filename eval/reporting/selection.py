"""The part of a study that a plot, a table or a sheet of crops shows, under the names that it shows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ratelab.disk.names import printable, some
from ratelab.errors import RatelabError, check_choice
from ratelab.eval.quality.metric import name_of
from ratelab.eval.quality.names import TIMES, metric_keys, short_label
from ratelab.eval.rd.bjontegaard import Range, check_range
from ratelab.eval.rd.curves import DOUBT_MARK, PUBLISHED, Curve
from ratelab.eval.study import SetResults, Study

Names = str | Sequence[str] | Mapping[str, str]
"""Curves in their order. A mapping, or `NAME=NEW`, also renames them."""


@dataclass(frozen=True)
class Selection:
    study: Study
    sets: list[SetResults]
    metrics: list[str]
    names: dict[str, str]
    """For each chosen curve, the name to show."""
    common_range: bool = False
    rejections: Sequence[str] = ()
    """Why some codecs have no curve. It is empty if the user chose the curves."""
    per_image: bool = False
    """Whether a BD-rate is the mean of the images' own."""

    def curve(self, name: str) -> Curve:
        """The first curve of that name in any set. One that has warnings goes before the others."""
        curves = (results.curves[name] for results in self.sets if name in results.curves)
        return max(curves, key=lambda curve: bool(curve.warnings))

    def shown_name(self, name: str) -> str:
        return self.names.get(name, name.removesuffix(PUBLISHED))

    def title(self, name: str) -> str:
        """A curve's name with its remark, without the word "published", which a key or a note says."""
        return replace(self.curve(name), published=False).titled(self.shown_name(name))

    def heading(self, metric: str) -> str:
        """A metric's label without its unit, unless that would make it another's."""
        label = self.study.label(metric)
        alike = [key for key in self.metrics if short_label(self.study.label(key)) == short_label(label)]
        return label if len(alike) > 1 else short_label(label)

    def costs(self, results: SetResults, kind: str, side: int) -> dict[str, float]:
        """The codecs' "parameters" in millions, "macs" in thousands a pixel, or "times" in milliseconds.

        `side` is 0 for the encoder and 1 for the decoder. A codec whose cost is not known is left out.
        """
        if kind == "times":
            times = {name: curve.mean_time(TIMES[side]) for name, curve in results.curves.items()}
            found = {name: 1000 * seconds for name, seconds in times.items() if seconds}
        elif kind == "macs":
            found = {record.name: record.kmacs[side] for record in results.records if record.kmacs}
        else:
            found = {record.name: record.parameters / 1e6 for record in results.records if record.parameters}
        return {name: found[name] for name in self.names if name in found}

    def warnings(self) -> list[str]:
        """What makes the shown figures doubtful: curves for other images, and the curves' own warnings."""
        found = []
        for results in self.sets:
            shown = [name for name in results.curves if name in self.names or name == results.anchor]
            if odd := list(map(self.shown_name, results.mismatches(shown))):
                where = f"On {results.name}, " if results.name and len(self.sets) > 1 else ""
                were = "were" if odd[1:] else "was"
                found.append(f"Warning: {where}{some(odd, 3)} {were} measured on different images.")
            for name in shown:  # one at a time, since a measured and a published curve may show one name
                found += doubts({self.shown_name(name): results.curves[name]}, brief=True)
        return list(dict.fromkeys(found))


def select(
    study: Study,
    metrics: Any,
    datasets: str | Iterable[str] | None = None,
    curves: Names | None = None,
    anchor: str | None = None,
    bounds: Range | None = None,
    common_range: bool | None = None,
) -> Selection:
    sets = study.chosen_sets(datasets)
    if not any(results.curves for results in sets):
        cause = " ".join(rejections(sets, brief=False)) or "the study has lossless codecs only"
        raise RatelabError(f"there is no curve to show: {cause}")
    if curves:
        texts = [curves] if isinstance(curves, str) else curves
        pairs = curves.items() if isinstance(curves, Mapping) else [_renamed(sets, text) for text in texts]
    else:
        pairs = [(name, "") for results in sets for name in results.beside_peers(results.curves)]
    chosen = {full_name(sets, old): new for old, new in pairs}
    names = {name: printable(new or name.removesuffix(PUBLISHED)) for name, new in chosen.items()}
    anchor = anchor and full_name(sets, anchor, names)
    sets = [replace(s, anchor=anchor or s.anchor or next(filter(s.curves.get, names), None)) for s in sets]
    if bounds is not None:
        bounds = check_range(bounds)
        sets = [replace(s, ranges=dict.fromkeys(s.curves, bounds), range_is_given=True) for s in sets]
    common_range = study.common_range if common_range is None else common_range
    rejected = () if curves else rejections(sets, brief=True)
    return Selection(study, sets, _keys(sets, metrics), names, common_range, rejected)


def full_name(sets: Sequence[SetResults], name: str, shown: Mapping[str, str] | None = None) -> str:
    """A curve's name in the study, from what the user calls it or from the name that it is `shown` under."""
    if cause := next((r.rejected for s in sets for r in s.records if r.name == name), ""):
        raise RatelabError(f"{name} has no curve: {cause}")
    found = _find(sets, name) or next((key for key, new in (shown or {}).items() if new == name), None)
    if found is None:
        check_choice("curve", name, dict.fromkeys(key for results in sets for key in results.curves))
    return str(found)


def doubts(curves: Mapping[str, Curve], *, brief: bool) -> list[str]:
    """The notes that the daggers after these curves' names refer to."""
    warnings = ((name.removesuffix(PUBLISHED), text) for name in curves for text in curves[name].warnings)
    return [f"{DOUBT_MARK} {name}: {finding_of(text) if brief else text}." for name, text in warnings]


def rejections(sets: Iterable[SetResults], *, brief: bool) -> list[str]:
    causes = {record.name: record.rejected for s in sets for record in s.records if record.rejected}
    return [f"{name} has no curve: {finding_of(text) if brief else text}." for name, text in causes.items()]


def finding_of(message: str) -> str:
    """A message's first clause. The rest is not for a paper, as it holds advice, errors and local paths."""
    return re.split("[;:] ", message, maxsplit=1)[0]


def _keys(sets: Sequence[SetResults], metrics: Any) -> list[str]:
    """The keys for a name, a list between commas, a `Metric`, a function, or a sequence of those."""
    known = dict.fromkeys(key for s in sets for curve in s.curves.values() for key in curve.metrics())
    names = []
    for metric in metrics if isinstance(metrics, Iterable) and not isinstance(metrics, str) else [metrics]:
        name = name_of(metric) if callable(metric) else str(metric)
        names += [name] if name in known else name.split(",")
    keys = metric_keys(names)
    for key in keys:
        check_choice("metric", key, known)
    return keys


def _find(sets: Sequence[SetResults], name: str) -> str | None:
    exact = (name for results in sets if name in results.curves)
    return next(exact, None) or next(filter(None, (results.find(name) for results in sets)), None)


def _renamed(sets: Sequence[SetResults], text: str) -> tuple[str, str]:
    """Split `OLD=NEW`. Names may hold `=`, so OLD is the longest start that names a curve or a codec."""
    ends = [len(text), *(place for place in range(len(text) - 1, 0, -1) if text[place] == "=")]
    known = (end for end in ends if _find(sets, text[:end]) or any(s.record(text[:end]) for s in sets))
    end = next(known, len(text))
    return text[:end], text[end + 1 :]
