"""The application segments that say how to show a picture: JFIF (T.871), Adobe's (T.872) and EXIF."""

import struct
from collections.abc import Sequence

from torch import Tensor

from ratelab.classical.jpeg.frame import APP0, APP1, APP14, Color, Frame, Segment

_JFIF, _ADOBE, _EXIF = (APP0, b"JFIF\0"), (APP14, b"Adobe"), (APP1, b"Exif\0\0")
_ORIENTATION_TAG = 0x0112


def stated_color(segments: Sequence[Segment], identifiers: bytes, lossless: bool) -> Color:
    """The colour space, by the conventions that libjpeg follows. T.81 itself has none."""
    adobe = _find(segments, _ADOBE)
    transform = adobe[6] if adobe is not None and len(adobe) > 6 else None
    if len(identifiers) == 1:
        return "grey"
    if len(identifiers) == 4:
        return "ycck" if transform else "cmyk"
    if _find(segments, _JFIF) is not None:
        return "ycbcr"
    if transform is not None:
        return "ycbcr" if transform else "rgb"
    return "rgb" if identifiers == b"RGB" or lossless else "ycbcr"


def header_segments(frame: Frame) -> list[Segment]:
    """The frame's metadata, after the one segment that states its colour space."""
    others = [segment for segment in frame.metadata if not (_is(segment, _JFIF) or _is(segment, _ADOBE))]
    if frame.color in ("grey", "ycbcr"):
        square_pixels = struct.pack(">BBBHHBB", 1, 1, 0, 1, 1, 0, 0)
        return [(APP0, _JFIF[1] + (_find(frame.metadata, _JFIF) or square_pixels)), *others]
    return [(APP14, _ADOBE[1] + struct.pack(">HHHB", 100, 0, 0, 2 * (frame.color == "ycck"))), *others]


def upright(image: Tensor, segments: Sequence[Segment]) -> Tensor:
    """Apply the EXIF orientation, as `read_image` does."""
    orientation = _orientation(_find(segments, _EXIF) or b"")
    if not 2 <= orientation <= 8:
        return image
    flipped = {2: [2], 3: [1, 2], 4: [1], 5: [], 6: [2], 7: [1, 2], 8: [1]}[orientation]
    return (image.mT if orientation >= 5 else image).flip(flipped).contiguous()


def _orientation(tiff: bytes) -> int:
    order = "<" if tiff.startswith(b"II") else ">"
    try:
        (directory,) = struct.unpack_from(order + "I", tiff, 4)
        (count,) = struct.unpack_from(order + "H", tiff, directory)
        for entry in range(count):
            tag, value = struct.unpack_from(order + "H6xH", tiff, directory + 2 + 12 * entry)
            if tag == _ORIENTATION_TAG:
                return value
    except struct.error:
        pass  # absent or broken metadata does not spoil the picture
    return 1


def _is(segment: Segment, kind: Segment) -> bool:
    return segment[0] == kind[0] and segment[1].startswith(kind[1])


def _find(segments: Sequence[Segment], kind: Segment) -> bytes | None:
    return next((segment[1][len(kind[1]) :] for segment in segments if _is(segment, kind)), None)
