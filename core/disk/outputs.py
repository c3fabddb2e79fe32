"""A folder that a command fills with files whose names the user did not choose, without losing any file."""

import hashlib
import itertools
import json
import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from ratelab.disk.cache import cache_home
from ratelab.disk.files import read_bytes, write_bytes
from ratelab.disk.image_files import IMAGE_SUFFIXES
from ratelab.disk.names import below_shared_folder
from ratelab.errors import RatelabError, warn


class OutputFolder:
    """Gives each input a place, and writes its output there.

    An output replaces a file only if the same command made that file from the same input. Any other file
    in its place is renamed to `NAME.~1~`, as by `cp --backup=numbered`. A list in the user's cache tells the
    two apart; if that list is lost, more files are kept, never fewer.
    """

    def __init__(self, path: Path, command: str) -> None:
        self.path = path
        self._list = cache_home() / "outputs" / f"{command}-{_digest(_real(path).encode(errors='replace'))}"
        self._made: dict[str, list[str]] = {}  # for each output, its input and the digest of its bytes
        self._backups: list[Path] = []
        with suppress(AttributeError, OSError, RecursionError, TypeError, ValueError):
            self._made = {key: [a, b] for key, (a, b) in json.loads(self._list.read_bytes()).items()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(RatelabError):
            write_bytes(self._list, json.dumps(self._made).encode())
        if self._backups:
            first, more = self._backups[0], len(self._backups) - 1
            others = f", and {more} more in the same way" if more else ""
            warn(f"{first.with_suffix('')} was there already and is kept as {first.name}{others}")

    def places(
        self, paths: Sequence[Path], below: Callable[[list[Path]], list[Path]], suffix: str
    ) -> dict[Path, Path]:
        """Each input's output. The inputs are the named files, and those `below` each named folder."""
        if self.path.exists() and not self.path.is_dir():
            raise RatelabError(f"{self.path} is a file; with several inputs, the last argument is a folder")
        if not self.path.exists() and self.path.suffix.lower() in {suffix, ".rlb", *IMAGE_SUFFIXES}:
            raise RatelabError(
                f"{self.path} is named like a file; with several inputs, the last argument is a folder"
            )
        found = inputs(paths, self.path, below)
        known = set(map(_real, found))
        sources = [file for file in found if file in paths or not self._is_output_of(file, known)]
        places = {
            source: self.path / f"{stem}{suffix}"
            for source, stem in zip(sources, output_stems(sources), strict=True)
        }
        taken = set(map(_real, sources))
        if clash := next((place for place in places.values() if _real(place) in taken), None):
            raise RatelabError(f"{clash} is an input file; name another output folder")
        return places

    def write(self, source: Path, place: Path, data: bytes) -> None:
        if place.is_file() and not self._is_output_of(place, {_real(source)}) and read_bytes(place) != data:
            names = (place.with_name(f"{place.name}.~{number}~") for number in itertools.count(1))
            backup = place.rename(next(name for name in names if not os.path.lexists(name)))
            try:
                write_bytes(place, data)
            except BaseException:
                backup.replace(place)
                raise
            self._backups.append(backup)
        else:
            write_bytes(place, data)
        self._made[_real(place)] = [_real(source), _digest(data)]

    def _is_output_of(self, file: Path, sources: set[str]) -> bool:
        source, digest = self._made.get(_real(file), ["", ""])
        return str(source) in sources and digest == _digest(read_bytes(file))


def inputs(paths: Sequence[Path], output: Path, below: Callable[[list[Path]], list[Path]]) -> list[Path]:
    """The named files, and what `below` finds in each named folder, less an output folder inside it."""
    found = []
    for path in paths:
        inside = output.resolve() != path.resolve() and output.resolve().is_relative_to(path.resolve())
        files = below([path]) if path.is_dir() else [path]
        found += [file for file in files if not (inside and file.resolve().is_relative_to(output.resolve()))]
    return list(dict.fromkeys(found))


def output_stems(sources: Sequence[Path]) -> list[str]:
    """Each input's path below the folder that all share, less its suffix, unless two would then be equal."""
    names = below_shared_folder([Path(os.path.abspath(path)) for path in sources])
    stems = [Path(name).with_suffix("").as_posix() for name in names]
    while clashing := {stem for stem, count in Counter(map(str.lower, stems)).items() if count > 1}:
        longer = [name if stem.lower() in clashing else stem for name, stem in zip(names, stems, strict=True)]
        if longer == stems:  # they differ in case alone
            break
        stems = longer
    return stems


def _real(path: Path) -> str:
    return os.path.realpath(path)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
