"""`ratelab encode`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ratelab.errors import RatelabError
from ratelab.files import check_distinct, write_bytes
from ratelab.specs import named_paths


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
    from ratelab import built_in, get_codec, read_image, read_profile
    from ratelab.registry import codec_class, codec_for_suffix

    for path in (str(source), *named_paths(codec)):
        check_distinct(path, destination)
    suffix = destination.suffix.lower()
    spec = codec or codec_for_suffix(suffix)
    if spec is None:
        known = (suffix for name in built_in.CODECS for suffix in codec_class(name).suffixes)
        raise RatelabError(f"name a --codec, or end {destination} in one of {', '.join(known)}")
    x = read_image(source)
    encoder = get_codec(spec).for_suffix(suffix)
    extra = {"profile": profile} if (profile := read_profile(source)) else {}
    data = encoder.encode(x, quality=quality, bpp=bpp, psnr=psnr, lossless=lossless, **extra)
    write_bytes(destination, data)
    print(f"{destination}: {len(data):,} bytes, {8 * len(data) / x[0].numel():.4f} bpp")
