"""From a codestream to the samples of its components."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from ratelab.classical.jpeg2000.layout import Layout, planes_of
from ratelab.classical.jpeg2000.syntax.marker_reader import Codestream, Tile
from ratelab.classical.jpeg2000.syntax.parameters import Coding, damaged
from ratelab.classical.jpeg2000.tier1 import block_decoder
from ratelab.classical.jpeg2000.tier2.packets import read_packets
from ratelab.classical.jpeg2000.tier2.progression import packet_order
from ratelab.classical.jpeg2000.transforms import transform_colour, transform_wavelet
from ratelab.errors import RatelabError
from ratelab.native.compilation import kernel
from ratelab.native.threads import in_threads, thread_count

Parameters = TypeVar("Parameters")


class Decoder:
    """Decodes a codestream once. With `partial`, a damaged tile gives what it can, and no error."""

    def __init__(self, stream: Codestream, reduce: int, layers: int | None, partial: bool) -> None:
        self.stream, self.reduce, self.layers, self.partial = stream, reduce, layers, partial
        self.components = stream.size.components
        # Float32 is exact up to 2^24, which leaves 16-bit samples room for the gain of the transforms.
        self.dtype = np.float32 if max(c.depth for c in self.components) <= 16 else np.float64
        # A few bytes can promise any amount of work. Real files spend a byte or more on a packet, so these
        # allowances, which grow with the file, are far above what they need.
        self.packets_left = (1 << 20) + 8 * stream.length
        self.block_visits_left = (1 << 25) + 1024 * stream.length

    def decode(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """All samples as whole numbers in one flat array of floats, and a view of it for each component."""
        size = self.stream.size
        if size.tile_count == len(self.stream.tiles) == 1:
            return self._decode_tile(0, self.stream.tiles[0])
        areas = [size.image.divided(c.dx << self.reduce, c.dy << self.reduce) for c in self.components]
        flat = np.zeros(sum(area.count for area in areas), self.dtype)
        planes = planes_of(flat, areas)
        for index, tile in self.stream.tiles.items():
            parts = self._decode_tile(index, tile)[1]
            for c, plane, area, part in zip(self.components, planes, areas, parts, strict=True):
                plane[size.tile(index).divided(c.dx << self.reduce, c.dy << self.reduce).within(area)] = part
        return flat, planes

    def _decode_tile(self, index: int, tile: Tile) -> tuple[np.ndarray, list[np.ndarray]]:
        main = self.stream.header
        organization = tile.header.organization or main.organization
        assert organization is not None  # the main header has COD
        codings = self._for_each_component(tile.header.coding, main.coding)
        if self.reduce > (levels := min(coding.levels for coding in codings)):
            raise RatelabError(f"reduce={self.reduce} is more than this file's {levels} wavelet levels")
        layout = Layout(self.stream.size.tile(index), self.components, codings, self.reduce)
        self.packets_left -= max(layout.precinct_count * organization.layers, len(layout.bands))
        self.block_visits_left -= layout.block_count * (organization.layers + 4)
        if self.packets_left < 0 or self.block_visits_left < 0:
            raise damaged("it promises far more packets or code-blocks than its bytes can hold")

        bands = self._bands(layout, tile, codings)
        order = packet_order(layout.precincts, organization, tile.header.volumes or main.volumes)
        styles = bands["style"][layout.blocks["band"]]
        body, packed = b"".join(tile.bodies), b"".join(tile.packed_headers)
        layers = self.layers or organization.layers
        packets, intact = read_packets(layout, order, styles, body, packed, layers)
        if not (intact or self.partial):
            raise damaged(f"the packets of tile {index} do not fit its data")
        flat = np.zeros(layout.samples, self.dtype)
        if not (block_decoder.decode_blocks(layout, packets, bands, flat) or self.partial):
            raise damaged(f"a code-block of tile {index} is corrupt")

        planes = planes_of(flat, layout.areas)

        def synthesize(c: int) -> None:
            levels = codings[c].levels - self.reduce
            transform_wavelet(planes[c], layout.areas[c], levels, codings[c].reversible, inverse=True)

        in_threads(synthesize, range(len(planes)), thread_count(layout.samples))
        if organization.colour_transform and len(planes) >= 3:
            if len({(layout.areas[c], codings[c].reversible) for c in range(3)}) > 1:
                raise damaged("the colour transform joins components of different sizes or wavelets")
            count = planes[0].size
            transform_colour(flat[: 3 * count].reshape(3, count), codings[0].reversible, inverse=True)
        for plane, component in zip(planes, self.components, strict=True):
            half = 1 << (component.depth - 1)
            _finish(plane.reshape(-1), *map(self.dtype, (-half, half - 1, 0 if component.signed else half)))
        return flat, planes

    def _for_each_component(
        self, tile: Mapping[int | None, Parameters], main: Mapping[int | None, Parameters]
    ) -> list[Parameters]:
        """A tile's own parameters go before the main ones, and a component's own before the default (A.6)."""
        count = len(self.components)
        return [tile.get(c) or tile.get(None) or main.get(c) or main[None] for c in range(count)]

    def _bands(self, layout: Layout, tile: Tile, codings: list[Coding]) -> np.ndarray:
        quantizations = self._for_each_component(tile.header.quantization, self.stream.header.quantization)
        shifts = self.stream.header.roi_shifts | tile.header.roi_shifts
        rows = []
        for band in layout.bands:
            c = band.component
            planes, step = quantizations[c].of_band(band.number, self.components[c].depth)
            shift = shifts.get(c, 0)
            if max(planes, 0) + shift > block_decoder.MAX_PLANES:
                raise RatelabError(f"this JPEG 2000 file has more than {block_decoder.MAX_PLANES} bit-planes")
            rows.append((planes + shift, codings[c].block_style, shift, codings[c].reversible, step))
        return np.array(rows, block_decoder.BAND)


@kernel
def _finish(samples: np.ndarray, low: float, high: float, shift: float) -> None:
    """Round, clip and undo the level shift (G.1)."""
    for i in range(len(samples)):
        value = np.rint(samples[i])
        value = value if value > low else low  # written so that NaN, from absurd step sizes, goes too
        samples[i] = (value if value < high else high) + shift
