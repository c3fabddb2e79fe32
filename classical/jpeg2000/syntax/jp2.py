"""The JP2 file format: boxes around a codestream that say what its components mean (T.800 annex I)."""

import struct
from dataclasses import dataclass, field

import numpy as np

from ratelab.classical.jpeg2000.syntax.parameters import Component, Size, damaged
from ratelab.disk.limits import check_limit
from ratelab.imaging.boxes import iso_boxes

SIGNATURE = b"\x00\x00\x00\x0cjP  \r\n\x87\n"
# Enumerated colour spaces (T.801 table M.25).
BLACK_IS_ONE, YCBCR_1, YCBCR_2, YCBCR_3, PHOTO_YCC, CMY, CMYK, YCCK = 0, 1, 3, 4, 9, 11, 12, 13
WHITE_IS_ONE, SRGB, GREY, SYCC, YPBPR_1125, YPBPR_1250, E_SYCC = 15, 16, 17, 18, 22, 23, 24
COLOUR, OPACITY, PREMULTIPLIED_OPACITY = range(3)  # types of channel


@dataclass
class Description:
    """What the header boxes say. A bare codestream has the defaults."""

    colour_spaces: list[int | None] = field(default_factory=list)  # None for a method that we do not know
    has_profile: bool = False
    palette: list[tuple[Component, np.ndarray]] = field(default_factory=list)
    mapping: list[tuple[int, ...]] = field(default_factory=list)  # component, uses the palette, its column
    definitions: list[tuple[int, ...]] = field(default_factory=list)  # channel, type, colour


def wrap(codestream: bytes, size: Size, profile: bytes | None) -> bytes:
    """A JP2 file of a grey or RGB image, whose second or fourth component is alpha."""
    count = len(size.components)
    colours = 3 if count >= 3 else 1
    depth = size.components[0].depth
    header = _box(b"ihdr", struct.pack(">IIH4B", *size.image.shape, count, depth - 1, 7, 0, 0))
    # JP2 allows matrix and grey profiles only (I.3.2). Any other gets T.801's method, and a fallback.
    restricted = profile is not None and b"A2B0" not in profile
    if profile:
        header += _box(b"colr", bytes([2 if restricted else 3, 0, 0]) + profile)
    if not restricted:
        header += _box(b"colr", struct.pack(">3BI", 1, 0, 0, SRGB if colours == 3 else GREY))
    if count > colours:
        channels = [*((index, COLOUR, index + 1) for index in range(colours)), (colours, OPACITY, 0)]
        header += _box(b"cdef", count.to_bytes(2) + b"".join(struct.pack(">3H", *c) for c in channels))
    return SIGNATURE + _box(b"ftyp", b"jp2 \0\0\0\0jp2 ") + _box(b"jp2h", header) + _box(b"jp2c", codestream)


def unwrap(data: bytes) -> tuple[bytes, Description]:
    """The codestream of a JP2 file, or `data` itself if it is not one."""
    description = Description()
    if not data.startswith(SIGNATURE):
        return data, description
    try:
        for kind, body in iso_boxes(memoryview(data)):
            if kind == b"jp2c":
                return bytes(body), description
            if kind == b"jp2h":
                for inner_kind, inner_body in iso_boxes(body):
                    _describe(description, inner_kind, bytes(inner_body))
    except struct.error:
        raise damaged("a box is cut short") from None
    raise damaged("it has no codestream")


def channels(
    planes: list[np.ndarray], components: tuple[Component, ...], description: Description
) -> list[tuple[np.ndarray, Component, int | None]]:
    """Look up the palette, and put colours first, in order: (samples, their format, type if it is stated)."""
    found = list(zip(planes, components, strict=True))
    if description.palette:
        columns = len(description.palette)
        mapping = description.mapping or [(0, 1, column) for column in range(columns)]
        if any(c >= len(planes) or (used and column >= columns) for c, used, column in mapping):
            raise damaged("the component mapping names a component or a palette column that is not there")
        check_limit("pixels", sum(planes[c].size for c, _, _ in mapping) // 4)
        found = []
        for c, used, column in mapping:
            plane, component = planes[c], components[c]
            if used:
                entry, values = description.palette[column]
                plane = values.take(plane.astype(np.int32), mode="clip")
                component = component._replace(depth=entry.depth, signed=entry.signed)
            found.append((plane, component))
    roles = {channel: (kind, colour) for channel, kind, colour in description.definitions}
    if any(channel >= len(found) for channel in roles):
        raise damaged("the channel definitions name a channel that is not there")
    order = sorted(range(len(found)), key=lambda channel: roles.get(channel, (COLOUR, channel + 1)))
    return [(*found[channel], roles[channel][0] if channel in roles else None) for channel in order]


def _box(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body) + 8, kind) + body


def _describe(description: Description, kind: bytes, body: bytes) -> None:
    if kind == b"colr":
        method, _, _, space = struct.unpack_from(">3BI", body)
        if method in (2, 3):
            description.has_profile |= not any(description.colour_spaces)  # the first usable one counts
        else:
            description.colour_spaces.append(space if method == 1 else None)
    elif kind == b"pclr":
        description.palette = _palette(body)
    elif kind == b"cmap":
        description.mapping = list(struct.iter_unpack(">HBB", body))
        check_limit("components", len(description.mapping))
    elif kind == b"cdef":
        description.definitions = list(struct.iter_unpack(">3H", body[2:]))


def _palette(body: bytes) -> list[tuple[Component, np.ndarray]]:
    """I.5.3.4."""
    entries, count = struct.unpack_from(">HB", body)
    formats = [Component((bits & 0x7F) + 1, bits > 0x7F) for bits in struct.unpack_from(f"{count}B", body, 3)]
    widths = [(entry.depth + 7) // 8 for entry in formats]
    size = entries * sum(widths)
    if not size or max(entry.depth for entry in formats) > 31 or len(body) < 3 + count + size:
        raise damaged("the palette is empty, too deep or cut short")
    table = np.frombuffer(body, np.uint8, size, 3 + count).reshape(entries, -1)
    palette = []
    for entry, column in zip(formats, np.split(table, np.cumsum(widths[:-1], dtype=int), 1), strict=True):
        values = column @ 256 ** np.arange(column.shape[1], dtype=np.int64)[::-1] % (1 << entry.depth)
        if entry.signed:
            values -= values >> (entry.depth - 1) << entry.depth
        palette.append((entry, values.astype(np.int32)))
    return palette
