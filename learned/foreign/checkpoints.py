"""Other programs' checkpoints, read without running a pickle's code, and put into a network."""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError

TABLES = ("_quantized_cdf", "_offset", "_cdf_length", "scale_table")
"""The buffers that CompressAI's `update()` derives from the weights."""

# The entropy bottleneck's parameters were first `_biases.0`, then `_bias0`, and are now `biases.0`.
_RENAMES = (
    (r"(?<![^.])(module|_orig_mod)\.", ""),  # added by DataParallel and torch.compile
    (r"\.downsample\.", ".skip."),
    (r"\._(biases|matrices|factors)\.(\d+)$", r".\1.\2"),
    (r"\._bias(\d+)$", r".biases.\1"),
    (r"\._matrix(\d+)$", r".matrices.\1"),
    (r"\._factor(\d+)$", r".factors.\1"),
)
_USUAL_KEYS = ("state_dict", "network", "model", "net", "model_state_dict", "params")
_loading = threading.Lock()  # torch keeps its list of allowed classes for the whole process


class _Inert:
    """Stands in for whatever else a checkpoint holds, such as its run's arguments. It does nothing."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def read_checkpoint(path: str) -> dict[str, Tensor]:
    """The network's state in a checkpoint, under the keys that it was saved with."""
    if not Path(path).is_file():
        advice = "; name a training run with model=" if Path(path).is_dir() else ""
        raise RatelabError(f"cannot read the checkpoint {path}: no such file{advice}")
    try:
        stored = safetensors.torch.load_file(path) if path.endswith(".safetensors") else _unpickled(path)
    except Exception:  # the unpickler raises many kinds, and its message advises turning the safety off
        raise RatelabError(
            f"cannot read the checkpoint {path}: it is damaged, or holds more than tensors and plain values"
        ) from None
    if (state := next(_states_in(stored), None)) is None:
        raise RatelabError(f"{path} holds no state_dict; save the network's state_dict(), not the network")
    return state


def _unpickled(path: str) -> Any:
    try:
        others = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    except ValueError:  # the format before torch 1.6
        others = []
    stand_ins: Any = [(type("Inert", (_Inert,), {}), name) for name in others]
    with _loading, torch.serialization.safe_globals(stand_ins):
        return torch.load(path, map_location="cpu", weights_only=True)


def _states_in(stored: Any) -> Iterator[dict[str, Tensor]]:
    """Every dict of tensors, the usual places first."""
    if not isinstance(stored, Mapping):
        return
    if stored and all(isinstance(key, str) and isinstance(value, Tensor) for key, value in stored.items()):
        yield dict(stored)
    for key in [*_USUAL_KEYS, *(key for key in stored if not re.search("optim|sched", str(key)))]:
        yield from _states_in(stored.get(key))


def canonical(key: str) -> str:
    for pattern, replacement in _RENAMES:
        key = re.sub(pattern, replacement, key)
    return key


def under_own_keys(network: nn.Module, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The state with the network's spelling of each key, and without a wrapper's prefix on them all."""
    own = network.state_dict()
    spelling = {canonical(key): key for key in own}
    if (
        not any(canonical(key) in spelling for key in state)
        and len({k.partition(".")[0] for k in state}) == 1
    ):
        state = {key.partition(".")[2]: value for key, value in state.items()}
    return {key if key in own else spelling.get(canonical(key), key): value for key, value in state.items()}


def make_room(network: nn.Module, state: dict[str, Any], prefix: str = "") -> None:
    """Prepare for loading `state`: buffers take its shapes, and the tables that it lacks are emptied."""
    for key, buffer in network.state_dict(keep_vars=True).items():
        if isinstance(buffer, nn.Parameter) or not isinstance(buffer, Tensor):
            continue
        if key.endswith(TABLES) and not state.get(prefix + key, buffer.new_empty(0)).numel():
            # A scale table may be the constructor's, and the other three tell whether it is tabulated.
            state[prefix + key] = buffer.clone() if key.endswith("scale_table") else buffer.new_empty(0)
        stored = state.get(prefix + key)
        if stored is not None and stored.shape != buffer.shape and hasattr(network, "update"):
            owner, _, name = key.rpartition(".")
            setattr(network.get_submodule(owner), name, buffer.new_empty(stored.shape))


def load_state(network: nn.Module, state: Mapping[str, Tensor]) -> None:
    """Load all of the network's weights, or raise a `ValueError` that says what does not fit."""
    matched = under_own_keys(network, state)
    make_room(network, matched)
    own = network.state_dict()
    for key in own.keys() & matched.keys():
        if own[key].shape != matched[key].shape:
            raise ValueError(f"its {key} is {list(matched[key].shape)}, not {list(own[key].shape)}")
    missing = [key for key in own if key not in matched]
    extra = [
        key for key in matched if key not in own and not key.endswith((*TABLES, "total_ops", "total_params"))
    ]
    if not (missing or extra):
        nn.Module.load_state_dict(network, matched, strict=False)  # an override may insist on tables
        return
    if type(network).load_state_dict is not nn.Module.load_state_dict:  # it may know how to rename them
        for weight in network.parameters():
            weight.detach().fill_(torch.nan)  # to tell whether the override loads them all
        with suppress(Exception):  # the keys below say more than its error would
            network.load_state_dict(matched)
            if not any(weight.isnan().any() for weight in network.parameters()):
                return
    what, keys = ("lacks", missing) if missing else ("also has", extra)
    raise ValueError(f"it {what} {keys[0]}" + (f" and {len(keys) - 1} more" if keys[1:] else ""))
