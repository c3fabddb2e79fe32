"""`rates=`: the arguments that make one variable-rate network code at each of its levels."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ratelab.errors import RatelabError
from ratelab.learned.foreign.arguments import method_parameters

Level = dict[str, Any]
"""The arguments of one level, by name."""
EXAMPLE = "rates={'s':[0,1,2]}"
_LISTS = (list, tuple, range)
_DATA = {"forward": 1, "compress": 1, "decompress": 2}  # the arguments that take the image, or its strings


def parse_rates(network: nn.Module, rates: object, *, writes_files: bool) -> dict[str, Level]:
    """The levels by their names, lowest rate first. Without a list among the `rates` there is one."""
    if rates is None:
        return {"": {}}
    if not (isinstance(rates, Mapping) and all(isinstance(key, str) for key in rates)):
        raise RatelabError(f"rates must be a dict of arguments, as in {EXAMPLE}, not {rates!r}")
    name = type(network).__name__
    known = [key for method in _DATA for key in list(method_parameters(network, method))[1:]]
    if unknown := [key for key in rates if key not in known]:
        valid = ", ".join(dict.fromkeys(known)) or "no argument beside the image"
        raise RatelabError(f"rates names {unknown[0]}, but the methods of {name} take {valid}")
    lists = {key: value for key, value in rates.items() if isinstance(value, _LISTS)}
    if not lists:
        return {"": dict(rates)}
    if len(counts := set(map(len, lists.values()))) > 1 or 0 in counts:
        found = " and ".join(f"{len(values)} for {key}" for key, values in lists.items())
        raise RatelabError(f"each list in rates needs one value for each rate, but there are {found}")
    method = "compress" if writes_files else "forward"
    if counts != {1} and not lists.keys() & method_parameters(network, method).keys():
        raise RatelabError(
            f"{name}.{method} does not name {' or '.join(lists)}, so all its rates would be the same"
        )
    levels: dict[str, Level] = {}
    for values in zip(*lists.values(), strict=True):
        own = dict(zip(lists, values, strict=True))
        label = ",".join(f"{key}={v.tolist() if isinstance(v, Tensor) else v}" for key, v in own.items())
        if label in levels:
            raise RatelabError(f"rates has {label} twice")
        levels[label] = {**rates, **own}
    return levels


def level_caveats(network: nn.Module, levels: Mapping[str, Level], *, writes_files: bool) -> list[str]:
    """What a user must be told of the arguments that the levels leave alone."""
    name, first = type(network).__name__, next(iter(levels.values()))
    unfilled: dict[str, inspect.Parameter] = {}
    for method in _DATA if writes_files else ["forward"]:
        for p in list(method_parameters(network, method).values())[_DATA[method] :]:
            # `compress` may well return what `decompress` cannot do without.
            if p.name not in first and not (method == "decompress" and p.default is p.empty):
                unfilled.setdefault(p.name, p)
    caveats = []
    if unfilled:
        shown = (key if p.default is p.empty else f"{key}={p.default!r}" for key, p in unfilled.items())
        advice = "add it to rates=" if first else f"give it with rates=, as in {EXAMPLE}"
        caveats.append(
            f"{name}'s methods also take {', '.join(shown)}, which ratelab leaves alone; "
            f"to set such an argument or to confirm its default, {advice}"
        )
    varying = [key for key in first if any(level[key] is not first[key] for level in levels.values())]
    if len(levels) > 1 and method_parameters(network, "forward").keys().isdisjoint(varying):
        caveats.append(
            f"{name}.forward does not name {' or '.join(varying)}, so training and estimates "
            "are the same at every level; add its own argument to rates="
        )
    return caveats
