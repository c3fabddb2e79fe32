"""`ratelab decode`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ratelab.errors import RatelabError
from ratelab.files import check_distinct, read_bytes
from ratelab.signatures import format_of
from ratelab.specs import named_paths


def decode(
    source: Annotated[Path, Argument(metavar="IN", help="A compressed file; its bytes tell the format.")],
    destination: Annotated[Path, Argument(metavar="OUT", help="The image, such as picture.png.")],
    codec: Annotated[str | None, Option(metavar="SPEC", help="Your own model, if it made the file.")] = None,
) -> None:
    """Decompress one file."""
    import ratelab

    for path in (str(source), *named_paths(codec)):
        check_distinct(path, destination)
    data = read_bytes(source)
    try:
        image = ratelab.decode(data, codec)
    except RatelabError as error:
        raise RatelabError(f"cannot decode {source}: {error}") from None
    ratelab.write_image(destination, image, profile=ratelab.read_profile(data) if format_of(data) else None)
