"""Plots for print: rate-distortion curves, and BD-rate against what a codec costs."""

import math
import textwrap
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ratelab.errors import RatelabError, check_choice, first_line
from ratelab.eval.quality.names import short_label
from ratelab.eval.rd.bjontegaard import Delta, Range, check_range
from ratelab.eval.rd.curves import PUBLISHED
from ratelab.eval.rd.scales import plotted, range_text
from ratelab.eval.reporting import placing
from ratelab.eval.reporting.looks import Look, looks
from ratelab.eval.reporting.paper import PaperFigure, inches, print_style
from ratelab.eval.reporting.selection import Selection
from ratelab.eval.study import SetResults

Frame = tuple[float, float, float, float]
AXES = {
    "bpp": "Rate (bits per pixel)",
    "decode-time": "Decoding time (ms)",
    "encode-time": "Encoding time (ms)",
    "macs": "Decoder kMACs per pixel",
    "parameters": "Parameters (millions)",
}
_LONGEST_LABEL = 48


class Choices(NamedTuple):
    highlight: str | None = None
    against: str = "bpp"
    log: bool | None = None
    xlim: Range | None = None
    ylim: Range | None = None
    inset: Sequence[float] | None = None
    width: str | float | None = None
    height: float | None = None
    math: bool = False


def draw(selection: Selection, choices: Choices, given: Axes | Sequence[Axes] | None = None) -> Figure:
    choices = _checked(selection, choices)
    panels = [(results, metric) for metric in selection.metrics for results in selection.sets]
    with print_style() if given is None else nullcontext():
        every = _new_axes(selection, choices) if given is None else list(np.ravel(np.array(given, object)))
        if len(every) != len(panels):
            raise RatelabError(f"there are {len(panels)} panels to draw, and {len(every)} axes")
        figure = cast(Figure, every[0].figure.figure)  # the second is for a subfigure
        look_of = looks(selection, choices.highlight)
        lines: dict[str, Line2D] = {}
        labels = []
        for axes, (results, metric) in zip(every, panels, strict=True):
            if choices.against == "bpp":
                lines |= _curves(axes, selection, results, metric, look_of, choices)
            else:
                labels.append(_costs(axes, selection, results, metric, look_of, choices))
            if len(selection.sets) > 1:
                axes.set_title(results.name, parse_math=choices.math)
        if not (lines or any(labels)):
            raise RatelabError(
                f"none of these curves has a figure for {choices.against}, or a BD-rate to go with it"
            )
        if warnings := selection.warnings():
            text = textwrap.fill(" ".join(warnings), round(20 * figure.get_figwidth()))
            (figure.suptitle if given is None else every[0].set_title)(
                text, color="#b42318", fontsize="medium", parse_math=False
            )
        try:
            figure.draw_without_rendering()
            for axes, (results, metric) in zip(every, panels if choices.inset else (), strict=False):
                _inset(axes, selection, results, metric, look_of, choices)
            for axes, points in zip(every, labels, strict=False):
                placing.add_labels(axes, points, math=choices.math)
            if lines:
                entries = [
                    (lines[name], _short(selection, name)) for name in selection.names if name in lines
                ]
                placing.add_legend(every, entries, math=choices.math, own_figure=given is None)
        except ValueError as error:
            if not choices.math:
                raise
            raise RatelabError(f"cannot typeset a name as math: {first_line(error)}") from None
    return figure


def frame(results: SetResults, names: Sequence[str], metric: str, *, log: bool) -> Frame | None:
    """The rates and qualities to show: every point of this run's curves, or else of all."""
    curves = [
        results.curves[name] for name in names if metric in getattr(results.curves.get(name), "results", ())
    ]
    points = [curve.points(metric) for curve in [c for c in curves if not c.published] or curves]
    rates = np.concatenate([[], *(rates for rates, _ in points)])
    values = plotted(metric, np.concatenate([[], *(values for _, values in points)]))
    rates, values = rates[np.isfinite(values)], values[np.isfinite(values)]
    if not len(rates):
        return None
    margin = 0.04 * (np.ptp(values) or abs(values[0]) or 1)
    across = (rates.min() / 1.12, rates.max() * 1.12) if log else (0, rates.max() * 1.04)
    return float(across[0]), float(across[1]), float(values.min() - margin), float(values.max() + margin)


