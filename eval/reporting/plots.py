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
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from ratelab.display.plot_style import add_fallback_fonts
from ratelab.errors import RatelabError, check_choice, first_line, warn
from ratelab.eval.rd.bjontegaard import Range, check_range
from ratelab.eval.rd.scales import plotted, range_text
from ratelab.eval.reporting import placing
from ratelab.eval.reporting.paper import WIDTHS, PaperFigure, inches, print_style
from ratelab.eval.reporting.ranking import ADVICE, rank
from ratelab.eval.reporting.selection import Selection, full_name
from ratelab.eval.reporting.styles import PUBLISHED_DASHES, CurveStyle, curve_styles, frame
from ratelab.eval.study import SetResults

AXES = {
    "bpp": ("Rate (bits per pixel)", "", 0),
    "decode-time": ("Decoding time (ms)", "times", 1),
    "encode-time": ("Encoding time (ms)", "times", 0),
    "macs": ("Decoder kMACs per pixel", "macs", 1),
    "parameters": ("Parameters (millions)", "parameters", 0),
}
"""For each horizontal axis, its label, and the kind and side that `Selection.costs` takes."""
_LONGEST_LABEL = 48
_MOST_MARKERS = 16  # on one curve; more would hide its line


class Choices(NamedTuple):
    """The options of a figure, which `Comparison.plot` describes."""

    highlight: str | None = None
    against: str = "bpp"
    log: bool | None = None
    xlim: Range | None = None
    ylim: Range | None = None
    inset: Sequence[float] | None = None
    width: str | float | None = None
    height: float | None = None
    math: bool = False


class _Panel(NamedTuple):
    axes: Axes
    results: SetResults
    metric: str
    selection: Selection
    styles: dict[str, CurveStyle]
    choices: Choices


def draw(selection: Selection, choices: Choices, given: Axes | Sequence[Axes] | None = None) -> Figure:
    choices = _checked(selection, choices)
    subjects = [(results, metric) for metric in selection.metrics for results in selection.sets]
    with print_style() if given is None else nullcontext():
        every = _new_axes(selection, choices) if given is None else list(np.ravel(np.array(given, object)))
        if len(every) != len(subjects):
            raise RatelabError(f"there are {len(subjects)} panels to draw, and {len(every)} axes")
        figure = cast(Figure, every[0].figure.figure)  # the axes may be in a subfigure
        styles = curve_styles(selection, choices.highlight)
        panels = [_Panel(a, *s, selection, styles, choices) for a, s in zip(every, subjects, strict=True)]
        lines, labels = dict[str, Line2D](), []
        for panel in panels:
            if choices.against == "bpp":
                lines |= _curves(panel)
            else:
                labels.append(_costs(panel))
            if len(selection.sets) > 1:
                panel.axes.set_title(panel.results.name, parse_math=choices.math)
        if not (lines or any(labels)):
            raise RatelabError(
                f"none of these curves has a figure for {choices.against}, or a BD-rate to go with it"
            )
        if warnings := selection.warnings():
            text = "\n".join(textwrap.fill(line, round(20 * figure.get_figwidth())) for line in warnings)
            title = figure.suptitle if given is None else every[0].set_title
            add_fallback_fonts([title(text, color="#b42318", fontsize="medium", parse_math=False)])
            if given is None and not choices.height:
                figure.set_figheight(figure.get_figheight() + 0.135 * len(text.splitlines()))
        add_fallback_fonts(text for axes in every for text in (axes.title, axes.yaxis.label))
        try:
            if engine := figure.get_layout_engine():
                engine.execute(figure)  # what follows needs the panels' places
            if choices.inset:
                for panel in panels:
                    _inset(panel, *choices.inset)
            for axes, points in zip(every, labels, strict=False):
                placing.add_labels(axes, points, math=choices.math)
            if lines:
                entries = _legend(selection, lines)
                placing.add_legend(every, entries, math=choices.math, own_figure=given is None)
        except ValueError as error:
            if not choices.math:
                raise
            raise RatelabError(f"cannot typeset a name as math: {first_line(error)}") from None
    return figure


