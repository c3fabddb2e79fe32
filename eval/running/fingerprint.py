"""A hash of everything that decides a codec's results: weights, settings, code and library versions."""

import ast
import functools
import hashlib
import importlib.util
import re
import secrets
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

import ratelab
from ratelab.codec.interface import Codec
from ratelab.eval.quality.metric import AnyMetric, SetMetric, image_function
from ratelab.eval.running.ownership import added_code
from ratelab.loading import user_code

_LIBRARIES = ("torch", "numpy", "numba", "pillow")
_MEASURING_CODE = "ratelab.eval.running.tasks"
_TORCH_BOOKKEEPING = set(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}
_INSTALLED = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
OUR_IMPORT = re.compile(
    rb"(?m)^ *(from (?:ratelab|\.)\S* import (?:\((?:[^)#]|#.*+)*\)|.*)|import ratelab.*)"
)
_first_digests: dict[tuple[str, Path], str] = {}


@functools.cache
def versions() -> dict[str, str]:
    return {"ratelab": ratelab.__version__} | {name: metadata.version(name) for name in _LIBRARIES}


def installation(codec: Codec) -> str:
    """A hash of all that does not travel with a codec, and so must be the same on a worker as here."""
    ours = [name for name in _modules_of(codec) if name.partition(".")[0] == "ratelab"]
    return _hash([repr(versions()), str(codec.library_version()), *_sources([_MEASURING_CODE, *ours])])


def fingerprint(codec: Codec, *conditions: object) -> str:
    parts = _state(codec.cache_parts(), set(), nested=False)
    patches = _state(added_code(codec), set())
    return _hash([installation(codec), repr(conditions), *_sources(_modules_of(codec)), *parts, *patches])


def code_fingerprint(module: str) -> str:
    """A hash of one of our modules, with all that it imports."""
    return _hash(_sources([module]))


def metric_fingerprint(metric: AnyMetric, *conditions: object) -> str:
    """A hash of a metric's work on one image. FID and KID share it, as only their distances differ."""
    name = None if isinstance(metric, SetMetric) else metric.name
    facts = name, metric.min_side, str(metric.prepare()), conditions
    return _hash([repr(facts), function_fingerprint(image_function(metric))])[:32]


def function_fingerprint(given: Callable[..., Any]) -> str:
    function = getattr(given, "func", given)  # of functools.partial
    if isinstance(function, nn.Module):
        modules = _modules_of(function)
    elif isinstance(function, FunctionType):  # one without a file is known by its bytecode, below
        modules = [function.__module__] if _locate(function.__module__) else []
    else:
        modules = [type(getattr(function, "__self__", function)).__module__]
    return _hash([*_sources(modules), *_state(given, set())])


def source_files(modules: Iterable[str]) -> list[Path]:
    """The files of these modules, and of the own code that they import, however indirectly."""
    return [path for _, path, _ in _reached(modules) if path is not None and path.suffix == ".py"]


def is_own_code(module: str) -> bool:
    """Whether a module can change while its version stays: ratelab's, or the user's own."""
    top = module.partition(".")[0]
    if top == "ratelab" or top in user_code.mounts:
        return True
    return (path := _locate(top)) is not None and not _is_installed(path)


@functools.cache
def _is_installed(path: Path) -> bool:
    """Whether pip put it there, be it in another environment, such as a cluster's modules on the path."""
    folder = path.parents[path.stem == "__init__"]
    return str(path).startswith(_INSTALLED) or any(folder.glob("*.dist-info"))


def _modules_of(codec: nn.Module) -> list[str]:
    classes = {base for part in codec.modules() for base in type(part).__mro__}
    return sorted({c.__module__ for c in classes if c.__module__.partition(".")[0] != "torch"} - {"builtins"})


def _sources(roots: Iterable[str]) -> list[str]:
    found = []
    for name, path, digest in _reached(roots):
        # If it was typed into a notebook, or changed since it was loaded, its results are never found again.
        unknown = path is None or _first_digests.setdefault((name, path), digest) != digest
        found.append(secrets.token_hex() if unknown else digest)
        if not is_own_code(name):
            found.append(str(getattr(sys.modules.get(name.partition(".")[0]), "__version__", "")))
    return sorted(found)


