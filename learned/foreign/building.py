"""Building the codec of `file.py:Class:key=value,…`, where the class is a model in CompressAI's style."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from torch import nn

from ratelab.errors import RatelabError, check_choice, warn
from ratelab.learned.foreign.arguments import constructor_parameters, option_name, recovered_options
from ratelab.learned.foreign.checkpoints import Part, load_checkpoint, read_checkpoint, under_key
from ratelab.learned.foreign.tables import drop_tables
from ratelab.learned.foreign.wrapped import Wrapped
from ratelab.loading.specs import literal, parse_value
from ratelab.loading.user_code import cause

_OURS = ("weights", "model", "key", "update", "rates", "estimate", "pad", "exact")
_PARTS_TRIED = 12  # only a checkpoint's largest parts are tried, since each try may build a whole network
Maker = Callable[..., nn.Module]


class Config(dict):
    """A dict whose items are attributes too, as constructors that take a `config` expect."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"the config has no {name!r}") from None


def build(maker: Maker, options: Mapping[str, Any]) -> Wrapped:
    """`maker` is a class or a function. All options go to it, except ours."""
    name, parameters = maker.__name__, constructor_parameters(maker)
    ours = {option_name(key, parameters): key for key in _OURS}
    own = {ours[key]: value for key, value in options.items() if key in ours}
    arguments = {}
    for key in (key for key in options if key not in ours):
        if key not in parameters:
            if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(maker).parameters.values()):
                check_choice(f"{name} option", key, [*parameters, *ours])
            warn(f"{name} names no argument {key}, and may ignore it; it names {', '.join(parameters)}")
        arguments[key] = _value(options[key], parameters.get(key))
    path, rates, note = own.get("weights"), own.get("rates"), None
    settings = {key: parse_value(key, own.get(key, False), bool) for key in ("exact", "estimate")}
    settings["pad"] = parse_value("pad", own.get("pad"), int)
    settings["rates"] = literal(rates) if isinstance(rates, str) else rates
    if path is not None:
        key_in_file = None if own.get("key") is None else str(own["key"])
        network, arguments, note = _with_weights(maker, arguments, str(path), key_in_file)
    elif own.get("key") is not None:
        raise RatelabError("key= names a part of a checkpoint, so it needs weights=PATH")
    else:
        network = _construct(maker, arguments)
    if update := parse_value("update", own.get("update", False), bool):
        drop_tables(network)
    codec = Wrapped.around(network, maker, arguments, **settings)
    codec.rebuilds_tables = update
    codec.random_weights = path is None and inspect.isclass(maker) and any(True for _ in network.parameters())
    if note:
        codec.add_caveat(note)
    return codec


def _construct(maker: Maker, arguments: Mapping[str, Any]) -> nn.Module:
    name = maker.__name__
    for key, parameter in constructor_parameters(maker).items():
        if parameter.default is parameter.empty and key not in arguments:
            raise RatelabError(f"{name} needs the option {key}, as in FILE.py:{name}:{key}=…")
    try:
        network = maker(**arguments)
    except Exception as error:
        raise RatelabError(f"cannot build {name}: {cause(error)}") from error
    if not isinstance(network, nn.Module):
        raise RatelabError(f"{name} gave a {type(network).__name__}, not a torch.nn.Module")
    return network


def _with_weights(
    maker: Maker, arguments: dict[str, Any], path: str, key: str | None
) -> tuple[nn.Module, dict[str, Any], str | None]:
    """The network, the arguments that it was built with, and a note on which weights were taken."""
    parts = read_checkpoint(path)

    def loaded(arguments: dict[str, Any]) -> tuple[nn.Module, dict[str, Any], str | None]:
        network = _construct(maker, arguments)
        try:
            return network, arguments, load_checkpoint(network, parts, key)
        except ValueError as error:
            name, options = maker.__name__, ", ".join(constructor_parameters(maker))
            advice = f"; its options are {options}" if options else ""
            raise RatelabError(f"the checkpoint {path} does not fit {name}: {error}{advice}") from None

    chosen = under_key(parts, key)
    try:
        return loaded(arguments)
    except RatelabError:
        found = _arguments_from_state(maker, chosen)
        if found is None or found.keys() <= arguments.keys():
            raise
    return loaded(found | arguments)


class _Constructed(BaseException):  # no handler in the user's method should catch it
    """Ends `from_state_dict` as soon as it has told the constructor's arguments."""


def _arguments_from_state(maker: Any, parts: list[Part]) -> dict[str, Any] | None:
    """The arguments that the class's `from_state_dict` reads from the weights, such as its widths.

    We build the network from them ourselves, so that a saved model holds them.
    """
    if not (inspect.isclass(maker) and hasattr(maker, "from_state_dict")):
        return None

    def stop(cls: type, *listed: Any, **named: Any) -> None:
        raise _Constructed(dict(zip(constructor_parameters(maker), listed, strict=False)) | named)

    fewest = sorted(len(part.state) for part in parts)[-_PARTS_TRIED:][0]
    for part in [part for part in parts if len(part.state) >= fewest][:_PARTS_TRIED]:
        try:
            with suppress(Exception):  # most parts are not this network's
                watched: Any = type(maker.__name__, (maker,), {"__new__": stop})
                # It returns only if it calls its class by name, and then the attributes must tell.
                return recovered_options(watched.from_state_dict(dict(part.state)))
        except _Constructed as call:
            return call.args[0]
    return None


def _value(given: Any, parameter: inspect.Parameter | None) -> Any:
    is_text = parameter is not None and (isinstance(parameter.default, str) or parameter.annotation is str)
    return _configured(literal(given) if isinstance(given, str) and not is_text else given)


def _configured(value: Any) -> Any:
    return Config({key: _configured(item) for key, item in value.items()}) if type(value) is dict else value
