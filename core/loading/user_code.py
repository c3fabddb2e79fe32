"""Importing a user's file, with the files beside it and those at the root of its repository.

Research repositories nearly all have packages called `models` and `utils`, and a paper compares several of
them. So each repository is mounted as a package of its own, with a private name, and the `import` statements
in its files are pointed there. We add nothing to `sys.path`, and a folder that such a file adds to it becomes
part of its repository.
"""

import builtins
import functools
import hashlib
import importlib
import importlib.util
import os
import re
import site
import sys
import traceback
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from ratelab.errors import RatelabError, first_line

PREFIX = "_ratelab_user_"
INSTALLED_MEMBER = r"[^\W\d]\w*(\.\w+)*:[^\W\d]\w*"
"""The form of `package.module:name`."""
_BY_PATH = "_file_"
_ROOT_MARKS = (".git", "pyproject.toml", "setup.py")
_MOST_LEVELS_UP = 3
_NEVER_LOCAL = {"ratelab", "torch", "numpy", *sys.stdlib_module_names}
# Most public models were written for CompressAI 1.1, whose names for these are gone.
_RENAMED_MODULES = {"compressai.models.priors": "compressai.models.google"}
_RENAMED_MEMBERS = {("compressai.ops", "ste_round"): "quantize_ste"}


@dataclass(frozen=True)
class Mount:
    package: str
    folders: tuple[str, ...]
    """Where its modules are looked for. The first comes before installed packages, and the rest after."""


mounts: dict[str, Mount] = {}
# For each mount, the folders that its files put on `sys.path`, and whether they come before the libraries.
_added: dict[str, dict[str, bool]] = defaultdict(dict)
# A repository's packages that `sys.path` leads to as well. They keep their own names.
_on_the_path: set[str] = set()
# `sys.path` as it was when it was last looked at, while a user's file runs.
_path_before: ContextVar[list[str] | None] = ContextVar("path_before", default=None)


def load_member(reference: str) -> Any:
    """What `file.py:name` or `package.module:name` stands for. A file is run again after it has changed."""
    path, _, name = reference.rpartition(":")
    is_module = not path.endswith(".py") and re.fullmatch(INSTALLED_MEMBER, reference)
    module = _load_module(path) if is_module else load_file(Path(os.path.expanduser(path)))
    if not hasattr(module, name):
        homes = {key: f"{getattr(value, '__module__', '')}." for key, value in vars(module).items()}
        own = (key for key, home in homes.items() if home.startswith(f"{module.__name__}."))
        raise RatelabError(f"{path} has no {name!r}; it defines {', '.join(own) or 'no class or function'}")
    return getattr(module, name)


def is_installed_member(reference: str) -> bool:
    """Whether it reads `package.module:name`, and such a package can be imported. Nothing is run."""
    if ".py:" in reference or not re.fullmatch(INSTALLED_MEMBER, reference):
        return False
    top = re.split("[.:]", reference)[0]
    return top in sys.modules or importlib.util.find_spec(top) is not None


def _load_module(name: str) -> ModuleType:
    if (file := Path(*name.split(".")).with_suffix(".py")).is_file():  # as `python -m` would find it
        return load_file(file)
    try:
        with warnings.catch_warnings(action="ignore"):  # a library's own deprecations are not the user's
            return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        raise RatelabError(f"cannot load {name}: {cause(error)}") from error


def load_file(path: Path) -> ModuleType:
    try:
        file = path.resolve()
        # A file with relative imports is a member of the packages that they climb through.
        dots = re.findall(rb"(?m)^[ \t]*from[ \t]+(\.+)", source := file.read_bytes())
    except OSError as error:
        raise RatelabError(f"cannot load {path}: {first_line(error)}") from None
    folders = _search_folders(file, max(map(len, dots), default=0))
    package = PREFIX + hashlib.sha256("\0".join(folders).encode(errors="replace") + source).hexdigest()[:12]
    mount(Mount(package, folders))
    below = file.relative_to(folders[0]).with_suffix("").parts
    if any("." in part for part in below) or (len(below) > 1 and not dots):
        # On its own, without its package's __init__.py, which tends to import every model and its libraries.
        below = (_BY_PATH + file.relative_to(folders[0]).as_posix().encode().hex(),)
    try:
        return importlib.import_module(".".join([package, *below]))
    except (Exception, SystemExit) as error:
        raise RatelabError(f"cannot load {path}: {cause(error)}") from error


def mount(repository: Mount) -> None:
    if repository.package not in mounts:
        spec = ModuleSpec(repository.package, None, is_package=True)
        spec.submodule_search_locations = list(repository.folders)
        sys.modules[repository.package] = importlib.util.module_from_spec(spec)
        mounts[repository.package] = repository
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
    importlib.invalidate_caches()


@contextmanager
def one_line_errors(what: str) -> Iterator[None]:
    """Turn whatever a user's code raises into a `RatelabError` which says that `what` failed."""
    try:
        yield
    except (RatelabError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise RatelabError(f"{what} failed: {cause(error)}") from error


def cause(error: BaseException) -> str:
    """An error in a user's code as one line, with the file and line of theirs where it arose."""
    if isinstance(error, SyntaxError):
        return f"{type(error).__name__}: {error.msg} ({error.filename}, line {error.lineno})"
    kind = "" if isinstance(error, RatelabError) else f"{type(error).__name__}: "
    return kind + re.sub(rf"{PREFIX}\w+\.", "", first_line(error)) + place_of(error)


def place_of(error: BaseException) -> str:
    """The last line of the user's code in the error's traceback, in brackets. Empty if there is none."""
    theirs = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if (module := str(frame.f_globals.get("__name__"))).startswith(PREFIX)
        or not (module.partition(".")[0] == "ratelab" or _is_library(frame.f_code.co_filename))
    ]
    return "".join(theirs[-1:])


