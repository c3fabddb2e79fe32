"""The visual comparison of a paper: the whole image with a box, then each codec's crop with its figures."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from ratelab.display.plot_style import add_fallback_fonts
from ratelab.eval.quality.names import STRUCTURAL, axis_label, is_in_decibels, short_label
from ratelab.eval.reporting.paper import PaperFigure, inches, print_style

# In inches.
_GAP, _LINE, _NARROWEST_CELL, _SCALE = 0.05, 0.135, 0.8, 0.2
_CHARACTERS_AN_INCH = 19
_FULL_SCALE_ERROR = 32
_WHOLE_SIDE = 1024  # the whole image is reduced to about this


class Tile(NamedTuple):
    name: str
    remark: str
    picture: Image.Image
    bpp: float
    metrics: dict[str, float]
    bits: np.ndarray | None


class Sheet(NamedTuple):
    image: str
    original: Image.Image
    box: tuple[int, int, int, int]
    tiles: list[Tile]
    warnings: list[str]


class _Cell(NamedTuple):
    """A picture with its caption directly below it."""

    picture: np.ndarray | None
    """RGB, or one plane for a map. None stands for the whole image."""
    caption: list[str]
    full_scale: float = 0
    """A map's highest value. Its colour bar stands below its caption."""


def draw(sheet: Sheet, *, errors: bool, width: str | float | None) -> Figure:
    """The cells fill rows from the left, so that a codec without a map leaves no hole."""
    total, (*_, across, down) = inches(width, "page"), sheet.box
    rows, columns = _rows(_cells(sheet, errors=errors), total)
    side = (total - _GAP * (columns - 1)) / columns
    tall = side * min(max(down / across, 0.25), 2.5)
    rows = [[cell._replace(caption=_wrapped(cell.caption, side)) for cell in row] for row in rows]
    below = (max(_LINE * len(cell.caption) + _SCALE * bool(cell.full_scale) for cell in row) for row in rows)
    heights = [tall + 2 * _GAP + room for room in below]
    warnings = _wrapped(sheet.warnings, total)
    with print_style():
        top = sum(heights) + _LINE * len(warnings)
        figure = PaperFigure((total, top))
        figure.set_layout_engine("none")
        for row, height in zip(rows, heights, strict=True):
            for column, cell in enumerate(row):
                left = (column + (columns - len(row)) / 2) * (side + _GAP)  # a short row is centred
                _draw_cell(figure, sheet, cell, (left, top - tall, side, tall))
            top -= height
        _write(figure, warnings, total / 2, top, color="#b42318")
        add_fallback_fonts(figure.texts)
    return figure


def _cells(sheet: Sheet, *, errors: bool) -> list[list[_Cell]]:
    """The cells of the pictures, and those of the maps."""
    left, top, across, down = sheet.box
    window = slice(top, top + down), slice(left, left + across)
    original = np.asarray(sheet.original.convert("RGB"))[window]
    pictures, maps = [_Cell(None, [sheet.image]), _Cell(original, ["Original"])], []
    for tile in sheet.tiles:
        crop = np.asarray(tile.picture.convert("RGB"))[window]
        pictures.append(_Cell(crop, _caption(tile)))
        if errors:
            error = np.sqrt(((crop.astype(float) - original) ** 2).mean(2))
            maps.append(_Cell(error, [tile.name, "error (levels)"], _FULL_SCALE_ERROR))
    if spent := [(tile.name, tile.bits[window]) for tile in sheet.tiles if tile.bits is not None]:
        highest = float(f"{max(np.percentile(bits, 99.5) for _, bits in spent):.2g}") or 1
        maps += [_Cell(bits, [name, "estimated bpp"], highest) for name, bits in spent]
    return [pictures, maps]


def _rows(kinds: list[list[_Cell]], total: float) -> tuple[list[list[_Cell]], int]:
    """Fill as few rows as fit, evenly, and count the columns. Maps start a row unless that adds one."""
    most = max(int((total + _GAP) / (_NARROWEST_CELL + _GAP)), 2)
    together = [cell for cells in kinds for cell in cells]

    def row_count(cells: Sequence[_Cell]) -> int:
        return math.ceil(len(cells) / most)

    is_free = sum(map(row_count, kinds)) == row_count(together) and 2 * len(kinds[1]) >= len(kinds[0])
    blocks = kinds if is_free else [together]
    columns = max(math.ceil(len(cells) / row_count(cells)) for cells in blocks)
    return [cells[i : i + columns] for cells in blocks for i in range(0, len(cells), columns)], columns


def _wrapped(texts: Sequence[str], width: float) -> list[str]:
    return [line for text in texts for line in textwrap.wrap(text, int(width * _CHARACTERS_AN_INCH))]


def _draw_cell(figure: Figure, sheet: Sheet, cell: _Cell, place: tuple[float, float, float, float]) -> None:
    """`place` is the picture's left, bottom, width and height, in inches."""

    def add_axes(*box: float) -> Axes:
        return figure.add_axes(tuple(np.divide(box, np.tile(figure.get_size_inches(), 2))), anchor="S")

    start, bottom, side, _ = place
    axes = add_axes(*place)
    axes.set_axis_off()
    _write(figure, cell.caption, start + side / 2, bottom - _GAP / 2)
    if cell.picture is None:
        whole = sheet.original.convert("RGB")
        extent = (0, whole.width, whole.height, 0)
        whole.thumbnail((_WHOLE_SIDE, _WHOLE_SIDE))
        axes.imshow(whole, extent=extent, interpolation="antialiased")
        left, top, across, down = sheet.box
        for edge, line in (("white", 1.8), ("#e00000", 0.9)):
            axes.add_patch(Rectangle((left, top), across, down, fill=False, ec=edge, lw=line, clip_on=False))
        return
    # Without interpolation, a crop's pixels stay square.
    shown = axes.imshow(cell.picture, interpolation="none", cmap="inferno", vmin=0, vmax=cell.full_scale or 1)
    if cell.full_scale:
        below = bottom - _GAP - _LINE * len(cell.caption) - 0.06
        bar = add_axes(start + 0.15 * side, below, 0.7 * side, 0.05)
        figure.colorbar(shown, bar, orientation="horizontal", ticks=[0, cell.full_scale], format="{x:g}")


def _write(figure: Figure, lines: Sequence[str], middle: float, top: float, color: str = "black") -> None:
    for number, line in enumerate(lines, 1):
        x, y = np.divide((middle, top - (number - 0.2) * _LINE), figure.get_size_inches())
        figure.text(x, y, line, ha="center", color=color)


def _caption(tile: Tile) -> list[str]:
    lines = [tile.name, f"{tile.bpp:.3f} bpp"]
    for key, value in tile.metrics.items():
        if key == "psnr-rgb":
            lines.append(f"{value:.2f} dB" if math.isfinite(value) else "exact")
        elif not math.isnan(value):
            digits = ".4f" if key in STRUCTURAL else ".2f" if is_in_decibels(key) else ".3g"
            lines.append(f"{short_label(axis_label(key))} {value:{digits}}")
    return [*lines, *[f"({tile.remark})"] * bool(tile.remark)]
