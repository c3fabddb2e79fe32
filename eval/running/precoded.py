"""`precoded:folder=DIR`: bitstreams and decoded pictures that were made elsewhere."""

import functools
import itertools
import os
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from torch import Tensor

from ratelab.codec.interface import Codec
from ratelab.disk.files import read_bytes
from ratelab.disk.names import printable
from ratelab.errors import RatelabError

_PICTURES = (".png", ".ppm", ".pgm", ".pnm", ".bmp", ".tif", ".tiff")  # the likeliest first
_BYSTANDERS = (".log", ".txt", ".err", ".json", ".csv", ".cfg", ".yuv", ".y4m", ".rgb", ".md5", ".sh", ".bak")
_DECODED = re.compile(r"(?<![a-z])(rec|dec|out|hat|xhat)", re.IGNORECASE)
_NOT_DECODED = re.compile(r"(?<![a-z])(org|ori|gt|ref|src|in|diff|err|res)|^[\W_\d]+$", re.IGNORECASE)


class Precoded(Codec):
    """Results made elsewhere, for `compare` to measure: FOLDER/SETTING/ has each image's PNG and bitstreams.

    Their names hold the image's stem. With named data sets, the settings are in FOLDER/NAME/.
    """

    name = "precoded"
    differentiable = False

    def __init__(self, *, folder: str) -> None:
        super().__init__()
        self.folder = self.precoded_folder = Path(folder)
        if not _folders_in(self.folder):
            problem = "holds no folder for a setting" if self.folder.is_dir() else "is not a folder"
            raise RatelabError(f"{folder} {problem}; precoded needs {Path(folder, 'SETTING', 'IMAGE.png')}")

    def cache_parts(self) -> object:
        return None  # a result's key has the hashes of its two files

    def compress(self, x: Tensor, quality: float) -> bytes:
        raise RatelabError("precoded holds results made elsewhere: it can be compared, but cannot encode")


def setting_folders(root: Path, dataset: str, *, alone: bool) -> tuple[Path, ...]:
    """The settings' folders for the set of that name. A study of one set may leave out the set's folder."""
    named = [path for path in _folders_in(root) if path.name.lower() == dataset.lower()]
    return _folders_in(named[0] if named else root) if named or alone or not dataset else ()


def read_precoded(folder: Path, image: str, images: frozenset[str]) -> tuple[bytes, bytes]:
    """An image's decoded picture, and all its streams as one."""
    picture, streams, _ = precoded_files(folder, image, images)
    if not (data := b"".join(map(read_bytes, streams))):
        raise RatelabError("its bitstream is empty")
    return read_bytes(picture), data


def stream_warnings(folders: Iterable[Path], images: frozenset[str]) -> tuple[str, ...]:
    """The first case of streams that are added up, and the first of one that is left out."""
    warnings = dict[str, str]()
    for folder, image in itertools.product(folders, sorted(images)):
        with suppress(RatelabError):  # it is reported later, as a failure on that image
            _, streams, passed_over = precoded_files(folder, image, images)
            if len(streams) > 1:
                listed = " and ".join(path.name for path in streams[:3])
                warnings.setdefault("sum", f"its rates add up several files for an image, such as {listed}")
            for path in passed_over:
                warnings.setdefault("rest", f"its rates leave out {path.name}, taken for another image's")
    return tuple(map(printable, warnings.values()))


class Files(NamedTuple):
    """What a setting's folder has of one image."""

    picture: Path
    streams: list[Path]
    passed_over: list[Path]
    """Streams that hold the image's stem, but have another picture of their own name."""


def precoded_files(folder: Path, image: str, images: frozenset[str]) -> Files:
    """`image` is one of the set's `images`, which are named by their paths within it."""
    name = PurePosixPath(image)
    home = folder / name.parent if (folder / name.parent).is_dir() else folder
    found, every_picture = _files_by_stem(home.resolve(), home.stat().st_mtime_ns, images)
    own = [home / file for file in found.get(name.stem, ())]
    picture = _picture_among([path for path in own if path.suffix.lower() in _PICTURES], home / name.stem)
    streams, passed_over = [], []
    for path in (path for path in own if path.suffix.lower() not in (*_PICTURES, *_BYSTANDERS)):
        stem = _stem_of(path.name, every_picture, at_start=True)
        if stem in (None, name.stem, name.name, picture.stem):
            streams += sorted(filter(_is_stream, path.rglob("*"))) if path.is_dir() else [path]
        elif path.name.startswith(name.stem):
            passed_over.append(path)
    if not streams:
        raise RatelabError(f"its bitstream {home / name.stem}.* is missing")
    # k01.bin beside k01.jxl or k01.bin.gz is more likely one stream in two forms than two streams.
    stems = [path.stem for path in streams if path.parent == home]
    if len(set(stems)) < len(stems) or any(path.name in stems for path in streams):
        raise RatelabError(
            f"which is its bitstream in {home}: {' or '.join(path.name for path in streams)}? "
            f"Parts that add up are named like {name.stem}_y.bin and {name.stem}_z.bin"
        )
    return Files(picture, streams, passed_over)


def _is_stream(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() not in (*_PICTURES, *_BYSTANDERS) and path.name[0] != "."


def _picture_among(paths: list[Path], stem: Path) -> Path:
    """A name such as k01_rec.png is preferred, since k01.png beside it may be the original."""
    rest = {path: path.stem.replace(stem.name, "", 1) for path in paths}
    for fits in (
        _DECODED.search,
        lambda text: text in ("", *_PICTURES),
        lambda text: not _NOT_DECODED.search(text),
    ):
        fitting = sorted(
            (path for path in paths if fits(rest[path])), key=lambda p: _PICTURES.index(p.suffix.lower())
        )
        if len({path.stem for path in fitting}) > 1:
            raise RatelabError(
                f"which is its picture in {stem.parent}: {' or '.join(p.name for p in fitting)}?"
            )
        if fitting:
            return fitting[0]
    raise RatelabError(f"its decoded picture {stem}.png is missing")


@functools.lru_cache(maxsize=64)
def _files_by_stem(
    folder: Path, modified: int, images: frozenset[str]
) -> tuple[dict[str, list[str]], set[str]]:
    """The folder's entries by the stem of the image that each belongs to, and the stems of its pictures."""
    stems, names = {PurePosixPath(image).stem for image in images}, sorted(os.listdir(folder))
    found: dict[str, list[str]] = {}
    for name in names:
        if (stem := _stem_of(name, stems)) is not None and (name[0] != "." or stem[0] == "."):
            found.setdefault(stem, []).append(name)
    return found, {Path(name).stem for name in names if name.lower().endswith(_PICTURES)}


def _stem_of(name: str, stems: Collection[str], *, at_start: bool = False) -> str | None:
    """The first of the stems that the name holds between separators. So k01_2.bin is of k01_2 before k01."""
    separators = [found.start() for found in re.finditer(r"[ ._-]", name)]
    starts, ends = [0] + [place + 1 for place in separators] * (not at_start), [len(name), *separators[::-1]]
    return next((name[a:b] for a in starts for b in ends if name[a:b] in stems), None)


def _folders_in(folder: Path) -> tuple[Path, ...]:
    return tuple(p for p in sorted(folder.glob("*")) if p.is_dir() and not p.name.startswith((".", "__")))
