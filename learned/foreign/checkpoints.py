"""Other programs' checkpoints: finding a network's weights in one, and putting them into the network."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError
from ratelab.learned.foreign.pickles import Inert, read_pickled
from ratelab.learned.foreign.tables import TABLES

State = dict[str, Tensor]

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
_AVERAGED = re.compile(r"(?<![a-z])(ema|swa|avg|averaged?|shadow)(?![a-z])|emamodel|modelema", re.IGNORECASE)
# What a training module holds beside the network's own parts.
_FOR_TRAINING = re.compile("loss|criteri|lpips|vgg|percept|disc|critic|metric|teacher", re.IGNORECASE)
_DEEPEST, _LONGEST_PREFIX = 8, 4


class Part(NamedTuple):
    """Tensors that may be a network's state: a dict in a checkpoint, or its keys with one prefix."""

    name: str
    state: State


def read_checkpoint(path: str) -> list[Part]:
    """The parts of a checkpoint, the likeliest first."""
    if not os.path.isfile(path):
        advice = "; name a training run with model=" if os.path.isdir(path) else ""
        raise RatelabError(f"cannot read the checkpoint {path}: no such file{advice}")
    try:
        stored = safetensors.torch.load_file(path) if _is_safetensors(path) else read_pickled(path)
        wholes = list(_parts_in(stored, "", set(), _DEEPEST))
    except PermissionError as error:
        raise RatelabError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    except Exception:  # a damaged pickle raises many kinds
        raise RatelabError(
            f"cannot read the checkpoint {path}: it is damaged, or is no file of torch.save or safetensors"
        ) from None
    if not wholes:
        raise RatelabError(
            f"{path} holds no state_dict, or needs more than tensors to rebuild one; save net.state_dict()"
        )
    return [part for whole in wholes for part in (whole, *_by_prefix(whole))]


def under_key(parts: list[Part], key: str | None) -> list[Part]:
    """The parts whose names start with the `key`, or else those that have it further on."""
    if key is None:
        return parts
    wanted = _dotted(key)
    chosen = [part for part in parts if f".{part.name}.".startswith(wanted)]
    if not (chosen := chosen or [part for part in parts if wanted in f".{part.name}."]):
        names = sorted((part.name for part in parts if part.name), key=lambda name: name.count("."))
        raise RatelabError(f"the checkpoint has no weights under key={key}; it has {_listed(names)}")
    return chosen


def load_checkpoint(network: nn.Module, parts: list[Part], key: str | None = None) -> str | None:
    """Load the first part under the `key` that fits, or raise a `ValueError` that says what does not.

    If there was a choice that the `key` did not make, the result is a note that tells what was taken.
    """
    taken, *others = _matches(network, under_key(parts, key))
    state = taken.state
    if network.state_dict().keys() - state.keys():  # an average is often of the parameters alone
        buffers = {name for name, _ in network.named_buffers() if not name.endswith(TABLES)}
        for part in _matches(network, parts):
            state = {name: value for name, value in part.state.items() if name in buffers} | state
    _load_state(network, state)
    if key is not None and (not others or f".{taken.name}.".endswith(_dotted(key))):
        return None
    note = f"the weights were taken from {taken.name or 'the top level'} of the checkpoint"
    if others:
        names = _listed([part.name or "the top level" for part in others])
        return f"{note}, and not from {names}; key= chooses"
    loaded = {id(state.get(name)) for name in network.state_dict()}
    size = sum(weight.numel() for weight in network.parameters())
    for part in (part for part in parts if _AVERAGED.search(part.name)):
        if 2 * sum(value.numel() for value in part.state.values() if id(value) not in loaded) > size:
            return f"{note}; the averaged ones in {part.name} are not stored under the network's names"
    return None


def _matches(network: nn.Module, parts: list[Part]) -> list[Part]:
    """The distinct parts that hold all the network's parameters, or else the nearest, under its keys."""
    shapes = {key: weight.shape for key, weight in network.named_parameters()}
    spelling = _spelling(network)
    own = set(spelling.values())
    fitting: dict[frozenset[int], Part] = {}
    nearest, most = parts[0], 0
    for part in parts:
        state = {spelling.get(key) or spelling.get(canonical(key), key): v for key, v in part.state.items()}
        if (shared := len(state.keys() & own)) > most:
            nearest, most = Part(part.name, state), shared
        if shared and all(key in state and state[key].shape == shape for key, shape in shapes.items()):
            fitting.setdefault(frozenset(id(state[key]) for key in shapes), Part(part.name, state))
    return list(fitting.values()) or [nearest]


def canonical(key: str) -> str:
    for pattern, replacement in _RENAMES:
        key = re.sub(pattern, replacement, key)
    return key


def make_room(network: nn.Module, state: dict[str, Any], prefix: str = "") -> None:
    """Prepare for loading `state`: buffers take its shapes, and the tables that it lacks are emptied."""
    for key, buffer in network.state_dict(keep_vars=True).items():
        if isinstance(buffer, nn.Parameter) or not isinstance(buffer, Tensor):
            continue
        if key.endswith(TABLES) and not state.get(prefix + key, buffer.new_empty(0)).numel():
            # A scale table may be the constructor's, and the other three tell whether it is tabulated.
            state[prefix + key] = buffer.clone() if key.endswith("scale_table") else buffer.new_empty(0)
        stored, may_grow = state.get(prefix + key), key.endswith(TABLES) or hasattr(network, "update")
        if stored is not None and stored.shape != buffer.shape and may_grow:
            owner, _, name = key.rpartition(".")
            setattr(network.get_submodule(owner), name, buffer.new_empty(stored.shape))