def lossless_bars(results: SetResults) -> Figure:
    with print_style():
        rows = results.lossless[::-1]
        figure = PaperFigure((inches("page", ""), 0.8 + 0.25 * len(rows)))
        axes = figure.subplots()
        axes.bar_label(axes.barh(range(len(rows)), [row.bpp for row in rows]), fmt="%.3f", padding=3)
        axes.set_yticks(range(len(rows)), [row.name[:_LONGEST_LABEL] for row in rows])
        axes.set_xlabel(
            f"Lossless rate on {results.image_count()} (bits per pixel)" if rows else "No curve to show"
        )
        axes.grid(axis="y", visible=False)
        axes.margins(x=0.1)
    return figure


def _checked(selection: Selection, choices: Choices) -> Choices:
    check_choice("axis", choices.against, AXES)
    xlim, ylim = (None if bounds is None else check_range(bounds) for bounds in (choices.xlim, choices.ylim))
    log = choices.against != "bpp" if choices.log is None else choices.log
    if log and xlim and xlim[0] <= 0:
        raise RatelabError("a logarithmic axis starts above 0")
    if choices.inset is not None:
        if len(choices.inset) != 4 or choices.against != "bpp":
            raise RatelabError(
                "an inset is four numbers, the lowest and highest rate and then quality, on a plot of curves"
            )
        check_range((choices.inset[0], choices.inset[1]))
        check_range((choices.inset[2], choices.inset[3]))
    if choices.height is not None and not 0.8 <= choices.height <= 40:
        raise RatelabError(f"a height is from 0.8 to 40 inches, not {choices.height}")
    return choices._replace(
        highlight=choices.highlight and selection.find(choices.highlight), log=log, xlim=xlim, ylim=ylim
    )


def _new_axes(selection: Selection, choices: Choices) -> list[Axes]:
    count = len(selection.sets) * len(selection.metrics)
    width = inches(choices.width, "column" if count == 1 else "page")
    wanted = len(selection.sets) if len(selection.sets) > 1 else count
    columns = math.ceil(wanted / math.ceil(wanted / max(int(width / 2.1), 1)))
    rows = math.ceil(count / columns)
    figure = PaperFigure((width, choices.height or rows * min(max(0.76 * width / columns, 1.9), 4.2)))
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _style(name: str, look: Look, choices: Choices) -> dict[str, Any]:
    strong = name == choices.highlight
    return {
        "color": look.colour,
        "marker": look.marker,
        "linestyle": (0, look.dashes) if look.dashes else "-",
        "linewidth": 1.5 if strong else 0.85,
        "markersize": (4.2 if strong else 3.2) * (1.35 if look.marker == "*" else 1),
        "markerfacecolor": "white" if look.dashes else look.colour,
        "markeredgewidth": 0.7,
        "zorder": 4 if strong else 2.5 if look.dashes else 3,
    }


def _lines(
    axes: Axes,
    selection: Selection,
    results: SetResults,
    metric: str,
    look_of: dict[str, Look],
    choices: Choices,
) -> dict[str, Line2D]:
    lines = {}
    for name in selection.names:
        if metric in getattr(results.curves.get(name), "results", ()):
            rates, values = results.curves[name].points(metric)
            style = _style(name, look_of[name], choices)
            (lines[name],) = axes.plot(
                np.sort(rates), plotted(metric, values)[rates.argsort()], label=selection.title(name), **style
            )
    return lines


def _curves(
    axes: Axes,
    selection: Selection,
    results: SetResults,
    metric: str,
    look_of: dict[str, Look],
    choices: Choices,
) -> dict[str, Line2D]:
    lines = _lines(axes, selection, results, metric, look_of, choices)
    limits = frame(results, list(lines), metric, log=bool(choices.log)) or (0.1, 1, 0, 1)
    across = choices.xlim or limits[:2]
    up = choices.ylim or (_seen_between(list(lines.values()), across) if choices.xlim else None) or limits[2:]
    _set_axes(axes, across, up, AXES["bpp"], selection.study.label(metric), choices)
    return lines


def _seen_between(lines: Sequence[Line2D], rates: Range) -> Range | None:
    values: list[float] = []
    for line in lines:
        x, y = np.asarray(line.get_xydata()).T
        places = [
            place for place in (*x, *rates) if len(x) and max(rates[0], x[0]) <= place <= min(rates[1], x[-1])
        ]
        values += list(filter(math.isfinite, np.interp(places, x, y))) if places else []
    margin = 0.04 * (max(values) - min(values)) if values else 0
    return (min(values) - margin, max(values) + margin) if margin else None


