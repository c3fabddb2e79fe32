"""`ratelab encode`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ratelab.cli import common
from ratelab.disk.files import check_distinct, find_images, write_bytes
from ratelab.disk.outputs import OutputFolder
from ratelab.disk.signatures import format_of
from ratelab.errors import RatelabError, warn
from ratelab.loading.specs import named_paths

HELP = common.epilog(
    "ratelab encode photo.png photo.rlb --bpp 0.5 --measure",
    "ratelab encode photos/ coded/ --codec jpeg --quality 80",
    specs=True,
)
_FORMAT_OF_SUFFIX = {".jpg": "JPEG", ".jpeg": "JPEG", ".j2c": "J2K", ".tif": "TIFF"} | {
    f".{name.lower()}": name
    for name in ("RLB", "J2K", "JP2", "WEBP", "AVIF", "PNG", "TIFF", "GIF", "BMP", "JXL")
}


def encode(
    source: Annotated[Path, Argument(metavar="IN...", help="Images in any everyday format, or folders.")],
    destination: Annotated[Path, Argument(metavar="OUT", help="The compressed file, or a folder for many.")],
    more: Annotated[list[Path] | None, Argument(metavar="", hidden=True)] = None,
    codec: Annotated[str | None, Option(metavar="SPEC", help="By default, OUT's suffix decides.")] = None,
    quality: Annotated[
        float | None, Option(help="From 1 to 100; 75, or the nearest that a model knows.")
    ] = None,
    bpp: Annotated[float | None, Option(help="At most this many bits a pixel.")] = None,
    psnr: Annotated[float | None, Option(help="At least this many dB.")] = None,
    lossless: Annotated[bool, Option("--lossless", help="Keep every sample.")] = False,
    measure: Annotated[bool, Option("--measure", help="Decode each file, and print its PSNR.")] = False,
    device: common.Device = None,
) -> None:
    """Compress images.

    With several, one bad file does not stop the rest, and the exit code is then 3.
    """
    from ratelab import read_image, read_profile
    from ratelab.loading import built_in
    from ratelab.loading.registry import codec_class, codec_for_suffix

    paths = [source, destination, *(more or [])]
    sources, destination = paths[:-1], paths[-1]
    one = common.is_one_file(sources, destination)
    suffix = destination.suffix.lower() if one else ""
    for path in (*map(str, sources), *named_paths(codec)) if one else ():
        check_distinct(path, destination)
    if (spec := codec or codec_for_suffix(suffix)) is None:
        known = ", ".join(suffix for name in built_in.CODECS for suffix in codec_class(name).suffixes)
        raise RatelabError(
            f"name a --codec, or end {destination} in one of {known}" if one else "name a --codec"
        )
    encoder = common.placed_codec(spec, device).for_suffix(suffix)
    if encoder.has_random_weights():
        warn(f"{encoder.name} has random weights; name trained ones with weights= or model=")

    def compress(source: Path, destination: Path, write: Callable[[Path, bytes], None]) -> str:
        x = read_image(source)
        extra = {"profile": profile} if (profile := read_profile(source)) else {}
        data = encoder.encode(x, quality=quality, bpp=bpp, psnr=psnr, lossless=lossless, **extra)
        if _FORMAT_OF_SUFFIX.get(suffix, found := format_of(data)) != found:
            wrote = f"{encoder.name} wrote a {encoder.extension} file into it"
            warn(f"{destination} ends in {suffix}, but {wrote}")
        write(destination, data)
        line = f"{destination}: {len(data):,} bytes, {8 * len(data) / x[0].numel():.4f} bpp"
        if measure:
            from ratelab.eval import measure as quality_of

            line += f", {quality_of(x, encoder.decode(data), structural=False, deep=True)['psnr-rgb']:.2f} dB"
        return line

    if one:
        print(compress(sources[0], destination, write_bytes))
    else:
        with OutputFolder(destination, "encode") as folder:
            places = folder.places(sources, find_images, encoder.extension)
            common.for_each(
                "Encoding",
                list(places),
                lambda file: compress(file, places[file], partial(folder.write, file)),
            )
