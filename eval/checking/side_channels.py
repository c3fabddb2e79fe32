"""Side channels from an encoder to its decoder: the variables of their process, and files on disk."""

import hashlib
import os
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from ratelab.eval.running.ownership import is_trusted_module

_BOOKKEEPING = set(vars(nn.Module()))
_COMPILED = (".py", ".pyc", ".nbi", ".nbc", ".so")  # the first use of a codec writes these


class Variable(NamedTuple):
    owner: Any
    """A class, or the dict that holds an object's attributes or a module's globals."""
    key: str
    value: Any
    digest: int


def variables_of(codec: nn.Module) -> dict[str, Variable]:
    """What the user's code can keep between calls, by the name that it has in that code."""
    found: dict[str, tuple[Any, str, Any]] = {}
    for path, part in codec.named_modules():
        path = ".".join(["self", *path.removeprefix("network").split(".")]).replace("..", ".").rstrip(".")
        for owner in (vars(part), part._buffers):
            found |= {f"{path}.{k}": (owner, k, v) for k, v in owner.items() if k not in _BOOKKEEPING}
    for kind in {base for part in codec.modules() for base in type(part).__mro__}:
        for key, member in () if is_trusted_module(kind.__module__) else vars(kind).items():
            if isinstance(member, FunctionType):
                scope = member.__globals__
                found |= {k: (scope, k, scope[k]) for k in member.__code__.co_names if k in scope}
            elif not key.startswith("__"):
                found[f"{kind.__name__}.{key}"] = kind, key, member
    return {name: Variable(*place, _digest(place[2], 4)) for name, place in found.items()}


def restore(variable: Variable, earlier: Variable | None) -> None:
    owner, key = variable.owner, variable.key
    if isinstance(owner, type):
        delattr(owner, key) if earlier is None else setattr(owner, key, earlier.value)
    elif earlier is None:
        owner.pop(key, None)
    else:
        owner[key] = earlier.value


def _digest(value: Any, depth: int) -> int:
    if isinstance(value, Tensor | np.ndarray):
        with suppress(Exception):  # sparse, quantized, or of objects
            array = value.detach().cpu().double().numpy() if isinstance(value, Tensor) else value
            return hash((array.shape, array.tobytes()))
    if isinstance(value, str | bytes | bytearray | int | float | np.generic | Path):
        return hash(repr(value))
    if not depth or isinstance(value, nn.Module | ModuleType | type | FunctionType):
        return 0
    if isinstance(value, Mapping):
        return hash(tuple(_digest(part, depth - 1) for item in value.items() for part in item))
    if isinstance(value, list | tuple | set | deque):
        return hash(tuple(_digest(part, depth - 1) for part in value))
    is_ours = type(value).__module__.startswith(
        "ratelab."
    )  # such as what a wrapper has found out about sizes
    return 0 if is_ours else _digest(getattr(value, "__dict__", None), depth - 1)


class FileGuard:
    """Hides from a decoder the files that were written while images were being encoded.

    It works once `audit` is an audit hook (PEP 578). A hook cannot be removed, so only a process of the
    check's own installs it.
    """

    def __init__(self) -> None:
        self.encoding_time = (0.0, 0.0)
        self.refused: list[str] = []
        """The files that the last decoder asked for in vain."""
        self.harmless: set[str] = set()
        self._contents: dict[str, bytes] = {}  # the hash of each hidden file, when it was first asked for
        self._opened: list[str] | None = None
        self._own: list[str] = []
        self._hiding = False

    @contextmanager
    def hiding(self) -> Iterator[None]:
        self.refused, self._own, self._hiding = [], [], True
        try:
            yield
        finally:
            self._hiding = False

    @contextmanager
    def learning(self) -> Iterator[None]:
        """Code other images inside. A file that they use and do not change, such as a table, is harmless."""
        opened = self._opened = []
        try:
            yield
        finally:
            self._opened = None
        self.harmless |= {path for path in opened if _content(path) == self._contents[path]}

    def audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "sqlite3.connect", "tempfile.mkdtemp") or isinstance(arguments[0], int):
            return
        if not self._hiding and self._opened is None:
            return
        path, flags = os.path.abspath(os.fsdecode(arguments[0])), arguments[2] if event == "open" else 0
        is_the_encoders = self._is_the_encoders(path)
        if self._hiding and (event == "tempfile.mkdtemp" or flags & (os.O_TRUNC | os.O_EXCL)):
            self._own.append(path)
        elif is_the_encoders:
            if self._opened is not None:
                self._opened.append(path)
            elif not flags & os.O_WRONLY and not any(map(Path(path).is_relative_to, self._own)):
                self.refused.append(path)
                raise FileNotFoundError(2, "hidden from the decoder, since the encoder wrote it", path)

    def _is_the_encoders(self, path: str) -> bool:
        if path not in self._contents and not path.endswith(_COMPILED) and os.path.isfile(path):
            status, (start, end) = os.stat(path), self.encoding_time
            if status.st_size and start <= status.st_mtime <= end:
                state, self._hiding, self._opened = (self._hiding, self._opened), False, None
                self._contents[path] = _content(path)
                self._hiding, self._opened = state
        return path in self._contents and path not in self.harmless


def _content(path: str) -> bytes:
    with suppress(OSError), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
    return b""
