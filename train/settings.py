"""A run's settings: their defaults, their checks, and their TOML form."""

import json
import math
import os
import reprlib
from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, get_args, get_origin

from ratelab.errors import RatelabError, check_choice

DEFAULT_MINUTES = 10.0
SCHEDULES = ("milestones", "patience", "scheduler")
"""The settings that each lower the learning rate in a way of their own."""
CODE = ("metric", "loss", "gan", "optimizer", "scheduler")
"""The settings that may name a user's code. For a Python object, they hold its name in angle brackets."""
Objects = Mapping[str, Any]
"""Those of `train`'s arguments that are Python objects. No file holds them."""
RECIPES: dict[str, dict[str, Any]] = {
    # The defaults of examples/train.py in CompressAI 1.2, and of the ReduceLROnPlateau that it builds.
    "compressai": {
        "epochs": 100,
        "lmbda": 0.01,
        "batch_size": 16,
        "crop": 256,
        "augment": False,
        "optimizer": "adam",
        "lr": 1e-4,
        "aux_lr": 1e-3,
        "warmup": 0,
        "decay": 0,
        "patience": 10,
        "clip": 1.0,
        "average": 0,
        "precision": "float32",
    }
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that shapes a run. The names are those of the flags, of the TOML keys and of a `recipe`."""

    data: tuple[str, ...] = ()
    data_weights: tuple[float, ...] = ()
    model: str = ""
    recipe: str = ""
    steps: int | None = None
    epochs: int | None = None
    minutes: float | None = None
    seed: int = 0

    metric: str = "mse"
    loss: str = ""
    lmbda: tuple[float, ...] = ()
    chain: bool = False
    quality: tuple[float, float] = (1.0, 100.0)
    balance: float = 0.4
    freeze: tuple[str, ...] = ()

    gan: str = ""
    gan_loss: Literal["non-saturating", "hinge", "least-squares"] = "non-saturating"
    gan_weight: float = 0.1
    gan_start: int = 0
    gan_lr: float = 1e-4

    batch_size: int = 6
    crop: int = 128
    candidates: int = 1
    augment: bool = True
    cache_mb: int = 2048
    workers: int = 2

    optimizer: str = "soap"
    lr: float = 3e-3
    aux_lr: float | None = None
    momentum: float = 0.9
    warmup: int = 40
    decay: float = 0.7
    milestones: tuple[int, ...] = ()
    patience: int | None = None
    lr_factor: float = 0.1
    scheduler: str = ""
    weight_decay: float = 0.0
    clip: float = 0.3
    average: float = 0.999

    device: str = "auto"
    precision: Literal["auto", "float32", "bf16"] = "auto"

    validate: bool = True
    check: bool = True
    valid: tuple[str, ...] = ()
    valid_every: int | None = None
    valid_crop: int = 256
    baselines: tuple[str, ...] = ("libjpeg", "openjpeg")
    log_every: int = 10
    save_seconds: float = 60.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            parsed = _qualities(value) if field.name == "quality" else _parse(field.name, value, field.type)
            object.__setattr__(self, field.name, parsed)
        for alternatives in (_LENGTHS, SCHEDULES):
            if len(chosen := [key for key in alternatives if is_set(getattr(self, key))]) > 1:
                raise RatelabError(f"give {chosen[0]} or {chosen[1]}, not both")
        for key, names in (("optimizer", ("soap", "adam")), ("scheduler", ()), ("gan", ("patch",))):
            value = getattr(self, key)
            if (value or key == "optimizer") and not (value.startswith("<") or ".py:" in value):
                name = value.partition(":")[0] if key == "gan" else value
                check_choice(key, name, [*names, "FILE.py:NAME"])
        if self.recipe:
            check_choice("recipe", self.recipe, RECIPES)
        for key in ("gan_loss", "gan_weight", "gan_start", "gan_lr"):
            if not self.gan and getattr(self, key) != getattr(Settings, key):
                raise RatelabError(f"{key} needs a discriminator; add --gan patch")
        if list(self.milestones) != sorted(set(self.milestones)):
            raise RatelabError(f"milestones must rise, not {', '.join(map(str, self.milestones))}")
        if self.patience is not None and self.lr_factor == 1:
            raise RatelabError("with patience, lr_factor must be below 1")
        if self.lmbda and self.quality != Settings.quality:
            raise RatelabError("give lambda or quality, not both")
        if len(set(self.lmbda)) < len(self.lmbda):
            raise RatelabError(f"a λ is given twice in {', '.join(map(str, self.lmbda))}")
        if self.data and self.data_weights and len(self.data_weights) != len(self.data):
            raise RatelabError(
                f"give one data weight for each of the {len(self.data)} paths, not {len(self.data_weights)}"
            )

    def progress(self, step: int, seconds: float, steps_per_epoch: int = 1) -> float:
        """The share of the run that is done: 1 or more at its end."""
        steps = self.epochs * steps_per_epoch if self.epochs else self.steps
        return step / steps if steps else seconds / (60 * (self.minutes or DEFAULT_MINUTES))

    def to_toml(self, only: Container[str] | None = None) -> str:
        # JSON's strings, numbers, booleans and lists are valid TOML, except that TOML must escape DEL.
        return "".join(
            f"{key} = {json.dumps(value, ensure_ascii=False)}\n".replace("\x7f", "\\u007f")
            for key, value in asdict(self).items()
            if value is not None and (only is None or key in only) and not (key == "quality" and self.lmbda)
        )


_LENGTHS = ("steps", "epochs", "minutes")
_AT_MOST = {
    **dict.fromkeys(("balance", "decay", "lr_factor"), 1),
    **dict.fromkeys(("batch_size", "crop"), 65536),
    **dict.fromkeys(("candidates", "workers"), 1024),
    "momentum": 0.999,
    "average": 0.999999,
    "seed": 2**63 - 1,
}
_MAY_BE_ZERO = {
    *("seed", "balance", "gan_weight", "gan_start", "cache_mb", "workers", "valid_crop", "save_seconds"),
    *("momentum", "warmup", "decay", "patience", "weight_decay", "clip", "average"),
}


def is_set(value: object) -> bool:
    """Whether a setting has a value. Zero is one, but an empty text or list is none."""
    return bool(value) if isinstance(value, str | list | tuple) else value is not None


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Lay each mapping over those before it, leaving out None.

    A length, a rate or a schedule also replaces the earlier ones of its kind, as `steps` replaces `minutes`.
    """
    merged: dict[str, Any] = {}
    for layer in layers:
        values = {key.replace("-", "_"): value for key, value in layer.items() if value is not None}
        values = {"lmbda" if key == "lambda" else key: value for key, value in values.items()}
        for key in values:
            check_choice("setting", key, [field.name for field in fields(Settings)])
        for alternatives in (_LENGTHS, ("quality", "lmbda"), SCHEDULES):
            if any(is_set(values.get(key)) for key in alternatives):
                merged = {key: value for key, value in merged.items() if key not in alternatives}
        merged |= values
    return merged


def _parse(name: str, value: Any, kind: Any) -> Any:
    arguments = get_args(kind)
    if get_origin(kind) is Literal:
        check_choice(name, _parse(name, value, str), arguments)
        return value
    if get_origin(kind) is tuple:
        value = value.tolist() if hasattr(value, "tolist") else value  # an array or a tensor
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_parse("lambda" if name == "lmbda" else name, item, arguments[0]) for item in items)
    if arguments:  # a number or None
        return None if value is None else _number(name, value, arguments[0])
    if kind in (int, float):
        return _number(name, value, kind)
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, kind) or (isinstance(value, str) and "\0" in value):
        expected = "true or false" if kind is bool else "text"
        raise RatelabError(f"{name} must be {expected}, not {_shown(value)}")
    return value


def _number(name: str, value: Any, kind: type) -> Any:
    highest, may_be_zero = _AT_MOST.get(name, math.inf), name in _MAY_BE_ZERO
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
    if is_number and value == kind(value) and 0 <= value <= highest and (value or may_be_zero):
        return kind(value)
    bounds = "of 0 or more" if may_be_zero else "above 0"
    if name in _AT_MOST:
        bounds = f"from 0 to {highest}" if may_be_zero else f"above 0 and at most {highest}"
    raise RatelabError(f"{name} must be a {'whole ' * (kind is int)}number {bounds}, not {_shown(value)}")


def _qualities(value: Any) -> tuple[float, float]:
    parts = value.split(":") if isinstance(value, str) else value
    try:
        ends = [float(part) for part in (parts if isinstance(parts, list | tuple) else [parts])]
    except (OverflowError, TypeError, ValueError):
        ends = []
    if len(ends) not in (1, 2) or not 1 <= ends[0] <= ends[-1] <= 100:
        raise RatelabError(f"quality must be one value or LOW:HIGH, from 1 to 100, not {_shown(value)}")
    return ends[0], ends[-1]


def _shown(value: object) -> str:
    try:
        return " ".join(reprlib.repr(value).split())
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "one so large"
