"""The units of work: one image through one codec. They run alike in this process and on any worker."""

import functools
import io
import math
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import safetensors.torch
import torch
from PIL import AvifImagePlugin
from torch import Tensor

from ratelab.codec.interface import DEFAULT_QUALITY, Codec, CodecOutput, Quality, own_quality
from ratelab.errors import RatelabError, first_line
from ratelab.eval.quality.built_in import measure_levels
from ratelab.eval.quality.metric import AnyMetric, SetMetric
from ratelab.eval.quality.names import STRUCTURAL
from ratelab.eval.quality.scoring import levels, samples_of, value_of
from ratelab.eval.running.operators import count_flops
from ratelab.eval.running.sweeps import SweepPoint
from ratelab.imaging.images import read_picture
from ratelab.imaging.profiles import read_profile
from ratelab.loading.user_code import cause
from ratelab.pixels import as_image, has_alpha, sample_depth, to_pillow
from ratelab.tensors.devices import device_of, synchronize

Outcome = dict[str, Any]
"""A task's results: JSON values, and bytes for `file` and for features. A failed task has only `error` if
the codec is at fault, or `unreadable` if the image is."""
Result = TypeVar("Result")

RATE_TOLERANCE = 0.02  # of a view's logarithmic rate
_HEADER_BYTES = 1024  # a budget below this may hold no more than a file's headers
_RATE_TRIALS = 4
_COUNTED_SIDE = 256
_warmed_up: weakref.WeakKeyDictionary[Codec, set[tuple[str, int]]] = weakref.WeakKeyDictionary()


class RunOptions(NamedTuple):
    """What all of a run's tasks share."""

    metrics: Mapping[str, AnyMetric]
    """The metrics beyond the built-in ones, by their keys in an outcome."""
    device: str | None
    deep: bool


class TaskInput(NamedTuple):
    """What one task starts from."""

    image: bytes | None = None
    file: bytes | None = None
    """The coded file, if it exists already."""
    picture: bytes | None = None
    """The picture that the file was decoded to elsewhere."""
    name: str | None = None
    """The image's name, for metrics that look it up."""


@dataclass(frozen=True)
class Original:
    """An image as every codec gets it: no alpha, and 8 bits unless the run is deep."""

    levels: Tensor
    depth: int
    changes: list[str]
    """How it differs from its file, each as a phrase."""

    def image(self) -> Tensor:
        peak = 2**self.depth - 1
        return self.levels / 255 if self.depth == 8 else (self.levels * (peak / 255)).round_() / peak

    def alike(self, decoded: Tensor) -> Tensor:
        """A picture's levels in this image's channels. Some formats turn grey into colour, or the reverse."""
        y = levels(as_image(decoded), self.depth)
        if len(y) == len(self.levels):
            return y
        return levels(y.mean(0, keepdim=True) / 255, self.depth) if len(y) == 3 else y.repeat(3, 1, 1)


class _Identity(Codec):
    """It stands for the originals where the metrics of a whole set need their features."""

    rate_is_estimated = True

    def forward(self, x: Tensor, quality: Quality = DEFAULT_QUALITY) -> CodecOutput:
        return CodecOutput(x, x.new_ones(len(x)))


IDENTITY = _Identity()


class Task(Protocol):
    """It is called as `run(*codecs)`, or for an image as `run(original, inputs, options, *codecs)`."""

    def run(self, *arguments: Any, **keywords: Any) -> Outcome: ...


@dataclass(frozen=True)
class Point:
    """Encode at a setting, decode, and measure. Given the file, it only decodes and measures."""

    setting: SweepPoint
    structural: bool = False
    metrics: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        kind, value, label, quality = self.setting
        return f"point {quality!r}" if label else f"point {kind} {float(value)!r}"

    def lacking(self, outcome: Outcome) -> "Point | None":
        """The part of this task that an earlier outcome does not answer."""
        structural = self.structural and STRUCTURAL[0] not in outcome
        metrics = tuple(key for key in self.metrics if key not in outcome)
        return Point(self.setting, structural, metrics) if structural or metrics else None

    def run(self, original: Original, inputs: TaskInput, options: RunOptions, codec: Codec) -> Outcome:
        decoded, outcome = _coded(codec, original, self.setting, inputs)
        outcome |= measure_levels(original.levels, decoded, structural=self.structural)
        if self.setting.kind == "lossless" and outcome["mse"]:
            raise RatelabError("the decoded image differs from the original, so it is not lossless")
        device = torch.device(options.device or "cpu")
        for key in self.metrics:
            try:
                if isinstance(metric := options.metrics[key], SetMetric):
                    samples = samples_of(metric, decoded, device).contiguous()
                    outcome[key] = safetensors.torch.save({"samples": samples})
                else:
                    outcome[key] = value_of(metric, original.levels, decoded, device, inputs.name)
            except RatelabError as error:  # the file and its other figures are still good
                outcome.setdefault("metric_errors", []).append(first_line(error))
        return outcome | {"shape": list(decoded.shape), "depth": original.depth, "changes": original.changes}


