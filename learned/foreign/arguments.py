"""The arguments of a network's constructor and of its `decompress`, found without annotations."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from ratelab.errors import RatelabError


class Unknown:
    """Stands for an argument that a module was built with, but does not keep. No model file holds it."""

    def __repr__(self) -> str:
        return "unknown"


def constructor_parameters(maker: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Its named arguments, with those of the base classes that it hands its `**kwargs` to."""
    found: dict[str, inspect.Parameter] = {}
    chain = (
        [
            vars(base)["__init__"]
            for base in maker.__mro__[: maker.__mro__.index(nn.Module)]
            if "__init__" in vars(base)
        ]
        if isinstance(maker, type)
        else [maker]
    )
    for depth, function in enumerate(chain):
        parameters = list(inspect.signature(function).parameters.values())[isinstance(maker, type) :]
        for p in parameters:
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
                # A subclass may well fill its base's required arguments itself.
                found.setdefault(p.name, p.replace(default=None) if depth and p.default is p.empty else p)
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            break
    return found


def recovered_options(network: nn.Module) -> dict[str, Any]:
    """The arguments that differ from their defaults, as far as attributes of their names tell."""
    options = {}
    for name, parameter in constructor_parameters(type(network)).items():
        value = vars(network).get(
            name, Unknown() if parameter.default is parameter.empty else parameter.default
        )
        plain = isinstance(value, str | int | float | list | tuple | dict | Unknown)
        if plain and repr(value) != repr(parameter.default):
            options[name] = value
    return options


def decoder_arguments(network: Any, out: Any) -> list[Any] | dict[str, Any]:
    """Of all that `compress` returned, what `decompress` asks for: in order if possible, else by name."""
    if not isinstance(out, Mapping):
        return list(out) if isinstance(out, tuple) else [out]
    parameters = inspect.signature(network.decompress).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    given = [p for p in named if p.name in out]
    required = [p for p in named if p.default is p.empty]
    if given and all(p in given for p in required):
        in_order = given == named[: len(given)] and all(p.kind is not p.KEYWORD_ONLY for p in given)
        return [out[p.name] for p in given] if in_order else {p.name: out[p.name] for p in given}
    if len(required) == 1 and len(named) == len(parameters):  # it takes the whole dict
        return [{key: value for key, value in out.items() if "time" not in str(key)}]
    if not {"strings", "shape"} <= out.keys():
        raise RatelabError(f"compress must return strings and shape, not {', '.join(out)}")
    return [out["strings"], out["shape"]]
