"""How a tile divides into resolutions, subbands, precincts and code-blocks (T.800 B.5 to B.7).

A tile's coefficients lie in one flat array: component after component, each as the usual mosaic of subbands.
Precincts and code-blocks are records in tables, which compiled loops can read.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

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
        table = np.array(self.bands, np.int64)
        owner, row, column = _enumerate_cells(table[:, -2], table[:, -1])
        _, _, orientation, offset, stride, kept, x0, y0, x1, y1, bx, by, *_ = table[owner].T
        left, top = (x0 >> bx) + column << bx, (y0 >> by) + row << by
        right, bottom = np.minimum(left + (1 << bx), x1), np.minimum(top + (1 << by), y1)
        left, top = np.maximum(left, x0), np.maximum(top, y0)
        offset = offset + (top - y0) * stride + left - x0
        width, height = (right - left) * kept, bottom - top
        return table_of(
            offset=offset, stride=stride, width=width, height=height, orientation=orientation, band=owner
        )

    @cached_property
    def _precinct_cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each precinct: its resolution's fields, and its row and column on that resolution's grid."""
        table = np.array(self._resolutions, np.int64)
        owner, row, column = _enumerate_cells(table[:, 5], table[:, 6])
        fields = table[owner].T
        return fields, row + fields[4], column + fields[3]

    @cached_property
    def precincts(self) -> Precincts:
        (component, number, *_, pitch_x, pitch_y), row, column = self._precinct_cells
        x, y = np.maximum(column * pitch_x, self.tile.x0), np.maximum(row * pitch_y, self.tile.y0)
        return Precincts(component, number, x, y)

    @cached_property
    def groups(self) -> np.ndarray:
        """The rectangle of blocks that each precinct has in each of three subbands, some of them empty."""
        (_, number, first_band, *_), row, column = self._precinct_cells
        table = np.array(self.bands, np.int64)
        counts = table[:, -2] * table[:, -1]
        exists = np.arange(3) < np.where(number, 3, 1)[:, None]
        band = first_band[:, None] + np.arange(3) * exists
        *_, x0, y0, _, _, bx, by, px, py, stride, rows = np.moveaxis(table[band], 2, 0)
        left, right = (np.clip((column[:, None] + i << px - bx) - (x0 >> bx), 0, stride) for i in (0, 1))
        top, bottom = (np.clip((row[:, None] + i << py - by) - (y0 >> by), 0, rows) for i in (0, 1))
        across, down = (right - left) * exists, bottom - top
        nodes = NODES_A_BLOCK * across * down
        first = (np.cumsum(counts) - counts)[band] + top * stride + left
        tree = np.cumsum(nodes).reshape(nodes.shape) - nodes
        return table_of(first=first, stride=stride, across=across, down=down, tree=tree)


def planes_of(flat: np.ndarray, areas: Sequence[Area]) -> list[np.ndarray]:
    """Views of the components that lie one after another in a flat array."""
    ends = accumulate(area.count for area in areas)
    return [flat[end - area.count : end].reshape(area.shape) for end, area in zip(ends, areas, strict=True)]


def _cells(area: Area, x: int, y: int) -> tuple[int, int]:
    """How many cells of a grid of 2^x by 2^y the area touches, across and down (B-16)."""
    if area.count == 0:
        return 0, 0
    return ((area.x1 - 1) >> x) - (area.x0 >> x) + 1, ((area.y1 - 1) >> y) - (area.y0 >> y) + 1


def _enumerate_cells(across: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (grid, row, column) of every cell of several grids."""
    counts = across * down
    owner = np.repeat(np.arange(len(counts)), counts)
    row, column = np.divmod(np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner], across[owner])
    return owner, row, column
