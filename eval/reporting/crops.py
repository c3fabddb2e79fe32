"""The visual comparison of a paper: the whole image with a box, then each codec's crop with its figures."""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from ratelab.eval.quality.names import METRICS, STRUCTURAL, axis_label, short_label
from ratelab.eval.reporting.paper import PaperFigure, inches, print_style

# In inches.
_GAP, _LINE, _NARROWEST_TILE, _BAR = 0.05, 0.135, 0.92, 0.42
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


def draw(sheet: Sheet, *, errors: bool, width: str | float | None) -> Figure:
    """A grid of cells. The first two are the whole image and the original's crop."""
    total, (left, top, across, down) = inches(width, "page"), sheet.box
    window = slice(top, top + down), slice(left, left + across)
    original = np.asarray(sheet.original.convert("RGB"))[window]
    crops = [np.asarray(tile.picture.convert("RGB"))[window] for tile in sheet.tiles]
    maps: list[tuple[str, float, list[np.ndarray | None]]] = []
    if errors:
        found = [np.sqrt(((crop.astype(float) - original) ** 2).mean(2)) for crop in crops]
        maps.append(("Error (8-bit levels)", _FULL_SCALE_ERROR, list(found)))
    if spent := [tile.bits[window] for tile in sheet.tiles if tile.bits is not None]:
        highest = max(float(np.percentile(bits, 99.5)) for bits in spent)
        maps.append(
            (
                "Bits a pixel (estimated)",
                highest,
                [None if t.bits is None else t.bits[window] for t in sheet.tiles],
            )
        )

    cells = len(crops) + 2
    rows = math.ceil(cells / max(int((total + _GAP) / (_NARROWEST_TILE + _GAP)), 2))
    columns = math.ceil(cells / rows)
    side = (total - _GAP * (columns - 1)) / columns
    tall = side * min(max(down / across, 0.25), 2.5)
    captions = [[sheet.image], ["Original"], *map(_caption, sheet.tiles)]
    wrapped = [
        [part for line in lines for part in textwrap.wrap(line, int(side * _CHARACTERS_AN_INCH))]
        for lines in captions
    ]
    band = (1 + len(maps)) * (tall + _GAP) + _LINE * max(map(len, wrapped)) + _GAP
    with print_style():
        figure = PaperFigure((total, rows * band))
        figure.set_layout_engine("none")

        def cell(index: int, layer: int, share: tuple[float, float, float, float] = (0, 0, 1, 1)) -> Axes:
            row, column = divmod(index, columns)
            x, y = column * (side + _GAP), (rows - row) * band - tall - layer * (tall + _GAP)
            box = x + share[0] * side, y + share[1] * tall, share[2] * side, share[3] * tall
            return figure.add_axes(
                (box[0] / total, box[1] / rows / band, box[2] / total, box[3] / rows / band)
            )

        def show(axes: Axes, picture: Any, **options: Any) -> Any:
            axes.set_axis_off()
            options.setdefault("interpolation", "none")  # a crop's pixels stay square
            return axes.imshow(picture, **options)

        whole = sheet.original.convert("RGB")
        extent = (0, whole.width, whole.height, 0)
        whole.thumbnail((_WHOLE_SIDE, _WHOLE_SIDE))
        show(axes := cell(0, 0), whole, extent=extent, interpolation="antialiased")
        for colour, line in (("white", 1.8), ("#e00000", 0.9)):
            axes.add_patch(
                Rectangle(
                    (left, top), across, down, fill=False, edgecolor=colour, linewidth=line, clip_on=False
                )
            )
        for index, picture in enumerate([original, *crops], 1):
            show(cell(index, 0), picture)
        for layer, (label, highest, planes) in enumerate(maps, 1):
            shown = [
                show(cell(i, layer), plane, cmap="inferno", vmin=0, vmax=highest or 1)
                for i, plane in enumerate(planes, 2)
                if plane is not None
            ]
            bar = figure.colorbar(
                shown[0], cell(0, layer, (0.1, 0.45, 1.8, 0.08)), orientation="horizontal", extend="max"
            )
            bar.set_label(label)
        for index, lines in enumerate(wrapped):
            row, column = divmod(index, columns)
            below = (rows - row) * band - (1 + len(maps) * (index > 1)) * (tall + _GAP) + _GAP / 2
            middle = (column * (side + _GAP) + side / 2) / total
            for number, text in enumerate(lines, 1):
                figure.text(middle, (below - (number - 0.2) * _LINE) / rows / band, text, ha="center")
    return figure


def _caption(tile: Tile) -> list[str]:
    lines = [tile.name, f"{tile.bpp:.3f} bpp"]
    for key, value in tile.metrics.items():
        name = short_label(axis_label(key))
        if key == "psnr-rgb":
            lines.append(f"{value:.2f} dB" if math.isfinite(value) else "exact")
        elif not math.isnan(value):
            lines.append(
                f"{name} {value:.4f}"
                if key in STRUCTURAL
                else f"{name} {value:.2f}"
                if key in METRICS
                else f"{name} {value:.3g}"
            )
    return [*lines, *[f"({tile.remark})"] * bool(tile.remark)]
