"""The arguments of a network's constructor and of its methods, found without annotations."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from torch import Tensor, nn

from ratelab.errors import RatelabError
from ratelab.loading.specs import inherited_parameters
from ratelab.tensors.devices import device_of
from ratelab.tensors.nested import map_tensors

Arguments = list[Any] | dict[str, Any]
ADAPTER = "docs/own-model.md#other-interfaces has a ten-line adapter for such a model"
_ALWAYS_OURS = ("weights", "model", "pad", "exact")


class Unknown:
    """Stands for an argument that a module was built with, but does not keep. No model file holds it."""

    def __repr__(self) -> str:
        return "unknown"


def constructor_parameters(maker: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The maker's named arguments, with those of the base classes that it hands its `**kwargs` to."""
    return inherited_parameters(maker, "__init__") if isinstance(maker, type) else _named(maker)


def option_name(key: str, theirs: Collection[str]) -> str:
    """Our option's name in a spec. A constructor keeps an argument of that name, and ours gets a prefix."""
    return f"ratelab_{key}" if key in theirs and key not in _ALWAYS_OURS else key


def method_parameters(network: nn.Module, method: str) -> dict[str, inspect.Parameter]:
    """As `constructor_parameters`, for a network's method. There are none if it lacks the method."""
    of_its_class = inspect.getattr_static(type(network), method, None)
    if inspect.isfunction(of_its_class) and method not in vars(network):
        return inherited_parameters(type(network), method)
    try:
        return _named(getattr(network, method))
    except (AttributeError, TypeError, ValueError):  # a scripted method has no signature
        return {}


def taken_by(network: nn.Module, method: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the arguments that the method names, with their tensors on the network's device."""
    names = method_parameters(network, method) if arguments else {}
    taken = {key: value for key, value in arguments.items() if key in names}
    return map_tensors(lambda tensor: tensor.to(device_of(network)), taken)


def _named(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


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


def decoder_arguments(network: Any, out: Any, level: Mapping[str, Any]) -> tuple[Arguments, dict[str, Any]]:
    """What `decompress` asks for of all that `compress` returned, and what it takes of the level."""
    arguments = _of_the_result(network, out, {*level, *_encoder_defaults(network)})
    return arguments, _still_open(network, arguments, level)


def decoder_call(
    network: Any, arguments: Arguments, level: Mapping[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """The call of `decompress`. An argument that it needs and nothing gave has its default in `compress`."""
    needed = {key for key, p in method_parameters(network, "decompress").items() if p.default is p.empty}
    defaults = {key: value for key, value in _encoder_defaults(network).items() if key in needed}
    rest = _still_open(network, arguments, {**defaults, **taken_by(network, "decompress", level)})
    return ([], {**arguments, **rest}) if isinstance(arguments, dict) else (arguments, rest)


def _of_the_result(network: Any, out: Any, known: set[str]) -> Arguments:
    """A list if they can be passed in order, or else a dict. The `known` ones can come from elsewhere."""
    if not isinstance(out, Mapping):
        return list(out) if isinstance(out, tuple) else [out]
    named = list(_named(network.decompress).values())
    given = [p for p in named if p.name in out]
    required = [p for p in named if p.default is p.empty and (p.name not in known or p.name in out)]
    if given and all(p in given for p in required):
        in_order = given == named[: len(given)] and all(p.kind is not p.KEYWORD_ONLY for p in given)
        return [out[p.name] for p in given] if in_order else {p.name: out[p.name] for p in given}
    if len(required) == 1 and len(named) == len(inspect.signature(network.decompress).parameters):
        # It takes the whole dict, in which models often report their times.
        return [{key: value for key, value in out.items() if "time" not in str(key)}]
    if not {"strings", "shape"} <= out.keys():
        wanted = " and ".join(p.name for p in required) or "strings and shape"
        raise other_interface(network, "compress", f"a dict with {wanted}", out)
    return [out["strings"], out["shape"]]


def _still_open(network: Any, arguments: Arguments, offered: Mapping[str, Any]) -> dict[str, Any]:
    names = list(method_parameters(network, "decompress"))
    filled = arguments if isinstance(arguments, dict) else names[: len(arguments)]
    return {key: value for key, value in offered.items() if key in names and key not in filled}


def _encoder_defaults(network: Any) -> dict[str, Any]:
    return {key: p.default for key, p in _named(network.compress).items() if p.default is not p.empty}


def other_interface(network: nn.Module, method: str, wanted: str, result: object) -> RatelabError:
    """The error for a method whose result is not in CompressAI's style."""
    name = type(network).__name__
    return RatelabError(f"{name}.{method} must return {wanted}, but gave {_described(result)}; {ADAPTER}")


def _described(value: object, depth: int = 2) -> str:
    if isinstance(value, Tensor):
        return f"a tensor {tuple(value.shape)}"
    if value is None or isinstance(value, bytes):
        return "None" if value is None else "bytes"
    if not (depth and isinstance(value, Mapping | list | tuple) and value):
        return f"a {type(value).__name__}"
    if isinstance(value, Mapping):
        parts = [f"{key}: {_described(item, depth - 1)}" for key, item in value.items()]
    else:
        parts = [_described(item, depth - 1) for item in value]
    return f"a {type(value).__name__} of ({', '.join(parts[:6])}{', …' * (len(parts) > 6)})"