@dataclass(frozen=True)
class View:
    """The decoded picture of the whole image, close to a rate or at a setting. Its `file` is a PNG."""

    setting: SweepPoint
    known: tuple[tuple[float, float], ...] = ()
    """(quality, bpp) as measured on this image, to start from. Empty for a codec that takes a rate."""

    @property
    def key(self) -> str:
        return f"view {Point(self.setting).key} {self.known!r}"

    def lacking(self, outcome: Outcome) -> "View | None":
        return None if outcome["file"] else self

    def run(self, original: Original, inputs: TaskInput, options: RunOptions, codec: Codec) -> Outcome:
        if self.known:
            inputs = inputs._replace(file=self._search(codec, original.image()))
        decoded, outcome = _coded(codec, original, self.setting, inputs)
        psnr = measure_levels(original.levels, decoded, structural=False)["psnr-rgb"]
        buffer = io.BytesIO()
        to_pillow(decoded / 255).save(buffer, "PNG", compress_level=1)
        sizes = {key: value for key, value in outcome.items() if key.startswith(("bpp", "bytes"))}
        return sizes | {"psnr": psnr, "file": buffer.getvalue()}

    def _search(self, codec: Codec, x: Tensor) -> bytes:
        """The file nearest the rate. This starts from the known points, and `encode(bpp=…)` from nothing."""
        bpp, (low, high) = self.setting.value, codec.quality_range()
        miss_at = {quality: math.log(rate / bpp) for quality, rate in self.known}
        files: dict[float, bytes] = {}
        is_between = min(miss_at.values()) <= 0 <= max(miss_at.values())
        for _ in range(_RATE_TRIALS * (1 if is_between else 2)):
            # Beyond the known qualities, guess that the rate changes by a factor of five up to either end.
            ends = {low: min(min(miss_at.values()) - 1.6, 0), high: max(max(miss_at.values()) + 1.6, 0)}
            qualities, misses = np.array(sorted((ends | miss_at).items())).T
            quality = round(float(np.interp(0, np.maximum.accumulate(misses), qualities)), 1)
            data = codec.encode(x.clone(), quality=quality)
            if is_between and data in files.values():  # the codec's steps are no finer
                break
            files[quality] = data
            miss_at[quality] = math.log(8 * len(data) / x[0].numel() / bpp)
            if abs(miss_at[quality]) < RATE_TOLERANCE:
                break
        return files[min(files, key=lambda quality: abs(miss_at[quality]))]


@dataclass(frozen=True)
class Cost:
    """Thousands of multiply-accumulates a pixel, by PyTorch's FLOP counter on one small picture."""

    key = "cost"

    def run(self, codec: Codec) -> Outcome:
        ramp = torch.linspace(0, 1, _COUNTED_SIDE)
        x = (ramp[:, None] * ramp).expand(3, -1, -1).mul(255).round() / 255
        passes = codec.countable_passes(x)
        if codec.rate_is_estimated:  # its forward pass is all that there is, and has both sides in it
            return {"kmacs": None}
        passes[0]()  # whatever it prepares at its first use is not counted
        return {"kmacs": [count_flops(work) / 2000 / _COUNTED_SIDE**2 for work in passes]}


def failure_in(outcome: Outcome) -> str | None:
    return outcome.get("error", outcome.get("unreadable"))


def perform(codecs: Sequence[Codec], task: Task, inputs: TaskInput, options: RunOptions) -> Outcome:
    """Run a task. Whatever goes wrong becomes part of the outcome."""
    # On one thread, so that times compare across codecs, and results do not depend on the number of jobs.
    with with_threads(1), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")
        try:
            original = read_original(inputs.image, options.deep) if inputs.image is not None else None
        except (RatelabError, MemoryError) as error:
            return {"unreadable": first_line(error)}
        try:
            for codec in codecs:
                if options.device is not None:
                    _place(codec, torch.device(options.device))
                stack.enter_context(codec.evaluating())
            return task.run(*codecs) if original is None else task.run(original, inputs, options, *codecs)
        except RatelabError as error:
            return {"error": first_line(error)}
        except (Exception, SystemExit) as error:  # anyone's codec, so anything
            return {"error": cause(error)}


