"""Trained models on disk: safetensors, with the codec's name and options as metadata."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from ratelab.codec import Codec
from ratelab.errors import RatelabError, first_line, last_line
from ratelab.files import PathLike, write_bytes

FORMAT_VERSION = 1
_METADATA_KEY = "ratelab"


@dataclass(frozen=True)
class StoredModel:
    path: Path
    codec: str
    options: dict[str, Any]
    weights: dict[str, Tensor]


def save_model(codec: Codec, path: PathLike) -> None:
    """Write a codec's weights and options. The file's path is then a codec spec."""
    # Options that are not plain values, such as tables, belong in the codec's state.
    options = {key: value for key, value in codec.options.items() if isinstance(value, str | int | float)}
    description = json.dumps({"format": FORMAT_VERSION, "codec": codec.name, "options": options})
    weights = {key: value.detach().cpu().contiguous().clone() for key, value in codec.state_dict().items()}
    write_bytes(path, safetensors.torch.save(weights, {_METADATA_KEY: description}))


def read_model(path: PathLike) -> StoredModel:
    """Read a model file, or the `model.safetensors` of a training run's folder."""
    path = Path(path, "model.safetensors") if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise RatelabError(f"cannot read the model {path}: no such file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            weights = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118 (not a dict)
    except (OSError, safetensors.SafetensorError) as error:
        raise RatelabError(f"cannot read the model {path}: {first_line(error)}") from None
    try:
        description = json.loads(metadata[_METADATA_KEY])
        if description["format"] > FORMAT_VERSION:
            raise RatelabError(
                f"{path} has model format {description['format']}, which needs a newer ratelab"
            )
        return StoredModel(path, str(description["codec"]), dict(description["options"]), weights)
    except (KeyError, TypeError, ValueError):
        raise RatelabError(f"{path} is not a ratelab model: it does not describe its codec") from None


def load_weights(codec: Codec, model: StoredModel) -> None:
    try:
        codec.load_state_dict(model.weights)
    except RuntimeError as error:
        cause = last_line(error)
        raise RatelabError(f"the weights in {model.path} do not fit {codec.name}: {cause}") from None
