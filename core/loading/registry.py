"""From a spec to a codec. Codecs are known by name and imported only when asked for."""

import inspect
import os
import re
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeGuard, TypeVar

from torch import nn

from ratelab.codec.family import Family
from ratelab.codec.interface import Codec
from ratelab.disk.files import PathLike
from ratelab.disk.names import below_shared_folder
from ratelab.errors import RatelabError, check_choice, first_line
from ratelab.loading import built_in
from ratelab.loading.model_files import MEMBER_PREFIX, MODEL_NAME, load_weights, read_model
from ratelab.loading.specs import (
    PATH_OPTIONS,
    is_pattern,
    matching_paths,
    names_a_path,
    option_parameters,
    parse_options,
    parse_value,
    split_head,
    split_options,
    split_spec,
    with_home,
)
from ratelab.loading.user_code import INSTALLED_MEMBER, cause, is_installed_member, load_member

ENTRY_POINT_GROUP = "ratelab.codecs"
CodecLike = nn.Module | PathLike | Sequence["CodecLike"]
CodecClass = TypeVar("CodecClass", bound=type[Codec])

# A user's codec may take one of these names, since it may have had it before ours did.
_REPLACEABLE = {"elic", "hevc", "jpegli", "jxl", "precoded", "vvc"}
_loaded: dict[str, type[Codec]] = {}
_networks: dict[str, Callable[..., nn.Module]] = {}


def register_codec(codec_class: CodecClass) -> CodecClass:
    """Make a codec available under its `name` in this process. It can be used as a class decorator."""
    if codec_class.name in built_in.CODECS and codec_class.name not in _REPLACEABLE:
        raise RatelabError(f"{codec_class.name!r} is the name of a built-in codec; choose another")
    _loaded[codec_class.name] = codec_class
    return codec_class


def codec_names() -> list[str]:
    """Every name that a spec may start with: built in, registered, or installed as a plug-in."""
    plug_ins = sorted(metadata.entry_points(group=ENTRY_POINT_GROUP).names)
    return list(dict.fromkeys([*trusted_names(), *plug_ins]))


def trusted_names() -> list[str]:
    """The codecs that a file may ask for: ours, and those that the user has already named."""
    return list({**built_in.CODECS, **_loaded})


def codec_for_suffix(suffix: str) -> str | None:
    """The first built-in codec that claims a file name's suffix."""
    return next((name for name in built_in.CODECS if suffix in codec_class(name).suffixes), None)


def get_codec(spec: PathLike, **options: Any) -> Codec:
    """Build a codec, in evaluation mode. Keywords add to the spec's options and override them.

    A spec is a name, the path of a trained model or of a TOML file, `file.py:Class`, or an installed
    `package.module:Class`, and then optionally `:key=value,…`. The class is a `Codec`, or any module in
    CompressAI's style. A model of the user's own class is `file.py:Class:model=PATH` or `name:model=PATH`.
    Where the path of the model or of `weights` has a `*`, or is a run with several λ, the result is a
    `Family`.

    >>> get_codec("jpeg:subsampling=444", effort="fast").options
    {'subsampling': '444', 'effort': 'fast'}
    """
    head, written = split_spec(os.fspath(spec))
    options = {**written, **options}
    if head.lower().endswith(".toml"):
        if options:
            raise RatelabError(f"{head} takes no options, but got {', '.join(options)}")
        return resolve_name(built_in.COMMAND_CODEC)(head).eval()
    if _names_a_model(head):
        head, options = "", {**options, "model": head}
    for key in PATH_OPTIONS:
        if isinstance(options.get(key), str | os.PathLike) and os.fspath(options[key]).startswith("~"):
            options[key] = with_home(os.fspath(options[key]))
        if paths := _family_paths(options.get(key)):
            names = below_shared_folder([Path(os.path.abspath(path)) for path in paths])
            members = [_build(head, {**options, key: path}) for path in paths]
            return Family(dict(zip(names, members, strict=True))).eval()
    return _build(head, options)


def as_codec(given: CodecLike) -> Codec:
    """A codec from a spec, from a module in CompressAI's style, or from a list of either, as a family."""
    if isinstance(given, Codec):
        return given
    if isinstance(given, nn.Module):
        return resolve_name(built_in.WRAP_MODULE)(given)
    if isinstance(given, str | os.PathLike):
        return get_codec(given)
    if not isinstance(given, list | tuple):
        raise RatelabError(f"a codec is a spec, a module or a list of them, not {type(given).__name__}")
    # Modules first: a run of their class can be opened once that class is known.
    made = {index: as_codec(item) for index, item in enumerate(given) if isinstance(item, nn.Module)}
    members: dict[str, Codec] = {}
    for index, item in enumerate(given):
        codec = made[index] if index in made else as_codec(item)
        label = str(index + 1) if index in made else str(item)
        for name, member in codec.members.items() if isinstance(codec, Family) else [("", codec)]:
            members[" ".join(filter(None, [label if not name or name in members else "", name]))] = member
    return Family(members)


def untrained_codec(spec: str) -> Codec:
    """Like `get_codec`, but a bare name of a codec that ships weights means its `untrained` start."""
    head, options = split_spec(spec)
    if (head in codec_names() or _names_a_member(head)) and not options.keys() & PATH_OPTIONS:
        return _build(head, dict(options), untrained=True)
    return get_codec(spec)


