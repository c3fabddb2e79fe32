"""Opening a file with Pillow, under our limit and with our errors."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from PIL import Image, ImageFile, ImageOps, UnidentifiedImageError
from torch import Tensor

from ratelab.errors import RatelabError, first_line
from ratelab.limits import check_limit
from ratelab.pixels import as_image
from ratelab.signatures import format_of

_FORMATS = ("PNG", "JPEG", "WEBP", "AVIF", "TIFF", "BMP", "PPM", "GIF", "JPEG2000")
_one_large_image_at_a_time = threading.RLock()


def read_with_pillow(data: bytes) -> Tensor:
    with opened(data) as image:
        return upright_samples(image)


def upright_samples(image: Image.Image) -> Tensor:
    ImageOps.exif_transpose(image, in_place=True)
    return as_image(image)


@contextmanager
def opened(data: bytes) -> Iterator[ImageFile.ImageFile]:
    """The image, not yet decoded. Whatever goes wrong in the block becomes a `RatelabError`."""
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    with reading_errors(data), ExitStack() as stack:
        try:
            image = Image.open(io.BytesIO(data), formats=formats)
        except Image.DecompressionBombError:
            stack.enter_context(_without_pillows_limit())
            image = Image.open(io.BytesIO(data), formats=formats)
        check_limit("pixels", image.width * image.height)
        yield image


@contextmanager
def reading_errors(data: bytes) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata that we do not use, and sizes that we check
            yield
    except UnidentifiedImageError:
        if kind := format_of(data):
            raise RatelabError(f"damaged {kind} file, or a kind of it that is not supported") from None
        raise RatelabError("not an image in a known format" if data else "the file is empty") from None
    except (RatelabError, MemoryError):
        raise
    except Exception as error:  # image libraries raise many kinds
        raise RatelabError(f"damaged image ({first_line(error)})") from None


@contextmanager
def _without_pillows_limit() -> Iterator[None]:
    """It is below ours, and Pillow has it only as a global."""
    with _one_large_image_at_a_time:
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = before
