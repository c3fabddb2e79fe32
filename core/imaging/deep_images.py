"""PNG, TIFF and PNM files with more than 8 bits a sample.

Pillow narrows their colours, and cannot write them.
Each reader returns None for a file of 8 bits or fewer.
"""

import io
import logging
import re
import struct
import sys
import zlib
from typing import Any

import numpy as np
import torch
from PIL import ExifTags
from torch import Tensor

from ratelab.errors import RatelabError
from ratelab.imaging.pillow_files import opened, reading_errors, upright_samples
from ratelab.limits import check_limit
from ratelab.pixels import as_image, upright

_PNG_DEPTH = slice(24, 25)  # in IHDR, which is always the first chunk
_PNM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*+)++(\d{1,10})" * 3 + rb"\s")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _CMYK = 0, 1, 2, 5  # TIFF 6.0, PhotometricInterpretation
_PREMULTIPLIED, _STRAIGHT = 1, 2  # ExtraSamples


def read_png(data: bytes) -> Tensor | None:
    if data[_PNG_DEPTH] != b"\x10":
        return None
    from torchvision.io import ImageReadMode, decode_png

    with opened(data) as image:
        key = image.info.get("transparency")
        mode = (
            ImageReadMode.UNCHANGED
            if key is None
            else ImageReadMode["RGB" if image.mode == "RGB" else "GRAY"]
        )
        image.load()  # libpng prints to the terminal about a damaged file, and Pillow does not
        samples = decode_png(torch.frombuffer(bytearray(data), dtype=torch.uint8), mode)
        x = as_image(samples)
        if key is not None:  # one colour is transparent
            x = torch.cat([x, (samples.int() != torch.tensor(key).view(-1, 1, 1)).any(0, keepdim=True)])
        return upright(x, image.getexif().get(ExifTags.Base.Orientation))


def read_pnm(data: bytes) -> Tensor | None:
    header = _PNM_HEADER.match(data)
    if header is None or not 255 < int(header[4]) < 65536:
        return None
    kind, width, height, peak = map(int, header.groups())
    check_limit("pixels", height * width)
    shape, body = (height, width, 3 if kind in (3, 6) else 1), data[header.end() :]
    with reading_errors(data):
        count = int(np.prod(shape))
        if kind > 3:
            samples = np.frombuffer(body, ">u2", count)
        else:
            samples = np.array(re.sub(rb"#[^\r\n]*", b"", body).split()[:count], np.uint16)
        return as_image(np.rint(np.minimum(samples, peak) * (65535 / peak)).astype(np.uint16).reshape(shape))


def read_tiff(data: bytes) -> Tensor | None:
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it logs each flaw that it works around
    with reading_errors(data), tifffile.TiffFile(io.BytesIO(data)) as file:
        page: Any = file.pages.first
        colours = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _RGB: 3, _CMYK: 4}.get(page.photometric)
        if np.max(page.bitspersample) <= 8 or colours is None:
            return None
        check_limit("pixels", page.imagelength * page.imagewidth * page.imagedepth)
        check_limit("pixels", page.size // 5)
        try:
            samples = page.asarray(squeeze=False)[:, 0]  # (planes, H, W, samples of a plane)
        except (
            ImportError,
            KeyError,
            NotImplementedError,
            ValueError,
        ):  # LZW needs a library that Pillow has
            return _tiff_through_pillow(data, page)
        planes = np.moveaxis(samples, 3, 1).reshape(-1, *samples.shape[1:3])
        alpha = page.extrasamples[0] if page.extrasamples else None
        x = torch.cat(
            [as_image(plane) for plane in planes[: colours + (alpha in (_PREMULTIPLIED, _STRAIGHT))]]
        )
        if alpha == _PREMULTIPLIED:
            x[:-1] = (x[:-1] / x[-1].clamp(min=1e-9)).clamp_(max=1)
        if page.photometric == _WHITE_IS_ZERO:
            x[0] = 1 - x[0]
        if page.photometric == _CMYK:
            x = torch.cat([(1 - x[:3]) * (1 - x[3]), x[4:]])
        return upright(x, page.tags.valueof(ExifTags.Base.Orientation))


def _tiff_through_pillow(data: bytes, page: Any) -> Tensor:
    """Pillow keeps each colour's high byte. Told that the bytes are in the other order, it keeps the low."""
    with opened(data) as image:
        if page.samplesperpixel == 1:
            peak = 2**page.bitspersample - 1 if image.mode.startswith("I;16") else 65535
            x = upright_samples(image) * (65535 / peak)
            return 1 - x if page.photometric == _WHITE_IS_ZERO else x
        layout = str(image.tile[0].args[0])  # type: ignore[index]
        if layout not in ("RGB;16N", "RGBX;16N", "RGBA;16N") or page.planarconfig != 1:
            raise RatelabError("this kind of deep TIFF file needs more codecs: pip install imagecodecs")
        high = upright_samples(image)
    with opened(data) as image:
        swapped = layout[:-1] + ("B" if sys.byteorder == "little" else "L")
        image.tile = [tile._replace(args=(swapped, *tile.args[1:])) for tile in image.tile]  # type: ignore[index]
        return (256 * high + upright_samples(image)).mul_(255).round_().div_(65535)


def write_png(x: Tensor, profile: bytes | None) -> bytes:
    def chunk(kind: bytes, body: bytes) -> bytes:
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    channels, height, width = x.shape
    rows = np.pad(_samples(x).view(np.uint8).reshape(height, -1), ((0, 0), (1, 0)))  # filter type 0
    colour_type = {1: 0, 2: 4, 3: 2, 4: 6}[channels]
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, colour_type, 0, 0, 0))
    if profile:
        header += chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(profile))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows.tobytes())) + chunk(b"IEND", b"")


def write_pnm(x: Tensor, _: bytes | None) -> bytes:
    channels, height, width = x.shape
    return f"P{6 if channels == 3 else 5}\n{width} {height}\n65535\n".encode() + _samples(x).tobytes()


def write_tiff(x: Tensor, profile: bytes | None) -> bytes:
    import tifffile

    buffer, samples = io.BytesIO(), _samples(x).astype(np.uint16)
    tifffile.imwrite(
        buffer,
        samples[..., 0] if len(x) == 1 else samples,
        photometric=_RGB if len(x) >= 3 else _BLACK_IS_ZERO,
        planarconfig="contig" if len(x) > 1 else None,
        extrasamples=[_STRAIGHT] if len(x) % 2 == 0 else None,
        iccprofile=profile,
        metadata=None,
    )
    return buffer.getvalue()


def _samples(x: Tensor) -> np.ndarray:
    return x.mul(65535).round_().permute(1, 2, 0).numpy().astype(">u2", order="C")