def _set_axes(axes: Axes, across: Range, up: Range, x_label: str, y_label: str, choices: Choices) -> None:
    if choices.log:
        axes.set_xscale("log")
        span = across[1] / across[0]
        axes.xaxis.set_major_locator(
            LogLocator(
                subs=(1,)
                if span > 400
                else (1, 2, 5)
                if span > 8
                else (1, 1.5, 2, 3, 5, 7)
                if span > 2
                else "all"
            )
        )
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.tick_params(axis="x", which="minor", length=0)
    axes.set(xlim=across, ylim=up)
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axes.set_xlabel(x_label)
    axes.set_ylabel(y_label, parse_math=choices.math)


def _inset(
    axes: Axes,
    selection: Selection,
    results: SetResults,
    metric: str,
    look_of: dict[str, Look],
    choices: Choices,
) -> None:
    """Only in a panel that has some curve there."""
    assert choices.inset is not None
    left, right, bottom, top = choices.inset
    seen = _seen_between(list(axes.lines), (left, right))
    if seen is None or seen[0] > top or seen[1] < bottom:
        return
    inset = axes.inset_axes(placing.inset_place(axes), xlim=(left, right), ylim=(bottom, top))
    _lines(inset, selection, results, metric, look_of, choices)
    inset.spines[:].set_visible(True)
    inset.locator_params(nbins=3)
    inset.set_in_layout(False)
    axes.plot(
        [left, right, right, left, left],
        [bottom, bottom, top, top, bottom],
        color="0.2",
        linewidth=0.5,
        zorder=5,
    )


def _costs(
    axes: Axes,
    selection: Selection,
    results: SetResults,
    metric: str,
    look_of: dict[str, Look],
    choices: Choices,
) -> list[tuple[str, float, float]]:
    """A marker for each codec. The result is their labels."""
    points, ranges = [], []
    for name in (name for name in selection.names if name in results.own_names() and results.anchor):
        cost, delta = (
            _cost(results, name, choices.against),
            results.delta_or_cause(name, str(results.anchor), metric),
        )
        if cost and isinstance(delta, Delta):
            style = _style(name, look_of[name], choices)
            style.update(linestyle="none", markersize=1.4 * style["markersize"])
            axes.plot([cost], [delta.rate], **style)
            points.append((_short(selection, name), cost, delta.rate))
            ranges += [delta.range] if name != results.anchor else []
    costs, rates = [point[1] for point in points] or [1], [point[2] for point in points] or [0]
    margin = 0.14 * (max(rates) - min(rates)) + 1
    across = choices.xlim or ((min(costs) / 2, max(costs) * 2.5) if choices.log else (0, 1.2 * max(costs)))
    covered = (min(low for low, _ in ranges), max(high for _, high in ranges)) if ranges else None
    same = len({range_text(metric, bounds) for bounds in ranges}) == 1
    span = f", {'' if same else 'within '}{range_text(metric, covered)}" if covered else ""
    anchor = selection.names.get(str(results.anchor), str(results.anchor).removesuffix(PUBLISHED))
    label = f"BD-rate against {anchor} (%)\n{short_label(selection.study.label(metric))}{span}"
    _set_axes(
        axes,
        across,
        choices.ylim or (min(rates) - margin, max(rates) + margin),
        AXES[choices.against],
        label,
        choices,
    )
    return points


def _cost(results: SetResults, name: str, kind: str) -> float | None:
    record = results.record(name)
    if kind.endswith("time"):
        times = results.curves[name].results.get(
            "decoding_time" if kind == "decode-time" else "encoding_time"
        )
        return 1000 * float(np.mean(times)) if times else None
    if record is None:
        return None
    return (
        (record.kmacs and record.kmacs[1])
        if kind == "macs"
        else record.parameters and record.parameters / 1e6
    )


def _short(selection: Selection, name: str) -> str:
    shown, half = selection.names[name], _LONGEST_LABEL // 2
    return selection.curve(name).titled(
        shown if len(shown) <= _LONGEST_LABEL else f"{shown[:half]}…{shown[1 - half :]}"
    )
