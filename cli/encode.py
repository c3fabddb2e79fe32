"""`ratelab encode`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ratelab.errors import RatelabError
from ratelab.files import check_distinct, write_bytes
from ratelab.specs import named_paths

_CODEC_OF_SUFFIX = {
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".j2k": "jpeg2000",
    ".j2c": "jpeg2000",
    ".jp2": "jpeg2000",
    ".rlb": "cnn",
    ".webp": "webp",
    ".avif": "avif",
}


def encode(
    source: Annotated[Path, Argument(metavar="IN", help="An image in any everyday format.")],
    destination: Annotated[Path, Argument(metavar="OUT", help="The compressed file.")],
    codec: Annotated[str | None, Option(metavar="SPEC", help="By default, OUT's suffix decides.")] = None,
    quality: Annotated[float | None, Option(help="From 1 to 100; 75 by default.")] = None,
    bpp: Annotated[float | None, Option(help="At most this many bits a pixel.")] = None,
    psnr: Annotated[float | None, Option(help="At least this many dB.")] = None,
    lossless: Annotated[bool, Option("--lossless", help="Keep every sample.")] = False,
) -> None:
    """Compress one image."""
    from ratelab import get_codec, read_image, read_profile

    for path in (str(source), *named_paths(codec)):
        check_distinct(path, destination)
    suffix = destination.suffix.lower()
    spec = codec or _CODEC_OF_SUFFIX.get(suffix)
    if spec is None:
        raise RatelabError(f"name a --codec, or end {destination} in one of {', '.join(_CODEC_OF_SUFFIX)}")
    x = read_image(source)
    encoder = get_codec(spec)
    if encoder.name == "jpeg2000" and suffix == ".jp2" and "container" not in encoder.options:
        encoder = get_codec(spec, container="jp2")
    extra = {"profile": profile} if (profile := read_profile(source)) else {}
    data = encoder.encode(x, quality=quality, bpp=bpp, psnr=psnr, lossless=lossless, **extra)
    write_bytes(destination, data)
    print(f"{destination}: {len(data):,} bytes, {8 * len(data) / x[0].numel():.4f} bpp")
