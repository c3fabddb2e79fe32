"""TIFF files: any depth, sign and number of bands. Pillow reads only the everyday kinds right."""

import io
import itertools
import logging
import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from PIL import ExifTags, ImageOps
from torch import Tensor

from ratelab.disk.limits import check_limit
from ratelab.errors import RatelabError
from ratelab.imaging.arrays import colour_bands, from_planes, like_levels_of, straight_alpha
from ratelab.imaging.deep_images import at_stated_depth, wide_samples
from ratelab.imaging.headers import check_stated_size
from ratelab.imaging.losses import FIRST_FRAME, FROM_CMYK, report_bands, report_loss
from ratelab.imaging.pillow_files import opened, reading_errors, upright_samples
from ratelab.pixels import rounded_to, sample_depth, upright

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5  # TIFF 6.0, PhotometricInterpretation
_COLOURS = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4}
_PREMULTIPLIED, _STRAIGHT = 1, 2  # ExtraSamples
_UNSIGNED = 1  # SampleFormat
_CONTIGUOUS = 1  # PlanarConfiguration
_SIGNIFICANT_BITS = "significant bits: "  # TIFF has no tag like PNG's sBIT, so the description says it
# ImageJ and tifffile may describe a long stack in its first page, and leave out the others.
_STACK_IN_ONE_PAGE = re.compile(r'^images=(?!1$)\d|"truncated": true', re.MULTILINE)

# tifffile logs each flaw that it works around. The filter drops only what our own reading causes.
_reading = ContextVar("reading", default=False)
logging.getLogger("tifffile").addFilter(lambda _: not _reading.get())


def read_tiff(data: bytes) -> Tensor:
    with _first_page(data) as page:
        check_limit("pixels", page.imagelength * page.imagewidth * page.imagedepth)
        check_limit("components", page.samplesperpixel)
        _check_segments(data, page)
        if _has_more_frames(page):
            report_loss(FIRST_FRAME)
        return _read_page(data, page)


def tiff_profile(data: bytes) -> object:
    with _first_page(data) as page:
        return page.tags.valueof(ExifTags.Base.InterColorProfile)


def write_tiff(x: Tensor, profile: bytes | None) -> bytes:
    import tifffile

    buffer, samples, depth = io.BytesIO(), wide_samples(x).astype(np.uint16), sample_depth(x)
    tifffile.imwrite(
        buffer,
        samples[..., 0] if len(x) == 1 else samples,
        photometric=_RGB if len(x) >= 3 else _BLACK_IS_ZERO,
        planarconfig="contig" if len(x) > 1 else None,
        extrasamples=[_STRAIGHT] if len(x) % 2 == 0 else None,
        description=f"{_SIGNIFICANT_BITS}{depth}" if depth < 16 else None,
        iccprofile=profile,
        metadata=None,
    )
    return buffer.getvalue()


@contextmanager
def _first_page(data: bytes) -> Iterator[Any]:
    import tifffile

    token = _reading.set(True)
    try:
        with reading_errors(data), tifffile.TiffFile(io.BytesIO(data)) as file:
            yield file.pages.first
    finally:
        _reading.reset(token)


