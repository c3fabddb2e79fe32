"""The files of `torch.save`, in its zip format and its old one, read without running anything that they name.

Every class and function in the pickle is replaced by an inert stand-in. Those that describe tensors are then
read by the code here.
"""

import io
import mmap
import pickle
import pickletools
import re
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_OLD_MAGIC = 0x1950A86A20F9469CFC6C
# A `FloatStorage` holds `torch.float`, and so on for all but these.
_OTHER_DTYPES = {"char": "int8", "byte": "uint8", "complexdouble": "cdouble", "complexfloat": "cfloat"}
# Pickle protocol 0 can name a storage only as text.
_STORAGE_AS_TEXT = r"\('storage', <class '[\w.]*?(\w+)'>, '(\w+)', '[^']*', (\d+)(?:, None)?\)"
_LARGEST_EXPANSION = 1 << 24  # the elements of a tensor that repeats its storage

Storages = Callable[[str, int], Tensor]
"""Gives the bytes of a storage, from its key and its size."""


class Inert:
    """Stands in for any object of a pickle. It only keeps its arguments, items and attributes."""

    name = ""
    items: dict[Any, Any]
    arguments: tuple[Any, ...]
    state: Any

    def __new__(cls, *arguments: Any, **keywords: Any) -> "Inert":
        self = super().__new__(cls)
        self.items, self.arguments, self.state = {}, arguments, None
        return self

    def __call__(self, *arguments: Any) -> "Inert":
        return Inert(*arguments)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items[key] = value

    def append(self, value: Any) -> None:
        self.items[len(self.items)] = value

    add = append


def read_pickled(path: str) -> Any:
    """Tensors, plain containers and `Inert` objects. A damaged file may raise any exception."""
    with open(path, "rb") as file:
        if file.read(4) == b"PK\x03\x04":
            return _read_zip(zipfile.ZipFile(file))
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
            return _read_old(mapped)


def _read_zip(archive: zipfile.ZipFile) -> Any:
    records = {info.filename.partition("/")[2]: info for info in archive.infolist()}

    def read(name: str) -> bytes:
        if getattr(records[name], "CRC", None) == 0:
            del records[name].CRC  # torch can be told to leave the checksums out
        return archive.read(records[name])

    def storage(key: str, size: int) -> Tensor:
        if records[f"data/{key}"].file_size != size:
            raise ValueError("a storage has another size")
        return _as_tensor(read(f"data/{key}"))

    if "constants.pkl" in records or ("byteorder" in records and read("byteorder") != b"little"):
        raise ValueError("a TorchScript program, or a big-endian file")
    return _unpickled(io.BytesIO(read("data.pkl")), storage)[0]


def _read_old(file: Any) -> Any:
    """The old format has three pickles as a header, one of the object, and one of the storages' keys.

    Each storage then follows its length.
    """
    room = len(file)

    def storage(key: str, size: int) -> Tensor:
        nonlocal room
        if (room := room - size) < 0:
            raise ValueError("the storages are larger than the file")
        return torch.zeros(size, dtype=torch.uint8)

    if _unpickled(file, storage)[0] != _OLD_MAGIC:
        raise ValueError("not a checkpoint")
    _, _, (stored, storages), (keys, _) = (_unpickled(file, storage) for _ in range(4))
    if storages.keys() != set(keys):
        raise ValueError("a storage is missing")
    for key in keys:
        size = len(storages[key])
        if len(data := file.read(8 + size)) != 8 + size:
            raise ValueError("it is cut short")
        storages[key].copy_(_as_tensor(data[8:]))
    return stored


def _unpickled(file: Any, storages: Storages) -> tuple[Any, dict[str, Tensor]]:
    """The next pickle's object, and the bytes of the storages that it names."""
    start = file.tell()
    # The unpickler allocates whatever a length or an index of its memo asks for, so those are checked first.
    for count, (opcode, argument, _) in enumerate(pickletools.genops(file)):
        if opcode.name.startswith("EXT") or (opcode.name.endswith("PUT") and int(argument or 0) > count):
            raise ValueError("not a pickle of torch's")
    end = file.tell()
    file.seek(start)
    unpickler = _Unpickler(file.read(end - start), storages)
    return unpickler.load(), unpickler.loaded


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, storages: Storages) -> None:
        super().__init__(io.BytesIO(data), encoding="latin1")
        self._storages = storages
        self.loaded: dict[str, Tensor] = {}

    def find_class(self, module: str, name: str) -> Any:
        # A pickle can set attributes of what it gets here, so each is made anew.
        if module.startswith("torch") and name in _REBUILDERS:
            return lambda *arguments: _REBUILDERS[name](*arguments)
        return type("Inert", (Inert,), {"name": name})

    def persistent_load(self, identity: Any) -> Any:
        if isinstance(identity, str) and (text := re.fullmatch(_STORAGE_AS_TEXT, identity)):
            name, key, count = text[1], text[2], int(text[3])
        elif identity[0] == "storage":
            name, key, count = identity[1].name, identity[2], identity[4]
        else:  # the old format names a module's class with its source
            return identity[1]
        name = name.removesuffix("Storage").lower()
        dtype = vars(torch).get(_OTHER_DTYPES.get(name, name), torch.uint8)
        if key not in self.loaded:
            self.loaded[key] = self._storages(key, count * dtype.itemsize)
        return _Storage(self.loaded[key], dtype)


class _Storage(NamedTuple):
    data: Tensor
    dtype: torch.dtype


def _tensor(storage: Any, offset: int, shape: Any, strides: Any, dtype: Any = None) -> Any:
    if not isinstance(storage, _Storage):
        return Inert()
    data, dtype = storage.data, storage.dtype if dtype is None else vars(torch)[dtype.name]
    values = data.view(dtype) if len(data) else data.new_empty(0, dtype=dtype)
    tensor = values.as_strided(_whole_numbers(shape), _whole_numbers(strides), offset)
    if tensor.numel() > max(len(values), _LARGEST_EXPANSION):
        raise ValueError("a tensor is far larger than its storage")
    return tensor


def _whole_numbers(value: Any) -> list[int]:
    return list(value.arguments[0] if isinstance(value, Inert) else value)  # a `torch.Size` is an object


def _as_tensor(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8) if data else torch.zeros(0, dtype=torch.uint8)


_REBUILDERS: dict[str, Callable[..., Any]] = {
    "_rebuild_tensor": _tensor,
    "_rebuild_tensor_v2": lambda *arguments: _tensor(*arguments[:4]),
    "_rebuild_tensor_v3": lambda *arguments: _tensor(*arguments[:4], *arguments[6:7]),
    "_rebuild_parameter": lambda data, *_: data,
    "_rebuild_parameter_with_state": lambda data, *_: data,
    "_rebuild_device_tensor_from_cpu_tensor": lambda data, *_: data,
    "_rebuild_from_type_v2": lambda *call: call[0](*call[2]),  # calls one of the above, for a subclass
}
