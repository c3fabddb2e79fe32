"""Writes reference.md from the docstrings of the public names. A test checks that it is up to date."""

import ast
import functools
import importlib
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PACKAGES = (
    "ratelab",
    "ratelab.eval",
    "ratelab.eval.references",
    "ratelab.train",
    "ratelab.learned",
    "ratelab.classical",
    *(f"ratelab.classical.{name}" for name in ("jpeg", "jpeg2000", "block", "ezw", "analysis")),
)


def reference() -> str:
    links = ", ".join(f"[`{package}`](#{package.replace('.', '')})" for package in PACKAGES)
    parts = [
        "# Reference",
        "Every public name, from its docstring. `python docs/make_reference.py` writes this page.",
        links,
    ]
    for package in PACKAGES:
        module = importlib.import_module(package)
        parts += [f"## {package}", prose(module.__doc__ or "")]
        for name in sorted(module.__all__, key=str.lower):
            parts += [f"### `{name}`", *entry(name, getattr(module, name))]
    return "\n\n".join(filter(None, parts)) + "\n"


def entry(name: str, value: Any) -> Iterator[str]:
    node = definition(value)
    members = node.body if isinstance(node, ast.ClassDef) else []
    constructor = (
        next((m for m in members if getattr(m, "name", "") == "__init__"), None) if members else node
    )
    if isinstance(constructor, ast.FunctionDef) and "_study" not in ast.unparse(constructor.args):
        yield f"`{call(name, constructor)}`"
    yield prose(ast.get_docstring(node) or "")
    for member, following in itertools.pairwise([*members, None]):
        if (
            isinstance(member, ast.FunctionDef)
            and member.name[0] != "_"
            and (text := ast.get_docstring(member))
        ):
            is_property = any("property" in ast.unparse(mark) for mark in member.decorator_list)
            yield item(member.name if is_property else call(member.name, member), text)
        elif isinstance(member, ast.AnnAssign | ast.Assign) and not (line := ast.unparse(member)).startswith(
            "_"
        ):
            described = isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant)
            if described or (isinstance(member, ast.AnnAssign) and constructor is None):
                yield item(
                    line.partition(" = _")[0], inspect.cleandoc(following.value.value) if described else ""
                )


def definition(value: Any) -> Any:
    value = inspect.unwrap(value)
    return next(
        n for n in tree(inspect.getsourcefile(value)).body if getattr(n, "name", "") == value.__name__
    )


@functools.cache
def tree(path: str) -> ast.Module:
    return ast.parse(Path(path).read_text("utf-8"))


def call(name: str, function: ast.FunctionDef) -> str:
    result = (
        f" -> {ast.unparse(function.returns)}" if function.returns and function.name != "__init__" else ""
    )
    return f"{name}({re.sub(r'^(self|cls)(, )?', '', ast.unparse(function.args))}){result}"


def item(head: str, text: str) -> str:
    return f"- `{head}`" + ("\n\n" + textwrap.indent(prose(text), "  ") if text else "")


def prose(text: str) -> str:
    """Examples and diagrams keep their lines."""
    paragraphs = text.strip().split("\n\n")
    verbatim = (p.startswith((">>>", "    ")) or "──" in p for p in paragraphs)
    return "\n\n".join(
        f"```text\n{p}\n```" if keep else p for p, keep in zip(paragraphs, verbatim, strict=True)
    )


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference(), "utf-8")
