"""The ways other than an ICC profile in which a file states its transfer curve and its primaries."""

import struct
from collections.abc import Iterator
from contextlib import suppress

from ratelab.disk.signatures import format_of
from ratelab.errors import RatelabError
from ratelab.imaging.boxes import heif_properties
from ratelab.imaging.jxl_header import read_jxl_header

# Code points of H.273, tables 2 and 3. Viewers show these as they show a file without tags: as sRGB.
_USUAL_PRIMARIES, _USUAL_CURVES = (1, 2), (1, 2, 4, 6, 13)
_PRIMARIES = {9: "BT.2020", 11: "P3", 12: "P3"}
_CURVES = {8: "linear", 16: "PQ", 18: "HLG"}
_SRGB_CHROMATICITIES = (31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)


def unusual_colours(data: bytes, has_profile: bool) -> list[str]:
    """A phrase for each tag that states other colours than sRGB's, unless a profile takes its place."""
    with suppress(RatelabError, struct.error):
        kind = format_of(data)
        if kind == "PNG":
            return list(_png_tags(dict(_png_chunks(data)), has_profile))
        if kind == "JXL":
            return list(_code_points(*read_jxl_header(data).colours))
        if kind in ("AVIF", "HEIC") and not has_profile:
            for name, body in heif_properties(data):
                if name == b"colr" and body[:4] == b"nclx":
                    return list(_code_points(*struct.unpack_from(">HH", body, 4)))
    return []


def _png_tags(chunks: dict[bytes, bytes], has_profile: bool) -> Iterator[str]:
    """In their order of precedence (PNG, third edition, 4.3)."""
    if b"cICP" in chunks:
        yield from _code_points(*struct.unpack_from("BB", chunks[b"cICP"]))
    elif not has_profile and b"sRGB" not in chunks:
        if (gamma := int.from_bytes(chunks.get(b"gAMA", b"")) / 1e5) and not 0.44 < gamma < 0.47:
            yield f"a transfer curve of gamma {1 / gamma:.2g}"
        stated = struct.unpack(">8I", chunks[b"cHRM"]) if b"cHRM" in chunks else _SRGB_CHROMATICITIES
        if any(abs(a - b) > 500 for a, b in zip(stated, _SRGB_CHROMATICITIES, strict=True)):
            yield "primaries of its own"


def _code_points(primaries: int, curve: int) -> Iterator[str]:
    if curve not in _USUAL_CURVES:
        yield f"the {_CURVES[curve]} transfer curve" if curve in _CURVES else "a transfer curve of its own"
    if primaries not in _USUAL_PRIMARIES:
        yield f"{_PRIMARIES[primaries]} primaries" if primaries in _PRIMARIES else "primaries of its own"


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The chunks that come before the samples."""
    position = 8
    while (header := struct.unpack_from(">I4s", data, position))[1] != b"IDAT":
        yield header[1], data[position + 8 : position + 8 + header[0]]
        position += 12 + header[0]
