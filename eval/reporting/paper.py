"""Figures at their final size in a paper: their widths, their type, and their files."""

import functools
from contextlib import suppress
from typing import Any

from matplotlib.figure import Figure

from ratelab.display.plot_style import figure_bytes, plot_style
from ratelab.errors import RatelabError, check_choice

WIDTHS = {"column": 3.25, "page": 6.875}  # inches, as in CVPR, ICCV and WACV
_TICKS = {"width": 0.5, "size": 2.5, "pad": 2}
_PRINT = {
    "font.size": 8,
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # the first is like Times; matplotlib ships both
    "mathtext.fontset": "stix",
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.5,
    "grid.linewidth": 0.4,
    **{f"{axis}tick.major.{key}": value for axis in "xy" for key, value in _TICKS.items()},
    "figure.constrained_layout.h_pad": 0.02,
    "figure.constrained_layout.w_pad": 0.02,
}
print_style = functools.partial(plot_style, _PRINT)


class PaperFigure(Figure):
    """A figure that keeps its style and embeds its fonts as TrueType, also when the user saves it."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with print_style():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return figure_bytes(self, dpi=170)


def inches(width: str | float | None, usual: str) -> float:
    with suppress(ValueError):
        if 1.5 <= (value := float(WIDTHS.get(str(width or usual), width or 0))) <= 40:
            return value
    raise RatelabError(f"a width is column, page, or from 1.5 to 40 inches, not {width!r}")


def fix_layout(figure: Figure) -> None:
    """Lay a figure out once and for all. With any layout engine, even "none", saving draws it twice."""
    with print_style():
        if engine := figure.get_layout_engine():
            engine.execute(figure)
    with plot_style({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)


def file_of(figure: Figure, suffix: str, dpi: float = 400, creator: str = "") -> bytes:
    check_choice("kind of figure", suffix.lower(), (".pdf", ".svg", ".png"))
    return figure_bytes(figure, suffix.lower()[1:], dpi, creator)
