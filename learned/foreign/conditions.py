"""The conditions under which a network codes: deterministic kernels, and a watch on its entropy coder.

All of them are settings of the whole process. Each is held while any thread codes, and then put back.
"""

import array
import copyreg
import hashlib
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from ratelab.tensors.devices import deterministic_cudnn
from ratelab.tensors.modes import shared_by_threads
from ratelab.tensors.precision import without_tf32

CHECK_SIZE = 2
_LARGEST_SYMBOL = 1 << 27  # CompressAI's encoder never returns from a larger one
_SYMBOLS_A_PIXEL = 2  # assumed where a decoder gives no count; 320 channels at stride 16 make 1.25
_NOISE = hashlib.shake_128().digest(4096)


@dataclass
class Symbols:
    """Sums over the symbols that pass CompressAI's rANS coder. They do not depend on how calls group them."""

    pixels: int = 0
    written: np.ndarray = field(default_factory=lambda: np.zeros(4, np.int64))
    read: np.ndarray = field(default_factory=lambda: np.zeros(4, np.int64))


def check_of(sums: np.ndarray) -> bytes:
    return zlib.crc32(sums.astype("<i8").tobytes()).to_bytes(4)[:CHECK_SIZE]


_symbols: ContextVar[Symbols | None] = ContextVar("symbols", default=None)


@contextmanager
def coding(pixels: int = 0) -> Iterator[Symbols]:
    """Hold the conditions, and watch this thread's symbols. A decoder tells how many `pixels` it expects."""
    # The encoder and the decoder must compute the same scales to the last bit.
    with deterministic_cudnn(), without_tf32(), without_cuda_calls(), _watched_in_float32():
        token = _symbols.set(symbols := Symbols(pixels))
        try:
            yield symbols
        finally:
            _symbols.reset(token)


@shared_by_threads
@contextmanager
def without_cuda_calls() -> Iterator[None]:
    """Models that time themselves call `torch.cuda.synchronize` wherever they run."""
    synchronize = torch.cuda.synchronize

    def if_there_is_a_queue(device: Any = None) -> None:
        if torch.cuda.is_initialized():
            synchronize(device)

    with patch.object(torch.cuda, "synchronize", if_there_is_a_queue):
        yield


def let_coders_be_pickled() -> None:
    """Some models keep a coder as an attribute. It holds nothing between two images, so a new one serves."""
    for ans in _coder_modules():
        for coder in (ans.RansEncoder, ans.BufferedRansEncoder, ans.RansDecoder):
            copyreg.pickle(coder, lambda instance: (type(instance), ()))


@shared_by_threads
@contextmanager
def _watched_in_float32() -> Iterator[None]:
    with ExitStack() as held:
        if (dtype := torch.get_default_dtype()) != torch.float32:  # models make tensors without naming one
            held.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        for ans in _coder_modules():
            for coder, name, watch in (
                (ans.RansEncoder, "encode_with_indexes", _writing),
                (ans.BufferedRansEncoder, "encode_with_indexes", _writing),
                (ans.RansDecoder, "decode_with_indexes", _reading),
                (ans.RansDecoder, "set_stream", _reading),
                (ans.RansDecoder, "decode_stream", _reading),
            ):
                held.enter_context(patch.object(coder, name, watch(getattr(coder, name))))
        yield


def _coder_modules() -> set[Any]:
    """A repository may have its own build of the coder."""
    return {module for name, module in list(sys.modules.items()) if name.endswith("compressai.ans")}


def _writing(method: Callable[..., Any]) -> Callable[..., Any]:
    def watched(coder: Any, values: Any, *arguments: Any) -> Any:
        if (symbols := _symbols.get()) is not None:
            numbers = _numbers(values)
            if np.abs(numbers).max(initial=0) >= _LARGEST_SYMBOL:
                raise ValueError("its latents are NaN, or too large for the entropy coder")
            symbols.written += _sums(numbers)
        return method(coder, values, *arguments)

    return watched


def _reading(method: Callable[..., Any]) -> Callable[..., Any]:
    def watched(coder: Any, first: Any, *arguments: Any) -> Any:
        if (symbols := _symbols.get()) is None:
            return method(coder, first, *arguments)
        if isinstance(first, str | bytes | bytearray):
            count = len(arguments[0]) if arguments else _SYMBOLS_A_PIXEL * symbols.pixels
            first = (first.encode() if isinstance(first, str) else bytes(first)) + _filler(count)
        values = method(coder, first, *arguments)
        if values is not None:
            symbols.read += _sums(_numbers(values))
        return values

    return watched


def _filler(symbols: int) -> bytes:
    """Bytes to follow a stream, since the decoder does not check its bounds and a mismatch makes it read on.

    From random bytes it takes at most 16 bits for a symbol. From zeros it would take 32.
    """
    return _NOISE * (2 * symbols // len(_NOISE) + 2)


def _numbers(values: Any) -> np.ndarray:
    return np.asarray(array.array("q", values) if isinstance(values, list) else values, np.int64)


def _sums(numbers: np.ndarray) -> np.ndarray:
    return np.array([len(numbers), numbers.sum(), np.abs(numbers).sum(), numbers @ numbers])
