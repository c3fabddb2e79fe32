"""One table for a paper: codecs down, data sets and metrics across."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ratelab.errors import check_choice
from ratelab.eval.quality.names import METRICS, TIMES, short_label
from ratelab.eval.rd.bjontegaard import Delta
from ratelab.eval.reporting import captions, formats
from ratelab.eval.reporting.formats import Table
from ratelab.eval.reporting.selection import Selection
from ratelab.eval.study import SetResults, Study

COLUMNS = ("parameters", "macs", "times")


class PaperTable(NamedTuple):
    table: Table
    ranges: str
    """The caption's sentence on them, which a caption of the user's own moves below the table."""
    numbers: list[list[object]]
    """The same with a header, unrounded, and with each figure's range beside it."""


class _Column(NamedTuple):
    group: str
    heading: str
    values: dict[str, float]
    texts: dict[str, str]
    extras: dict[str, dict[str, object]]
    """More columns for a CSV file, by their headings."""


def usual_metrics(study: Study) -> list[str]:
    """Those that the run named, or PSNR if it took the default list."""
    named = [
        key for key in study.labels if any(key in c.results for s in study.sets for c in s.curves.values())
    ]
    return (
        named
        if named and not set(METRICS) <= set(study.labels)
        else ["psnr-rgb", *(k for k in named if k not in METRICS)]
    )


def build(selection: Selection, extra: Sequence[str], intervals: bool, per_image: bool) -> PaperTable:
    for kind in extra:
        check_choice("column", kind, COLUMNS)
    names = list(selection.names)
    columns, figures, footnotes = [], [], selection.warnings()
    for results in selection.sets:
        for metric in selection.metrics:
            deltas = {
                name: results.delta_or_cause(name, results.anchor, metric)
                for name in names
                if results.anchor
                and name != results.anchor
                and all(
                    metric in getattr(results.curves.get(n), "results", ()) for n in (name, results.anchor)
                )
            }
            column = _rate_column(selection, results, metric, deltas, intervals, per_image)
            columns.append(column)
            figures.append(captions.Figures(column.group, column.heading, metric, deltas))
            footnotes += captions.notes(selection, figures[-1], per_image=per_image)
    rate_columns = len(columns)
    columns += _cost_columns(selection, extra)
    rows = [[selection.title(name), *(column.texts.get(name, "–") for column in columns)] for name in names]
    bold = {
        (names.index(name), index)
        for index, column in enumerate(columns[:rate_columns], 1)
        for name, value in column.values.items()
        if len(column.values) > 1 and round(value, 1) == round(min(column.values.values()), 1)
    }
    caption = captions.caption(selection, per_image=per_image, intervals=intervals, times="times" in extra)
    ranges = captions.ranges_sentence(figures, per_image=per_image)
    table = Table(
        f"{caption} {ranges}".strip(),
        ["Codec", *(c.heading for c in columns)],
        rows,
        footnotes,
        ["", *(c.group for c in columns)],
        bold,
    )
    header: list[object] = ["codec", "kind"]
    numbers: list[list[object]] = [
        [selection.names[name], selection.curve(name).remark or "measured"] for name in names
    ]
    for index, (column, heading) in enumerate(zip(columns, table.flat_header()[1:], strict=True)):
        main = f"{heading} BD-rate (%)" if index < rate_columns else heading
        parts: dict[str, Mapping[str, object]] = {main: column.values}
        for title, values in (parts | {f"{heading} {k}": v for k, v in column.extras.items()}).items():
            header.append(title)
            for row, name in zip(numbers, names, strict=True):
                row.append(round(value, 6) if isinstance(value := values.get(name, ""), float) else value)
    return PaperTable(table, ranges, [header, *numbers])


def render(paper: PaperTable, kind: str, caption: str | None, label: str) -> str:
    table = paper.table
    if caption:
        table = table._replace(title=caption, footnotes=[paper.ranges, *table.footnotes])
    if kind == "csv":
        return formats.as_csv(paper.numbers)
    if kind == "latex":
        return formats.as_latex(table, label)
    return formats.as_markdown(table) if kind == "markdown" else formats.as_text(table) + "\n"


def _rate_column(
    selection: Selection,
    results: SetResults,
    metric: str,
    deltas: dict[str, Delta | str],
    intervals: bool,
    per_image: bool,
) -> _Column:
    has_anchor = results.anchor in results.curves and metric in results.curves[str(results.anchor)].results
    values = {str(results.anchor): 0.0} if has_anchor and results.anchor in selection.names else {}
    texts, odd = dict.fromkeys(values, "0.0"), results.mismatches()
    extras: dict[str, dict[str, object]] = {key: {} for key in ("anchor", "range from", "range to")}
    extras |= {"interval from": {}, "interval to": {}} if intervals else {}
    for name, delta in deltas.items():
        rate = None if isinstance(delta, str) else delta.mean_of_images if per_image else delta.rate
        if rate is None or isinstance(delta, str):
            texts[name] = "n/a"
            continue
        values[name], texts[name] = rate, f"{rate:+.1f}"
        extras["anchor"][name] = str(results.anchor)
        extras["range from"][name], extras["range to"][name] = (
            ("each image's own", "") if per_image else delta.range
        )
        if intervals and (interval := delta.interval_of_mean if per_image else delta.interval):
            texts[name] += " [{:+.1f}, {:+.1f}]".format(*interval)
            extras["interval from"][name], extras["interval to"][name] = interval
        if name in odd or results.anchor in odd:
            extras.setdefault("warning", {})[name] = "measured on different images"
    several = len(selection.sets) > 1 or results.name
    return _Column(
        results.name if several else "", short_label(selection.study.label(metric)), values, texts, extras
    )


def _cost_columns(selection: Selection, extra: Sequence[str]) -> list[_Column]:
    def column(group: str, heading: str, values: dict[str, float]) -> _Column:
        texts = {
            name: f"{value:,.0f}"
            if value >= 100
            else np.format_float_positional(value, 3 if value >= 1 else 2, fractional=False, trim="-")
            for name, value in values.items()
        }
        return _Column(group, heading, values, texts, {})

    records = {r.name: r for results in selection.sets for r in results.records if r.name in selection.names}
    first, columns = selection.sets[0], []
    for kind in extra:
        if kind == "parameters":
            columns.append(
                column("", "Params (M)", {n: r.parameters / 1e6 for n, r in records.items() if r.parameters})
            )
        for side, heading in enumerate(("Enc.", "Dec.") if kind != "parameters" else ()):
            if kind == "macs":
                columns.append(
                    column("kMACs/pixel", heading, {n: r.kmacs[side] for n, r in records.items() if r.kmacs})
                )
                continue
            # Others' times were taken on other machines.
            timed = {
                n: first.curves[n].results.get(TIMES[side]) for n in first.own_names() if n in selection.names
            }
            columns.append(
                column("Time (ms)", heading, {n: 1000 * float(np.mean(t)) for n, t in timed.items() if t})
            )
    return columns
