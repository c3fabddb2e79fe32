"""Calling a user's code: building it from a spec, and giving it the arguments that it names."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from ratelab.errors import RatelabError
from ratelab.loading.specs import literal, split_spec
from ratelab.loading.user_code import load_member, one_line_errors
from ratelab.tensors.copies import copy_module

Extras = tuple[Any, ...] | dict[str, Any]
"""What the items of a `Dataset` hold beside their images."""


def instantiate(what: str, source: Any, known: Mapping[str, type], **offered: Any) -> Any:
    """The callable that a spec, a class or an object stands for.

    A spec is one of the `known` names or `file.py:name`, and a class may have `:key=value,…` after it. A
    class also gets those of the `offered` arguments that it names.
    """
    options: dict[str, Any] = {}
    if isinstance(source, str):
        head, written = split_spec(source)
        options = {key: literal(value) for key, value in written.items()}
        source = known.get(head) or load_member(head)
        if options and not isinstance(source, type):
            raise RatelabError(f"{what} {head} is no class, so it takes no options")
        if hasattr(source, "state_dict"):  # its file is run only once, and each run must start afresh
            source = copy_module(source)
    if isinstance(source, type):
        with one_line_errors(f"building {what} {source.__name__}"):
            named = inspect.signature(source).parameters
            source = source(**{key: value for key, value in offered.items() if key in named} | options)
    if not callable(source):
        raise RatelabError(f"{what} must be a function or a module, not {type(source).__name__}")
    return source


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    function = getattr(function, "_orig_mod", function)  # of torch.compile
    return inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters


def call(
    function: Callable[..., Any], first: Sequence[Any], offered: Mapping[str, Any], extras: Extras = ()
) -> Any:
    """Call it with the `first` arguments, those `offered` that it names, and the extras that fit."""
    parameters = list(parameters_of(function).values())
    kinds = {parameter.kind for parameter in parameters}
    positional = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    names = {parameter.name for parameter in parameters} - set(positional[: len(first)])
    named = {key: value for key, value in offered.items() if key in names}
    listed, waiting = list(first), []
    if isinstance(extras, dict):
        named |= {k: v for k, v in extras.items() if k in names or inspect.Parameter.VAR_KEYWORD in kinds}
    else:
        waiting = list(extras)
    for name in positional[len(first) :]:
        if name not in named and not waiting:
            break
        listed.append(named.pop(name) if name in named else waiting.pop(0))
    return function(*listed, *waiting * (inspect.Parameter.VAR_POSITIONAL in kinds), **named)