@print_style()
def lossless_bars(results: SetResults) -> Figure:
    rows = results.lossless[::-1]
    figure = PaperFigure((WIDTHS["page"], 0.8 + 0.25 * len(rows)))
    axes = figure.subplots()
    axes.bar_label(axes.barh(range(len(rows)), [row.bpp for row in rows]), fmt="%.3f", padding=3)
    axes.set_yticks(range(len(rows)), [row.name[:_LONGEST_LABEL] for row in rows])
    label = f"Lossless rate on {results.image_count()} (bits per pixel)"
    axes.set_xlabel(label if rows else "No curve to show")
    axes.grid(axis="y", visible=False)
    axes.margins(x=0.1)
    return figure


def _checked(selection: Selection, choices: Choices) -> Choices:
    check_choice("axis", choices.against, AXES)
    xlim, ylim = (None if bounds is None else check_range(bounds) for bounds in (choices.xlim, choices.ylim))
    log = choices.against != "bpp" if choices.log is None else choices.log
    if log and xlim and xlim[0] <= 0:
        raise RatelabError("a logarithmic axis starts above 0")
    if (inset := choices.inset) is not None:
        if len(inset) != 4 or choices.against != "bpp":
            raise RatelabError(
                "an inset is four numbers, the lowest and highest rate and then quality, on a plot of curves"
            )
        inset = *check_range(inset[:2]), *check_range(inset[2:])
    if choices.height is not None and not 0.8 <= choices.height <= 40:
        raise RatelabError(f"a height is from 0.8 to 40 inches, not {choices.height}")
    highlight = choices.highlight and full_name(selection.sets, choices.highlight, selection.names)
    return choices._replace(highlight=highlight, log=log, xlim=xlim, ylim=ylim, inset=inset)


def _new_axes(selection: Selection, choices: Choices) -> list[Axes]:
    count = len(selection.sets) * len(selection.metrics)
    width = inches(choices.width, "column" if count == 1 else "page")
    wanted = len(selection.sets) if len(selection.sets) > 1 else count
    columns = math.ceil(wanted / math.ceil(wanted / max(int(width / 2.1), 1)))
    rows = math.ceil(count / columns)
    figure = PaperFigure((width, choices.height or rows * min(max(0.76 * width / columns, 1.9), 4.2)))
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _line_options(panel: _Panel, name: str) -> dict[str, Any]:
    style, strong = panel.styles[name], name == panel.choices.highlight
    return {
        "color": style.colour,
        "marker": style.marker,
        "linestyle": (0, style.dashes) if style.dashes else "-",
        "linewidth": 1.5 if strong else 0.85,
        "markersize": (4.2 if strong else 3.2) * (1.35 if style.marker == "*" else 1),
        "markerfacecolor": "white" if style.hollow else style.colour,
        "markeredgewidth": 0.7,
        "zorder": 4 if strong else 2.5 if style.dashes else 3,
    }


def _lines(panel: _Panel) -> dict[str, Line2D]:
    lines = {}
    for name, shown in panel.selection.names.items():
        if (curve := panel.results.curves.get(name)) and curve.has(panel.metric):
            rates, values = curve.points(panel.metric)
            (lines[name],) = panel.axes.plot(
                np.sort(rates),
                plotted(panel.metric, values)[rates.argsort()],
                label=curve.titled(shown),
                markevery=max(math.ceil(len(rates) / _MOST_MARKERS), 1) if curve.published else None,
                **_line_options(panel, name),
            )
    return lines


def _legend(selection: Selection, lines: dict[str, Line2D]) -> list[tuple[Line2D, str]]:
    """The legend's entries. A last one says what dashes mean, so that the names need not say it."""
    entries = [(lines[name], _short(selection, name)) for name in selection.names if name in lines]
    if any(selection.curve(name).published for name in lines):
        key = Line2D([], [], color="0.4", linewidth=0.85, dashes=PUBLISHED_DASHES)
        entries.append((key, "published results"))
    return entries


def _curves(panel: _Panel) -> dict[str, Line2D]:
    lines, choices = _lines(panel), panel.choices
    limits = frame(panel.results, list(lines), panel.metric, log=bool(choices.log)) or (0.1, 1, 0, 1)
    across = choices.xlim or limits[:2]
    up = choices.ylim or (_seen_between(list(lines.values()), across) if choices.xlim else None) or limits[2:]
    _set_axes(panel, across, up, panel.selection.study.label(panel.metric))
    return lines


