"""Where the files that a run's settings name are, so that it resumes from any folder.

The settings keep each path as the user wrote it. The run's folder records where that led.
"""

import json
import os
from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from ratelab.disk.files import read_text, write_bytes
from ratelab.errors import RatelabError
from ratelab.loading.registry import codec_names
from ratelab.loading.specs import join_spec, split_spec
from ratelab.train.records.folder import RunFolder
from ratelab.train.settings import CODE, Settings
from ratelab.train.steps.distortion import split_sum

_IMAGES, _CODECS = ("data", "valid"), ("model", "baselines")
Locate = Callable[[str, Callable[[str], bool]], str]


@dataclass
class Paths:
    places: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each setting, the absolute path of each path in it."""

    @classmethod
    def read(cls, folder: RunFolder, named_again: Container[str]) -> Self:
        """Read a run's paths. Images that are `named_again` are looked for in the present folder first."""
        paths = cls()
        if not folder.paths.exists():
            return paths
        try:
            stored = json.loads(read_text(folder.paths))
            for key, places in stored["places"].items():
                for written, place in places.items():
                    # The run may have been moved or copied together with its files.
                    along = os.path.join(folder.path.resolve(), _relative(place, stored["folder"]))
                    here = [written] if key in _IMAGES and key in named_again else []
                    if found := next(filter(os.path.exists, [*here, os.path.normpath(along), place]), None):
                        paths.places.setdefault(key, {})[written] = os.path.abspath(found)
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            advice = "delete it, and resume from the run's first folder"
            raise RatelabError(f"{folder.paths} is damaged; {advice}") from None
        return paths

    def write(self, folder: RunFolder) -> None:
        stored = {"format": 1, "folder": str(folder.path.resolve()), "places": self.places}
        write_bytes(folder.paths, json.dumps(stored, indent=1).encode())

    def located(self, settings: Settings, *, absolute: bool = False) -> Settings:
        """The settings with paths that are right in the present folder. New paths are remembered."""

        def located(key: str, text: str) -> str:
            def locate(written: str, exists: Callable[[str], bool]) -> str:
                places, here = self.places.setdefault(key, {}), os.path.abspath(written)
                if written not in places and not (written and exists(written)):
                    return written
                place = places.setdefault(written, here)
                return place if absolute or place != here else written

            if key in _IMAGES:
                return locate(text, os.path.exists)
            if text.startswith("<") or (key in CODE and ".py:" not in text):
                return text
            if key == "metric":
                return "+".join(
                    f"{weight!r}*{_located_spec(name, locate) if '.py:' in name else name}"
                    for name, weight in split_sum(text)
                )
            return _located_spec(text, locate)

        changes: dict[str, Any] = {key: located(key, getattr(settings, key)) for key in ("model", *CODE)}
        changes |= {key: [located(key, t) for t in getattr(settings, key)] for key in (*_IMAGES, "baselines")}
        return replace(settings, **changes)

    def follow(self, old: Path, new: Path) -> None:
        """The files of a run have moved from the folder `old` to `new`. A model may be among them."""
        for places in (self.places.get(key, {}) for key in _CODECS):
            for written, place in places.items():
                if (real := Path(place).resolve()).is_relative_to(old.resolve()):
                    moved = new.resolve() / real.relative_to(old.resolve())
                    places[written] = str(moved) if moved.exists() else place

    def lead_into(self, folder: Path) -> bool:
        places = (place for key in _CODECS for place in self.places.get(key, {}).values())
        return any(Path(place).resolve().is_relative_to(folder.resolve()) for place in places)


def _located_spec(spec: str, locate: Locate) -> str:
    head, options = split_spec(spec)
    if ".py:" in head:
        file, _, member = head.rpartition(":")
        new_head = f"{locate(file, os.path.isfile)}:{member}"
    else:
        new_head = locate(head, lambda text: os.path.exists(text) and text not in codec_names())
    # An option such as `arch=mbt2018` is no path just because a folder has that name.
    new_options = {
        key: locate(value, os.path.exists if key == "model" or os.sep in value else os.path.isfile)
        for key, value in options.items()
    }
    return spec if (new_head, new_options) == (head, options) else join_spec(new_head, new_options)


def _relative(path: str, start: str) -> str:
    same_drive = os.path.splitdrive(path)[0] == os.path.splitdrive(start)[0]
    return os.path.relpath(path, start) if same_drive and os.path.isabs(path) else os.path.abspath(path)