def is_spec(text: str) -> bool:
    """Whether the text starts with something that names a codec."""
    head = split_head(text)
    path = head.rpartition(":")[0] if ".py:" in head else head
    return names_a_path(path) or head in codec_names() or is_installed_member(head)


def codec_class(name: str) -> type[Codec]:
    """The class behind a name or behind `file.py:Class`."""
    found = _maker(name)
    if not _is_codec_class(found):
        raise RatelabError(f"{name} does not name a subclass of ratelab.Codec")
    return found


def remember_network(network_class: Callable[..., nn.Module]) -> None:
    """Let models of a class in CompressAI's style open by their path alone, in this process."""
    _networks[network_class.__name__] = network_class


def _maker(name: str) -> Any:
    """A codec's class, or else what builds a module in CompressAI's style."""
    if name in _loaded:
        return _loaded[name]
    if name in built_in.CODECS:
        return resolve_name(built_in.CODECS[name])
    if name in _networks:
        return _networks[name]
    if _names_a_member(name):
        found = load_member(name)
    else:
        if name.partition(":")[0] in trusted_names():
            split_options(name.partition(":")[2])  # for `jpeg:fast`, this gives the more useful error
        check_choice("codec", name, codec_names())
        try:
            found = metadata.entry_points(group=ENTRY_POINT_GROUP)[name].load()
        except Exception as error:
            raise RatelabError(f"cannot load the plug-in {name}: {first_line(error)}") from error
    if _is_codec_class(found):
        return register_codec(found)
    if not (inspect.isfunction(found) or (isinstance(found, type) and issubclass(found, nn.Module))):
        raise RatelabError(f"{name} does not name a subclass of ratelab.Codec or of torch.nn.Module")
    return found


def _names_a_member(head: str) -> bool:
    """Whether it is `file.py:Class` or `package.module:Class`."""
    module = head.partition(":")[0]
    is_dotted = "." in module and bool(re.fullmatch(INSTALLED_MEMBER, head)) and not os.path.exists(module)
    return ".py:" in head or is_dotted or (module not in trusted_names() and is_installed_member(head))


def _is_codec_class(found: Any) -> TypeGuard[type[Codec]]:
    return isinstance(found, type) and issubclass(found, Codec)


def _build(head: str, options: dict[str, Any], *, untrained: bool = False) -> Codec:
    path = options.pop("model", None)
    model = None if path is None else read_model(path)
    if model is not None and not head:
        head = model.codec
        if head not in trusted_names() and head not in _networks:
            raise RatelabError(
                f"{path} is a model of {head!r}, whose code is not loaded; "
                f"name it too, as in FILE.py:{head if head.isidentifier() else 'CLASS'}:model={path}"
            )
    maker = _maker(head)
    name = maker.name if _is_codec_class(maker) else maker.__name__
    if model is not None:
        if model.codec != name:
            raise RatelabError(f"{path} is a model of {model.codec}, not of {name}")
        if missing := [key for key in model.unsaved if key not in options]:
            raise RatelabError(f"{path} could not hold {', '.join(missing)}; give that again as an option")
        options = {**model.options, **options}
    try:
        if _is_codec_class(maker):
            codec = _construct(maker, options, untrained)
        else:
            codec = resolve_name(built_in.BUILD_MODULE)(maker, options)
    except Exception as error:
        if model is None or isinstance(error, RatelabError):
            raise
        raise RatelabError(f"cannot build {name} with the options in {path}: {cause(error)}") from error
    if model is not None:
        load_weights(codec, model)
    return codec.eval()


def _construct(chosen: type[Codec], options: dict[str, Any], untrained: bool) -> Codec:
    # A class that has the attribute gets the option, whatever its own constructor takes.
    switch = hasattr(chosen, "exact") and "exact" in options and "exact" not in option_parameters(chosen)
    exact = parse_value("exact", options.pop("exact"), bool) if switch else None
    codec: Any = (chosen.untrained if untrained else chosen)(**parse_options(chosen.name, chosen, options))
    if switch:
        codec.exact, codec.options = exact, {**codec.options, "exact": exact}
    return codec


def _names_a_model(head: str) -> bool:
    if head.endswith(".py"):
        raise RatelabError(f"name the codec's class too, as in {head}:MyCodec")
    if head in trusted_names() or ".py:" in head:
        return False
    is_path = head.endswith(".safetensors") or os.sep in head or "*" in head
    return is_path or (os.path.exists(head) and head not in codec_names())


def _family_paths(given: object) -> list[str]:
    """The members' paths, if this is a pattern or the folder of a run with several λ."""
    if not isinstance(given, str | os.PathLike):
        return []
    if is_pattern(path := os.fspath(given)):
        if not (paths := matching_paths(path)):
            raise RatelabError(f"no file matches {path}")
        return [member for found in paths for member in _family_paths(found) or [found]]
    members = matching_paths(os.path.join(path, f"{MEMBER_PREFIX}*", MODEL_NAME))
    return [] if Path(path, MODEL_NAME).exists() else [os.path.dirname(member) for member in members]
