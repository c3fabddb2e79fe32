"""Image files in everyday formats: the one reader behind every command, and the lossless writers."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from PIL import Image
from torch import Tensor

from ratelab.codec.storable import profile_to_keep
from ratelab.disk.files import PathLike, read_bytes, write_bytes
from ratelab.disk.signatures import format_of
from ratelab.errors import RatelabError, check_choice, first_line, warn
from ratelab.imaging import arrays, deep_images, extra_formats, tiff
from ratelab.imaging.boxes import jp2_header_boxes
from ratelab.imaging.losses import FIRST_FRAME, collecting_losses, report_loss
from ratelab.imaging.pillow_files import opened, upright_samples
from ratelab.loading.registry import get_codec
from ratelab.pixels import ImageLike, as_image, bit_depth, drop_alpha, has_alpha, own_profile, to_pillow

# A reader that returns None leaves the file to Pillow.
_READERS: dict[str, Callable[[bytes], Tensor | None]] = {
    "PNG": deep_images.read_png,
    "PNM": deep_images.read_pnm,
    "TIFF": tiff.read_tiff,
    "NPY": arrays.read_npy,
    "AVIF": extra_formats.read_deep_avif,
    "HEIC": extra_formats.read_heic,
    "JXL": extra_formats.read_jxl,
}
_DEEP_WRITERS = {"PNG": deep_images.write_png, "TIFF": tiff.write_tiff, "PPM": deep_images.write_pnm}
_OWN_DECODERS = {"JPEG": "jpeg", "J2K": "jpeg2000", "JP2": "jpeg2000"}
_WITH_ALPHA_AND_PROFILE = ("PNG", "TIFF", "WEBP")
_LOSSLESS_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".webp": "WEBP", ".bmp": "BMP"}
_LOSSLESS_FORMATS |= dict.fromkeys((".ppm", ".pgm", ".pnm"), "PPM")
# The SIZ segment of a JPEG 2000 file whose components all have 8 unsigned bits at full size (T.800 A.5.1).
_PLAIN_SIZ = re.compile(rb"\xff\x4f\xff\x51.{38}((?:\x07\x01\x01)+)\xff", re.DOTALL)
_PLAIN_COLOURS = {1: b"\0\0\0\x11", 3: b"\0\0\0\x10"}  # for so many components: grey, and sRGB (I.5.3.3)


class Picture(NamedTuple):
    samples: Tensor
    losses: list[str]
    """What the file holds and the samples do not, each as a phrase."""


def read_image(path: PathLike) -> Tensor:
    """Read an image as float32 (C, H, W) in [0, 1], upright by its EXIF orientation.

    C is 1 for grey and 3 for colour, and one more if any pixel is transparent. The content decides the
    format, not the file's name. `read_profile` gives the ICC profile. A sample k of n bits becomes
    k / (2^n − 1). What the file holds beyond that, such as more frames or bands, gets a `RatelabWarning`.

    >>> import tempfile, torch
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_image(f"{folder}/ramp.png", torch.tensor([[0, 1, 4095]]) / 4095)
    ...     (4095 * read_image(f"{folder}/ramp.png")).tolist()
    [[[0.0, 1.0, 4095.0]]]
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
    with collecting_losses() as losses:
        x = _READERS[kind](data) if kind in _READERS else None
        if kind in ("J2K", "JP2") and not _is_plain_jpeg2000(data):
            x = get_codec("jpeg2000").decode(data)
        if x is None:
            try:
                x = _read_with_pillow(data)
            except RatelabError:
                if kind not in _OWN_DECODERS:
                    raise
                x = get_codec(_OWN_DECODERS[kind]).decode(data)  # such as 12-bit JPEG
    if not x.numel():
        raise RatelabError("the image has no pixels")
    return Picture(x[:-1] if has_alpha(x) and bool((x[-1] == 1).all()) else x, losses)


def _is_plain_jpeg2000(data: bytes) -> bool:
    """Whether it is one picture, grey or RGB at 8 bits. Pillow gets many other kinds wrong."""
    size = _PLAIN_SIZ.match(data, max(data.find(b"\xff\x4f\xff\x51"), 0))
    if size is None or (colours := _PLAIN_COLOURS.get(len(size[1]) // 3)) is None:
        return False
    boxes = jp2_header_boxes(data) if format_of(data) == "JP2" else []
    kinds = [kind for kind, _ in boxes]
    usual = all(body[:1] == b"\2" or body[3:] == colours for kind, body in boxes if kind == b"colr")
    return usual and b"pclr" not in kinds and b"cdef" not in kinds and kinds.count(b"jp2c") <= 1


def _read_with_pillow(data: bytes) -> Tensor:
    with opened(data) as image:
        key, size = image.info.get("transparency"), image.size
        if image.format == "PNG" and image.mode == "L" and key is not None and key < 2 ** data[24]:
            image.info["transparency"] = key * 255 // (2 ** data[24] - 1)  # Pillow scales only the samples
        animated = getattr(image, "is_animated", False)
        x = upright_samples(image)
        if animated and (image.format != "MPO" or _second_size(image) == size):
            report_loss(FIRST_FRAME)
        return x


def _second_size(image: Image.Image) -> tuple[int, int] | None:
    """The further frames of a camera's JPEG file are smaller previews and depth maps, unless it is stereo."""
    with suppress(Exception):
        image.seek(1)
        return image.size
    return None


def write_image(path: PathLike, image: ImageLike, *, profile: bytes | None = None) -> None:
    """Write an image, and its ICC `profile`, in the lossless format that the suffix names.

    A deep image keeps its depth. Floats that are no levels of any depth are rounded to 8 bits. What the
    format cannot hold gets a `RatelabWarning`. `read_image` has an example.
    """
    write_bytes(path, image_file(path, image, profile))


def image_file(path: PathLike, image: ImageLike, profile: bytes | None) -> bytes:
    """The bytes that `write_image` writes."""
    suffix = Path(path).suffix.lower()
    check_choice("image suffix", suffix, _LOSSLESS_FORMATS)
    kind, x = _LOSSLESS_FORMATS[suffix], as_image(image)
    channels = 3 if kind == "WEBP" else len(x)  # WebP has no grey
    holds_both = kind in _WITH_ALPHA_AND_PROFILE
    profile, changes = profile_to_keep(profile or own_profile(image), channels, holds_both)
    if has_alpha(x) and not holds_both:
        x = drop_alpha(x)
        changes.append("laid on white, without its alpha")
    deep = bit_depth(x) == 16
    if deep and kind not in _DEEP_WRITERS:
        changes.append("reduced to 8 bits")
    if changes:
        warn(f"for {path} the image was {' and '.join(changes)}")
    if deep and kind in _DEEP_WRITERS:
        return _DEEP_WRITERS[kind](x, profile)
    buffer = io.BytesIO()
    try:
        to_pillow(x).save(buffer, kind, lossless=True, exact=True, icc_profile=profile)
    except (OSError, ValueError) as error:
        raise RatelabError(f"cannot write {path}: {first_line(error)}") from None
    return buffer.getvalue()
