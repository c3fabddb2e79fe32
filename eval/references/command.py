"""Any command-line codec, described by a TOML file of argument lists. No shell is involved."""

import hashlib
import io
import os
import shutil
import struct
import tempfile
from contextlib import suppress
from pathlib import Path

from torch import Tensor

from ratelab.codec.interface import Codec
from ratelab.disk.files import PathLike, read_bytes
from ratelab.disk.limits import check_limit
from ratelab.errors import RatelabError
from ratelab.eval.references import programs
from ratelab.eval.references.command_file import COMMANDS, PILLOW_FORMATS, PLACEHOLDER, read_settings
from ratelab.eval.references.yuv import YuvFormat
from ratelab.imaging.images import read_picture
from ratelab.pixels import to_pillow

# A raw frame does not tell its size, so the file of a YUV codec ends with the width, height and channels.
_SHAPE = struct.Struct(">HHB")
_LONGEST_SIDE = 65535


class CommandCodec(Codec):
    """A codec that other programs implement. docs/references.md describes the file at `path`.

    The programs only ever see images in a fresh folder, under names that we chose.
    """

    differentiable = False

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        self.settings = read_settings(path)
        self.first_sweep = self.settings.get("sweep", self.first_sweep)
        self.name, self.extension = self.settings["name"], self.settings["extension"]
        self.always_lossless = "encode" not in self.settings
        self._yuv = YuvFormat(**self.settings["yuv"]) if "yuv" in self.settings else None

    def library_version(self) -> str:
        """What the `version` command says, and a hash of the programs and of the files beside them."""
        digest = hashlib.sha256()
        for key in COMMANDS:
            if key in self.settings and (program := shutil.which(self.settings[key][0])):
                digest.update(read_bytes(program))
            for argument in self.settings.get(key, ()):
                _, here, rest = argument.partition("{here}")  # as in --config={here}/intra.cfg
                if here and os.path.isfile(path := self.settings["here"] + rest):
                    digest.update(read_bytes(path))
        said = ""
        if "version" in self.settings:
            with tempfile.TemporaryDirectory() as folder, suppress(RatelabError):
                said = programs.run(self._arguments("version"), Path(folder), self.settings["timeout"])[1]
        first_line = said.partition("\n")[0][:200]
        return f"{first_line} (programs {digest.hexdigest()[:12]})".strip()

    def compress(self, x: Tensor, quality: float) -> bytes:
        worst, best = self.settings["quality"]
        value = worst + (best - worst) * (quality - 1) / 99
        whole = isinstance(worst, int) and isinstance(best, int)
        return self._encode("encode", x, quality=round(value) if whole else f"{value:.6g}")

    def compress_lossless(self, x: Tensor) -> bytes:
        if "lossless" not in self.settings:
            raise RatelabError(f"{self.name} has no lossless command")
        return self._encode("lossless", x)

    def decode(self, data: bytes) -> Tensor:
        if (yuv := self._yuv) is None:
            return read_picture(self._convert("decode", data)).samples
        width, height, channels = _SHAPE.unpack(data[-_SHAPE.size :].rjust(_SHAPE.size, b"\0"))
        if not (width and height and channels in (1, 3)):
            raise RatelabError(f"not a whole {self.name} file: it does not end with its image's size")
        check_limit("pixels", width * height)
        frame = yuv.frame_size((height, width))
        raw = self._convert("decode", data[: -_SHAPE.size], height=frame[0], width=frame[1])
        return yuv.from_planes(yuv.unpack(raw, frame)[:channels])[:, :height, :width].contiguous()

    def _encode(self, command: str, x: Tensor, **values: object) -> bytes:
        channels, height, width = x.shape
        if self._yuv is None:
            to_pillow(x).save(file := io.BytesIO(), PILLOW_FORMATS[self.settings["input"]], compress_level=0)
            return self._convert(command, file.getvalue(), height=height, width=width, **values)
        if max(height, width) > _LONGEST_SIDE:
            raise RatelabError(f"{self.name} takes at most {_LONGEST_SIDE:,} pixels a side")
        frame = self._yuv.frame_size((height, width))
        stream = self._convert(command, self._yuv.pack(x), height=frame[0], width=frame[1], **values)
        return stream + _SHAPE.pack(width, height, channels)

    def _convert(self, command: str, data: bytes, **values: object) -> bytes:
        """The file that a command writes, given `data` as its input file."""
        names = (
            f"image.{self.settings['input']}",
            f"coded{self.extension}",
            f"decoded.{self.settings['output']}",
        )
        with tempfile.TemporaryDirectory(prefix="ratelab-") as folder:
            source, output = (
                Path(folder, name) for name in (names[1:] if command == "decode" else names[:2])
            )
            source.write_bytes(data)
            arguments = self._arguments(command, input=source, output=output, folder=folder, **values)
            return programs.output_of(arguments, output, self.settings["timeout"])

    def _arguments(self, command: str, **values: object) -> list[str]:
        values["here"] = self.settings.get("here")
        return [PLACEHOLDER.sub(lambda found: str(values[found[1]]), a) for a in self.settings[command]]
