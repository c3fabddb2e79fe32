"""Finding room for legends, insets and labels, where they cover nothing."""

import itertools
import textwrap
from collections.abc import Sequence
from math import ceil
from typing import Any, Final

from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from ratelab.display.plot_style import add_fallback_fonts

_CORNERS: Final = ("lower right", "upper right", "upper left", "lower left")
_CLEARANCE = 3  # points
_LEGEND: dict[str, Any] = {
    "frameon": False,
    "handlelength": 2.2,
    "handletextpad": 0.4,
    "columnspacing": 1.0,
    "labelspacing": 0.25,
    "borderpad": 0.1,
}
# Where a label may stand from its marker, in points, with how it is aligned.
_SPOTS = [
    (x * reach, y * reach, {1: "left", 0: "center", -1: "right"}[x], {1: "bottom", 0: "center", -1: "top"}[y])
    for reach in (4, 11, 20, 30)
    for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))
]


def is_free(axes: Axes, box: Bbox, others: Sequence[Bbox] = ()) -> bool:
    """Whether a box, in display units, lies inside the axes and clear of their lines, insets and texts."""
    padded = box.padded(_CLEARANCE * axes.figure.dpi / 72)
    taken = [*others, *(inset.get_tightbbox() for inset in axes.child_axes)]
    inside = axes.bbox.padded(1).contains(*box.min) and axes.bbox.padded(1).contains(*box.max)
    paths = (line.get_transform().transform_path(line.get_path()) for line in axes.lines)
    if not inside or any(other is not None and box.overlaps(other) for other in taken):
        return False
    return not any(
        padded.count_contains(path.vertices) or (len(path) > 1 and path.intersects_bbox(padded, filled=False))
        for path in paths
    )


def add_legend(
    panels: Sequence[Axes], entries: Sequence[tuple[Line2D, str]], *, math: bool, own_figure: bool
) -> None:
    """Put the legend in a panel if there is room. Else it goes below ours, or beside the user's last."""
    figure: Any = panels[0].figure

    def legend(owner: Any, wrap: int = 0, **options: Any) -> Legend:
        made = owner.legend([line for line, _ in entries], [""] * len(entries), **_LEGEND | options)
        # The texts are set afterwards, as a legend hides labels that start with "_".
        for text, (_, label) in zip(made.get_texts(), entries, strict=True):
            text.set(text=textwrap.fill(label, wrap) if wrap else label, parse_math=math)
        add_fallback_fonts(made.get_texts())
        return made

    for columns, axes in itertools.product((1, 2), panels):
        made = legend(axes, ncols=columns, frameon=True, edgecolor="none", framealpha=0.9, borderaxespad=0.3)
        for corner in _CORNERS:
            made.set_loc(corner)
            if is_free(axes, made.get_window_extent()):
                made.set_in_layout(False)
                return
        made.remove()
    if not own_figure:
        legend(panels[-1], loc="center left", bbox_to_anchor=(1.02, 0.5))
        return
    # As few rows as fit. Long names are wrapped rather than set in one tall column, but math cannot be.
    counts = sorted({ceil(len(entries) / rows) for rows in range(1, len(entries) + 1)}, reverse=True)
    wraps = () if math else (26, 22, 18)
    tries = [*((n, 0) for n in counts if 1 < n <= 8), *((2, wrap) for wrap in wraps), (1, 0)]
    for columns, wrap in tries:
        made = legend(figure, wrap, loc="outside lower center", ncols=columns, borderaxespad=0.1)
        if (box := made.get_window_extent()).width <= 0.99 * figure.bbox.width or columns == 1:
            # The figure grows, so that the panels keep their height.
            figure.set_figheight(figure.get_figheight() + box.height / figure.dpi + 0.05)
            return
        made.remove()


def inset_place(axes: Axes) -> tuple[float, float, float, float]:
    """The largest free corner, in the axes' own fractions, with room for the inset's numbers."""
    places = [
        (left, bottom, size, size)
        for size in (0.44, 0.38, 0.32, 0.26)
        for left, bottom in ((0.98 - size, 0.1), (0.98 - size, 0.98 - size), (0.11, 0.98 - size), (0.11, 0.1))
    ]
    boxes = (
        Bbox.from_bounds(x - 0.08, y - 0.07, w + 0.08, h + 0.07).transformed(axes.transAxes)
        for x, y, w, h in places
    )
    return next((place for place, box in zip(places, boxes, strict=True) if is_free(axes, box)), places[-4])


def add_labels(axes: Axes, points: Sequence[tuple[str, float, float]], *, math: bool) -> None:
    taken: list[Bbox] = []
    leader = {"arrowstyle": "-", "linewidth": 0.4, "color": "0.5", "shrinkA": 0, "shrinkB": 3}
    for name, x, y in points:
        label = axes.annotate(name, (x, y), (0, 0), textcoords="offset points", parse_math=math)
        label.set_in_layout(False)
        add_fallback_fonts([label])
        for right, up, across, level in [*_SPOTS, _SPOTS[0]]:  # if no spot is free, the first one serves
            label.set(position=(right, up), ha=across, va=level)
            if is_free(axes, box := label.get_window_extent(), taken):
                break
        if max(abs(right), abs(up)) > 4:
            axes.annotate("", (x, y), (right, up), textcoords="offset points", arrowprops=leader)
        taken.append(box.padded(1))
