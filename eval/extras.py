"""Libraries that come with one of ratelab's extras, and the error that says how to get them."""

from importlib import import_module, metadata
from types import ModuleType

from ratelab.errors import RatelabError, first_line


def library(module: str, extra: str, user: str) -> ModuleType:
    """Import `module` for `user`, a codec or a metric, or raise a `RatelabError` with the install command."""
    try:
        return import_module(module)
    except ImportError as error:
        raise _missing(extra, user, first_line(error)) from None


def distribution(name: str, extra: str, user: str) -> metadata.Distribution:
    """Like `library`, for an installed package's version and files. None of its code runs."""
    try:
        return metadata.distribution(name)
    except metadata.PackageNotFoundError:
        raise _missing(extra, user, f"{name} is not installed") from None


def _missing(extra: str, user: str, cause: str) -> RatelabError:
    return RatelabError(f"{user} needs the extra {extra} ({cause}): pip install 'ratelab[{extra}]'")
