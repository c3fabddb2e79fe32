"""What the headers of a codestream say (T.800 annex A)."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ratelab.errors import RatelabError

SOC, SIZ, COD, COC, QCD, QCC, RGN, POC = 0xFF4F, 0xFF51, 0xFF52, 0xFF53, 0xFF5C, 0xFF5D, 0xFF5E, 0xFF5F
PPM, PPT, SOT, SOD, EOC = 0xFF60, 0xFF61, 0xFF90, 0xFF93, 0xFFD9
PROGRESSIONS = ("LRCP", "RLCP", "RPCL", "PCRL", "CPRL")
NO_QUANTIZATION, DERIVED, EXPOUNDED = range(3)
MAX_LEVELS = 32


def damaged(cause: str) -> RatelabError:
    return RatelabError(f"damaged JPEG 2000 file: {cause}")


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def gain_bits(band: int) -> int:
    """How many high-pass filters made a band, counted as in LL, HL, LH, HH, HL, … (table E.1)."""
    return 0 if band == 0 else 2 if band % 3 == 0 else 1


class Area(NamedTuple):
    """The samples with x0 ≤ x < x1 and y0 ≤ y < y1."""

    x0: int
    y0: int
    x1: int
    y1: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def count(self) -> int:  # type: ignore[override]
        return (self.y1 - self.y0) * (self.x1 - self.x0)

    def divided(self, dx: int, dy: int) -> "Area":
        """The same area on a coarser grid (B-12, B-14)."""
        return Area(-(-self.x0 // dx), -(-self.y0 // dy), -(-self.x1 // dx), -(-self.y1 // dy))

    def within(self, outer: "Area") -> tuple[slice, slice]:
        return slice(self.y0 - outer.y0, self.y1 - outer.y0), slice(self.x0 - outer.x0, self.x1 - outer.x0)


class Component(NamedTuple):
    depth: int
    signed: bool = False
    dx: int = 1
    dy: int = 1


@dataclass(frozen=True)
class Size:
    """SIZ: the image and its first tile on the reference grid."""

    image: Area
    first_tile: Area
    components: tuple[Component, ...]

    @property
    def tiles_across(self) -> int:
        return ceil_div(self.image.x1 - self.first_tile.x0, self.first_tile.shape[1])

    @property
    def tile_count(self) -> int:
        return self.tiles_across * ceil_div(self.image.y1 - self.first_tile.y0, self.first_tile.shape[0])

    def tile(self, index: int) -> Area:
        """B-7 to B-10."""
        (row, column), (height, width) = divmod(index, self.tiles_across), self.first_tile.shape
        x, y, image = self.first_tile.x0 + column * width, self.first_tile.y0 + row * height, self.image
        return Area(max(x, image.x0), max(y, image.y0), min(x + width, image.x1), min(y + height, image.y1))


class Coding(NamedTuple):
    """The part of COD that COC can replace. Sizes are (width, height), as exponents of two."""

    levels: int
    block_size: tuple[int, int]
    block_style: int
    reversible: bool
    precinct_sizes: tuple[tuple[int, int], ...]


class Organization(NamedTuple):
    """The part of COD that all components share."""

    progression: int
    layers: int
    colour_transform: bool


class Quantization(NamedTuple):
    """QCD or QCC, with an (exponent, mantissa) for each band."""

    style: int
    guard_bits: int
    steps: tuple[tuple[int, int], ...]

    def of_band(self, band: int, depth: int) -> tuple[int, float]:
        """A band's number of bit-planes (E-2) and its step size (E-3, E-5)."""
        if self.style == DERIVED:
            exponent, mantissa = self.steps[0][0] - max(band - 1, 0) // 3, self.steps[0][1]
        elif band < len(self.steps):
            exponent, mantissa = self.steps[band]
        else:
            raise damaged("a subband has no step size")
        step = 2.0 ** (depth + gain_bits(band) - exponent) * (1 + mantissa / 2048)
        return self.guard_bits + exponent - 1, step


class Volume(NamedTuple):
    """One progression of POC, in the marker's order of fields. Ends are exclusive."""

    first_resolution: int
    first_component: int
    layer_end: int
    resolution_end: int
    component_end: int
    progression: int


@dataclass
class Header:
    """The main header or a tile's. The key None holds the default for all components."""

    organization: Organization | None = None
    coding: dict[int | None, Coding] = field(default_factory=dict)
    quantization: dict[int | None, Quantization] = field(default_factory=dict)
    roi_shifts: dict[int, int] = field(default_factory=dict)
    volumes: list[Volume] = field(default_factory=list)
