"""Results on disk, one checked file each, so that runs resume and can share a folder."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from ratelab.disk.cache import cache_home
from ratelab.disk.files import PathLike, write_bytes
from ratelab.errors import RatelabError, warn

FORMAT_VERSION = 1
DEFAULT_MEGABYTES = 2048


class ResultCache:
    """An entry is a line with a checksum, a line of JSON, and perhaps a file with its own checksum.

    The checksums cover the key too, so no entry can stand for another. `folder` is True for the user's own
    cache, and False to keep nothing. The files take at most `megabytes` in all: the oldest go first, and
    their figures stay.
    """

    def __init__(self, folder: PathLike | bool = True, megabytes: float = DEFAULT_MEGABYTES) -> None:
        folder = cache_home() / "results" if folder is True else folder
        self._folder = Path(folder, f"v{FORMAT_VERSION}") if folder else None
        self._budget = megabytes * 2**20
        self._written = 0
        self._writable = True

    def get(self, key: str) -> dict[str, Any] | None:
        if self._folder is None:
            return None
        try:
            with _entry_path(self._folder, key).open("rb") as entry:
                checksum, body = (entry.readline().rstrip(b"\n") for _ in range(2))
        except OSError:
            return None
        return json.loads(body) if checksum == _checksum(key, body) else None

    def file(self, key: str) -> bytes | None:
        if self._folder is None:
            return None
        try:
            checksum, data = _entry_path(self._folder, key).read_bytes().split(b"\n", 3)[2:]
        except (OSError, ValueError):
            return None
        return data if checksum == _checksum(key, data) else None

    def put(self, key: str, value: dict[str, Any], file: bytes | None = None) -> None:
        if self._folder is None or not self._writable:
            return
        body = json.dumps(value).encode()
        lines = [_checksum(key, body), body]
        if file is not None and self._written + len(file) <= self._budget:
            self._written += len(file)
            lines += [_checksum(key, file), file]
        try:
            write_bytes(_entry_path(self._folder, key), b"\n".join(lines))
        except RatelabError as error:
            self._writable = False
            warn(f"results are not being cached: {error}")

    def close(self) -> None:
        """Bring the files back within their size."""
        if self._folder is None or not (self._written or self._budget < DEFAULT_MEGABYTES * 2**20):
            return
        entries = []
        for path in self._folder.glob("*/[!.]*"):
            with suppress(OSError):  # another run may be at it too
                entries.append((path.stat(), path))
        if sum(status.st_size for status, _ in entries) <= self._budget:
            return
        room = self._budget
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            with suppress(OSError, RatelabError):
                with path.open("rb") as entry:
                    figures, checksum = entry.readline() + entry.readline(), entry.readline()
                room -= status.st_size - len(figures) - len(checksum)
                if checksum and room < 0:
                    write_bytes(path, figures.rstrip(b"\n"))


def _entry_path(folder: Path, key: str) -> Path:
    name = hashlib.sha256(key.encode(errors="backslashreplace")).hexdigest()
    return folder / name[:2] / name[2:40]


def _checksum(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode(errors="backslashreplace") + body).hexdigest().encode()
