"""The images of a comparison."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from ratelab.disk.files import PathLike, find_images, read_bytes
from ratelab.disk.names import below_shared_folder, printable
from ratelab.errors import RatelabError
from ratelab.eval.rd.curves import Curve
from ratelab.eval.rd.image_sets import KODAK, KODAK_COUNT, is_kodak, set_of_measured
from ratelab.imaging.images import read_picture
from ratelab.pixels import to_pillow

_SAMPLE_PHOTOGRAPHS = ("astronaut.png", "chelsea.png", "coffee.png")


@dataclass(frozen=True)
class Source:
    name: str
    path: Path
    digest: str
    """A hash of the file's bytes. It is empty if they cannot be read."""

    def read(self) -> bytes:
        if content_digest(data := read_bytes(self.path)) != self.digest:
            raise RatelabError("the file changed during the run")
        return data


class ImageSet:
    """A set of images under the user's name for it, which may be empty."""

    def __init__(self, name: str, sources: Sequence[Source]) -> None:
        self.name, self.sources = name, sources
        # Published curves are for public sets. Kodak is known by its pixels, and the others by their names.
        public = KODAK if _are_kodak(sources) else set_of_measured(name, [source.path for source in sources])
        self.curve = Curve(name, {}, images=[source.digest for source in sources], dataset=public)
        """A curve without points, to compare other curves' images with these."""


def find_sources(paths: Sequence[PathLike], skip: Iterable[PathLike]) -> list[Source]:
    """The images, named by their paths below the folder that they share."""
    samples = Path(str(resources.files("skimage")), "data") if not paths else Path()
    found = find_images(paths or [samples / name for name in _SAMPLE_PHOTOGRAPHS], skip)
    files = [Path(os.path.abspath(path)) for path in found]
    return [
        Source(printable(name), file, _digest(file))
        for name, file in zip(below_shared_folder(files), files, strict=True)
    ]


def _are_kodak(sources: Sequence[Source]) -> bool:
    if len(sources) != KODAK_COUNT:
        return False
    try:
        first = read_picture(read_bytes(sources[0].path)).samples
        if sorted(first.shape) != [3, 512, 768]:
            return False
        pictures = (read_picture(read_bytes(source.path)).samples for source in sources)
        return is_kodak(to_pillow(x).tobytes() for x in pictures)
    except RatelabError:
        return False


def _digest(path: Path) -> str:
    try:
        return content_digest(path.read_bytes())
    except OSError:
        return ""


def content_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
