"""Image files in everyday formats: the one reader behind every command, and the lossless writers."""

import io
import re
from pathlib import Path
from typing import NamedTuple

from PIL import Image
from torch import Tensor

from ratelab.errors import RatelabError, check_choice, first_line, warn
from ratelab.files import PathLike, read_bytes, write_bytes
from ratelab.imaging import deep_images
from ratelab.imaging.pillow_files import opened, upright_samples
from ratelab.imaging.profiles import profile_to_keep
from ratelab.pixels import ImageLike, as_image, bit_depth, drop_alpha, has_alpha, own_profile, to_pillow
from ratelab.registry import get_codec
from ratelab.signatures import format_of

_DEEP_READERS = {"PNG": deep_images.read_png, "TIFF": deep_images.read_tiff, "PNM": deep_images.read_pnm}
_DEEP_WRITERS = {"PNG": deep_images.write_png, "TIFF": deep_images.write_tiff, "PPM": deep_images.write_pnm}
_OWN_DECODERS = {"JPEG": "jpeg", "J2K": "jpeg2000", "JP2": "jpeg2000"}
_WITH_ALPHA_AND_PROFILE = ("PNG", "TIFF", "WEBP")
_LOSSLESS_SUFFIXES = (".png", ".tif", ".tiff", ".webp", ".bmp", ".ppm", ".pgm", ".pnm")
# The SIZ segment of a JPEG 2000 file whose components all have 8 unsigned bits at full size (T.800 A.5.1).
_PLAIN_SIZ = re.compile(rb"\xff\x4f\xff\x51.{38}(\x07\x01\x01)+\xff", re.DOTALL)
_DEEP_AV1 = re.compile(rb"av1C\x81.[\x40-\x7f\xc0-\xff]", re.DOTALL)  # high_bitdepth, AV1-ISOBMFF 2.3.3


class Picture(NamedTuple):
    samples: Tensor
    losses: list[str]
    """What the file holds and the samples do not, each as a phrase."""


def read_image(path: PathLike) -> Tensor:
    """Read an image as float32 (C, H, W) in [0, 1], upright by its EXIF orientation.

    C is 1 for grey and 3 for colour, and one more if any pixel is transparent. The content decides the
    format, not the file's name. `read_profile` gives the ICC profile.
    """
    data = read_bytes(path)
    try:
        picture = read_picture(data)
    except RatelabError as error:
        raise RatelabError(f"cannot read {path}: {error}") from None
    if picture.losses:
        warn(f"{path} was {' and '.join(picture.losses)}")
    return picture.samples


def read_picture(data: bytes) -> Picture:
    kind = format_of(data) or ""
    if kind == "RLB":
        raise RatelabError("it is a compressed .rlb file; decode it first")
    x = _DEEP_READERS[kind](data) if kind in _DEEP_READERS else None
    if x is None and kind in ("J2K", "JP2") and (not _PLAIN_SIZ.search(data) or b"pclr" in data[:256]):
        x = get_codec("jpeg2000").decode(data)
    losses = ["reduced to 8 bits"] if kind == "AVIF" and _DEEP_AV1.search(data, 0, 1 << 16) else []
    try:
        with opened(data) as image:
            # The further frames of a camera's JPEG file are previews and depth maps.
            if kind != "JPEG" and getattr(image, "is_animated", False):
                losses.append("cut to the first frame")
            x = _ordinary_samples(image, data) if x is None else x
    except RatelabError:
        if x is None and kind not in _OWN_DECODERS:
            raise
        x = get_codec(_OWN_DECODERS[kind]).decode(data) if x is None else x  # such as 12-bit JPEG
    if has_alpha(x) and bool((x[-1] == 1).all()):
        x = x[:-1]
    if kind in (*_OWN_DECODERS, "TIFF") and bit_depth(x) == 16:
        x = x.mul_(65535).round_().div_(65535)
    return Picture(x, losses)


def _ordinary_samples(image: Image.Image, data: bytes) -> Tensor:
    key = image.info.get("transparency")
    if (
        image.format == "PNG"
        and image.mode == "L"
        and key is not None
        and key < (peak := 2 ** data[24] - 1) + 1
    ):
        image.info["transparency"] = (
            key * 255 // peak
        )  # Pillow scales 2- and 4-bit samples, but not their key
    return upright_samples(image)


def write_image(path: PathLike, image: ImageLike, *, profile: bytes | None = None) -> None:
    """Write an image, and its ICC `profile`, in the lossless format that the suffix names."""
    suffix = Path(path).suffix.lower()
    check_choice("image suffix", suffix, _LOSSLESS_SUFFIXES)
    kind, x = Image.registered_extensions()[suffix], as_image(image)
    channels = 3 if kind == "WEBP" else len(x)  # WebP has no grey
    profile, changes = profile_to_keep(
        profile or own_profile(image), channels, kind in _WITH_ALPHA_AND_PROFILE
    )
    if has_alpha(x) and kind not in _WITH_ALPHA_AND_PROFILE:
        x = drop_alpha(x)
        changes.append("laid on white, without its alpha")
    deep = bit_depth(x) == 16
    if deep and kind not in _DEEP_WRITERS:
        changes.append("reduced to 8 bits")
    if changes:
        warn(f"for {path} the image was {' and '.join(changes)}")
    if deep and kind in _DEEP_WRITERS:
        return write_bytes(path, _DEEP_WRITERS[kind](x, profile))
    buffer = io.BytesIO()
    try:
        to_pillow(x).save(buffer, kind, lossless=True, exact=True, icc_profile=profile)
    except (OSError, ValueError) as error:
        raise RatelabError(f"cannot write {path}: {first_line(error)}") from None
    write_bytes(path, buffer.getvalue())
