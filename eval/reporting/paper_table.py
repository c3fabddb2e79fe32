"""One table for a paper: codecs down, data sets and metrics across."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from ratelab.errors import check_choice, warn
from ratelab.eval.quality.names import JPEG_AI, METRICS
from ratelab.eval.reporting import captions, formats, latex
from ratelab.eval.reporting.formats import Table
from ratelab.eval.reporting.ranking import ADVICE, Ranking, rank
from ratelab.eval.reporting.selection import Selection
from ratelab.eval.study import Study

COLUMNS = {
    "parameters": ("", "Params (M)"),
    "macs": ("kMACs/pixel", "Enc.", "Dec."),
    "times": ("Time (ms)", "Enc.", "Dec."),
}
"""For each kind of cost, the heading over its columns and then their own."""
_BD_RATE = "BD-rate (%)"


class PaperTable(NamedTuple):
    table: Table
    """Its title is the start of the caption."""
    conditions: str
    """What the figures cover and count. With a caption of the user's own, this goes below the table."""
    advice: str
    """Why some columns have no best figure, and what to do. It is for the author, and not for the paper."""
    numbers: list[list[object]]
    """The same figures with a header, unrounded, and each with its range beside it."""

    def captioned(self, caption: str | None = None, *, for_print: bool = False) -> Table:
        """The table with all its sentences. One for print has no advice, but says what is in bold."""
        bold = "Where all figures cover one range, the best" if self.advice else "The best"
        legend = f"{bold} is in bold." if for_print and self.table.bold else ""
        notes = [self.conditions if caption else "", *self.table.footnotes, "" if for_print else self.advice]
        title = caption or _sentences(self.table.title, legend, self.conditions)
        return self.table._replace(title=title, footnotes=list(filter(None, notes)))


class _Column(NamedTuple):
    group: str
    heading: str
    values: dict[str, float]
    texts: dict[str, str]
    extras: dict[str, dict[str, object]]
    """More columns for a CSV file, by their headings."""
    is_fair: bool = False
    """Whether its values may be ranked."""

    def best(self) -> list[str]:
        shown = {name: round(value, 1) for name, value in self.values.items()}
        ranked = self.is_fair and len(shown) > 1
        return [name for name, value in shown.items() if ranked and value == min(shown.values())]


def usual_metrics(study: Study) -> list[str]:
    """The metrics that the run named. PSNR stands in for the default list."""
    named = [key for key in study.labels if any(c.has(key) for s in study.sets for c in s.curves.values())]
    if named and not set(METRICS) <= set(study.labels):
        return named
    return ["psnr-rgb", *(key for key in named if key not in METRICS)]


def build(selection: Selection, extra: Sequence[str], intervals: bool, per_image: bool) -> PaperTable:
    for kind in extra:
        check_choice("column", kind, COLUMNS)
    selection = replace(selection, per_image=per_image)
    names, rates, rankings = list(selection.names), list[_Column](), []
    for results in selection.sets:
        own = {}
        for key in selection.metrics:
            rankings.append(rank(results, names, key, selection.common_range, per_image))
            own[key] = _rate_column(selection, rankings[-1], intervals)
            rates.append(own[key])
            if key in JPEG_AI and own.keys() >= set(JPEG_AI):
                rates.append(_mean_column([own[key] for key in JPEG_AI], results.anchor))
    costs = [column for kind in extra for column in _cost_columns(selection, kind)]
    (titles, published), timed = captions.row_titles(selection), selection.sets[0].name
    title = _sentences(
        captions.subject(selection),
        "Brackets hold 95% intervals over the images." * any(c.extras.get("interval to") for c in rates),
        "The mean is that of JPEG AI's seven metrics." * (len(rates) > len(rankings)),
        f"Times are for one image{timed and f' of {timed}'}, on one thread." * ("times" in extra),
    )
    table = Table(
        title,
        ["Codec", *(column.heading for column in rates + costs)],
        [[titles[name], *(column.texts.get(name, "–") for column in rates + costs)] for name in names],
        [published, *selection.warnings(), *captions.notes(selection, rankings), *selection.rejections],
        _groups(rates, costs),
        {(names.index(name), index) for index, column in enumerate(rates, 1) for name in column.best()},
    )
    shown = (c for s in selection.sets for name, c in s.curves.items() if name in (*names, s.anchor))
    conditions = _sentences(captions.ranges_sentence(selection, rankings), captions.header_sentence(shown))
    advice = f"Figures over different ranges are not ranked; {ADVICE}." * any(not c.is_fair for c in rates)
    return PaperTable(table, conditions, advice, _numbers(selection, rates, costs))


