"""Any command-line codec, described by a TOML file of argument lists. No shell is involved."""

import hashlib
import math
import os
import re
import shutil
import signal
import subprocess
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from ratelab.codec import Codec
from ratelab.errors import RatelabError, check_choice, first_line
from ratelab.files import PathLike, read_bytes, read_text
from ratelab.imaging.images import read_picture
from ratelab.pixels import to_pillow

_COMMANDS = ("encode", "decode", "lossless", "version")
_KEYS = ("name", *_COMMANDS, "extension", "input", "output", "quality", "timeout")
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_FILES = ("input", "output", "folder")
_PLACEHOLDERS = {
    "encode": (*_FILES, "width", "height", "quality"),
    "lossless": (*_FILES, "width", "height"),
    "decode": _FILES,
    "version": (),
}
_FORMATS = {"png": "PNG", "ppm": "PPM", "bmp": "BMP", "tif": "TIFF"}


class CommandCodec(Codec):
    """A codec that other programs implement. docs/comparing.md describes the file at `path`.

    The programs only ever see files in a fresh folder, under names that we chose.
    """

    differentiable = False

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        try:
            table = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise RatelabError(f"{path} is not TOML: {first_line(error)}") from None
        try:
            self.settings = _checked(table, Path(path))
        except RatelabError as error:
            raise RatelabError(f"{path}: {error}") from None
        # What is a constant of the class for other codecs varies with the file here.
        vars(self).update(
            name=self.settings["name"],
            extension=self.settings["extension"],
            always_lossless="encode" not in self.settings,
        )

    def library_version(self) -> str:
        """What the `version` command says, and a hash of the programs, which tells builds apart."""
        digest = hashlib.sha256()
        for key in _COMMANDS:
            if key in self.settings and (program := shutil.which(self.settings[key][0])):
                digest.update(read_bytes(program))
        said = ""
        if "version" in self.settings:
            with tempfile.TemporaryDirectory() as folder, suppress(RatelabError):
                said = self._run(self.settings["version"], folder)[1].partition("\n")[0][:200]
        return f"{said} (programs {digest.hexdigest()[:12]})".strip()

    def compress(self, x: Tensor, quality: float) -> bytes:
        worst, best = self.settings["quality"]
        value = worst + (best - worst) * (quality - 1) / 99
        whole = isinstance(worst, int) and isinstance(best, int)
        return self._encode("encode", x, quality=str(round(value)) if whole else f"{value:.6g}")

    def compress_lossless(self, x: Tensor) -> bytes:
        if "lossless" not in self.settings:
            raise RatelabError(f"{self.name} has no lossless command")
        return self._encode("lossless", x)

    def decode(self, data: bytes) -> Tensor:
        with tempfile.TemporaryDirectory(prefix="ratelab-") as folder:
            source = Path(folder, f"coded{self.extension}")
            source.write_bytes(data)
            return read_picture(self._convert("decode", source, f"decoded.{self.settings['output']}")).samples

    def _encode(self, command: str, x: Tensor, **values: str) -> bytes:
        with tempfile.TemporaryDirectory(prefix="ratelab-") as folder:
            source = Path(folder, f"image.{self.settings['input']}")
            to_pillow(x).save(source, _FORMATS[self.settings["input"]], compress_level=0)
            size = {"height": str(x.shape[1]), "width": str(x.shape[2])}
            return self._convert(command, source, f"coded{self.extension}", **size, **values)

    def _convert(self, command: str, source: Path, output_name: str, **values: str) -> bytes:
        output = source.with_name(output_name)
        values |= {"input": str(source), "output": str(output), "folder": str(source.parent)}
        arguments = [_PLACEHOLDER.sub(lambda found: values[found[1]], a) for a in self.settings[command]]
        status, said = self._run(arguments, str(source.parent))
        if status or not output.is_file():
            cause = f"ended with status {status}" if status else "wrote no file"
            raise RatelabError(
                f"{arguments[0]} {cause}" + (f": {said.splitlines()[-1][:200]}" if said else "")
            )
        return output.read_bytes()

    def _run(self, arguments: list[str], folder: str) -> tuple[int, str]:
        """The exit status, and what the program printed."""
        with tempfile.TemporaryFile() as log:  # not a pipe, which a program's children could hold open
            try:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            except (OSError, ValueError) as error:
                raise RatelabError(f"cannot run {arguments[0]}: {first_line(error)}") from None
            # Popen.wait with a timeout polls, which would add up to 50 ms to the measured time.
            with ThreadPoolExecutor(1) as waiter:
                try:
                    status = waiter.submit(process.wait).result(self.settings["timeout"])
                except TimeoutError:
                    raise RatelabError(
                        f"{arguments[0]} took more than {self.settings['timeout']:g} s"
                    ) from None
                finally:
                    if process.returncode is None:
                        _kill_with_children(process)
            log.seek(max(log.seek(0, os.SEEK_END) - (1 << 16), 0))
            return status, log.read().decode(errors="replace").strip()


def _kill_with_children(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()


def _checked(table: dict[str, Any], path: Path) -> dict[str, Any]:
    for key in table:
        check_choice("key", key, _KEYS)
    defaults = {"extension": ".bin", "input": "png", "output": "png", "quality": [1, 100], "timeout": 600}
    settings: dict[str, Any] = {"name": path.stem} | defaults | table
    if "decode" not in table or not {"encode", "lossless"} & table.keys():
        raise RatelabError("it needs the argument lists decode, and encode or lossless")
    for key in table.keys() & _COMMANDS:
        arguments = table[key]
        if not (isinstance(arguments, list) and arguments and all(isinstance(a, str) for a in arguments)):
            raise RatelabError(
                f'{key} must be a list of strings, such as ["cjxl", "{{input}}", "{{output}}"]'
            )
        used = set(_PLACEHOLDER.findall(" ".join(arguments)))
        for name in sorted(used):
            check_choice(f"placeholder in {key}", name, _PLACEHOLDERS[key])
        if missing := set(_PLACEHOLDERS[key]) & {"input", "output", "quality"} - used:
            raise RatelabError(f"{key} must use {{{min(missing)}}}")
        if os.path.dirname(arguments[0]):  # a path, which is relative to the TOML file
            settings[key] = [os.path.abspath(path.parent / os.path.expanduser(arguments[0])), *arguments[1:]]
    for key in ("input", "output"):
        check_choice(f"{key} format", str(settings[key]), _FORMATS)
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


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
