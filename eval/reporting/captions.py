"""The words around a paper's table. Every figure's range is in its caption, or in a note below it."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ratelab.eval.rd.curves import PUBLISHED, Curve
from ratelab.eval.rd.image_sets import KODAK
from ratelab.eval.reporting.ranking import Ranking
from ratelab.eval.reporting.selection import Selection
from ratelab.eval.study import SetResults

_METHODS = {"pchip": "piecewise cubic", "cubic": "cubic", "akima": "Akima"}


def subject(selection: Selection) -> str:
    """The caption's first sentences: the anchor, the images and the method."""
    against = []
    for anchor in dict.fromkeys(results.anchor for results in selection.sets if results.anchor):
        images = list(filter(None, (_images(s) for s in selection.sets if s.anchor == anchor)))
        name = selection.title(anchor) if any(anchor in s.curves for s in selection.sets) else anchor
        against.append(f"{name} on {listed(images)}" if images else name)
    figure = "Mean per-image BD-rate" if selection.per_image else "BD-rate"
    method = _METHODS[selection.sets[0].method]
    return f"{figure} (%) against {listed(against)}, by {method} interpolation. Lower is better."


def _images(results: SetResults) -> str:
    is_kodak = all(curve.dataset == KODAK for curve in results.curves.values())
    name, count = results.name or "Kodak" * is_kodak, results.image_count() * bool(results.images)
    return f"{name} ({count})" if name and count else name or count


def row_titles(selection: Selection) -> tuple[dict[str, str], str]:
    """Each curve's name in the table, and the note that says which are published."""
    titles = {name: selection.title(name) for name in selection.names}
    published = [name for name in titles if selection.curve(name).published]
    if len(published) == len(titles):
        return titles, "All are published results."
    return titles | {name: f"{titles[name]}*" for name in published}, "*Published results." * bool(published)


def ranges_sentence(selection: Selection, rankings: Sequence[Ranking]) -> str:
    if selection.per_image:
        whose = "all" if selection.common_range else "its two"
        return f"Each image counts over the qualities that {whose} curves share."
    phrases = []
    for metric in selection.metrics:
        spans = {r.results.name: r.usual_range() for r in rankings if r.metric == metric and r.known()}
        each = [f"{span} on {name}" for name, span in spans.items()]
        if texts := each if len(set(spans.values())) > 1 else list(spans.values())[:1]:
            phrases.append(f"{selection.heading(metric)} from {listed(texts)}")
    exceptions = any(len(set(ranking.ranges().values())) > 1 for ranking in rankings)
    return f"The figures cover {'; '.join(phrases)}{', except as noted' * exceptions}." if phrases else ""


def header_sentence(curves: Iterable[Curve]) -> str:
    if not any(curve.without_header for curve in curves):
        return ""
    return "Rates without header count a model's strings alone, so its files are a little larger."


def notes(selection: Selection, rankings: Sequence[Ranking]) -> list[str]:
    """The notes on single columns. One that holds for several is given once, after their headings."""
    headings: dict[str, dict[str, None]] = {}
    for ranking in rankings:
        heading = " on ".join(filter(None, [selection.heading(ranking.metric), ranking.results.name]))
        for note in _notes(selection, ranking):
            headings.setdefault(note, {})[heading] = None
    return [f"{listed(list(those))}: {note}." for note, those in headings.items()]


def _notes(selection: Selection, ranking: Ranking) -> Iterator[str]:
    shown, usual, causes = selection.names, ranking.usual_range(), list(ranking.deltas.values())
    others = [f"{shown[name]} covers {text}" for name, text in ranking.ranges().items() if text != usual]
    if others and not selection.per_image:
        yield "; ".join(others)
    for name, delta in ranking.deltas.items():
        if isinstance(delta, str):
            needs_name = name not in delta and causes.count(delta) == 1
            yield f"for {shown[name]}, " * needs_name + delta.replace(PUBLISHED, "")
        elif not selection.per_image:
            yield from [f"for {shown[name]}, {delta.warning}"] * bool(delta.warning)
        elif not delta.per_image:
            yield f"{shown[name]} and the anchor need values for each image"
        elif (count := np.isfinite(delta.per_image).sum()) < len(delta.per_image):
            yield f"{shown[name]} has a BD-rate on {count} of {len(delta.per_image)} images"


def listed(items: Sequence[str]) -> str:
    return " and ".join([", ".join(items[:-1]), items[-1]] if items[1:] else items)
