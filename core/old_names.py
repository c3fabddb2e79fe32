"""Modules that a release made public at another place stay importable there."""

import sys
from types import ModuleType


def keep_importable(package: str, *modules: ModuleType) -> None:
    """Make each module a direct member of `package` too. A function of the same name keeps its place."""
    for module in modules:
        name = module.__name__.rpartition(".")[2]
        sys.modules[f"{package}.{name}"] = module
        vars(sys.modules[package]).setdefault(name, module)
