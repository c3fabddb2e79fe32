"""The tables that CompressAI's entropy models derive from their weights, in any version or copy of it."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ratelab.tensors.copies import copy_module

CDF_TABLES = ("_quantized_cdf", "_offset", "_cdf_length")
TABLES = (*CDF_TABLES, "scale_table")
USUAL_SCALES = 0.11, 256.0, 64  # the ends and the length of CompressAI's scale table
# A table's counts add up to 65,536. Those that another device builds from the same weights differ by a few.
_CDF_TOLERANCE = 64


def entropy_models(network: nn.Module) -> list[Any]:
    return [module for module in network.modules() if hasattr(module, "_quantized_cdf")]


def bottlenecks(network: nn.Module) -> list[Any]:
    """The `EntropyBottleneck`s: the entropy models whose distributions are learned weights."""
    names = ("quantiles", "target", "_logits_cumulative")
    return [module for module in network.modules() if all(hasattr(module, name) for name in names)]


def has_tables(network: nn.Module) -> bool:
    sizes = [buffer.numel() for key, buffer in network.named_buffers() if key.endswith(CDF_TABLES[0])]
    return bool(sizes) and all(sizes)


def drop_tables(network: nn.Module) -> None:
    for key, buffer in list(network.named_buffers()):
        if key.endswith(CDF_TABLES):
            owner, _, name = key.rpartition(".")
            setattr(network.get_submodule(owner), name, buffer.new_empty(0))


def build_tables(network: nn.Module) -> None:
    """Build the tables anew by the network's `update`. An entropy model that it leaves out updates itself."""
    drop_tables(network)
    if callable(update := getattr(network, "update", None)):
        _call_update(update)
    for model in entropy_models(network):
        if not model._quantized_cdf.numel() and hasattr(model, "update"):
            with suppress(Exception):  # it may be unused, and if it is not, `compress` will say so
                if hasattr(model, "scale_table") and not len(model.scale_table):
                    model.scale_table = _usual_scales().to(model._quantized_cdf.device)
                _call_update(model.update)


def stale_tables(network: nn.Module) -> list[str]:
    """The names of the bottlenecks whose tables are not those that their weights give."""
    names = {module: name for name, module in network.named_modules()}
    return [names[model] for model in bottlenecks(network) if has_tables(model) and _is_stale(model)]


def _is_stale(bottleneck: Any) -> bool:
    fresh = copy_module(bottleneck).cpu().float()
    try:
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            build_tables(fresh)
    except Exception:  # a subclass with an `update` of its own kind, which tells us nothing
        return False
    old, new = bottleneck._quantized_cdf.cpu(), fresh._quantized_cdf
    if old.shape != new.shape or not torch.equal(bottleneck._offset.cpu(), fresh._offset):
        return True
    return bool((old - new).abs().max() > _CDF_TOLERANCE)


def _call_update(update: Callable[..., object]) -> None:
    """Pass `force` if `update` takes that, and CompressAI's scale table if it cannot do without one."""
    parameters = inspect.signature(update).parameters.values()
    takes_force = any(p.name == "force" or p.kind is p.VAR_KEYWORD for p in parameters)
    force: dict[str, Any] = {"force": True} if takes_force else {}
    table = next((p for p in parameters if "table" in p.name or p.name == "scales"), None)
    if table is None or table.default is not table.empty:
        try:
            update(**force)
            return
        except (TypeError, ValueError):
            if table is None or table.default is not None:  # some declare None, and cannot take it
                raise
    update(**force, **{table.name: _usual_scales()})


def _usual_scales() -> Tensor:
    low, high, count = USUAL_SCALES
    return torch.linspace(math.log(low), math.log(high), count).exp()