def _is_library(path: str) -> bool:
    return path.startswith((sys.prefix, sys.base_prefix, site.getusersitepackages(), "<"))


def real_name(importer: str, name: str) -> str:
    """The module that `import name` means in the module `importer`."""
    repository, top = mounts.get(importer.partition(".")[0]), name.partition(".")[0]
    if repository is None or top in _NEVER_LOCAL or top.startswith(PREFIX):
        return name
    is_own = f"{repository.package}.{top}" in sys.modules or _is_own(repository, top)
    return f"{repository.package}.{name}" if is_own else name


def _is_own(repository: Mount, top: str) -> bool:
    """Whether the repository's module of this name is meant, and not one that `sys.path` leads to."""
    added = _added[repository.package]
    if (local := PathFinder.find_spec(top, _folders_of(repository))) is None:
        return False
    try:
        usual = importlib.util.find_spec(top)
    except ValueError:  # a module without a spec
        return False
    if usual is None or not usual.origin:
        return True
    origin = Path(usual.origin).resolve()
    if str(origin.parents[origin.stem == "__init__"]) in {key for each in _added.values() for key in each}:
        return True
    if local.origin and origin == Path(local.origin):
        if not _is_library(local.origin):
            _on_the_path.add(top)
        return False
    first = PathFinder.find_spec(top, [repository.folders[0], *filter(added.get, added)])
    return first is not None and bool(first.origin)


def _folders_of(repository: Mount) -> list[str]:
    added = _added[repository.package]
    return list(dict.fromkeys([*filter(added.get, added), *repository.folders, *added]))


def _adopt_added_folders(importer: str) -> None:
    """Make what a mounted file has just put on `sys.path` part of its repository, as an adapter expects."""
    before, repository = _path_before.get(), mounts.get(importer.partition(".")[0])
    if before is None or repository is None or before == sys.path:
        return
    libraries = max((place for place, entry in enumerate(sys.path) if _is_library(str(entry))), default=0)
    for entry in Counter(sys.path) - Counter(before):
        folder = Path(entry).resolve()
        if not (_is_library(str(folder)) or any(folder.glob("*.dist-info"))):
            _added[repository.package][str(folder)] = sys.path.index(entry) < libraries
    sys.modules[repository.package].__path__ = _folders_of(repository)
    before[:] = sys.path


def _search_folders(file: Path, climbs: int) -> tuple[str, ...]:
    """From the root of the file's package down to its folder, and then up to its repository's root."""
    above = list(file.parents)
    highest = len(above) - 1
    top = next((i for i in range(climbs, highest) if not (above[i] / "__init__.py").exists()), highest)
    last = min(top + _MOST_LEVELS_UP, highest)
    root = next((i for i in range(top, last) if any((above[i] / m).exists() for m in _ROOT_MARKS)), last)
    return tuple(dict.fromkeys(map(str, (*above[top::-1], *above[top + 1 : root + 1]))))


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Always compile: cached bytecode misses a quick edit, and would litter the repository."""
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = {**vars(builtins), "__import__": _import}
        token = _path_before.set(_path_before.get() or list(sys.path))
        try:
            super().exec_module(module)
            _adopt_added_folders(module.__name__)
        finally:
            _path_before.reset(token)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        top = name.partition(".")[0]
        if not (top in _on_the_path or (top in mounts and path is not None)):
            return None
        if (last := name.rpartition(".")[2]).startswith(_BY_PATH):
            file = str(Path(mounts[top].folders[0], bytes.fromhex(last.removeprefix(_BY_PATH)).decode()))
            return importlib.util.spec_from_file_location(name, file, loader=_Loader(name, file))
        spec = PathFinder.find_spec(name, path)
        if spec is not None and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


def _import(name: str, scope: Any = None, local: Any = None, members: Any = (), level: int = 0) -> Any:
    """`__import__` for the files of a mounted repository."""
    _adopt_added_folders(importer := (scope or {}).get("__name__", ""))
    real = name if level else real_name(importer, name)
    if real != name:
        try:
            module = builtins.__import__(real, scope, local, members)
        except ModuleNotFoundError as error:
            # A repository's own copy of a library lacks the compiled parts, which the installed one has.
            if error.name != real or not members or _installed(name) is None:
                raise
        else:
            if not members:
                return sys.modules[".".join(real.split(".")[:2])]
            lacking = [key for key in members if key != "*" and not hasattr(module, key)]
            return _changed(module, **{key: part for key in lacking if (part := _installed(f"{name}.{key}"))})
    name = _RENAMED_MODULES.get(name, name) if members and not level else name
    module = builtins.__import__(name, scope, local, members, level)
    if module is importlib and scope:  # so that imports by a computed name find the repository's modules too
        return _changed(module, import_module=functools.partial(_import_module, scope["__name__"]))
    gone = [key for key in members or () if (name, key) in _RENAMED_MEMBERS and not hasattr(module, key)]
    return _changed(module, **{key: getattr(module, _RENAMED_MEMBERS[name, key]) for key in gone})


def _installed(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _import_module(importer: str, name: str, package: str | None = None) -> ModuleType:
    _adopt_added_folders(importer)
    absolute = importlib.util.resolve_name(name, package)
    return importlib.import_module(real_name(importer, absolute))


def _changed(module: ModuleType, **members: Any) -> ModuleType:
    """A stand-in with these members, which leaves the module itself as it is for everyone else."""
    if not members:
        return module
    stand_in = ModuleType(module.__name__)
    vars(stand_in).update(members, __getattr__=functools.partial(getattr, module))
    return stand_in
