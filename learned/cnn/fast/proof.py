"""Whether the PyTorch that a kernel restates is still the code that the kernel was tested against.

A trial on a few inputs would miss an edit that shows only on others. So `proven.json` holds, for each kernel,
a digest of every function and constant that its definition reaches. `tests/support/prove_kernels.py` writes
it, if the kernels pass their tests. Comments, docstrings, annotations and layout are no part of a digest.
"""

import ast
import functools
import hashlib
import inspect
import json
import operator
import re
import sys
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

RECORD = Path(__file__).with_name("proven.json")
_OURS = "ratelab.learned."
_LIBRARIES = "torch", "numba", "contextlib", "functools", "typing", "builtins", "_contextvars", "ratelab"
# A function's decorators, its first line, and the lines that are deeper, blank, comments or closing brackets.
_FUNCTION = re.compile(r"(?P<indent> *)(@.*\n(?P=indent))*def .*\n(((?P=indent)[ )].*|\s*(#.*)?)\n)*")
_IGNORED_FIELDS = ("annotation", "returns", "ctx", "kind", "type_comment")


def first_change(definition: str) -> str | None:
    """The name of something that `definition` reaches and that is not as it was proven, or None."""
    proven = _record().get(definition, {definition: ""})
    return next((name for name, expected in proven.items() if digest(value_of(name)) != expected), None)


def value_of(name: str) -> Any:
    """What a name such as "module:Class.method" stands for at this moment."""
    module, _, path = name.partition(":")
    try:
        return operator.attrgetter(path)(sys.modules[module])
    except (AttributeError, KeyError):
        return NotImplemented


def digest(value: Any) -> str:
    """A short text that is the same with every version of Python and of the libraries."""
    value = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
    if value is None or isinstance(value, int | float | str | range | tuple | list | dict):
        text = repr(value)
        return text if len(text) <= 16 else _hash(text)
    if isinstance(value, ModuleType | type):
        return value.__name__.rpartition(".")[2]
    if isinstance(value, MethodType):
        value = value.__func__
    home, inner = _home(value), getattr(value, "__wrapped__", None)
    if isinstance(value, FunctionType) and home.startswith(_OURS):
        own = _digest_of_code(value.__code__)
    else:
        own = "library" if home.partition(".")[0] in _LIBRARIES and value is not NotImplemented else "other"
    wrapped = "library" if inner is None else digest(inner)
    if wrapped == "library":
        return own
    return wrapped if own == "library" and wrapped.startswith(own) else f"{own} {wrapped}"


def _home(function: Any) -> str:
    """The module that holds its code. `functools.wraps` would mislead `__module__`."""
    if isinstance(function, FunctionType):
        return str(function.__globals__.get("__name__"))
    return type(function).__module__


@functools.cache
def _record() -> dict[str, dict[str, str]]:
    return json.loads(RECORD.read_text("utf-8"))


@functools.cache
def _digest_of_code(code: CodeType) -> str:
    """By its source, which must compile to this very code. The file may have been edited since its import."""
    codes, lines = _file(code.co_filename)
    flags = code.co_flags | inspect.CO_OPTIMIZED  # which numba clears under a profiler
    found = _FUNCTION.match("\n".join([*lines[code.co_firstlineno - 1 :], ""]))
    if found is None or code.replace(co_flags=flags) not in codes:
        return "other"
    try:  # Parsing whole files would take twice as long.
        tree: Any = ast.parse(f"if 1:\n{found[0]}" if found["indent"] else found[0]).body[0]
    except SyntaxError:
        return "other"
    return _hash(repr(_essence(tree.body[0] if found["indent"] else tree)))


@functools.cache
def _file(path: str) -> tuple[set[CodeType], list[str]]:
    """What the file compiles to now, which Python has cached unless it was edited, and its lines."""
    try:
        module = SourceFileLoader("file", path).get_code("file")
        lines = Path(path).read_text("utf-8").split("\n")
    except (OSError, SyntaxError, UnicodeError):
        return set(), []
    return set(codes_in(module)) if module else set(), lines


def codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def _essence(node: Any) -> Any:
    if isinstance(node, list):
        return [_essence(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = [(key, value) for key, value in ast.iter_fields(node) if key not in _IGNORED_FIELDS]
    return type(node).__name__, [(key, _essence(value)) for key, value in fields if value != []]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
