"""Writing the headers of a codestream (T.800 annex A)."""

import struct
from collections.abc import Sequence

from ratelab.classical.jpeg2000.syntax import parameters as p


def main_header(
    size: p.Size, organization: p.Organization, coding: p.Coding, quantizations: Sequence[p.Quantization]
) -> bytes:
    """For an image at the origin, with unsigned components of full size and the largest precincts."""
    grid = (size.image.x1, size.image.y1, 0, 0, size.first_tile.x1, size.first_tile.y1, 0, 0)
    components = b"".join(bytes([c.depth - 1, 1, 1]) for c in size.components)
    block = [exponent - 2 for exponent in coding.block_size]
    style = bytes([coding.levels, *block, coding.block_style, coding.reversible])
    segments = [
        _segment(p.SIZ, struct.pack(">H8IH", 0, *grid, len(size.components)) + components),
        _segment(p.COD, struct.pack(">BBHB", 0, *organization) + style),
        _segment(p.QCD, _quantization(quantizations[0])),
    ]
    for index, quantization in enumerate(quantizations):
        if quantization != quantizations[0]:
            segments.append(_segment(p.QCC, bytes([index]) + _quantization(quantization)))
    return p.SOC.to_bytes(2) + b"".join(segments)


def codestream(header: bytes, tiles: Sequence[bytes]) -> bytes:
    """The main header, then each tile's packets in one tile-part."""
    parts = [header]
    for index, packets in enumerate(tiles):
        parts += [struct.pack(">HHHIBBH", p.SOT, 10, index, 14 + len(packets), 0, 1, p.SOD), packets]
    return b"".join([*parts, p.EOC.to_bytes(2)])


def _segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">HH", marker, len(body) + 2) + body


def _quantization(quantization: p.Quantization) -> bytes:
    if quantization.style == p.NO_QUANTIZATION:
        steps = bytes(exponent << 3 for exponent, _ in quantization.steps)
    else:
        steps = b"".join((exponent << 11 | mantissa).to_bytes(2) for exponent, mantissa in quantization.steps)
    return bytes([quantization.guard_bits << 5 | quantization.style]) + steps
