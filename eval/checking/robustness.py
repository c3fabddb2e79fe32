"""The questions on unusual images, and on other runs and processors."""

import functools
import math
from collections.abc import Sequence
from contextlib import closing

import torch
from torch import Tensor

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError
from ratelab.eval.checking.coding import RoundTrip, Subject, as_measured, described, round_trip
from ratelab.eval.checking.decoding import first_difference
from ratelab.eval.checking.findings import Finding
from ratelab.eval.checking.probes import RandomImage, with_channels_for
from ratelab.eval.checking.processes import Interpreter, ThisProcess
from ratelab.eval.running.tasks import encode_at, with_threads
from ratelab.tensors.devices import device_of

_THREADS = 4
# PyTorch's own kernels, oneDNN's and MKL's, each without AVX.
_OLDEST_INSTRUCTIONS = {
    "ATEN_CPU_CAPABILITY": "default",
    "ONEDNN_MAX_CPU_ISA": "SSE41",
    "MKL_ENABLE_INSTRUCTIONS": "SSE4_2",
}
_EXACT = "floating point differs there, so decode where you encode, or give the option exact=true"


def ask_unusual_images(subject: Subject) -> Finding:
    """A refusal is a warning, since `compare` reports it. NaN or a wrong shape is a fault of the model."""
    codec, answer = subject.codec, functools.partial(Finding, "images")
    texture = RandomImage((67, 93), seed=0).samples
    images = {
        "an odd image (93×67)": texture,
        "a tiny image (3×2)": texture[:, :2, :3],
        "a single pixel": texture[:, :1, :1],
        "a black image": torch.zeros(3, 64, 64),
        "a white image": torch.ones(3, 64, 64),
        "a flat image": torch.full((3, 64, 64), 128 / 255),
        "a grey image": texture[:1, :64, :64],
    }
    errors = {}
    for name, image in images.items():
        try:
            _code(subject, with_channels_for(codec, image))
        except (Exception, SystemExit) as error:
            errors[name] = described(error)
    for name, text in errors.items():
        if "NaN" in text:
            advice = "look for a division by a variance or a range, or the root or logarithm of zero"
            return answer("failed", f"on {name}, {text}; {advice}")
        if "its picture has the shape" in text:
            return answer("failed", f"on {name}, {text}; crop the picture to the image's size")
    if errors:
        first = next(iter(errors.values()))
        return answer("warning", f"it fails on {', '.join(errors)}, which compare would leave out: {first}")
    return answer("ok", f"it codes {len(images)} odd, tiny, flat and grey images without NaN")


def _code(subject: Subject, image: Tensor) -> None:
    codec = subject.codec
    if not codec.rate_is_estimated:
        round_trip(codec, image, subject.setting)
        return
    with codec.evaluating():
        x_hat, bpp = codec(image[None].to(device_of(codec), copy=True), subject.setting.value)
    as_measured(image, x_hat[0])
    if not math.isfinite(bpp):
        raise RatelabError(f"its rate is {'NaN' if bpp.isnan() else 'infinite'}")


def ask_repeating(codec: Codec, trip: RoundTrip) -> Finding:
    answer = functools.partial(Finding, "repeating")
    try:
        with codec.evaluating():
            again = encode_at(codec, trip.image, trip.setting)[0]
    except (Exception, SystemExit) as error:
        return answer("warning", f"it fails to encode an image a second time: {described(error)}")
    if again == trip.file:
        return answer("ok", f"it writes the same {len(again):,} bytes twice")
    return answer(
        "warning",
        f"it writes two different files for one image ({len(trip.file):,} and {len(again):,} bytes), so its "
        "figures vary between runs; look for noise, dropout, a time or a counter in the encoder",
    )


def ask_threads(codec: Codec, trip: RoundTrip) -> Finding:
    """The trip's file was made on one thread, as `compare` makes it."""
    answer = functools.partial(Finding, "threads")
    with with_threads(_THREADS):
        problem = first_difference(0, [trip], ThisProcess([codec]))
    if problem is None:
        return answer("ok", f"a file made on one thread decodes on {_THREADS}")
    return answer("warning", f"on {_THREADS} threads {problem}; {_EXACT}")


def ask_processor(
    subjects: Sequence[Subject], trips: Sequence[Sequence[RoundTrip]], specs: Sequence[str]
) -> list[tuple[str, Finding]]:
    answer = functools.partial(Finding, "processor")
    codecs = [subject.codec for subject in subjects]
    device = device_of(codecs[0]).type
    here = torch.backends.cpu.get_cpu_capability() if device == "cpu" else device
    try:
        process = Interpreter(codecs, specs, _OLDEST_INSTRUCTIONS)
    except (RatelabError, OSError) as error:
        return [("", answer("skipped", f"it cannot be loaded in a new interpreter: {error}"))]
    with closing(process):
        if process.instruction_set == here:
            return [("", answer("skipped", "PyTorch has only one instruction set for this processor"))]
        for index, subject in enumerate(subjects):
            if problem := first_difference(index, trips[index], process):
                where = f"made with {here} and decoded with the CPU's plainest instructions"
                return [(subject.label, answer("warning", f"{where}, {problem}; {_EXACT}"))]
    return [("", answer("ok", f"files made with {here} decode with the CPU's plainest instructions"))]
