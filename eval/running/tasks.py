"""The units of work: one image through one codec. They run alike in this process and on any worker."""

import base64
import functools
import io
import math
import time
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import AvifImagePlugin
from torch import Tensor

from ratelab.codec import Codec
from ratelab.errors import RatelabError, first_line
from ratelab.eval.quality.reported import levels, measure_levels
from ratelab.eval.rd.curves import STRUCTURAL
from ratelab.eval.running.sweeps import Setting
from ratelab.imaging.images import read_picture
from ratelab.imaging.profiles import read_profile
from ratelab.pixels import as_image, bit_depth, has_alpha, to_pillow

Outcome = dict[str, Any]
"""JSON values. `error` marks the codec's failure, and `unreadable` the image's."""

CROP = 256
_HEADER_BYTES = 1024  # a budget below this may hold no more than a file's headers
_RATE_TOLERANCE = 0.02
_RATE_TRIALS = 4
_warmed_up: weakref.WeakKeyDictionary[Codec, set[tuple[str, int]]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Original:
    """An image as every codec gets it: 8 bits, and no alpha."""

    levels: Tensor
    changes: list[str]
    """How it differs from its file, each as a phrase."""


@dataclass(frozen=True)
class Point:
    """Encode at a setting, decode, and measure."""

    setting: Setting
    structural: bool

    @property
    def key(self) -> str:
        return f"point {self.setting.kind} {float(self.setting.value)!r}"

    def answered_by(self, outcome: Outcome) -> bool:
        return not self.structural or STRUCTURAL[0] in outcome

    def run(self, codec: Codec, original: Original) -> Outcome:
        x = original.levels / 255
        _warm_up(codec, x, self.setting)
        data, encoding_time, raised = _encode(codec, x, self.setting)
        start = time.perf_counter()
        decoded = codec.decode(data)
        decoding_time = time.perf_counter() - start
        values = measure_levels(original.levels, _levels_like(x, decoded), structural=self.structural)
        if self.setting.kind == "lossless" and values["mse"]:
            raise RatelabError("the decoded image differs from the original, so it is not lossless")
        return values | {
            "bytes": len(data),
            "bpp": 8 * len(data) / x[0].numel(),
            "encoding_time": encoding_time,
            "decoding_time": decoding_time,
            "rate_raised": raised,
            "shape": list(x.shape),
            "changes": original.changes,
        }


@dataclass(frozen=True)
class View:
    """Encode the whole image close to a rate, and keep the middle of the result and of the original."""

    bpp: float
    known: tuple[tuple[float, float], ...]
    """(quality, bpp) as measured on this image, to start from. Empty for a codec that takes a rate."""

    @property
    def key(self) -> str:
        return f"view {self.bpp!r} {self.known!r}"

    def answered_by(self, outcome: Outcome) -> bool:
        return True

    def run(self, codec: Codec, original: Original) -> Outcome:
        x = original.levels / 255
        data = self._search(codec, x) if self.known else _encode(codec, x, Setting("bpp", self.bpp))[0]
        decoded = _levels_like(x, codec.decode(data))
        return {
            "bpp": 8 * len(data) / x[0].numel(),
            "psnr": measure_levels(original.levels, decoded, structural=False)["psnr-rgb"],
            "picture": _middle(decoded),
            "original": _middle(original.levels),
        }

    def _search(self, codec: Codec, x: Tensor) -> bytes:
        """Cheaper than `encode(bpp=…)`, which has to start from nothing."""
        miss_at = {quality: math.log(bpp / self.bpp) for quality, bpp in self.known}
        files: dict[float, bytes] = {}
        for _ in range(_RATE_TRIALS):
            qualities, misses = np.array(sorted(({1.0: -9.0, 100.0: 9.0} | miss_at).items())).T
            quality = round(float(np.interp(0, np.maximum.accumulate(misses), qualities)), 1)
            data = codec.encode(x.clone(), quality=quality)
            if data in files.values():  # the codec's steps are no finer
                break
            files[quality] = data
            miss_at[quality] = math.log(8 * len(data) / x[0].numel() / self.bpp)
            if abs(miss_at[quality]) < _RATE_TOLERANCE:
                break
        return files[min(files, key=lambda quality: abs(miss_at[quality]))]


Task = Point | View


def perform(codec: Codec, image: bytes, task: Task) -> Outcome:
    """Run a task on an image file's bytes. Whatever goes wrong becomes part of the outcome."""
    with _one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            original = _read(image)
        except (RatelabError, MemoryError) as error:
            return {"unreadable": first_line(error)}
        try:
            with codec.evaluating():
                return task.run(codec, original)
        except RatelabError as error:
            return {"error": first_line(error)}
        except (Exception, SystemExit) as error:  # anyone's codec, so anything
            return {"error": f"{type(error).__name__}: {first_line(error)}"}


@functools.lru_cache(maxsize=1)  # tasks come image by image
def _read(image: bytes) -> Original:
    x, losses = read_picture(image)
    changes = {
        "laid on white, without their alpha,": has_alpha(x),
        "rounded from 16 bits to 8": bit_depth(x) == 16,
        "stripped of their ICC profile, with the samples unchanged,": read_profile(image) is not None,
    }
    return Original(levels(x), [*losses, *(change for change, made in changes.items() if made)])


@contextmanager
def _one_thread() -> Iterator[None]:
    """So that times compare across codecs, and results do not depend on the number of jobs."""
    before = torch.get_num_threads(), AvifImagePlugin.DEFAULT_MAX_THREADS
    torch.set_num_threads(1)
    AvifImagePlugin.DEFAULT_MAX_THREADS = 1
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        AvifImagePlugin.DEFAULT_MAX_THREADS = before[1]


def _warm_up(codec: Codec, x: Tensor, setting: Setting) -> None:
    """Code a corner once, so that compiling and loading are not timed."""
    done = _warmed_up.setdefault(codec, set())
    if (setting.kind, len(x)) not in done:
        done.add((setting.kind, len(x)))
        with suppress(Exception):  # the real image will show any real fault
            codec.decode(_encode(codec, x[:, :96, :96], setting)[0])


def _encode(codec: Codec, x: Tensor, setting: Setting) -> tuple[bytes, float, bool]:
    """The file, the seconds it took, and whether the rate had to be raised for a small image."""
    value = setting.value
    while True:
        target: dict[str, Any] = {setting.kind: True if setting.kind == "lossless" else value}
        own = x.clone(memory_format=torch.contiguous_format)  # a codec may write into its input
        start = time.perf_counter()
        try:
            data = codec.encode(own, **target)
        except RatelabError:
            if setting.kind != "bpp" or value * x[0].numel() / 8 >= _HEADER_BYTES:
                raise
            value *= 2
            continue
        seconds = time.perf_counter() - start
        if not isinstance(data, bytes | bytearray) or not data:
            raise RatelabError(
                f"encode gave {'no bytes' if data == b'' else type(data).__name__}, not a file"
            )
        return bytes(data), seconds, value != setting.value


def _levels_like(x: Tensor, decoded: Tensor) -> Tensor:
    """Some formats give grey back as colour, or colourless RGB back as grey."""
    y = levels(as_image(decoded))
    if len(y) == len(x):
        return y
    return y.mean(0, keepdim=True).round_() if len(x) == 1 else y.repeat(3, 1, 1)


def _middle(x: Tensor) -> str:
    top, left = (max(side - CROP, 0) // 32 * 16 for side in x.shape[1:])
    buffer = io.BytesIO()
    to_pillow(x[:, top : top + CROP, left : left + CROP] / 255).save(buffer, "WEBP", lossless=True, method=1)
    return "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()
