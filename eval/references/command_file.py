"""Reading and checking the TOML file that describes a command-line codec."""

import os
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ratelab.disk.documents import read_toml
from ratelab.disk.files import PathLike
from ratelab.errors import RatelabError, check_choice
from ratelab.eval.references.yuv import CHOICES, YuvFormat

COMMANDS = ("encode", "decode", "lossless", "version")
PLACEHOLDER = re.compile(r"\{(\w+)\}")
PILLOW_FORMATS = {"png": "PNG", "ppm": "PPM", "bmp": "BMP", "tif": "TIFF"}
_KEYS = ("name", *COMMANDS, "extension", "input", "output", "yuv", "quality", "sweep", "timeout")
_FILES, _SIZE = ("input", "output", "folder", "here"), ("width", "height")
_PLACEHOLDERS: dict[str, tuple[str, ...]] = {
    "encode": (*_FILES, *_SIZE, "quality"),
    "lossless": (*_FILES, *_SIZE),
    "decode": _FILES,
    "version": ("here",),
}


def read_settings(path: PathLike) -> dict[str, Any]:
    """The file's keys, with their defaults. `here` is added, the file's folder, if a command uses it."""
    table = read_toml(path)
    try:
        return _checked(table, Path(path))
    except RatelabError as error:
        raise RatelabError(f"{path}: {error}") from None


def _checked(table: dict[str, Any], path: Path) -> dict[str, Any]:
    for key in table:
        check_choice("key", key, _KEYS)
    defaults = {"extension": ".bin", "input": "png", "output": "png", "quality": [1, 100], "timeout": 600}
    settings: dict[str, Any] = {"name": path.stem} | defaults | table
    if "decode" not in table or not {"encode", "lossless"} & table.keys():
        raise RatelabError("it needs the argument lists decode, and encode or lossless")
    if "yuv" in (*table, settings["input"], settings["output"]):
        settings |= _yuv_settings(table)
    else:
        for key in ("input", "output"):
            check_choice(f"{key} format", str(settings[key]), (*PILLOW_FORMATS, "yuv"))
    for key in COMMANDS:
        if key in table:
            if "here" in _placeholders(key, table[key], "yuv" in settings):
                settings["here"] = os.path.abspath(path.parent)
            program, *arguments = table[key]
            if os.path.dirname(program):  # a path, which is relative to the TOML file
                program = program.replace("{here}", ".")
                settings[key] = [os.path.abspath(path.parent / os.path.expanduser(program)), *arguments]
    if not isinstance(table.get("sweep", ""), str):
        raise RatelabError('sweep must be text, such as "quality:20,40,60,80"')
    if not (isinstance(settings["name"], str) and settings["name"].strip()):
        raise RatelabError("name must be text")
    if not re.fullmatch(r"\.\w+", str(settings["extension"])):
        raise RatelabError('extension must be a suffix, such as ".jxl"')
    scale = settings["quality"]
    if not (isinstance(scale, list) and len(scale) == 2 and all(map(_is_number, scale))):
        raise RatelabError("quality must be two numbers: the program's worst setting, then its best")
    if not (_is_number(settings["timeout"]) and 0 < settings["timeout"] < 1e6):
        raise RatelabError("timeout must be a positive number of seconds, below a million")
    return settings


def _placeholders(key: str, arguments: object, is_yuv: bool) -> set[str]:
    """Check a command, and return the placeholders that it uses."""
    if not (isinstance(arguments, list) and arguments and all(isinstance(a, str) for a in arguments)):
        raise RatelabError(f'{key} must be a list of strings, such as ["cjxl", "{{input}}", "{{output}}"]')
    allowed = _PLACEHOLDERS[key] + (_SIZE if key == "decode" and is_yuv else ())
    used = set(PLACEHOLDER.findall(" ".join(arguments)))
    for name in sorted(used):
        check_choice(f"placeholder in {key}", name, allowed)
    if missing := set(allowed) & {"input", "output", "quality"} - used:
        raise RatelabError(f"{key} must use {{{min(missing)}}}")
    return used


def _yuv_settings(table: dict[str, Any]) -> dict[str, Any]:
    if any(table.get(key, "yuv") != "yuv" for key in ("input", "output")):
        raise RatelabError('with YUV, input and output are both "yuv"')
    written = table.get("yuv", {})
    if not isinstance(written, dict):
        raise RatelabError('yuv must be a table, such as { chroma = "420", bits = 8 }')
    for key in written:
        check_choice("yuv key", key, (*CHOICES, "multiple"))
    if "chroma" in written:
        written["chroma"] = str(written["chroma"]).replace(":", "")
    yuv = YuvFormat(**written)
    if "lossless" in table and not yuv.in_fixed_point:
        raise RatelabError("a lossless command needs 4:4:4 YUV of 10 bits: less does not keep every colour")
    return {"input": "yuv", "output": "yuv", "yuv": asdict(yuv)}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e18
