"""The words around a paper's table. Every figure's range is in its caption, or in a note below it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ratelab.eval.rd.bjontegaard import Delta
from ratelab.eval.rd.curves import PUBLISHED
from ratelab.eval.rd.scales import range_text
from ratelab.eval.reporting.selection import Selection

_METHODS = {"pchip": "piecewise cubic", "cubic": "cubic", "akima": "Akima"}


class Figures(NamedTuple):
    """One column of BD-rates."""

    dataset: str
    heading: str
    metric: str
    deltas: dict[str, Delta | str]
    """Or why there is none."""

    def ranges(self) -> dict[str, str]:
        return {
            name: range_text(self.metric, d.range) for name, d in self.deltas.items() if isinstance(d, Delta)
        }

    def usual_range(self) -> str:
        ranges = list(self.ranges().values())
        return max(ranges, key=ranges.count, default="")


def caption(selection: Selection, *, per_image: bool, intervals: bool, times: bool) -> str:
    sets, first = selection.sets, selection.sets[0]
    anchors = list(dict.fromkeys(results.anchor for results in sets if results.anchor))
    against = []
    for anchor in anchors:
        own = [s for s in sets if s.anchor == anchor and (s.name or s.images)]
        images = [
            f"{s.name} ({s.image_count()})" if s.name and s.images else s.name or s.image_count() for s in own
        ]
        name = selection.names.get(anchor, anchor.removesuffix(PUBLISHED))
        against.append(f"{name} on {_listed(images)}" if images else name)
    subject = "Mean per-image BD-rate" if per_image else "BD-rate"
    sentences = [
        f"{subject} (%) against {_listed(against)}, by {_METHODS[first.method]} interpolation.",
        "Lower is better, and the best is in bold.",
        "Brackets hold 95% intervals over the images." * intervals,
        f"Times are for one image{f' of {first.name}' * bool(first.name)}, on one thread." * times,
    ]
    return " ".join(filter(None, sentences))


def ranges_sentence(columns: Sequence[Figures], *, per_image: bool) -> str:
    if per_image:
        return "Each image counts over the qualities that its two curves share."
    phrases = []
    for heading in dict.fromkeys(column.heading for column in columns):
        spans = {c.dataset: c.usual_range() for c in columns if c.heading == heading and c.usual_range()}
        if len(set(spans.values())) == 1:
            phrases.append(f"{heading} from {next(iter(spans.values()))}")
        elif spans:
            phrases.append(
                f"{heading} from " + _listed([f"{span} on {name}" for name, span in spans.items()])
            )
    exceptions = any(len(set(column.ranges().values())) > 1 for column in columns)
    return f"The figures cover {'; '.join(phrases)}{', except as noted' * exceptions}." if phrases else ""


def notes(selection: Selection, column: Figures, *, per_image: bool) -> Iterator[str]:
    heading, usual = ", ".join(filter(None, column[:2])), column.usual_range()
    others = [
        f"{selection.names[name]} covers {text}" for name, text in column.ranges().items() if text != usual
    ]
    if others and not per_image:
        yield f"{heading}: {'; '.join(others)}."
    for name, delta in column.deltas.items():
        if isinstance(delta, str):
            yield f"{heading}{'' if name in delta else ', ' + selection.names[name]}: {delta}."
        elif per_image and not delta.per_image:
            yield f"{heading}: {selection.names[name]} and the anchor need values for each image."
        elif per_image and (count := int(np.isfinite(delta.per_image).sum())) < len(delta.per_image):
            yield (
                f"{heading}: {selection.names[name]} has a BD-rate on {count} of {len(delta.per_image)} "
                "images."
            )


def _listed(items: Sequence[str]) -> str:
    return " and ".join([", ".join(items[:-1]), items[-1]] if items[1:] else items)