def render(paper: PaperTable, kind: str, caption: str | None, label: str) -> str:
    table, advice = paper.captioned(caption, for_print=kind != "text"), paper.advice
    if kind == "text":
        return formats.as_text(table) + "\n"
    if advice:
        warn(advice[0].lower() + advice[1:-1])
    if kind == "csv":
        return formats.as_csv(paper.numbers)
    if kind == "markdown":
        return formats.as_markdown(table) + f"\n<!-- {advice} -->\n" * bool(advice)
    latex.warn_of_missing_characters(text := latex.as_latex(table, label))
    return f"% {advice}\n" * bool(advice) + text


def _sentences(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _rate_column(selection: Selection, ranking: Ranking, intervals: bool) -> _Column:
    results, metric, per_image = ranking.results, ranking.metric, selection.per_image
    anchor = results.curves.get(results.anchor or "")
    values = {anchor.name: 0.0} if anchor and anchor.has(metric) and anchor.name in selection.names else {}
    texts, odd = dict.fromkeys(ranking.deltas, "n/a") | dict.fromkeys(values, "0.0"), results.mismatches()
    headings = ("anchor", "range from", "range to", *("interval from", "interval to") * bool(intervals))
    extras: dict[str, dict[str, object]] = {heading: {} for heading in headings}
    for name, delta in ranking.known().items():
        if (rate := delta.mean_of_images if per_image else delta.rate) is None:
            continue
        values[name], texts[name] = rate, f"{rate:+.1f}"
        low, high = ("each image's own", "") if per_image else delta.range
        extras["anchor"][name] = results.anchor
        extras["range from"][name], extras["range to"][name] = low, high
        if intervals and (interval := delta.interval_of_mean if per_image else delta.interval):
            texts[name] += " [{:+.1f}, {:+.1f}]".format(*interval)
            extras["interval from"][name], extras["interval to"][name] = interval
        mismatch = "measured on different images" * (name in odd or results.anchor in odd)
        if warning := "; ".join(filter(None, [mismatch, "" if per_image else delta.warning])):
            extras.setdefault("warning", {})[name] = warning
    return _Column(results.name, selection.heading(metric), values, texts, extras, ranking.is_fair)


def _mean_column(columns: Sequence[_Column], anchor: str | None) -> _Column:
    """JPEG AI's headline figure. A codec that lacks any of the seven has none."""
    complete = [name for name in columns[0].values if all(name in column.values for column in columns)]
    values = {name: fmean(column.values[name] for column in columns) for name in complete}
    texts = {name: "n/a" for column in columns for name in column.texts}
    texts |= {name: "0.0" if name == anchor else f"{value:+.1f}" for name, value in values.items()}
    return _Column(columns[0].group, "Mean", values, texts, {}, all(column.is_fair for column in columns))


def _cost_columns(selection: Selection, kind: str) -> Iterator[_Column]:
    group, *headings = COLUMNS[kind]
    sets = selection.sets[:1] if kind == "times" else selection.sets  # only times depend on the images
    for side, heading in enumerate(headings):
        values = {name: cost for s in sets for name, cost in selection.costs(s, kind, side).items()}
        yield _Column(group, heading, values, {name: _cost_text(cost) for name, cost in values.items()}, {})


def _cost_text(value: float) -> str:
    if value >= 100:
        return f"{value:,.0f}"
    return np.format_float_positional(value, 3 if value >= 1 else 2, fractional=False, trim="-")


def _groups(rates: Sequence[_Column], costs: Sequence[_Column]) -> list[list[str]]:
    """The rows of headings above the columns' own: "BD-rate (%)", then any data sets."""
    top, lower = ["", *[_BD_RATE] * len(rates)], [column.group for column in costs]
    if not any(column.group for column in rates):
        return [top + lower]
    return [top + [""] * len(costs), ["", *(column.group for column in rates), *lower]]


def _numbers(selection: Selection, rates: Sequence[_Column], costs: Sequence[_Column]) -> list[list[object]]:
    curves = {name: selection.curve(name) for name in selection.names}
    columns: list[tuple[str, Mapping[str, object]]] = [
        ("codec", selection.names),
        ("kind", {name: curve.remark or "measured" for name, curve in curves.items()}),
    ]
    for unit, some in ((f" {_BD_RATE}", rates), ("", costs)):
        for column in some:
            heading = ", ".join(filter(None, column[:2]))
            columns.append((heading + unit, column.values))
            columns += [(f"{heading} {key}", values) for key, values in column.extras.items()]
    if any(curve.warnings for curve in curves.values()):
        columns.append(("warning", {name: "; ".join(curve.warnings) for name, curve in curves.items()}))
    cells = [[values.get(name, "") for _, values in columns] for name in curves]
    rows = [[round(cell, 6) if isinstance(cell, float) else cell for cell in row] for row in cells]
    return [[heading for heading, _ in columns], *rows]
