"""Plots for print. Every curve differs from the others in marker or dashes, not only in colour."""

import io
import itertools
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ratelab.eval.rd.bjontegaard import Delta
from ratelab.eval.rd.curves import METRICS, decibels

if TYPE_CHECKING:
    from ratelab.eval.results import Comparison

# Okabe and Ito's colours, which colour-blind readers tell apart, and two darker ones.
_COLOURS = ("#0072b2", "#009e73", "#d55e00", "#56b4e9", "#b8860b", "#cc79a7", "#5d3a9b", "#000000", "#882255")
_MARKERS = "os^Dv<>pPX*h"
_DASHES = ((), (5, 2), (1.5, 1.5), (6, 2, 1.5, 2))
_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "ratelab",
}
_UNDATED = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_LONGEST_LABEL = 44


class Look(NamedTuple):
    colour: str
    marker: str
    dashes: tuple[float, ...]


def looks(comparison: "Comparison") -> dict[str, Look]:
    """Measured curves are coloured, with dashes for other people's libraries. Published ones are grey."""
    ours = {record.name: record.version.startswith("ratelab") for record in comparison._records}
    measured, published = itertools.count(), itertools.count()
    found = {}
    for name, curve in comparison.curves.items():
        if curve.published:
            index = next(published)
            grey = "#222222" if name == comparison.anchor else "#8c8c8c"
            found[name] = Look(grey, _MARKERS[index % len(_MARKERS)], _DASHES[2 + index // len(_MARKERS) % 2])
        else:
            index = next(measured)
            found[name] = Look(
                _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)], _DASHES[not ours[name]]
            )
    return found


def frame(comparison: "Comparison", metric: str) -> tuple[float, float, float, float] | None:
    """The rates and qualities to show: those of the measured curves, near the range that is compared."""
    curves = [
        curve for curve in comparison.curves.values() if metric in curve.results and not curve.published
    ]
    if not curves:
        return None
    rates, values = (
        np.concatenate(parts) for parts in zip(*(curve.points(metric) for curve in curves), strict=True)
    )
    quality = decibels(metric, values)
    rates, quality = rates[np.isfinite(quality)], quality[np.isfinite(quality)]
    if not len(rates):
        return None
    low, high = quality.min() - 0.3, quality.max() + 0.3
    if metric == "psnr-rgb":
        ranges = np.array([comparison._ranges[curve.name] for curve in curves])
        near = max(low, ranges.min() - 1.5), min(high, ranges.max() + 2.5)
        low, high = near if near[1] - near[0] > (high - low) / 2 else (low, high)
    return float(rates.min() / 1.15), float(rates.max() * 1.1), float(low), float(high)


def render(comparison: "Comparison") -> dict[str, bytes]:
    """The plot files by name: PSNR always, and MS-SSIM where it was measured."""
    files = {}
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about letters that the font lacks
        figures = {"rd": _rate_distortion(comparison, "psnr-rgb") or _lossless(comparison)}
        if figure := _rate_distortion(comparison, "ms-ssim-rgb"):
            figures["rd-ms-ssim"] = figure
        for (stem, figure), (suffix, metadata) in itertools.product(figures.items(), _UNDATED.items()):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=170, metadata=metadata)
            figure.set_layout_engine("none")  # laid out once, for all three formats
            files[f"{stem}.{suffix}"] = buffer.getvalue()
    return files


def _rate_distortion(comparison: "Comparison", metric: str) -> Figure | None:
    if (limits := frame(comparison, metric)) is None:
        return None
    ranking = comparison._ranking(metric)
    figure = Figure((9.2, max(5.4, 1.2 + 0.21 * len(ranking))), layout="constrained")
    axes = figure.subplots()
    look_of = looks(comparison)
    legends: dict[bool, list] = {False: [], True: []}
    for name, anchor, delta, *_ in ranking:
        curve, look = comparison.curves[name], look_of[name]
        rates, values = curve.points(metric)
        faint = curve.published and name != anchor
        (line,) = axes.plot(
            np.sort(rates),
            decibels(metric, values)[rates.argsort()],
            color=look.colour,
            marker=look.marker,
            linestyle=(0, look.dashes) if look.dashes else "-",
            linewidth=0.7 if faint else 1.3 if look.dashes else 1.8,
            markersize=3 if faint else 4.8,
            markerfacecolor="white" if look.dashes else look.colour,
            markeredgewidth=0.6 if faint else 1,
            zorder=2 if faint else 4 if look.dashes else 3,
        )
        score = "anchor" if name == anchor else f"{delta.rate:+.1f}%" if isinstance(delta, Delta) else "n/a"
        legends[curve.published].append((line, f"{_short(name.removesuffix(' (published)'))}  ({score})"))
    _frame_axes(axes, limits, METRICS[metric])
    axes.set_title(
        f"{comparison._image_count()}; BD-rate against {_short(str(comparison.anchor))}", loc="left"
    )
    places: dict[bool, Any] = {False: "outside right upper", True: "outside right lower"}
    for published, title in ((False, "Measured from files"), (True, "Published")):
        if legends[published]:
            handles, labels = zip(*legends[published], strict=True)
            legend = figure.legend(
                handles,
                [""] * len(labels),
                title=title,
                loc=places[published],
                frameon=False,
                alignment="left",
                handlelength=3.2,
                fontsize=8,
                title_fontproperties={"weight": "bold"},
            )
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set_text(label)  # set afterwards, as a legend hides labels that start with "_"
    return figure


def _frame_axes(axes: Axes, limits: tuple[float, float, float, float], label: str) -> None:
    axes.set(xscale="log", xlim=limits[:2], ylim=limits[2:], xlabel="Rate (bits per pixel)", ylabel=label)
    span = limits[1] / limits[0]
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if span > 8 else (1, 1.5, 2, 3, 4, 5, 7)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(color="#e6e6e6", linewidth=0.6)


def _lossless(comparison: "Comparison") -> Figure:
    results = comparison.lossless[::-1]
    figure = Figure((7, 1.4 + 0.35 * len(results)), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(
        axes.barh(range(len(results)), [r.bpp for r in results], color=_COLOURS[0]), fmt="%.3f", padding=3
    )
    axes.set_yticks(range(len(results)), [_short(result.name) for result in results])
    axes.set_xlabel("Rate (bits per pixel)")
    axes.set_title(f"Lossless, {comparison._image_count()}" if results else "No curve to show", loc="left")
    axes.margins(x=0.1)
    return figure


def _short(name: str) -> str:
    half = _LONGEST_LABEL // 2
    return name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[1 - half :]}"
