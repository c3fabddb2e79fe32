"""Codec specs, `name[:key=value,…]`, read against the annotations of the codec's constructor."""

import ast
import glob
import inspect
import math
import os
import re
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ratelab.errors import RatelabError, check_choice

PATH_OPTIONS = ("model", "weights")
_BOOLEANS = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False}
_WORDS = {"true": True, "false": False, "none": None}
_NUMBER_THEN_TEXT = r"(\d+(?:\.\d+)?)?(\D*)"
_REST_OF_A_PATH = r"[^=]*[./\\][^=]*"
_QUOTES = ("'", '"')


def split_spec(spec: str) -> tuple[str, dict[str, str]]:
    """The options start at the first colon that a `key=` follows, which leaves paths their own colons."""
    head = split_head(spec)
    return with_home(head), split_options(spec.strip()[len(head) + 1 :])


def join_spec(head: str, options: Mapping[str, str]) -> str:
    """The reverse of `split_spec`.

    >>> join_spec("net.py:Net", {"depths": "[2,6]", "weights": "a,b=c.pth"})
    'net.py:Net:depths=[2,6],weights="a,b=c.pth"'
    """

    def quoted(value: str) -> str:
        quote = _QUOTES['"' not in value]
        return f"{quote}{value}{quote}" if "," in value and not value.startswith(tuple("[({")) else value

    written = ",".join(f"{key}={quoted(value)}" for key, value in options.items())
    return f"{head}:{written}" if written else head


def split_head(spec: str) -> str:
    return re.split(r":(?=\s*\w+\s*=|$)", spec.strip(), maxsplit=1)[0]


def named_paths(spec: str | None) -> list[str]:
    """All that may be the path of a file that the codec is built from."""
    head, options = split_spec(spec or "")
    paths = [head, head.rpartition(":")[0], *options.values()]
    paths += [path for pattern in paths if is_pattern(pattern) for path in matching_paths(pattern)]
    below = ("model.safetensors", os.path.join("*", "model.safetensors"))
    runs = (os.path.join(path, name) for path in paths if os.path.isdir(path) for name in below)
    return [*paths, *(path for pattern in runs for path in matching_paths(pattern))]


