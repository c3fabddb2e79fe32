"""PNG and PNM files with more than 8 bits a sample.

Pillow narrows their colours, and cannot write them. Each reader returns None for a file of 8 bits or fewer.
"""

import re
import struct
import zlib

import numpy as np
import torch
from PIL import ExifTags, ImageFile
from torch import Tensor

from ratelab.disk.limits import check_limit
from ratelab.imaging.arrays import from_planes
from ratelab.imaging.losses import FIRST_FRAME, report_loss
from ratelab.imaging.pillow_files import opened, reading_errors
from ratelab.pixels import as_image, rounded_to, sample_depth, to_levels, upright

_PNG_DEPTH = slice(24, 25)  # in IHDR, which is always the first chunk
_SIGNIFICANT_BITS = re.compile(rb"\0\0\0[\1-\4]sBIT(.)", re.DOTALL)  # PNG, 11.3.2.4
_PNM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*+)++(\d{1,10})" * 3 + rb"\s")
_NEXT_PNM = re.compile(rb"\s*P[1-6]\s")


def read_png(data: bytes) -> Tensor | None:
    if data[_PNG_DEPTH] != b"\x10":
        return None
    with opened(data) as image:
        key, layout = image.info.get("transparency"), str(image.tile[0].args)
        # Pillow keeps each colour's high byte. Told of another layout with as many bytes, it keeps the rest.
        if layout == "LA;16B":
            samples = _unpacked_as("RGBA", image).view(">u2")
        elif layout in ("RGB;16B", "RGBA;16B"):
            with opened(data) as again:
                samples = np.asarray(image).astype(np.uint16) << 8 | _unpacked_as(layout[:-1] + "L", again)
        else:
            samples = np.asarray(image).astype(np.uint16)[..., None]
        x = as_image(samples)
        if stated := _SIGNIFICANT_BITS.search(data, 0, data.find(b"IDAT")):
            x = at_stated_depth(x, stated[1][0])
        if getattr(image, "is_animated", False):
            report_loss(FIRST_FRAME)
        if key is not None:  # one colour is transparent
            x = torch.cat([x, as_image((samples != np.array(key)).any(2))])
        return upright(x, image.getexif().get(ExifTags.Base.Orientation))


def _unpacked_as(layout: str, image: ImageFile.ImageFile) -> np.ndarray:
    image.tile = [tile._replace(args=layout) for tile in image.tile]
    return np.asarray(image)


def read_pnm(data: bytes) -> Tensor | None:
    header = _PNM_HEADER.match(data)
    if header is None:
        return None
    kind, width, height, peak = map(int, header.groups())
    shape, start = (height, width, 3 if kind in (3, 6) else 1), header.end()
    count = height * width * shape[2]
    if kind > 3 and _NEXT_PNM.match(data, min(start + count * (1 + (peak > 255)), len(data))):
        report_loss(FIRST_FRAME)
    if not (255 < peak < 65536 and count):
        return None
    check_limit("pixels", height * width)
    with reading_errors(data):
        if kind > 3:
            samples = np.frombuffer(data, ">u2", count, start)
        else:
            samples = np.array(re.sub(rb"#[^\r\n]*", b"", data[start:]).split()[:count], np.int64)
        samples = np.moveaxis(samples.reshape(shape), 2, 0)
    if samples.max() > peak or samples.min() < 0:
        report_loss("clipped to the peak that the header states")
    depth = peak.bit_length() if peak & (peak + 1) == 0 else 16  # any other peak is scaled to 16 bits
    return from_planes(np.rint(samples.clip(0, peak) * ((2**depth - 1) / peak)).astype(np.uint16), depth)


def at_stated_depth(x: Tensor, depth: int) -> Tensor:
    """A 16-bit image at the depth it was scaled from, if scaling that again gives the same samples."""
    if depth not in range(9, 16):
        return x
    narrow = rounded_to(x, depth)
    return narrow if np.array_equal(wide_samples(narrow), wide_samples(x)) else x


def wide_samples(x: Tensor, depth: int = 16) -> np.ndarray:
    """The image's levels at this depth, as big-endian 16-bit integers (H, W, C)."""
    return to_levels(x, depth).permute(1, 2, 0).numpy().astype(">u2", order="C")


def write_png(x: Tensor, profile: bytes | None) -> bytes:
    def chunk(kind: bytes, body: bytes) -> bytes:
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    channels, height, width = x.shape
    rows = wide_samples(x).view(np.uint8).reshape(height, -1)
    rows = np.pad(rows, ((0, 0), (1, 0)))  # each starts with filter type 0
    colour_type = {1: 0, 2: 4, 3: 2, 4: 6}[channels]
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, colour_type, 0, 0, 0))
    if (depth := sample_depth(x)) < 16:
        header += chunk(b"sBIT", bytes([depth] * channels))
    if profile:
        header += chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(profile))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows.tobytes())) + chunk(b"IEND", b"")


def write_pnm(x: Tensor, _: bytes | None) -> bytes:
    (channels, height, width), depth = x.shape, sample_depth(x)
    header = f"P{6 if channels == 3 else 5}\n{width} {height}\n{2**depth - 1}\n"
    return header.encode() + wide_samples(x, depth).tobytes()
