"""What the header of a JPEG XL file says (ISO/IEC 18181-1: SizeHeader and ImageMetadata).

The decoder that we call gives samples alone: not their depth, nor what it left out.
"""

from typing import NamedTuple

from ratelab.errors import RatelabError
from ratelab.imaging.boxes import iso_boxes

_CODESTREAM = b"\xff\x0a"
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_ENUM = (0, 0), (1, 0), (2, 4), (18, 6)
ALPHA, _SPOT_COLOUR, _FILTER_ARRAY = 0, 2, 5  # kinds of extra channel
_GREY, _XYB = 1, 2  # colour spaces
_CUSTOM = 2  # a white point or primaries that are given as numbers


class Channel(NamedTuple):
    kind: int
    depth: int
    premultiplied: bool = False


class JxlHeader(NamedTuple):
    pixels: int
    animated: bool = False
    depth: int = 8
    extras: tuple[Channel, ...] = ()
    has_profile: bool = False
    grey: bool = False
    colours: tuple[int, int] = (1, 13)
    """The primaries and the transfer curve, as code points of H.273. Zero is one of the file's own."""


def read_jxl_header(data: bytes) -> JxlHeader:
    bits = _Bits(_codestream(data)[2:])
    pixels = _pixels(bits)
    if bits.take(1):  # all is as by default
        return JxlHeader(pixels)
    animated = False
    if bits.take(1):
        bits.take(3)  # the orientation, which the decoder applies
        if bits.take(1):
            _pixels(bits)  # the size to show it at
        if bits.take(1):
            _skip_preview(bits)
        if animated := bool(bits.take(1)):
            bits.choice((100, 0), (1000, 0), (1, 10), (1, 30))  # ticks a second, as a fraction
            bits.choice((1, 0), (1001, 0), (1, 8), (1, 10))
            bits.choice((0, 0), (0, 3), (0, 16), (0, 32))  # loops
            bits.take(1)
    depth = _depth(bits)
    bits.take(1)
    extras = tuple(_channel(bits) for _ in range(bits.choice((0, 0), (1, 0), (2, 4), (1, 12))))
    bits.take(1)  # whether it is coded in XYB
    if bits.take(1):  # sRGB
        return JxlHeader(pixels, animated, depth, extras)
    has_profile, space = bool(bits.take(1)), bits.choice(*_ENUM)
    header = JxlHeader(pixels, animated, depth, extras, has_profile, space == _GREY)
    return header if has_profile or space == _XYB else header._replace(colours=_colours(bits, header.grey))


class _Bits:
    """Fields packed from the lowest bit of each byte up."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0

    def take(self, count: int) -> int:
        (start, shift), self.position = divmod(self.position, 8), self.position + count
        if self.position > 8 * len(self.data):
            raise RatelabError("damaged JPEG XL file: its header is cut short")
        field = int.from_bytes(self.data[start : (self.position + 7) // 8], "little")
        return field >> shift & (1 << count) - 1

    def choice(self, *ways: tuple[int, int]) -> int:
        """The standard's U32: two bits choose an offset, and how many more bits are added to it."""
        offset, count = ways[self.take(2)]
        return offset + self.take(count)


def _codestream(data: bytes) -> bytes:
    if data.startswith(_CODESTREAM):
        return data
    # Each part of a split codestream starts with its number (ISO/IEC 18181-2).
    boxes = iso_boxes(memoryview(data))
    return b"".join(body[4 * (kind == b"jxlp") :] for kind, body in boxes if kind in (b"jxlc", b"jxlp"))


def _pixels(bits: _Bits) -> int:
    small = bits.take(1)

    def side() -> int:
        return 8 * (1 + bits.take(5)) if small else bits.choice((1, 9), (1, 13), (1, 18), (1, 30))

    height = side()
    if not (ratio := bits.take(3)):
        return height * side()
    across, down = _RATIOS[ratio - 1]
    return height * (height * across // down)


def _skip_preview(bits: _Bits) -> None:
    ways = ((16, 0), (32, 0), (1, 5), (33, 9)) if bits.take(1) else ((1, 6), (65, 8), (321, 10), (1345, 12))
    bits.choice(*ways)
    if not bits.take(3):
        bits.choice(*ways)


def _depth(bits: _Bits) -> int:
    if not bits.take(1):
        return bits.choice((8, 0), (10, 0), (12, 0), (1, 6))
    depth = bits.choice((32, 0), (16, 0), (24, 0), (1, 6))
    bits.take(4)  # a float's bits of exponent
    return depth


def _colours(bits: _Bits, grey: bool) -> tuple[int, int]:
    def choice(points: int) -> int:
        chosen = bits.choice(*_ENUM)
        for _ in range(2 * points * (chosen == _CUSTOM)):
            bits.choice((0, 19), (0, 19), (0, 20), (0, 21))
        return 0 if chosen == _CUSTOM else chosen

    choice(1)  # the white point
    primaries = 1 if grey else choice(3)
    if bits.take(1):  # a gamma, of which 2.2 has the code point 4
        return primaries, 4 if 0.44 < bits.take(24) / 1e7 < 0.47 else 0
    return primaries, bits.choice(*_ENUM)


def _channel(bits: _Bits) -> Channel:
    if bits.take(1):
        return Channel(ALPHA, 8)
    kind, depth = bits.choice(*_ENUM), _depth(bits)
    bits.choice((0, 0), (3, 0), (4, 0), (1, 3))  # its subsampling
    bits.take(8 * bits.choice((0, 0), (0, 4), (16, 5), (48, 10)))  # its name
    if kind == _SPOT_COLOUR:
        bits.take(4 * 16)
    if kind == _FILTER_ARRAY:
        bits.choice((1, 0), (0, 2), (3, 4), (19, 8))
    return Channel(kind, depth, kind == ALPHA and bool(bits.take(1)))
