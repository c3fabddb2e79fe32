"""The conditions under which a network codes: deterministic kernels, and a watch on its entropy coder.

All of them are settings of the whole process. Each is held while any thread codes, and then put back.
"""

import array
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

CHECK_SIZE = 2


@dataclass
class Symbols:
    """Sums over the symbols that pass CompressAI's rANS coder. They do not depend on how calls group them."""

    spare_bytes: int = 0
    """Zeros to add to each stream. The decoder does not check its bounds, and a mismatch makes it read on."""
    written: np.ndarray = field(default_factory=lambda: np.zeros(4, np.int64))
    read: np.ndarray = field(default_factory=lambda: np.zeros(4, np.int64))


def check_of(sums: np.ndarray) -> bytes:
    return zlib.crc32(sums.astype("<i8").tobytes()).to_bytes(4)[:CHECK_SIZE]


_symbols: ContextVar[Symbols | None] = ContextVar("symbols", default=None)
_lock = threading.Lock()
_held = ExitStack()
_users = 0


@contextmanager
def coding(spare_bytes: int = 0) -> Iterator[Symbols]:
    global _users
    with _lock:
        if not _users:
            _hold_settings()
        _users += 1
    token = _symbols.set(symbols := Symbols(spare_bytes))
    try:
        yield symbols
    finally:
        _symbols.reset(token)
        with _lock:
            _users -= 1
            if not _users:
                _held.close()


def _hold(owner: Any, name: str, value: Any) -> None:
    _held.callback(
        setattr, owner, name, vars(owner)[name] if isinstance(owner, type) else getattr(owner, name)
    )
    setattr(owner, name, value)


def _hold_settings() -> None:
    # The encoder and the decoder must compute the same scales to the last bit.
    cudnn: Any = torch.backends.cudnn
    _hold(cudnn, "deterministic", True)
    _hold(cudnn, "benchmark", False)
    try:
        _hold(cudnn, "allow_tf32", False)
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            _held.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
    except RuntimeError:  # torch refuses its older switches once its newer ones were used
        for operation in (cudnn.conv, torch.backends.cuda.matmul):
            _hold(operation, "fp32_precision", "ieee")
    if (dtype := torch.get_default_dtype()) != torch.float32:  # models make tensors without naming one
        _held.callback(torch.set_default_dtype, dtype)
        torch.set_default_dtype(torch.float32)
    if not torch.cuda.is_available():  # models that time themselves call it wherever they run
        _hold(torch.cuda, "synchronize", lambda device=None: None)
    # A repository may have its own build of the coder.
    coders = {module for name, module in list(sys.modules.items()) if name.endswith("compressai.ans")}
    for ans in coders:
        for encoder in (ans.RansEncoder, ans.BufferedRansEncoder):
            _hold(encoder, "encode_with_indexes", _writing(encoder.encode_with_indexes))
        for name in ("decode_with_indexes", "set_stream", "decode_stream"):
            _hold(ans.RansDecoder, name, _reading(getattr(ans.RansDecoder, name)))


def _writing(method: Callable[..., Any]) -> Callable[..., Any]:
    def watched(coder: Any, values: Any, *arguments: Any) -> Any:
        if (symbols := _symbols.get()) is not None:
            symbols.written += _sums(values)
        return method(coder, values, *arguments)

    return watched


def _reading(method: Callable[..., Any]) -> Callable[..., Any]:
    def watched(coder: Any, first: Any, *arguments: Any) -> Any:
        if (symbols := _symbols.get()) is None:
            return method(coder, first, *arguments)
        values = method(
            coder, first + bytes(symbols.spare_bytes) if isinstance(first, bytes) else first, *arguments
        )
        if values is not None:
            symbols.read += _sums(values)
        return values

    return watched


def _sums(values: Any) -> np.ndarray:
    numbers = np.asarray(array.array("q", values) if isinstance(values, list) else values, np.int64)
    return np.array([len(numbers), numbers.sum(), np.abs(numbers).sum(), numbers @ numbers])
