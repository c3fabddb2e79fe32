"""A whole comparison's arguments: from a TOML file, back into one, and as a command line."""

import os
import re
import shlex
from collections.abc import Mapping
from typing import Any

from torch import nn

from ratelab.disk.documents import read_toml
from ratelab.disk.files import PathLike
from ratelab.disk.names import printable
from ratelab.errors import RatelabError, check_choice
from ratelab.eval.quality.lookup import name_of
from ratelab.eval.rd.curves import Curve
from ratelab.eval.running.candidates import labelled
from ratelab.eval.study_files import typed

_Texts = str | list[str]
_TYPES: dict[str, Any] = {
    **dict.fromkeys(["images", "published", "metrics"], _Texts),
    "datasets": dict[str, _Texts],
    "codecs": _Texts | dict[str, _Texts],
    "sweeps": str | dict[str, str],
    "range": list[float],
    **dict.fromkeys(["anchor", "method", "average", "device", "scheduler", "out"], str),
    **dict.fromkeys(["deep", "without_header", "common_range"], bool),
    **dict.fromkeys(["views", "jobs"], int),
    "cache": str | bool,
    "cache_mb": float,
}
_REPEATED = {"datasets": "--dataset", "codecs": "--codec", "sweeps": "--sweep", "published": "--published"}


def read_config(path: PathLike) -> dict[str, Any]:
    """As keywords of `compare`."""
    table = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
    for key, value in table.items():
        check_choice(f"key in {path}", key, _TYPES)
        try:
            typed(value, _TYPES[key])
        except TypeError:
            raise RatelabError(
                f"{path}: {key} cannot be {value!r:.60}; docs/comparing.md has an example"
            ) from None
        for text in _texts(value):
            if text.endswith(">") and "<from Python" in text:
                raise RatelabError(
                    f"{path}: replace {text} in {key} by a spec or a file, as no file holds an object"
                )
    if "datasets" in table:
        if "images" in table:
            raise RatelabError(f"{path}: give images or datasets, not both")
        table["images"] = table.pop("datasets")
    return table


def plain_config(given: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords of `compare` as text, numbers and lists. An object leaves a blank to fill."""

    def plain(value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            return os.fspath(value).encode(errors="replace").decode()  # a path must stay as it is
        if isinstance(value, Mapping):
            return {printable(str(key)): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, int | float):
            return value
        named = isinstance(value, Curve | nn.Module) or hasattr(value, "higher_is_better")
        name = getattr(value, "name", name_of(value)) if named else name_of(value)
        return printable(f"<from Python: {name}>")

    config = {
        "datasets" if key == "images" and isinstance(value, Mapping) else key: plain(value)
        for key, value in given.items()
        if key != "codecs"
    }
    if "codecs" in given:
        pairs = labelled(given["codecs"])
        config["codecs"] = [
            printable(label and f"{label}=") + plain(part) for label, parts in pairs for part in parts
        ]
    return config


def command_line(config: Mapping[str, Any]) -> str:
    words = ["ratelab", "compare", *_texts(config.get("images", []))]
    for key, value in config.items():
        flag = f"--{key.replace('_', '-')}"
        if key in _REPEATED:
            for name, texts in value.items() if isinstance(value, dict) else [(None, value)]:
                prefix = "" if name is None or (key, name) == ("sweeps", "*") else f"{name}="
                words += [word for text in _texts(texts) for word in (_REPEATED[key], prefix + text)]
        elif key == "range":
            words += [flag, *(f"{bound:g}" for bound in value)]
        elif key != "images" and value is not False:
            words += [flag] if value is True else [flag, ",".join(_texts(value)) or str(value)]
    return re.sub(r"[\0-\x1f\x7f\ud800-\udfff]", "?", shlex.join(words))


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict):
        return _texts(list(value.values()))
    if isinstance(value, list):
        return [text for item in value for text in _texts(item)]
    return [value] if isinstance(value, str) else []
