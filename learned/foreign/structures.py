"""What a network's `compress` returns, as bytes: strings and side information, nested to any depth.

Each value starts with a varint whose low four bits are its kind. The rest is its length, or the number
itself.
"""

import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ratelab.codec.container import read_varint, write_varint
from ratelab.errors import RatelabError
from ratelab.learned.foreign.arguments import ADAPTER

_BYTES, _LIST, _TUPLE, _SIZE, _DICT, _INT, _NEGATIVE, _FLOAT, _TEXT, _CONSTANT, _TENSOR, _ARRAY = range(12)
_SEQUENCES = {_LIST: list, _TUPLE: tuple, _SIZE: torch.Size}
_CONSTANTS = (None, False, True)
_DTYPES = (
    "bool",
    "uint8",
    "int8",
    "int16",
    "int32",
    "int64",
    "float16",
    "float32",
    "float64",
    "uint16",
    "uint32",
)
_DEEPEST = 32


def write(value: Any) -> bytes:
    def head(kind: int, number: int) -> bytes:
        return write_varint(number << 4 | kind)

    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool):
        return head(_CONSTANT, _CONSTANTS.index(value))
    if isinstance(value, bytes | bytearray | str):
        data = value.encode() if isinstance(value, str) else bytes(value)
        return head(_TEXT if isinstance(value, str) else _BYTES, len(data)) + data
    if isinstance(value, int) and abs(value) < 1 << 59:
        return head(_INT if value >= 0 else _NEGATIVE, abs(value))
    if isinstance(value, float):
        return head(_FLOAT, 0) + struct.pack("<d", value)
    if isinstance(value, list | tuple):
        kind = _SIZE if isinstance(value, torch.Size) else _LIST if isinstance(value, list) else _TUPLE
        return head(kind, len(value)) + b"".join(map(write, value))
    if isinstance(value, Mapping):
        return head(_DICT, len(value)) + b"".join(write(key) + write(item) for key, item in value.items())
    dtype = str(value.dtype).removeprefix("torch.") if isinstance(value, Tensor | np.ndarray) else None
    if dtype in _DTYPES:
        kind, array = (
            (_TENSOR, value.detach().cpu().numpy()) if isinstance(value, Tensor) else (_ARRAY, value)
        )
        data = array.astype(array.dtype.newbyteorder("<")).tobytes()
        return head(kind, _DTYPES.index(dtype)) + write(array.shape) + data
    raise RatelabError(f"compress returned a {type(value).__name__}, which no file can hold; {ADAPTER}")


def read(data: bytes, device: torch.device) -> Any:
    """The one value that `data` holds."""
    whole, position = read_from(data, 0, device)
    if position != len(data):
        raise RatelabError("damaged .rlb file: bytes follow its last string")
    return whole


def read_from(data: bytes, position: int, device: torch.device) -> tuple[Any, int]:
    """The value at `position`, and the position after it."""

    def take(count: int) -> bytes:
        nonlocal position
        if not 0 <= count <= len(data) - position:
            raise ValueError("it is cut short")
        position += count
        return data[position - count : position]

    def value(depth: int) -> Any:
        nonlocal position
        if depth > _DEEPEST:
            raise ValueError("it is nested too deeply")
        head, position = read_varint(data, position)
        number, kind = divmod(head, 16)
        if kind in _SEQUENCES:
            return _SEQUENCES[kind]([value(depth + 1) for _ in range(number)])
        if kind == _DICT:
            return {value(depth + 1): value(depth + 1) for _ in range(number)}
        if kind in (_TENSOR, _ARRAY):
            shape, dtype = value(depth + 1), np.dtype(_DTYPES[number])
            array = np.frombuffer(take(math.prod(map(int, shape)) * dtype.itemsize), dtype.newbyteorder("<"))
            array = array.astype(dtype).reshape(shape)
            return torch.from_numpy(array).to(device) if kind == _TENSOR else array
        return {
            _BYTES: lambda: take(number),
            _TEXT: lambda: take(number).decode(),
            _INT: lambda: number,
            _NEGATIVE: lambda: -number,
            _FLOAT: lambda: struct.unpack("<d", take(8))[0],
            _CONSTANT: lambda: _CONSTANTS[number],
        }[kind]()

    try:
        whole = value(0)
    except (LookupError, OverflowError, RuntimeError, TypeError, ValueError):
        raise RatelabError("damaged .rlb file: its strings cannot be told apart") from None
    return whole, position