def _load_state(network: nn.Module, state: Mapping[str, Tensor]) -> None:
    """Load all of the network's weights, or raise a `ValueError` that says what does not fit."""
    matched = dict(state)
    make_room(network, matched)
    own = {key: value for key, value in network.state_dict().items() if isinstance(value, Tensor)}
    for key in (key for key in own if key in matched):
        if own[key].shape != matched[key].shape:
            raise ValueError(f"its {key} is {list(matched[key].shape)}, not {list(own[key].shape)}")
    children = {key.partition(".")[0] for key in own}
    missing = [key for key in own if key not in matched]
    extra = [key for key in matched if key not in own and not _is_harmless(key, children)]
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


def _is_harmless(key: str, children: set[str]) -> bool:
    """Whether a key that the network lacks is no sign of another architecture."""
    if key.endswith((*TABLES, "total_ops", "total_params")):  # the last two are a FLOP counter's
        return True
    top = key.partition(".")[0]
    return top not in children and bool(_FOR_TRAINING.search(top) or _AVERAGED.search(top))


def _spelling(network: nn.Module) -> dict[str, str]:
    """The network's own key for each key that a checkpoint may have."""
    own = list(network.state_dict())
    spelling, rests = {canonical(key): key for key in own}, own
    # An adapter that holds the paper's model has its name in front of every key.
    while all("." in rest for rest in rests) and len({rest.partition(".")[0] for rest in rests}) == 1:
        rests = [rest.partition(".")[2] for rest in rests]
        spelling = dict(zip(map(canonical, rests), own, strict=True)) | spelling
    return spelling | {key: key for key in own}


def _is_safetensors(path: str) -> bool:
    with open(path, "rb") as file:
        start = file.read(9)
    return start[4:] == b"\0\0\0\0{"  # the length of a header in JSON


def _parts_in(value: Any, name: str, seen: set[int], depth: int) -> Iterator[Part]:
    """Every container of tensors, the usual places first."""
    if not depth or id(value) in seen or not isinstance(value, Inert | dict | list | tuple):
        return
    seen.add(id(value))
    items = _items_of(value)
    if "_parameters" in items:  # a whole module
        yield Part(name, _module_state(value, _DEEPEST * 4))
        return
    state = {str(key): item for key, item in items.items() if isinstance(item, Tensor)}
    if state and len(state) == len(items):
        yield Part(name, state)
    usual = [key for key in _USUAL_KEYS if key in items]
    for key in (*usual, *(key for key in items if not re.search("optim|sched", str(key)))):
        yield from _parts_in(items[key], f"{name}.{key}".lstrip("."), seen, depth - 1)
    if state and len(state) < len(items):
        yield Part(name, state)


def _items_of(value: Any) -> dict[Any, Any]:
    """The items of any container, and the attributes of any object."""
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if not isinstance(value, Inert):
        return value if isinstance(value, dict) else {}
    states = value.state if isinstance(value.state, tuple) else (value.state,)
    items: dict[Any, Any] = {}
    for part in (*value.arguments, *states, value.items):
        if isinstance(part, dict):
            items |= {key: item for key, item in part.items() if key != "_metadata"}
        elif isinstance(part, list) and all(isinstance(two, list | tuple) and len(two) == 2 for two in part):
            items |= dict(part)  # how Python 2 wrote an OrderedDict
    return items or dict(enumerate(value.arguments))  # those of a named tuple


def _module_state(module: Any, depth: int) -> State:
    """What `state_dict()` would give, of a module that was pickled whole."""
    if not depth:
        raise ValueError("a module holds itself")
    attributes = _items_of(module)
    transient = attributes.get("_non_persistent_buffers_set", ())
    if isinstance(transient, Inert):  # a set, before protocol 4
        transient = transient.arguments[0] if transient.arguments else ()
    own = _items_of(attributes.get("_parameters")) | _items_of(attributes.get("_buffers"))
    state = {key: value for key, value in own.items() if isinstance(value, Tensor) and key not in transient}
    for name, child in _items_of(attributes.get("_modules")).items():
        state |= {f"{name}.{key}": value for key, value in _module_state(child, depth - 1).items()}
    return state


def _by_prefix(whole: Part) -> list[Part]:
    """A training module's state has a prefix for each network in it. Averaged copies come last."""
    states: dict[str, State] = {}
    for depth in range(1, _LONGEST_PREFIX + 1):
        for key, value in whole.state.items():
            *prefix, rest = key.split(".", depth)
            if len(prefix) == depth:
                states.setdefault(".".join(prefix), {})[rest] = value
    ordered = sorted(states, key=lambda prefix: bool(_AVERAGED.search(prefix)))
    return [Part(f"{whole.name}.{prefix}".lstrip("."), states[prefix]) for prefix in ordered]


def _dotted(key: str) -> str:
    return f".{key.replace('/', '.').strip('.')}."


def _listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + ", …" * (len(names) > 6) if names else "no named parts"
