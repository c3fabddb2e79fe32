"""Reading, finding and atomically writing files, with one-line errors."""

import codecs
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from ratelab.errors import RatelabError, first_line
from ratelab.signatures import HEAD_SIZE, format_of

PathLike = str | os.PathLike[str]

_IMAGE_SUFFIXES = frozenset(
    f".{suffix}"
    for family in ("png", "jpg jpeg jfif", "webp avif gif", "tif tiff bmp", "ppm pgm pbm pnm", "jp2 j2k j2c")
    for suffix in family.split()
)
# Camera raw files start as TIFF files do, but what a TIFF reader finds in them is a thumbnail.
_RAW_SUFFIXES = frozenset(
    f".{suffix}" for suffix in ("3fr", "arw", "cr2", "dng", "erf", "iiq", "nef", "nrw", "pef", "sr2", "srw")
)


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise RatelabError(f"cannot read {path}: {first_line(error)}") from None


def read_text(path: PathLike) -> str:
    """UTF-8 or UTF-16 text, with or without a byte-order mark, its line ends made Unix ones."""
    data = read_bytes(path)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError:
        raise RatelabError(f"cannot read {path}: it is not UTF-8 or UTF-16 text") from None


def write_bytes(path: PathLike, data: bytes) -> None:
    """Write through a temporary file, so that `path` is always either the old file or the whole new one."""
    target = Path(os.path.realpath(path))  # a link stays a link
    temporary = target.parent / f".ratelab-{secrets.token_hex(6)}.tmp"
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe must not be replaced
            Path(path).write_bytes(data)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise RatelabError(f"cannot write {path}: {first_line(error)}") from None


def check_distinct(source: PathLike, destination: PathLike) -> None:
    if os.path.exists(source) and os.path.exists(destination) and os.path.samefile(source, destination):
        raise RatelabError(f"{destination} is the input file; name another output")


def find_images(paths: Iterable[PathLike], ignored: Iterable[PathLike] = ()) -> list[Path]:
    """The named files, and the images anywhere below the named folders: each once, in a stable order.

    `ignored` are a command's own outputs, which may lie in those folders.
    """
    found: dict[str, Path] = {}
    outputs = set(map(os.path.realpath, ignored))
    for path in map(Path, paths):
        if not path.exists():
            raise RatelabError(f"cannot read {path}: no such file or folder")
        below = (image for image in _images_below(path) if os.path.realpath(image) not in outputs)
        images = list(below) if path.is_dir() else [path]
        if not images:
            raise RatelabError(f"no images in {path}")
        for image in images:
            found.setdefault(os.path.realpath(image), image)
    return list(found.values())


def _images_below(folder: Path) -> Iterator[Path]:
    visited = set()
    for root, folders, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(root))
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and os.path.realpath(os.path.join(root, name)) not in visited
        )
        for name in sorted(names):
            if not name.startswith(".") and _is_image(os.path.join(root, name)):
                yield Path(root, name)


def _is_image(path: str) -> bool:
    """By its content. One that is only named like an image counts too, so that its fault gets reported."""
    suffix = os.path.splitext(path)[1].lower()
    if not os.path.isfile(path):
        return suffix in _IMAGE_SUFFIXES and not os.path.exists(path)  # a broken link, but not a pipe
    if suffix in _IMAGE_SUFFIXES | _RAW_SUFFIXES:
        return suffix in _IMAGE_SUFFIXES
    try:
        with open(path, "rb") as file:
            return format_of(file.read(HEAD_SIZE)) not in (None, "RLB")
    except OSError:
        return False