@functools.lru_cache(maxsize=1)  # tasks come image by image
def read_original(image: bytes, deep: bool) -> Original:
    x, losses = read_picture(image)
    depth = sample_depth(x)
    changes = {
        "laid on white, without their alpha,": has_alpha(x),
        f"rounded from {depth} bits to 8": depth > 8 and not deep,
        "stripped of their ICC profile, with the samples unchanged,": read_profile(image) is not None,
    }
    depth = depth if deep else 8
    return Original(levels(x, depth), depth, [*losses, *(change for change, made in changes.items() if made)])


def _coded(
    codec: Codec, original: Original, setting: SweepPoint, inputs: TaskInput
) -> tuple[Tensor, Outcome]:
    """The decoded levels, and the size, file and times that go with them."""
    x, outcome = original.image(), dict[str, Any]()
    if inputs.picture is not None:
        decoded, size = read_picture(inputs.picture).samples, float(len(inputs.file or b""))
    elif codec.rate_is_estimated:
        quality = setting.value if setting.kind == "quality" else setting.quality or own_quality(codec)
        x_hat, bpp = codec(x[None].to(device_of(codec)), quality)
        decoded, size = x_hat[0].clamp(0, 1), float(bpp) * x[0].numel() / 8
        if not 0 < size < math.inf:
            raise RatelabError(f"its estimate of the rate is {float(bpp):g}")
    elif inputs.file is not None:
        decoded, size = codec.decode(inputs.file), len(inputs.file)
    else:
        _warm_up(codec, x, setting)
        data, encoding, raised = encode_at(codec, x, setting)
        (decoded, decoding), size = _timed(codec, codec.decode, data), len(data)
        outcome = {"file": data, "encoding_time": encoding, "decoding_time": decoding, "rate_raised": raised}
    if (file := outcome.get("file", inputs.file)) is not None:
        outcome["bytes_without_header"] = codec.size_without_header(file)
    return original.alike(decoded), outcome | {"bytes": size, "bpp": 8 * size / x[0].numel()}


def _timed(codec: Codec, work: Callable[..., Result], given: object, **target: Any) -> tuple[Result, float]:
    """The result and its seconds. The clock waits for the codec's device."""
    synchronize(device := device_of(codec))
    start = time.perf_counter()
    result = work(given, **target)
    synchronize(device)
    return result, time.perf_counter() - start


def _place(codec: Codec, device: torch.device) -> None:
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)  # for models that say `.cuda()`
    if device_of(codec) != torch.empty(0, device=device).device:
        codec.to(device)


@contextmanager
def with_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads(), AvifImagePlugin.DEFAULT_MAX_THREADS
    torch.set_num_threads(count)
    AvifImagePlugin.DEFAULT_MAX_THREADS = count
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        AvifImagePlugin.DEFAULT_MAX_THREADS = before[1]


def _warm_up(codec: Codec, x: Tensor, setting: SweepPoint) -> None:
    """Code a corner once, so that compiling and loading are not timed."""
    done = _warmed_up.setdefault(codec, set())
    if (setting.kind, len(x)) not in done:
        done.add((setting.kind, len(x)))
        with suppress(Exception):  # the real image will show any real fault
            codec.decode(encode_at(codec, x[:, :64, :64] if setting.label else x[:, :96, :96], setting)[0])


def encode_at(codec: Codec, x: Tensor, setting: SweepPoint) -> tuple[bytes, float, bool]:
    """The file, the seconds it took, and whether the rate had to be raised for a small image."""
    value = setting.value
    while True:
        target: dict[str, Any] = {setting.kind: setting.kind == "lossless" or value}
        if setting.label:
            target = {"quality": setting.quality}
        own = x.clone(memory_format=torch.contiguous_format)  # a codec may write into its input
        try:
            data, seconds = _timed(codec, codec.encode, own, **target)
        except RatelabError:
            if setting.kind != "bpp" or value * x[0].numel() / 8 >= _HEADER_BYTES:
                raise
            value *= 2
            continue
        if not isinstance(data, bytes | bytearray) or not data:
            raise RatelabError(
                f"encode gave {'no bytes' if data == b'' else type(data).__name__}, not a file"
            )
        return bytes(data), seconds, value != setting.value
