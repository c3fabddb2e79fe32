"""Checkpoints: nested dicts and lists of tensors and plain values, in one safetensors file. No pickle."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ratelab.errors import RatelabError, first_line

FORMAT_VERSION = 2
"""Format 2 adds the state of losses, schedulers and further optimizers, and keeps tuples and counters."""
_METADATA_KEY = "ratelab-checkpoint"
_MALFORMED = (AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def checkpoint_bytes(state: dict[str, Any]) -> bytes:
    tensors: dict[str, Tensor] = {}

    def describe(value: Any, name: str) -> Any:
        if isinstance(value, Tensor):
            # The memory layout decides the order of sums, so an exact resume needs it back.
            axes = sorted(range(value.ndim), key=value.stride().__getitem__, reverse=True)
            key = str(len(tensors))
            tensors[key] = value.detach().cpu().permute(axes).clone(memory_format=torch.contiguous_format)
            return {"tensor": key, "axes": axes}
        if isinstance(value, dict):
            items = [[describe(key, name), describe(item, f"{name}.{key}")] for key, item in value.items()]
            return {"items": items} | ({"counter": True} if isinstance(value, Counter) else {})
        if isinstance(value, list | tuple):
            items = [describe(item, name) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, str | int | float | None):
            raise RatelabError(
                f"a checkpoint cannot hold {name[1:]}, which is a {type(value).__name__}; it holds tensors, "
                "numbers, text, and lists and dicts of them"
            )
        return value

    description = json.dumps({"format": FORMAT_VERSION, "state": describe(state, "")})
    return safetensors.torch.save(tensors, {_METADATA_KEY: description})


def is_checkpoint(path: Path) -> bool:
    try:
        with safetensors.safe_open(path, "pt") as file:
            return _METADATA_KEY in (file.metadata() or {})
    except (OSError, safetensors.SafetensorError):
        return False


def read_checkpoint(path: Path) -> dict[str, Any]:
    def build(value: Any) -> Any:
        if isinstance(value, list):
            return [build(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "tuple" in value:
            return tuple(map(build, value["tuple"]))
        if "items" in value:
            items = {build(key): build(item) for key, item in value["items"]}
            return Counter(items) if value.get("counter") else items
        axes = value["axes"]
        return file.get_tensor(value["tensor"]).clone().permute([axes.index(axis) for axis in sorted(axes)])

    try:
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads(file.metadata()[_METADATA_KEY])
            if description["format"] > FORMAT_VERSION:
                raise RatelabError(f"{path} has format {description['format']}, which needs a newer ratelab")
            return dict(build(description["state"]))
    except (OSError, safetensors.SafetensorError, *_MALFORMED) as error:
        raise RatelabError(f"the checkpoint {path} is damaged ({first_line(error)})") from None