def _check_segments(data: bytes, page: Any) -> None:
    """A tile may be larger than the image, and a JPEG or other file inside it larger than the tile."""
    import tifffile

    check_limit("pixels", page.tilelength * page.tilewidth * page.tiledepth)
    check_limit("pixels", max(page.size, math.prod(page.chunks)) // 5)
    if page.compression in tifffile.TIFF.IMAGE_COMPRESSIONS:
        for start, count in set(zip(page.dataoffsets, page.databytecounts, strict=False)):
            check_stated_size((page.jpegheader or b"") + data[start : start + count])


def _has_more_frames(page: Any) -> bool:
    """Thumbnails and the smaller levels of a pyramid are not frames."""
    if page.imagedepth > 1 or page.is_reduced or _STACK_IN_ONE_PAGE.search(page.description):
        return True
    if page.is_stk and page.tags[33629].count > 1:  # MetaMorph's tag with an entry for each plane
        return True
    with suppress(Exception):  # a damaged later page does not spoil the first
        return any(not later.is_reduced for later in itertools.islice(page.parent.pages, 1, 64))
    return False


def _read_page(data: bytes, page: Any) -> Tensor:
    bands = _bands(page)
    count, depth = page.samplesperpixel, int(np.max(page.bitspersample))
    flat_bytes = depth <= 8 and page.sampleformat == _UNSIGNED and page.imagedepth == 1
    everyday = flat_bytes and bands == list(range(count))
    # Pillow is trusted with alpha only for RGB, and only where a pixel's samples lie together.
    colours = _COLOURS.get(page.photometric)
    with_alpha = count == 4 and page.photometric == _RGB and page.planarconfig == _CONTIGUOUS
    if colours is None or page.photometric == _PALETTE or (everyday and (count == colours or with_alpha)):
        return _through_pillow(data, page)
    try:
        samples = page.asarray(squeeze=False)[:, 0]  # (planes, H, W, samples of a plane)
    except (ImportError, KeyError, NotImplementedError, ValueError) as error:
        if "imagecodecs" not in str(error) and not isinstance(error, ImportError | NotImplementedError):
            raise
        return _without_imagecodecs(data, page)
    report_bands(len(bands), count)
    x = from_planes(np.moveaxis(samples, 3, 1).reshape(-1, *samples.shape[1:3])[bands], depth)
    if _alpha_kind(page) == _PREMULTIPLIED:
        x = straight_alpha(x)
    if page.photometric == _WHITE_IS_ZERO:
        shown = len(x) - (_alpha_kind(page) is not None)
        x = like_levels_of(x, torch.cat([1 - x[:shown], x[shown:]]))
    if page.photometric == _CMYK:
        report_loss(FROM_CMYK)
        x = like_levels_of(x, torch.cat([(1 - x[:3]) * (1 - x[3]), x[4:]]))
    if stated := re.fullmatch(_SIGNIFICANT_BITS + r"(\d\d?)", page.description):
        x = at_stated_depth(x, int(stated[1]))
    return upright(x, page.tags.valueof(ExifTags.Base.Orientation))


def _alpha_kind(page: Any) -> int | None:
    if page.photometric == _RGB and page.samplesperpixel == 4 and not page.extrasamples:
        return _STRAIGHT  # old writers leave the tag out
    return next((kind for kind in page.extrasamples if kind in (_PREMULTIPLIED, _STRAIGHT)), None)


def _bands(page: Any) -> list[int]:
    """The samples of a pixel that make the picture: its colours, then its alpha."""
    count, extras, kind = page.samplesperpixel, list(page.extrasamples), _alpha_kind(page)
    alpha = [] if kind is None else [count - len(extras) + extras.index(kind) if extras else 3]
    others = [band for band in range(count) if band not in alpha]
    grey = page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO)
    return others[: colour_bands(len(others)) if grey else _COLOURS.get(page.photometric, 3)] + alpha


def _through_pillow(data: bytes, page: Any) -> Tensor:
    with opened(data) as image:
        x = upright_samples(image)
        report_bands(len(image.getbands()) - ("X" in image.mode), page.samplesperpixel)
    if page.photometric == _PALETTE and page.colormap is not None:
        high, low = np.divmod(page.colormap, 256)
        if low.any() and (low != high).any():
            report_loss("reduced to 8 bits")
    return x


def _without_imagecodecs(data: bytes, page: Any) -> Tensor:
    """tifffile needs that package for LZW and more. Pillow has those codecs, but for fewer layouts."""
    refusal = RatelabError("this kind of TIFF file needs an extra: pip install 'ratelab[formats]'")
    depth, count = int(np.max(page.bitspersample)), page.samplesperpixel
    try:
        with opened(data) as image:
            mode, layout = image.mode, str(image.tile[0].args[0])  # type: ignore[index]
    except RatelabError:
        raise refusal from None
    if count == 1 and mode != "L":
        with opened(data) as image:
            ImageOps.exif_transpose(image, in_place=True)
            samples = np.asarray(image)[None]
        if mode in ("I", "F") and page.parent.byteorder == ">":  # Pillow swaps their bytes twice
            raise refusal
        x = from_planes(samples.astype(page.dtype), depth)
        return like_levels_of(x, 1 - x) if page.photometric == _WHITE_IS_ZERO else x
    if page.sampleformat != _UNSIGNED or page.planarconfig != _CONTIGUOUS:
        raise refusal
    if depth <= 8:
        return _through_pillow(data, page)
    if layout not in ("RGB;16N", "RGBX;16N", "RGBA;16N"):
        raise refusal
    # Pillow keeps each colour's high byte. Told that the bytes are in the other order, it keeps the low.
    high = _through_pillow(data, page)
    with opened(data) as image:
        swapped = layout[:-1] + ("B" if sys.byteorder == "little" else "L")
        image.tile = [tile._replace(args=(swapped, *tile.args[1:])) for tile in image.tile]  # type: ignore[index]
        return rounded_to((256 * high + upright_samples(image)) / 257, 16)
