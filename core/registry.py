"""From a spec to a codec. Codecs are known by name and imported only when asked for."""

import importlib.util
import os
import sys
from importlib import metadata
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeVar

from ratelab import built_in
from ratelab.codec import Codec
from ratelab.errors import RatelabError, check_choice, first_line
from ratelab.files import PathLike
from ratelab.model_files import load_weights, read_model
from ratelab.specs import parse_options, split_options, split_spec

ENTRY_POINT_GROUP = "ratelab.codecs"
CodecClass = TypeVar("CodecClass", bound=type[Codec])

_loaded: dict[str, type[Codec]] = {}
_user_files: dict[Path, Any] = {}


def register_codec(codec_class: CodecClass) -> CodecClass:
    """Make a codec available under its `name` in this process. It can be used as a class decorator."""
    if codec_class.name in built_in.CODECS:
        raise RatelabError(f"{codec_class.name!r} is the name of a built-in codec; choose another")
    _loaded[codec_class.name] = codec_class
    return codec_class


def codec_names() -> list[str]:
    """Every name that a spec may start with: built in, registered, or installed as a plug-in."""
    return list(
        dict.fromkeys([*trusted_names(), *sorted(metadata.entry_points(group=ENTRY_POINT_GROUP).names)])
    )


def trusted_names() -> list[str]:
    """The codecs that a file may ask for: ours, and those that the user has already named."""
    return [*built_in.CODECS, *_loaded]


def codec_for_suffix(suffix: str) -> str | None:
    """The first built-in codec that claims a file name's suffix."""
    return next((name for name in built_in.CODECS if suffix in codec_class(name).suffixes), None)


def get_codec(spec: PathLike, **options: Any) -> Codec:
    """Build a codec, in evaluation mode. Keywords add to the spec's options and override them.

    A spec is a name, the path of a trained model or of a TOML file, or `file.py:Class`, then optionally
    `:key=value,…`. A model of the user's own class is `file.py:Class:model=PATH` or `name:model=PATH`.
    """
    head, written = split_spec(os.fspath(spec))
    options = {**written, **options}
    if head.lower().endswith(".toml"):
        if options:
            raise RatelabError(f"{head} takes no options, but got {', '.join(options)}")
        return resolve_name("ratelab.eval.references.command:CommandCodec")(head).eval()
    model_path = options.pop("model", None)
    if head not in trusted_names() and ".py:" not in head and _names_a_model(head):
        model_path, head = head, ""
    model = None if model_path is None else read_model(model_path)
    if model is not None and not head:
        head = model.codec
        if head not in trusted_names():
            raise RatelabError(
                f"{model_path} is a model of {head!r}, whose code is not loaded; "
                f"name it too, as in FILE.py:CLASS:model={model_path}"
            )
    chosen = codec_class(head)
    if model is not None:
        if model.codec != chosen.name:
            raise RatelabError(f"{model_path} is a model of {model.codec}, not of {chosen.name}")
        options = {**model.options, **options}
    codec = chosen(**parse_options(chosen.name, chosen, options))
    if model is not None:
        load_weights(codec, model)
    return codec.eval()


def codec_class(name: str) -> type[Codec]:
    """The class behind a name or behind `file.py:Class`."""
    if name in built_in.CODECS:
        return resolve_name(built_in.CODECS[name])
    if name in _loaded:
        return _loaded[name]
    if ".py:" in name:
        path, class_name = name.rsplit(":", 1)
        found = getattr(_run_user_file(Path(path)), class_name, None)
    else:
        if name.partition(":")[0] in trusted_names():
            split_options(name.partition(":")[2])
        check_choice("codec", name, codec_names())
        try:
            found = metadata.entry_points(group=ENTRY_POINT_GROUP)[name].load()
        except Exception as error:
            raise RatelabError(f"cannot load the plug-in {name}: {first_line(error)}") from error
    if not (isinstance(found, type) and issubclass(found, Codec)):
        raise RatelabError(f"{name} does not name a subclass of ratelab.Codec")
    return register_codec(found)


def _names_a_model(head: str) -> bool:
    if head.endswith(".py"):
        raise RatelabError(f"name the codec's class too, as in {head}:MyCodec")
    is_path = head.endswith(".safetensors") or os.sep in head
    return is_path or (os.path.exists(head) and head not in codec_names())


def _run_user_file(path: Path) -> Any:
    key = path.resolve()
    if key not in _user_files:
        # A name of its own: the user's file may well be called train.py or eval.py.
        spec = importlib.util.spec_from_file_location(f"_ratelab_user_{len(_user_files)}_{path.stem}", key)
        assert spec is not None and spec.loader is not None  # true of every path that ends in .py
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except Exception as error:
            raise RatelabError(f"cannot load {path}: {first_line(error)}") from error
        _user_files[key] = module
    return _user_files[key]