def _reached(roots: Iterable[str]) -> Iterator[tuple[str, Path | None, str]]:
    """Each module with its file and that file's hash, followed by the own code that it imports."""
    seen, pending = set(), list(roots)
    while pending:
        name = pending.pop()
        if name in seen or name.partition(".")[0] in sys.stdlib_module_names - {"__main__"}:
            continue
        seen.add(name)
        path = _locate(name)
        digest, imports = ("", []) if path is None else _read_source(name, path, path.stat().st_mtime_ns)
        yield name, path, digest
        pending += imports if is_own_code(name) else []


@functools.cache
def _read_source(name: str, path: Path, modified: int) -> tuple[str, list[str]]:
    source = path.read_bytes()
    package = name if path.stem == "__init__" else name.rpartition(".")[0]
    imports = []
    # Our own imports are all written one way, and parsing the whole of our code would take a second.
    code = b"\n".join(OUR_IMPORT.findall(source)) if name.partition(".")[0] == "ratelab" else source
    for node in ast.walk(ast.parse(code if path.suffix == ".py" else "")):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            imports += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    imports = [user_code.real_name(name, imported) for imported in imports]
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
        except Exception:  # finding a module runs its packages, which may be anyone's
            return None
    return Path(origin) if origin and Path(origin).is_file() else None


def _state(value: Any, seen: set[int], *, nested: bool = True) -> Iterator[Any]:
    """Every weight and attribute below an object, as text or bytes."""
    if value is None or isinstance(value, str | bytes | int | float | Path | np.generic | torch.dtype):
        yield repr(value)
    elif isinstance(value, torch.Tensor):
        yield f"{value.dtype}{tuple(value.shape)}"
        yield value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}"
        yield value.tobytes()
    elif isinstance(value, type | ModuleType):
        yield getattr(value, "__qualname__", value.__name__)
    elif id(value) not in seen:
        yield type(value).__qualname__
        parts: list[Any]
        if nested and hasattr(type(value), "cache_parts") and (own := value.cache_parts()) is not value:
            parts = [own]
        elif isinstance(value, Mapping):
            parts = [part for key in sorted(value, key=repr) for part in (key, value[key])]
        elif isinstance(value, list | tuple | set | frozenset):
            parts = list(value) if isinstance(value, list | tuple) else sorted(value, key=repr)
        elif isinstance(value, CodeType):
            parts = [value.co_code, value.co_names, value.co_consts]
        elif isinstance(value, FunctionType):
            parts = _function_parts(value)
        elif isinstance(value, MethodType):
            parts = [value.__func__, value.__self__]
        elif isinstance(value, functools.partial):
            parts = [value.func, value.args, value.keywords]
        elif hasattr(value, "__qualname__"):
            parts = [value.__qualname__]
        elif hasattr(value, "__dict__"):
            parts = [{key: part for key, part in vars(value).items() if key not in _TORCH_BOOKKEEPING}]
        else:  # the default text of an object is its address
            parts = [] if type(value).__repr__ is object.__repr__ else [repr(value)]
        yield str(len(parts))
        for part in parts:
            yield from _state(part, seen | {id(value)})


def _function_parts(function: FunctionType) -> list[Any]:
    """A library's function is known by its name, and a user's by its code, closure and named globals."""
    module = str(function.__module__)
    if module.partition(".")[0] == "ratelab" or not (
        module == "__main__" or is_own_code(module) or not _locate(module)
    ):
        return [
            function.__qualname__,
            function.__code__.co_firstlineno,
            _captured(function, (str, int, float)),
        ]
    kinds: tuple[type, ...] = (str, int, float, tuple, torch.Tensor, np.ndarray, nn.Module, FunctionType)
    kinds += () if _locate(module) else (list, dict)  # in a file, the source tells what those start as
    named = {
        key: value
        for key in function.__code__.co_names
        if isinstance(value := function.__globals__.get(key), kinds)
    }
    return [
        function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        _captured(function, (object,)),
        named,
    ]


def _captured(function: FunctionType, kinds: tuple[type, ...]) -> list[Any]:
    found = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            found += [cell.cell_contents] if isinstance(cell.cell_contents, kinds) else []
    return found


def _hash(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode(errors="backslashreplace") if isinstance(part, str) else part)
        digest.update(b"\0")
    return digest.hexdigest()
