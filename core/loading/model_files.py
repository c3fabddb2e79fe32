"""Trained models on disk: safetensors, with the codec's name and options as metadata."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from ratelab.codec.family import Family
from ratelab.codec.interface import Codec
from ratelab.codec.weights_hash import check_state
from ratelab.disk.files import PathLike, write_bytes
from ratelab.errors import RatelabError, first_line, last_line
from ratelab.loading import stored_options

FORMAT_VERSION = 2  # written only for options that are more than numbers and text
MODEL_NAME = "model.safetensors"
MEMBER_PREFIX = "lambda-"
"""A run with several λ keeps each model in a folder of this name and its λ."""
_METADATA_KEY = "ratelab"


@dataclass(frozen=True)
class StoredModel:
    path: Path
    codec: str
    options: dict[str, Any]
    weights: dict[str, Tensor]
    qualities: tuple[float, float] | None
    """Those that it was trained for, if the file tells."""
    training: dict[str, Any]
    """Facts of its training, such as λ."""
    unsaved: tuple[str, ...]
    """Options that the file could not hold, and that must be given again."""


def save_model(codec: Codec, path: PathLike) -> None:
    """Write a codec's weights and options. The file's path is then a codec spec.

    Options may be numbers, text, lists, dicts, tensors, arrays and wavelets. A codec with any other option,
    such as a function, would not reopen as it was, and raises a `RatelabError`.
    """
    data, unsaved = model_bytes(codec)
    if unsaved:
        raise RatelabError(
            f"cannot save {codec.name}: a model file cannot hold its option {', '.join(unsaved)}; "
            "use numbers, text, lists or tensors"
        )
    write_bytes(path, data)


def model_bytes(codec: Codec, **training: Any) -> tuple[bytes, list[str]]:
    """A model file, and the options that it lacks."""
    if not isinstance(codec, Codec) or (isinstance(codec, Family) and not codec.options):
        advice = "save each member" if isinstance(codec, Family) else "give ratelab.learned.wrap(module)"
        raise RatelabError(f"cannot save a {type(codec).__name__}; {advice}")
    tensors: dict[str, Tensor] = {}
    options, unsaved = {}, []
    for key, value in codec.options.items():
        try:
            options[key] = stored_options.describe(value, tensors)
        except TypeError:
            unsaved.append(key)
    if options.pop("*", None) is not None:  # no spec can give unnamed arguments
        unsaved.append("*args")
    plain = not unsaved and all(isinstance(value, str | int | float) for value in options.values())
    lambdas = {"lambda": codec.trained_lambda, "lambdas": list(codec.trained_lambdas)}
    training = {key: value for key, value in lambdas.items() if value} | training
    extras = {"qualities": codec.trained_qualities, "training": training, "unsaved": unsaved}
    description = {"format": 1 if plain else FORMAT_VERSION, "codec": codec.name, "options": options}
    description |= {key: value for key, value in extras.items() if value}
    tensors |= codec.state_dict()
    check_state(tensors)
    tensors = {key: value.detach().cpu().contiguous().clone() for key, value in tensors.items()}
    return safetensors.torch.save(tensors, {_METADATA_KEY: json.dumps(description)}), unsaved


def read_model(path: PathLike) -> StoredModel:
    """Read a model file, or the `model.safetensors` of a training run's folder."""
    path = Path(path, MODEL_NAME) if os.path.isdir(path) else Path(path)
    if not os.path.isfile(path):
        raise RatelabError(f"cannot read the model {path}: no such file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118 (not a dict)
    except (OSError, safetensors.SafetensorError) as error:
        if {".pth", ".pt", ".ckpt"} & set(path.suffixes):
            raise RatelabError(
                f"{path} is a checkpoint of another program; name it as FILE.py:CLASS:weights={path}"
            ) from None
        raise RatelabError(f"cannot read the model {path}: {first_line(error)}") from None
    try:
        return _stored_model(path, json.loads(metadata[_METADATA_KEY]), tensors)
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        raise RatelabError(f"{path} is not a ratelab model: it does not describe its codec") from None


def _stored_model(path: Path, description: Mapping[str, Any], tensors: dict[str, Tensor]) -> StoredModel:
    if description["format"] > FORMAT_VERSION:
        raise RatelabError(f"{path} has model format {description['format']}, which needs a newer ratelab")
    qualities = None
    if "qualities" in description:
        low, high = map(float, description["qualities"])
        if not 1 <= low <= high <= 100:
            raise ValueError("qualities out of range")
        qualities = low, high
    training = dict(description.get("training", {}))
    if "lambda" in training:
        training["lambda"] = _checked_lambda(training["lambda"])
    if "lambdas" in training:
        training["lambdas"] = list(map(_checked_lambda, training["lambdas"]))
    return StoredModel(
        path,
        str(description["codec"]),
        {key: stored_options.rebuild(value, tensors) for key, value in description["options"].items()},
        {key: value for key, value in tensors.items() if not key.startswith(stored_options.TENSOR_PREFIX)},
        qualities,
        training,
        tuple(map(str, description.get("unsaved", ()))),
    )


def _checked_lambda(value: Any) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError("λ out of range")
    return float(value)


def load_weights(codec: Codec, model: StoredModel) -> None:
    try:
        codec.load_state_dict(model.weights)
    except RuntimeError as error:
        cause = last_line(error)
        raise RatelabError(f"the weights in {model.path} do not fit {codec.name}: {cause}") from None
    codec.trained_qualities, codec.trained_lambda = model.qualities, model.training.get("lambda")
    lambdas = tuple(model.training.get("lambdas", ()))
    # The spec may have given the model other levels than it was trained with.
    codec.trained_lambdas = lambdas if len(lambdas) == len(codec.rate_levels) else ()
