"""The start of an `ezw` payload. docs/payloads.md gives its layout."""

import struct
from typing import Literal, NamedTuple, get_args

import torch

from ratelab.classical.ezw.zerotrees import MAX_PLANES, max_levels
from ratelab.classical.textbook import check_payload
from ratelab.classical.transforms.lifting import LiftingStep, Wavelet
from ratelab.errors import RatelabError

# Files hold a wavelet as its place in this list, so new ones go at the end.
WaveletName = Literal["haar", "5/3", "9/7"]
MAX_LEVELS = 10

_VERSION = 1
_OWN_WAVELET = 255
_MAX_STEPS, _MAX_TAPS = 16, 32
_CENTRED = -128  # in place of a lifting step's `first`
_FIXED = "<BBBBf"  # version, wavelet, levels, bit planes, last threshold
_WAVELET = "<ff?B"  # low scale, high scale, mirror, steps
_STEP = "<?bB"  # is an update, first, taps


class EzwHeader(NamedTuple):
    wavelet: str | Wavelet
    levels: int
    plane_count: int
    step: float


def write_header(header: EzwHeader) -> bytes:
    wavelet = header.wavelet
    if isinstance(wavelet, str):
        return struct.pack(_FIXED, _VERSION, get_args(WaveletName).index(wavelet), *header[1:])
    if not _fits(wavelet):
        raise RatelabError(
            f"ezw wavelet may have {_MAX_STEPS} steps of {_MAX_TAPS} taps, starting as far away"
        )
    data = struct.pack(_FIXED, _VERSION, _OWN_WAVELET, *header[1:])
    data += struct.pack(_WAVELET, wavelet.low_scale, wavelet.high_scale, wavelet.mirror, len(wavelet.steps))
    for step in wavelet.steps:
        first = _CENTRED if step.first is None else step.first
        data += struct.pack(_STEP, step.kind == "update", first, len(step.taps))
        data += struct.pack(f"<{len(step.taps)}f", *torch.as_tensor(step.taps).tolist())
    return data


def read_header(payload: bytes, shape: tuple[int, int, int]) -> tuple[EzwHeader, int]:
    """The header, and its length."""
    position = 0

    def take(layout: str) -> tuple:
        nonlocal position
        start, position = position, position + struct.calcsize(layout)
        if position > len(payload):
            raise RatelabError("damaged ezw file: it ends inside its header")
        return struct.unpack_from(layout, payload, start)

    version, number, levels, plane_count, last_threshold = take(_FIXED)
    check_payload("ezw", version, _VERSION, last_threshold)
    names = get_args(WaveletName)
    if number == _OWN_WAVELET:
        low_scale, high_scale, mirror, count = take(_WAVELET)
        steps = []
        for _ in range(count):
            is_update, first, length = take(_STEP)
            taps, first = take(f"<{length}f"), None if first == _CENTRED else first
            steps.append(LiftingStep("update" if is_update else "predict", taps, first))
        wavelet = Wavelet(steps, low_scale, high_scale, mirror)
        known = _fits(wavelet)
    else:
        wavelet, known = names[number % len(names)], number < len(names)
    if not known or levels > min(MAX_LEVELS, max_levels(*shape[1:])) or plane_count > MAX_PLANES:
        raise RatelabError("damaged ezw file: its wavelet, levels or bit planes are out of range")
    return EzwHeader(wavelet, levels, plane_count, last_threshold), position


def _fits(wavelet: Wavelet) -> bool:
    sizes = (max(len(step.taps), abs(step.first or 0)) for step in wavelet.steps)
    return len(wavelet.steps) <= _MAX_STEPS and max(sizes, default=0) <= _MAX_TAPS
