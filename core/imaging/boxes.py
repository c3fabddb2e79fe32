"""The boxes that JP2 and JPEG XL files are made of (T.800 I.4, ISO/IEC 14496-12)."""

import struct
from collections.abc import Iterator
from contextlib import suppress

from ratelab.errors import RatelabError


def iso_boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Each box's type and content. A header that is cut short raises `struct.error`."""
    while len(data):
        (length, kind), start = struct.unpack_from(">I4s", data), 8
        if length == 1:
            (length,), start = struct.unpack_from(">Q", data, 8), 16
        length = length or len(data)
        if length < start:
            raise RatelabError("damaged file: a box has an impossible length")
        yield kind, data[start:length]
        data = data[length:]


def jp2_header_boxes(data: bytes) -> list[tuple[bytes, bytes]]:
    """The boxes in a JP2 file's header, then those around it without their content: up to any damage."""
    inner: list[tuple[bytes, bytes]] = []
    outer: list[tuple[bytes, bytes]] = []
    with suppress(RatelabError, struct.error):
        for kind, body in iso_boxes(memoryview(data)):
            outer.append((kind, b""))
            if kind == b"jp2h":
                inner.extend((name, bytes(content)) for name, content in iso_boxes(body))
    return inner + outer
