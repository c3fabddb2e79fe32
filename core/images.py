"""Image files in everyday formats, read and written through Pillow."""

import io
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from ratelab.errors import RatelabError, check_choice, first_line, warn
from ratelab.files import PathLike, read_bytes, write_bytes
from ratelab.limits import check_limit
from ratelab.pixels import ImageLike, as_image, bit_depth, drop_alpha, has_alpha, to_pillow

_FORMATS = ("PNG", "JPEG", "WEBP", "AVIF", "TIFF", "BMP", "PPM", "GIF", "JPEG2000")
_LOSSLESS_SUFFIXES = (".png", ".tif", ".tiff", ".webp", ".bmp", ".ppm", ".pgm", ".pnm")
_PNG_DEPTH_OFFSET = 24  # in IHDR, which is always the first chunk


def read_image(path: PathLike) -> Tensor:
    """Read an image as float32 (C, H, W) in [0, 1], upright by its EXIF orientation.

    C is 1 for grey and 3 for colour, and one more if any pixel is transparent. The content decides the
    format, not the file's name.
    """
    data = read_bytes(path)
    try:
        x = read_image_bytes(data)
    except RatelabError as error:
        raise RatelabError(f"cannot read {path}: {error}") from None
    return x[:-1] if has_alpha(x) and bool((x[-1] == 1).all()) else x


def read_image_bytes(data: bytes) -> Tensor:
    """Decode with Pillow, whatever the format."""
    Image.init()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata that we do not use, and sizes that we check
            image = Image.open(io.BytesIO(data), formats=[name for name in _FORMATS if name in Image.OPEN])
            check_limit("pixels", image.width * image.height)
            if image.format == "PNG" and data[_PNG_DEPTH_OFFSET] == 16:
                return _read_deep_png(data)
            ImageOps.exif_transpose(image, in_place=True)
            return as_image(image)
    except UnidentifiedImageError:
        raise RatelabError("not an image in a known format" if data else "the file is empty") from None
    except (RatelabError, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise RatelabError(first_line(error)) from None
    except Exception as error:  # Pillow's plugins raise many kinds
        raise RatelabError(f"damaged image ({first_line(error)})") from None


def _read_deep_png(data: bytes) -> Tensor:
    """Pillow narrows 16-bit colour to 8 bits; torchvision does not."""
    from torchvision.io import decode_png

    return as_image(
        decode_png(torch.frombuffer(bytearray(data), dtype=torch.uint8), apply_exif_orientation=True)
    )


def write_image(path: PathLike, image: ImageLike) -> None:
    """Write an image in the lossless format that the suffix names. PNG keeps 16 bits."""
    suffix = Path(path).suffix.lower()
    check_choice("image suffix", suffix, _LOSSLESS_SUFFIXES)
    x = as_image(image)
    if bit_depth(x) == 16:
        if suffix == ".png":
            return write_bytes(path, _deep_png(x))
        warn(f"{path} is written with 8 bits a sample; .png keeps all 16")
    if has_alpha(x) and suffix in (".bmp", ".ppm", ".pgm", ".pnm"):
        warn(f"{path} cannot hold alpha, so the image was laid on white")
        x = drop_alpha(x)
    buffer = io.BytesIO()
    try:
        to_pillow(x).save(buffer, Image.registered_extensions()[suffix], lossless=True, exact=True)
    except (OSError, ValueError) as error:
        raise RatelabError(f"cannot write {path}: {first_line(error)}") from None
    write_bytes(path, buffer.getvalue())


def _deep_png(x: Tensor) -> bytes:
    """Neither Pillow nor torchvision writes 16-bit colour."""

    def chunk(kind: bytes, body: bytes) -> bytes:
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    channels, height, width = x.shape
    samples = x.mul(65535).round_().permute(1, 2, 0).numpy().astype(">u2", order="C")
    rows = np.pad(samples.view(np.uint8).reshape(height, -1), ((0, 0), (1, 0)))  # filter type 0
    colour_type = {1: 0, 2: 4, 3: 2, 4: 6}[channels]
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, colour_type, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows.tobytes())) + chunk(b"IEND", b"")
