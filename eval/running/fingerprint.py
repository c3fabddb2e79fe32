"""A hash of everything that decides a codec's results: weights, settings, code and library versions."""

import ast
import functools
import hashlib
import importlib.util
import secrets
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

import ratelab
from ratelab.codec import Codec

_LIBRARIES = ("torch", "numpy", "numba", "pillow")
_MEASURING_CODE = "ratelab.eval.running.tasks"
_TORCH_BOOKKEEPING = set(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}
_INSTALLED = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
_first_digests: dict[Path, str] = {}


@functools.cache
def versions() -> dict[str, str]:
    return {"ratelab": ratelab.__version__} | {name: metadata.version(name) for name in _LIBRARIES}


def installation(codec: Codec) -> str:
    """What must be the same on a worker as here: all that does not travel with the codec."""
    ours = [name for name in _modules_of(codec) if name.partition(".")[0] == "ratelab"]
    return _hash([repr(versions()), str(codec.library_version()), *_sources([_MEASURING_CODE, *ours])])


def fingerprint(codec: Codec) -> str:
    return _hash([installation(codec), *_sources(_modules_of(codec)), *_state(codec, set())])


def is_own_code(module: str) -> bool:
    """Whether a module can change while its version stays: ratelab's, or the user's own."""
    top = module.partition(".")[0]
    path = _locate(top)
    return top == "ratelab" or (path is not None and not str(path).startswith(_INSTALLED))


def _modules_of(codec: Codec) -> list[str]:
    classes = {base for part in codec.modules() for base in type(part).__mro__}
    return sorted({c.__module__ for c in classes if c.__module__.partition(".")[0] != "torch"} - {"builtins"})


def _sources(roots: Iterable[str]) -> list[str]:
    """Hashes of these modules, and of the own code that they import, however indirectly."""
    found, seen, pending = [], set(), list(roots)
    while pending:
        name = pending.pop()
        if name in seen or name.partition(".")[0] in sys.stdlib_module_names - {"__main__"}:
            continue
        seen.add(name)
        path = _locate(name)
        if path is None:  # typed into a notebook or a prompt: nothing tells whether it has changed
            found.append(secrets.token_hex())
            continue
        digest, imports = _read_source(name, path, path.stat().st_mtime_ns)
        # Once a file changes under a running process, nothing tells which of its versions is loaded.
        found.append(digest if _first_digests.setdefault(path, digest) == digest else secrets.token_hex())
        if is_own_code(name):
            pending += imports
        else:
            found.append(str(getattr(sys.modules.get(name.partition(".")[0]), "__version__", "")))
    return sorted(found)


@functools.cache
def _read_source(name: str, path: Path, modified: int) -> tuple[str, list[str]]:
    source = path.read_bytes()
    package = name if path.stem == "__init__" else name.rpartition(".")[0]
    imports = []
    for node in ast.walk(ast.parse(source if path.suffix == ".py" else "")):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            imports += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    return hashlib.sha256(source).hexdigest(), [m for m in imports if is_own_code(m) and _locate(m)]


def _locate(name: str) -> Path | None:
    parent = name.rpartition(".")[0]
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    elif parent and (found := _locate(parent)) is not None and found.stem != "__init__":
        return None  # a name inside a module
    else:
        try:
            origin = getattr(importlib.util.find_spec(name), "origin", None)
        except (ImportError, ValueError):
            return None
    return Path(origin) if origin and Path(origin).is_file() else None


def _state(value: Any, seen: set[int]) -> Iterator[Any]:
    """Every weight and attribute below an object, as text or bytes."""
    if value is None or isinstance(value, str | bytes | int | float | Path | np.generic | torch.dtype):
        yield repr(value)
    elif isinstance(value, torch.Tensor):
        yield f"{value.dtype}{tuple(value.shape)}{value.device.type}"
        yield value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}"
        yield value.tobytes()
    elif isinstance(value, type | ModuleType) or hasattr(value, "__qualname__"):
        yield getattr(value, "__qualname__", value.__name__)
        yield getattr(getattr(value, "__code__", None), "co_firstlineno", 0).to_bytes(
            4
        )  # tells lambdas apart
    elif id(value) not in seen:
        yield type(value).__qualname__
        if isinstance(value, Mapping):
            parts = [part for key in sorted(value, key=repr) for part in (key, value[key])]
        elif isinstance(value, list | tuple | set | frozenset):
            parts = list(value) if isinstance(value, list | tuple) else sorted(value, key=repr)
        elif hasattr(value, "__dict__") and not isinstance(value, functools.partial):
            parts = [{key: part for key, part in vars(value).items() if key not in _TORCH_BOOKKEEPING}]
        else:
            parts = [repr(value)]
        yield str(len(parts))
        for part in parts:
            yield from _state(part, seen | {id(value)})


def _hash(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode(errors="backslashreplace") if isinstance(part, str) else part)
        digest.update(b"\0")
    return digest.hexdigest()
