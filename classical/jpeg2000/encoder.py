"""From an image to a file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ratelab.classical.jpeg2000.code_blocks import CodedBlocks
from ratelab.classical.jpeg2000.layout import Layout
from ratelab.classical.jpeg2000.quantization import DeadZone, band_gains, band_steps, header_fields, quantize
from ratelab.classical.jpeg2000.syntax import jp2, marker_writer
from ratelab.classical.jpeg2000.syntax import parameters as p
from ratelab.classical.jpeg2000.tier1.block_encoder import encode_blocks
from ratelab.classical.jpeg2000.tier2.packets import write_packets
from ratelab.classical.jpeg2000.tier2.progression import packet_order
from ratelab.classical.jpeg2000.tier2.rate_allocation import Truncation, best_of
from ratelab.classical.jpeg2000.transforms import transform_colour, transform_wavelet
from ratelab.classical.transforms import color
from ratelab.errors import RatelabError
from ratelab.native.records import table_of
from ratelab.native.threads import in_threads, thread_count

_MAX_TILES = 65535
# The squared error in R, G and B that a unit error in each component causes, for the ICT and the RCT.
_COLOUR_WEIGHTS = {False: np.square(color.TO_RGB).sum(0), True: np.array([3, 11 / 16, 11 / 16])}
# With `thorough`, every block is coded with each of these, and a byte is worth this many squared steps.
_ZONES = (
    DeadZone(),
    DeadZone(alone=1.4, crowded=0.8),
    DeadZone(alone=1.9, crowded=0.9),
    DeadZone(crowded=0.97, saturation=20),
)
_BYTE_COST = 1.6


@dataclass(frozen=True)
class Format:
    """The choices that shape a file."""

    levels: int
    block_size: int
    tile_size: int | None
    layers: int
    progression: str
    boxed: bool
    profile: bytes | None = None


class Encoder:
    """An image after its transforms, which can be coded at any number of step sizes.

    The tiles' coefficients lie one after another in one array, and their bands and blocks in one table.
    """

    def __init__(self, x: Tensor, depth: int, form: Format, reversible: bool) -> None:
        channels, height, width = x.shape
        self.depth, self.form, self.reversible = depth, form, reversible
        first_tile = p.Area(0, 0, min(form.tile_size or width, width), min(form.tile_size or height, height))
        self.size = p.Size(p.Area(0, 0, width, height), first_tile, (p.Component(depth),) * channels)
        if self.size.tile_count > _MAX_TILES:
            raise RatelabError(f"tile_size={form.tile_size} makes more than {_MAX_TILES:,} tiles")
        block = (form.block_size.bit_length() - 1,) * 2
        self.coding = p.Coding(form.levels, block, 0, reversible, ((15, 15),) * (form.levels + 1))
        self.organization = p.Organization(p.PROGRESSIONS.index(form.progression), form.layers, channels >= 3)
        tiles = map(self.size.tile, range(self.size.tile_count))
        self.layouts = [Layout(tile, self.size.components, [self.coding] * channels) for tile in tiles]
        self.orders = [packet_order(layout.precincts, self.organization) for layout in self.layouts]

        self.coefficients = np.empty(x.numel(), np.float32)
        self.threads = thread_count(x.numel())
        bands: list[tuple[int, ...]] = []
        blocks, start = [], 0
        for layout in self.layouts:
            self._transform(x, layout.tile, self.coefficients[start : start + layout.samples])
            blocks.append(layout.blocks.copy())
            blocks[-1]["offset"] += start
            blocks[-1]["band"] += len(bands)
            bands += [(start + b.offset, b.stride, b.y1 - b.y0, b.x1 - b.x0) for b in layout.bands]
            start += layout.samples
        self.blocks, self.bands = np.concatenate(blocks), np.array(bands, np.int64)
        self.indices = np.empty(x.numel(), np.int32)

    def _transform(self, x: Tensor, tile: p.Area, flat: np.ndarray) -> None:
        planes = flat.reshape(len(x), *tile.shape)
        samples = torch.from_numpy(planes)
        torch.mul(x[:, tile.y0 : tile.y1, tile.x0 : tile.x1], (1 << self.depth) - 1, out=samples)
        samples.round_().sub_(1 << (self.depth - 1))
        if self.organization.colour_transform:
            transform_colour(planes[:3].reshape(3, -1), self.reversible, inverse=False)

        def analyze(plane: np.ndarray) -> None:
            transform_wavelet(plane, tile, self.form.levels, self.reversible, inverse=False)

        in_threads(analyze, planes, thread_count(len(flat)))

    def code_exactly(self) -> "Draft":
        self.indices[:] = self.coefficients
        steps = np.ones((len(self.size.components), 3 * self.form.levels + 1))
        coded = encode_blocks(self.blocks, self.indices, self.coefficients, self.by_block(steps), True)
        return Draft(self, steps, coded, coded.passes)

    def code(self, picture_steps: Tensor, thorough: bool = False) -> "Draft":
        """`picture_steps` is (components, bands), in levels of the picture."""
        steps = band_steps(picture_steps, self.form.levels, self.depth).numpy()
        if thorough:
            return Draft(self, steps, *best_of([self._code(steps, zone) for zone in _ZONES], _BYTE_COST))
        coded = self._code(steps, DeadZone())
        return Draft(self, steps, coded, coded.passes)

    def _code(self, steps: np.ndarray, zone: DeadZone) -> CodedBlocks:
        scales, limits = (1 / self.by_band(steps)).astype(np.float32), tuple(np.array(zone, np.float32))

        def work(first: int) -> None:
            energies = np.empty((3, self.bands[:, 3].max() + 2), np.float32)
            share = first, self.threads
            quantize(self.coefficients, self.bands, share, scales, limits, energies, self.indices)

        in_threads(work, range(min(self.threads, len(self.bands))), self.threads)
        return encode_blocks(self.blocks, self.indices, self.coefficients, self.by_block(steps), False)

    def by_band(self, table: np.ndarray) -> np.ndarray:
        """Repeat a table of (components, bands) for every tile."""
        return np.tile(table.ravel(), len(self.layouts))

    def by_block(self, table: np.ndarray) -> np.ndarray:
        return self.by_band(table)[self.blocks["band"]]


class Draft:
    """Coded blocks, from which files of any size up to the whole can be written."""

    def __init__(self, encoder: Encoder, steps: np.ndarray, coded: CodedBlocks, passes: np.ndarray) -> None:
        self.encoder, self.steps, self.coded, self.passes = encoder, steps, coded, passes
        depth = encoder.depth
        if encoder.reversible:
            fields = [tuple((depth + p.gain_bits(band), 0) for band in range(steps.shape[1]))] * len(steps)
        else:
            fields = [tuple(header_fields(s, b, depth) for b, s in enumerate(row)) for row in steps.tolist()]
        exponents = encoder.by_block(np.array(fields)[..., 0])
        guard_bits = max(2, int((coded.planes - exponents).max()) + 1)
        self.zero_planes = guard_bits + exponents - 1 - coded.planes
        style = p.NO_QUANTIZATION if encoder.reversible else p.EXPOUNDED
        quantizations = [p.Quantization(style, guard_bits, row) for row in fields]
        self.header = marker_writer.main_header(
            encoder.size, encoder.organization, encoder.coding, quantizations
        )

    @cached_property
    def weights(self) -> np.ndarray:
        """The squared error in the picture for a squared step of each block."""
        weights = np.square(self.steps * band_gains(self.encoder.form.levels, self.encoder.reversible))
        if self.encoder.organization.colour_transform:
            weights[:3] *= _COLOUR_WEIGHTS[self.encoder.reversible][:, None]
        return self.encoder.by_block(weights)

    @cached_property
    def truncation(self) -> Truncation:
        return Truncation(self.coded, self.weights)

    def gain(self, passes: np.ndarray) -> float:
        """How much squared error these passes take out of the picture."""
        return float(self.coded.gains[np.arange(len(passes)), passes] @ self.weights)

    def write(self, passes: np.ndarray) -> bytes:
        """The file that holds this many passes of each block."""
        encoder, coded = self.encoder, self.coded
        earlier = self.truncation.layered(passes, encoder.form.layers) if encoder.form.layers > 1 else []
        table = np.stack([np.zeros_like(passes), *earlier, passes])
        plan = table_of(passes=table, end=coded.starts + coded.lengths[np.arange(len(passes)), table])
        tiles, start = [], 0
        for layout, order in zip(encoder.layouts, encoder.orders, strict=True):
            own = slice(start, start := start + layout.block_count)
            tiles.append(write_packets(layout, order, plan[:, own].copy(), self.zero_planes[own], coded.data))
        codestream = marker_writer.codestream(self.header, tiles)
        return jp2.wrap(codestream, encoder.size, encoder.form.profile) if encoder.form.boxed else codestream