def split_options(text: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for item in _items(text):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or not key:
            raise RatelabError(f"codec option {item!r} is not key=value")
        if key in options:
            raise RatelabError(f"codec option {key!r} is given twice")
        options[key] = with_home(_unquoted(value))
    return options


def _items(text: str) -> list[str]:
    """Split at the commas, except for those in brackets, in quotes or in a path."""
    pieces, items = text.split(","), []
    while pieces:
        joined = [",".join(pieces[:count]) for count in range(1, len(pieces) + 1)]
        values = [item.partition("=")[2].strip() for item in joined]
        last = next((index for index, value in enumerate(values) if _is_closed(value)), len(pieces) - 1)
        last = max([last, *(index for index, value in enumerate(values) if index and names_a_path(value))])
        while pieces[last + 1 :] and re.fullmatch(_REST_OF_A_PATH, pieces[last + 1]) and values[0]:
            last += 1  # the path of a missing file stays whole, so that the error names all of it
        items.append(joined[last])
        pieces = pieces[last + 1 :]
    return list(filter(str.strip, items))


def _is_closed(value: str) -> bool:
    """Whether a value that opens with a bracket or a quote has reached its end."""
    if value.startswith(_QUOTES):
        return value[0] in value[1:]
    return value[:1] not in tuple("[({") or sum(map(value.count, "[({")) <= sum(map(value.count, "])}"))


def _unquoted(value: str) -> str:
    """Quotes that protect a comma are the spec's. Any others belong to the value."""
    return value[1:-1] if value.startswith(_QUOTES) and value[-1] == value[0] and "," in value else value


def with_home(text: str) -> str:
    """Expand a leading `~`, which no shell does inside a spec."""
    return text if os.path.exists(text) or "\0" in text else os.path.expanduser(text)


def names_a_path(text: str) -> bool:
    """Whether the text is the path of a file or a folder, or a pattern that matches one."""
    text = with_home(text)
    return os.path.exists(text) or (is_pattern(text) and bool(matching_paths(text)))


def literal(text: str) -> Any:
    """A value whose type no annotation tells: a number, true, false, none, a list or a dict, or else text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
        if text[:1] in tuple("[({"):
            raise RatelabError(f"cannot read {text}: write it as in Python, such as [2,2,6]") from None
        return text


def matching_paths(pattern: str) -> list[str]:
    """The paths that a pattern with `*` stands for, with numbers in their natural order."""
    found = glob.glob("*".join(map(glob.escape, os.path.expanduser(pattern).split("*"))))
    return sorted(found, key=lambda p: [(float(n or 0), s) for n, s in re.findall(_NUMBER_THEN_TEXT, p)])


def is_pattern(text: object) -> bool:
    return isinstance(text, str) and "*" in text and not os.path.exists(text)


def option_parameters(codec_class: type) -> dict[str, inspect.Parameter]:
    """The constructor's named arguments, with their annotations evaluated."""
    return inherited_parameters(codec_class, "__init__", eval_str=True)


def inherited_parameters(kind: type, method: str, *, eval_str: bool = False) -> dict[str, inspect.Parameter]:
    """A method's named arguments, with those of the base classes that it hands its `**kwargs` to."""
    found: dict[str, inspect.Parameter] = {}
    for depth, function in enumerate(vars(base)[method] for base in kind.__mro__ if method in vars(base)):
        parameters = list(inspect.signature(function).parameters.values())[1:]
        for p in parameters:
            if eval_str and isinstance(p.annotation, str):
                p = p.replace(annotation=_evaluated(p.annotation, function))
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
                # A subclass may well fill its base's required arguments itself.
                found.setdefault(p.name, p.replace(default=None) if depth and p.default is p.empty else p)
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            break
    return found


def _evaluated(annotation: str, function: Any) -> Any:
    try:
        return eval(annotation, inspect.unwrap(function).__globals__)
    except Exception:  # it may name what is imported only under `TYPE_CHECKING`
        return inspect.Parameter.empty


def parse_options(name: str, codec_class: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the keys, and turn values given as text into what the constructor takes."""
    parameters = option_parameters(codec_class)
    if options and not parameters:
        raise RatelabError(f"{name} takes no options, but got {', '.join(options)}")
    parsed = {}
    for key, value in options.items():
        check_choice(f"{name} option", key, parameters)
        annotation = parameters[key].annotation
        if annotation is inspect.Parameter.empty:
            annotation = type(parameters[key].default)
        parsed[key] = parse_value(f"{name} {key}", value, annotation)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in parsed:
            raise RatelabError(f"{name} needs the option {key}, as in {name}:{key}=…")
    return parsed


def parse_value(what: str, value: Any, annotation: Any) -> Any:
    if value is None:
        return None
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        if not isinstance(value, str):
            return value
        errors = []
        for member in (member for member in arguments if member is not types.NoneType):
            try:
                return parse_value(what, value, member)
            except RatelabError as error:
                errors.append(error)
        raise errors[0]
    if origin is Literal:
        choices = {str(choice): choice for choice in arguments}
        check_choice(what, str(value), choices)
        return choices[str(value)]
    if annotation is bool:
        check_choice(what, str(value).lower(), _BOOLEANS)
        return _BOOLEANS[str(value).lower()]
    if annotation in (int, float):
        try:
            if math.isfinite(number := annotation(str(value))):
                return number
        except (ValueError, OverflowError):
            pass
        raise RatelabError(f"{what} must be a {'whole ' * (annotation is int)}number, not {value!r}")
    if isinstance(value, str) and (origin or annotation) in (list, tuple, Sequence):
        if isinstance(items := literal(value), list | tuple):
            return tuple(items) if (origin or annotation) is tuple else list(items)
        raise RatelabError(f"{what} must be a list, such as [2,2,6], not {value!r}")
    if isinstance(value, str) and annotation not in (str, Any, types.NoneType):
        raise RatelabError(f"{what} cannot be given as text; pass it to get_codec as a keyword")
    return value
