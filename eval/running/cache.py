"""Results on disk, one small checked file each, so that runs resume and can share a folder."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from ratelab.errors import RatelabError, warn
from ratelab.files import PathLike, write_bytes

FORMAT_VERSION = 1


def cache_home() -> Path:
    if chosen := os.environ.get("RATELAB_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ratelab")


class ResultCache:
    """An entry is a checksum, a line end, and JSON. The checksum covers the key too, so no entry can
    stand for another. With no folder, nothing is kept."""

    def __init__(self, folder: PathLike | None) -> None:
        self._folder = None if folder is None else Path(folder, f"v{FORMAT_VERSION}")
        self._writable = True

    def get(self, key: str) -> dict[str, Any] | None:
        if self._folder is None:
            return None
        try:
            checksum, _, body = _entry_path(self._folder, key).read_bytes().partition(b"\n")
        except OSError:
            return None
        return json.loads(body) if checksum == _checksum(key, body) else None

    def put(self, key: str, value: dict[str, Any]) -> None:
        if self._folder is None or not self._writable:
            return
        body = json.dumps(value).encode()
        try:
            write_bytes(_entry_path(self._folder, key), _checksum(key, body) + b"\n" + body)
        except RatelabError as error:
            self._writable = False
            warn(f"results are not being cached: {error}")


def _entry_path(folder: Path, key: str) -> Path:
    name = hashlib.sha256(key.encode()).hexdigest()
    return folder / name[:2] / name[2:40]


def _checksum(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).hexdigest().encode()
