"""The one error and the one warning that input can cause."""

import sys
import warnings
from collections.abc import Collection


class RatelabError(Exception):
    """Bad input: a file, a spec or an argument. The message is one line that names the cause."""


class RatelabWarning(UserWarning):
    """The work went on, but something was changed or left out."""


def warn(message: str) -> None:
    """Give a `RatelabWarning`, which points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("ratelab.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RatelabWarning, stacklevel=level)


def check_choice(what: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise RatelabError(f"unknown {what} {value!r}; valid: {', '.join(map(str, choices))}")


def first_line(error: BaseException) -> str:
    """The cause of another library's error, short enough for one of our messages."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def last_line(error: BaseException) -> str:
    """Like `first_line`, for errors that open with a heading, as `load_state_dict`'s do."""
    return (str(error) or type(error).__name__).splitlines()[-1].strip()[:160]
