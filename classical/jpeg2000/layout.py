"""How a tile divides into resolutions, subbands, precincts and code-blocks (T.800 B.5 to B.7).

A tile's coefficients lie in one flat array: component after component, each as the usual mosaic of subbands.
Precincts and code-blocks are records in tables, which compiled loops can read.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np

from ratelab.classical.jpeg2000.syntax.parameters import Area, Coding, Component
from ratelab.native.records import table_of

NODES_A_BLOCK = 3  # a tag tree never has more nodes than this for each leaf


class Band(NamedTuple):
    component: int
    number: int  # within its component: LL, HL, LH, HH, HL, …
    orientation: int
    offset: int
    stride: int
    kept: bool
    x0: int
    y0: int
    x1: int
    y1: int
    block_x: int  # this and the next three are exponents of two
    block_y: int
    precinct_x: int
    precinct_y: int
    across: int
    down: int


class _Resolution(NamedTuple):
    component: int
    number: int
    first_band: int
    first_column: int
    first_row: int
    across: int
    down: int
    pitch_x: int  # of precincts, on the reference grid
    pitch_y: int


class Precincts(NamedTuple):
    """What progressions sort by, for each precinct."""

    component: np.ndarray
    resolution: np.ndarray
    x: np.ndarray
    y: np.ndarray


class Layout:
    """One tile. The counts are known at once; the tables are built on first use, after limits are checked."""

    def __init__(
        self, tile: Area, components: Sequence[Component], codings: Sequence[Coding], reduce: int = 0
    ) -> None:
        self.tile = tile
        self.areas: list[Area] = []
        self.bands: list[Band] = []
        self.samples = 0
        self._resolutions: list[_Resolution] = []
        for index, (component, coding) in enumerate(zip(components, codings, strict=True)):
            self.areas.append(tile.divided(component.dx << reduce, component.dy << reduce))
            for number in range(coding.levels + 1):
                self._add_resolution(index, component, coding, number, number <= coding.levels - reduce)
            self.samples += self.areas[-1].count
        self.block_count = sum(band.across * band.down for band in self.bands)
        self.precinct_count = sum(resolution.across * resolution.down for resolution in self._resolutions)

    def _add_resolution(
        self, index: int, component: Component, coding: Coding, number: int, kept: bool
    ) -> None:
        dx, dy = component.dx << (coding.levels - number), component.dy << (coding.levels - number)
        area, (px, py) = self.tile.divided(dx, dy), coding.precinct_sizes[number]
        grid = (area.x0 >> px, area.y0 >> py, *_cells(area, px, py), dx << px, dy << py)
        self._resolutions.append(_Resolution(index, number, len(self.bands), *grid))
        low_height, low_width = area.divided(2, 2).shape
        px, py = (px - 1, py - 1) if number else (px, py)
        bx, by = min(coding.block_size[0], px), min(coding.block_size[1], py)
        stride = self.areas[index].shape[1]
        for orientation in (1, 2, 3) if number else (0,):
            right, below = orientation & 1, orientation >> 1
            shifted = Area(area.x0 - right, area.y0 - below, area.x1 - right, area.y1 - below)
            band = shifted.divided(2, 2) if number else area  # B-15
            offset = self.samples + below * low_height * stride + right * low_width
            identity = (index, 3 * max(number - 1, 0) + orientation, orientation, offset, stride, kept)
            self.bands.append(Band(*identity, *band, bx, by, px, py, *_cells(band, bx, by)))

    @cached_property
    def blocks(self) -> np.ndarray:
        """Band after band, each in raster order. A block of a resolution that is left out has no width."""
        owner, band, row, column = _cells_of(self.bands)
        left, right = (_edge(band.x0, band.x1, band.block_x, column + i) for i in (0, 1))
        top, bottom = (_edge(band.y0, band.y1, band.block_y, row + i) for i in (0, 1))
        offset = band.offset + (top - band.y0) * band.stride + left - band.x0
        size = {"width": (right - left) * band.kept, "height": bottom - top}
        return table_of(offset=offset, stride=band.stride, **size, orientation=band.orientation, band=owner)

    @cached_property
    def _precinct_cells(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """Each precinct's resolution, and its row and column on that resolution's grid."""
        _, resolution, row, column = _cells_of(self._resolutions)
        return resolution, row + resolution.first_row, column + resolution.first_column

    @cached_property
    def precincts(self) -> Precincts:
        resolution, row, column = self._precinct_cells
        x = np.maximum(column * resolution.pitch_x, self.tile.x0)
        y = np.maximum(row * resolution.pitch_y, self.tile.y0)
        return Precincts(resolution.component, resolution.number, x, y)

    @cached_property
    def groups(self) -> np.ndarray:
        """The rectangle of blocks that each precinct has in each of three subbands, some of them empty."""
        resolution, row, column = self._precinct_cells
        counts = np.array([band.across * band.down for band in self.bands])
        exists = np.arange(3) < np.where(resolution.number, 3, 1)[:, None]
        owner = resolution.first_band[:, None] + np.arange(3) * exists
        band = _columns(self.bands, owner)
        edges = np.arange(2)[:, None, None]
        x = (column[:, None] + edges << band.precinct_x - band.block_x) - (band.x0 >> band.block_x)
        y = (row[:, None] + edges << band.precinct_y - band.block_y) - (band.y0 >> band.block_y)
        (left, right), (top, bottom) = x.clip(0, band.across), y.clip(0, band.down)
        across, down = (right - left) * exists, bottom - top
        nodes = NODES_A_BLOCK * across * down
        first = (np.cumsum(counts) - counts)[owner] + top * band.across + left
        tree = np.cumsum(nodes).reshape(nodes.shape) - nodes
        return table_of(first=first, stride=band.across, across=across, down=down, tree=tree)


def planes_of(flat: np.ndarray, areas: Sequence[Area]) -> list[np.ndarray]:
    """Views of the components that lie one after another in a flat array."""
    ends = accumulate(area.count for area in areas)
    return [flat[end - area.count : end].reshape(area.shape) for end, area in zip(ends, areas, strict=True)]


def _cells(area: Area, x: int, y: int) -> tuple[int, int]:
    """How many cells of a grid of 2^x by 2^y the area touches, across and down (B-16)."""
    if area.count == 0:
        return 0, 0
    return ((area.x1 - 1) >> x) - (area.x0 >> x) + 1, ((area.y1 - 1) >> y) - (area.y0 >> y) + 1


def _edge(start: np.ndarray, end: np.ndarray, exponent: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Where a cell begins, counting the cells of 2^exponent that a span touches."""
    return np.minimum(np.maximum((start >> exponent) + cell << exponent, start), end)


def _columns(rows: Sequence[Any], chosen: np.ndarray) -> Any:
    """A named tuple like those in `rows`, in which each field is an array of the `chosen` rows' values."""
    table = np.fromiter(chain.from_iterable(rows), np.int64).reshape(len(rows), -1)
    return type(rows[0])(*table.T[:, chosen])


def _cells_of(
    grids: Sequence[Band] | Sequence[_Resolution],
) -> tuple[np.ndarray, Any, np.ndarray, np.ndarray]:
    """For every cell of these grids: its grid's number and fields, and its row and column."""
    counts = np.array([grid.across * grid.down for grid in grids])
    owner = np.repeat(np.arange(len(counts)), counts)
    grid = _columns(grids, owner)
    row, column = np.divmod(np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner], grid.across)
    return owner, grid, row, column
