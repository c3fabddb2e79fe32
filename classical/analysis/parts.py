"""What a section of the page is made of: pictures, plots and tables, all embedded in the page."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ratelab.classical.transforms.color import rgb_to_ycbcr
from ratelab.display.plot_style import figure_bytes
from ratelab.pixels import to_pillow


@dataclass(frozen=True)
class Picture:
    kind: ClassVar[str] = "picture"
    source: str
    caption: str
    magnified: bool = False


@dataclass(frozen=True)
class Table:
    """Rows of text. With `shades`, from 0 to 1 for each cell, it is drawn as a matrix of numbers."""

    kind: ClassVar[str] = "table"
    caption: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    shades: Sequence[Sequence[float]] = ()


@dataclass(frozen=True)
class Section:
    """A title, a paragraph, and rows of parts that stand side by side."""

    title: str
    text: str
    rows: Sequence[Sequence[Picture | Table]] = ()


def picture(x: Tensor, caption: str, *, magnified: bool = False) -> Picture:
    """From (C, H, W) or (H, W) in [0, 1]. Magnified pictures show their pixels as squares."""
    buffer = io.BytesIO()
    to_pillow(x if x.ndim == 3 else x[None]).save(buffer, "PNG", compress_level=3)
    return Picture(_data_uri(buffer.getvalue()), caption, magnified)


def heat_map(values: Tensor, top: float, unit: str, caption: str) -> Picture:
    """Values (H, W) from black at zero to pale yellow at `top`, with a colour bar."""
    figure, axes = picture_axes(values)
    shown = axes.imshow(values.numpy(), cmap="inferno", vmin=0, vmax=max(top, 1e-9))
    figure.colorbar(shown, label=unit, extend="max", location="bottom", shrink=0.8, aspect=30, pad=0.02)
    return plot(figure, caption)


def picture_axes(x: Tensor) -> tuple[Figure, Axes]:
    """A figure shaped like the picture (H, W) that it is to show."""
    figure, (axes,) = new_plot(width=5.5, height=0.6 + 5.5 * min(max(x.shape[0] / x.shape[1], 0.3), 1.5))
    axes.set_axis_off()
    return figure, axes


def matrix(values: Tensor, caption: str) -> Table:
    rows = [[f"{value:z.0f}".replace("-", "−") for value in row] for row in values.tolist()]
    magnitudes = values.abs().float()
    return Table(caption, rows, shades=(magnitudes / magnitudes.max().clamp(min=1e-9)).sqrt().tolist())


def new_plot(count: int = 1, *, width: float = 11, height: float = 3.9) -> tuple[Figure, list[Axes]]:
    """A figure of `count` axes in a row. It stays clear of pyplot's global state."""
    figure = Figure(figsize=(width, height))
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def plot(figure: Figure, caption: str) -> Picture:
    return Picture(_data_uri(figure_bytes(figure)), caption)


def luma(x: Tensor) -> Tensor:
    """The brightness (H, W), in whole levels from 0 to 255."""
    return (255 * (rgb_to_ycbcr(x) if len(x) == 3 else x)[0]).round()


def busiest_window(activity: Tensor, size: int) -> tuple[slice, slice]:
    """The square of side `size`, on the 8×8 grid, in which `activity` (H, W) is greatest."""
    sums = torch.nn.functional.avg_pool2d(activity[None], size, stride=8)[0]
    row, column = divmod(int(sums.argmax()), sums.shape[1])
    return slice(8 * row, 8 * row + size), slice(8 * column, 8 * column + size)


def decibels(value: float) -> str:
    return "exact" if value == torch.inf else f"{value:.1f} dB"


def _data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
