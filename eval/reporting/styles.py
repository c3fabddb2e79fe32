"""The colour, marker and line of each curve, and the limits of a plot, for print and for the page alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratelab.display.plot_style import COLOURS
from ratelab.eval.rd.scales import plotted
from ratelab.eval.reporting.selection import Selection
from ratelab.eval.study import SetResults

Frame = tuple[float, float, float, float]
PUBLISHED_DASHES = (3.5, 2.0)
_DOTS = (1.0, 1.6)
_MARKERS = "os^Dv<>pPX*h"
_HIGHLIGHT = "#d00000"


class CurveStyle(NamedTuple):
    colour: str
    marker: str
    dashes: tuple[float, ...]
    """Whole files that we decoded get a solid line, published figures dashes, and any other kind dots."""
    hollow: bool


def curve_styles(selection: Selection, highlight: str | None = None) -> dict[str, CurveStyle]:
    """A curve's place in the whole study decides its colour. No two shown curves differ in colour alone."""
    places = {name: place for place, name in enumerate(selection.study.curve_names())}
    styles: dict[str, CurveStyle] = {}
    for count, name in enumerate(sorted(selection.names, key=places.__getitem__)):
        curve, place = selection.curve(name), places[name]
        # Once the markers run out, they come round again with longer dashes, or hollow.
        lap = count // len(_MARKERS)
        taken = [style.marker for style in styles.values()][lap * len(_MARKERS) :]
        marker = next(m for m in (2 * _MARKERS)[place % len(_MARKERS) :] if m not in taken)
        dashes = PUBLISHED_DASHES if curve.published else _DOTS if curve.remark else ()
        colour = _HIGHLIGHT if name == highlight else COLOURS[place % len(COLOURS)]
        longer = (dashes[0] * (1 + lap), dashes[1]) if dashes else ()
        styles[name] = CurveStyle(colour, marker, longer, hollow=bool(dashes) or lap % 2 == 1)
    return styles


def frame(results: SetResults, names: Sequence[str], metric: str, *, log: bool) -> Frame | None:
    """The limits of rate and quality that show all of this run's curves, or all curves if it has none."""
    curves = [results.curves[name] for name in names if name in results.curves]
    curves = [curve for curve in curves if curve.has(metric)]
    points = [curve.points(metric) for curve in [c for c in curves if not c.published] or curves]
    rates = np.concatenate([[], *(rates for rates, _ in points)])
    values = plotted(metric, np.concatenate([[], *(values for _, values in points)]))
    rates, values = rates[np.isfinite(values)], values[np.isfinite(values)]
    if not len(rates):
        return None
    margin = 0.04 * (np.ptp(values) or abs(values[0]) or 1)
    across = (rates.min() / 1.12, rates.max() * 1.12) if log else (0, rates.max() * 1.04)
    return float(across[0]), float(across[1]), float(values.min() - margin), float(values.max() + margin)