def _seen_between(lines: Sequence[Line2D], rates: Range) -> Range | None:
    """The vertical limits that show all of these lines between two rates."""
    values: list[float] = []
    for x, y in (np.asarray(line.get_xydata()).T for line in lines if len(np.asarray(line.get_xdata()))):
        places = [place for place in (*x, *rates) if max(rates[0], x[0]) <= place <= min(rates[1], x[-1])]
        values += filter(math.isfinite, np.interp(places, x, y))
    margin = 0.04 * (max(values) - min(values)) if values else 0
    return (min(values) - margin, max(values) + margin) if margin else None


def _set_axes(panel: _Panel, across: Range, up: Range, y_label: str) -> None:
    axes, choices = panel.axes, panel.choices
    if choices.log:
        axes.set_xscale("log")
        spacings = ((400, (1,)), (8, (1, 2, 5)), (2, (1, 1.5, 2, 3, 5, 7)))
        digits: Any = next((digits for span, digits in spacings if across[1] / across[0] > span), "all")
        axes.xaxis.set(major_locator=LogLocator(subs=digits), major_formatter="{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlim=across, ylim=up, xlabel=AXES[choices.against][0])
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axes.set_ylabel(y_label, parse_math=choices.math)


def _inset(panel: _Panel, left: float, right: float, bottom: float, top: float) -> None:
    """A panel gets an inset only if it has some curve in the magnified part."""
    axes, seen = panel.axes, _seen_between(list(panel.axes.lines), (left, right))
    if seen is None or seen[0] > top or seen[1] < bottom:
        return
    inset = axes.inset_axes(placing.inset_place(axes), xlim=(left, right), ylim=(bottom, top))
    _lines(panel._replace(axes=inset))
    inset.spines[:].set_visible(True)
    inset.locator_params(nbins=3)
    inset.set_in_layout(False)
    corners = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
    axes.plot(*corners, color="0.2", linewidth=0.5, zorder=5)


def _costs(panel: _Panel) -> list[tuple[str, float, float]]:
    """Draw a marker for each codec, and return their labels with their places."""
    axes, results, metric, selection, _, choices = panel
    costs = {name: x for name, x in selection.costs(results, *AXES[choices.against][1:]).items() if x}
    ranking = rank(results, costs, metric, selection.common_range)
    deltas = ranking.known()
    known = {results.anchor: 0.0} | {name: delta.rate for name, delta in deltas.items()}
    rates = {name: known[name] for name in costs if name in known and name in results.curves}
    for name, rate in rates.items():
        options = _line_options(panel, name)
        options.update(linestyle="none", markersize=1.4 * options["markersize"])
        axes.plot([costs[name]], [rate], **options)
    x, y = [costs[name] for name in rates] or [1], list(rates.values()) or [0]
    across = choices.xlim or ((min(x) / 2, max(x) * 2.5) if choices.log else (0, 1.2 * max(x)))
    margin = 0.14 * (max(y) - min(y)) + 1
    label = f"BD-rate against {selection.shown_name(str(results.anchor))} (%)\n{selection.heading(metric)}"
    if deltas:
        lows, highs = zip(*(delta.range for delta in deltas.values()), strict=True)
        label += f", {'' if ranking.is_fair else 'within '}{range_text(metric, (min(lows), max(highs)))}"
    if not ranking.is_fair:
        warn(f"the BD-rates cover different ranges; {ADVICE}")
    _set_axes(panel, across, choices.ylim or (min(y) - margin, max(y) + margin), label)
    return [(_short(selection, name), costs[name], rate) for name, rate in rates.items()]


def _short(selection: Selection, name: str) -> str:
    """A curve's title, with the middle of a very long name cut out."""
    shown, half = selection.names[name], _LONGEST_LABEL // 2
    short = shown if len(shown) <= _LONGEST_LABEL else f"{shown[:half]}…{shown[1 - half :]}"
    return short + selection.title(name).removeprefix(shown)
