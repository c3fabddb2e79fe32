"""From `train`'s arguments to a run's settings: the user's, laid over a recipe or over a checkpoint's."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError, warn
from ratelab.eval.quality.metric import name_of
from ratelab.loading.registry import as_codec
from ratelab.train.data.datasets import is_dataset
from ratelab.train.records.paths import Paths
from ratelab.train.settings import CODE, DEFAULT_MINUTES, RECIPES, SCHEDULES, Objects, Settings, is_set, merge
from ratelab.train.steps.distortion import ms_ssim_lambda, mse_lambda
from ratelab.train.steps.optimizers import takes_lr

# With another value of one of these, the saved weights, optimizers or best loss would mean something else.
_FIXED_FOR_A_RUN = ("model", "recipe", "seed", "freeze", *CODE, "lmbda", "quality", "balance")


def separate_objects(arguments: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split `train`'s arguments into Python objects and settings."""
    settings = dict(arguments)
    objects = {key: settings.pop(key) for key in ("data", "valid") if is_dataset(settings.get(key))}
    if isinstance(settings["model"], nn.Module):
        objects["model"] = as_codec(settings.pop("model"))
    for key in CODE:
        if not isinstance(settings.get(key), str | os.PathLike | None):
            objects[key], settings[key] = settings[key], f"<{_name(settings[key])}>"
    for key in ("transform", "on_step", "on_validation"):
        if (function := settings.pop(key)) is not None:
            objects[key] = function
    return objects, settings | {"data": settings.get("data") or None}


def new_settings(codec: Codec, overrides: dict[str, Any], objects: Objects) -> Settings:
    recipe = RECIPES.get(overrides.get("recipe", ""), codec.recipe)
    # A schedule that the user names replaces our decay, and a scheduler our warm-up too.
    implied = {"decay": 0} if any(is_set(overrides.get(key)) for key in SCHEDULES) else {}
    implied |= {"warmup": 0} if overrides.get("scheduler") else {}
    trained = _trained_rates(codec, merge(recipe, overrides).get("metric", "mse"))
    settings = Settings(**merge({"minutes": DEFAULT_MINUTES}, recipe, trained, implied, overrides))
    if codec.single_rate and not settings.lmbda and settings.quality[0] != settings.quality[1]:
        warn(f"{codec.name} has one rate, so a range of qualities only blurs its λ; give --lambda")
    if "optimizer" in objects and not takes_lr(objects["optimizer"]):
        if "lr" in overrides:
            warn("the optimizer has a learning rate of its own, and ignores lr")
    elif "lr" not in overrides and settings.lr > (safe := codec.fine_tuning_lr or settings.lr):
        warn(
            f"{codec.name} starts from trained weights, and at the recipe's learning rate of "
            f"{settings.lr:g} a short run undoes more than it wins back; give --lr {safe:g} or less"
        )
    length, unit = (settings.epochs, "epochs") if settings.epochs else (settings.steps, "steps")
    if length and settings.milestones and settings.milestones[-1] >= length:
        warn(f"the run has {length} {unit}, so it does not get past the milestone {settings.milestones[-1]}")
    return settings


def resumed_settings(
    state: dict[str, Any], overrides: dict[str, Any], objects: Objects, paths: Paths
) -> Settings:
    stored, names = state.get("settings", ()), state.get("objects", [])
    is_whole = isinstance(stored, dict) and isinstance(names, list)
    if not (is_whole and all(isinstance(key, str) for key in (*stored, *names))):
        raise RatelabError("cannot resume: the checkpoint is damaged")
    missing = [name for name in names if name not in objects and not overrides.get(name)]
    if needed := [f"{name}=" for name in missing if not name.startswith("on_")]:
        raise RatelabError(
            f"this run got {', '.join(needed)} from Python, which no file can hold; "
            "to resume it, pass the same to train() again"
        )
    if missing:
        warn(f"this run had {', '.join(missing)}, and goes on without")
    before, now = (Settings(**merge(stored, layer)) for layer in ({}, overrides))
    # The same file may have another name from the present folder.
    found_before, found_now = paths.located(before, absolute=True), Paths().located(now, absolute=True)
    for key in _FIXED_FOR_A_RUN:
        old, new = getattr(before, key), getattr(now, key)
        if old != new and getattr(found_before, key) != getattr(found_now, key):
            raise RatelabError(
                f"this run has {key} {old!r}, not {new!r}; to change it, name the run as "
                "--model and give a new --out"
            )
    return replace(now, **{key: getattr(before, key) for key in _FIXED_FOR_A_RUN})


def _trained_rates(codec: Codec, metric: str) -> dict[str, Any]:
    """A trained model goes on at its own rates. A λ holds for one metric, and MS-SSIM's are above 1."""
    if codec.rate_levels:
        lambdas = codec.trained_lambdas
        was_ms_ssim, is_ms_ssim = min(lambdas, default=0) > 1, metric in ("ms-ssim", "ms-ssim-rgb")
        if was_ms_ssim != is_ms_ssim:
            convert = ms_ssim_lambda if is_ms_ssim else mse_lambda
            lambdas = tuple(float(f"{convert(old):.4g}") for old in lambdas)
        return {"lmbda": lambdas or None}
    if metric == "mse" and (codec.trained_lambda or 1) < 1:
        return {"lmbda": codec.trained_lambda}
    return {"quality": codec.trained_qualities}


def _name(value: Any) -> str:
    if isinstance(value, Mapping):
        return "+".join(f"{weight:g}*{_name(key)}" for key, weight in value.items())
    return value if isinstance(value, str) else name_of(value)
