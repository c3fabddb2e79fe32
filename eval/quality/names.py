"""The metrics that ratelab knows, with their keys and labels. Importing this does not load torch."""

import inspect
import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, TypeVar

from ratelab.errors import RatelabError, check_choice
from ratelab.eval.quality import perceptual, sets
from ratelab.eval.quality.metric import AnyMetric, Metric, image_function
from ratelab.loading.specs import parse_value, split_spec

if TYPE_CHECKING:
    from torch import Tensor

Item = TypeVar("Item")


def _built_in(key: str, original: "Tensor", decoded: "Tensor") -> "Tensor":
    from ratelab.eval.quality.built_in import measure_levels

    pairs = zip(255 * original.detach().float().cpu(), 255 * decoded.detach().float().cpu(), strict=True)
    return original.new_tensor([measure_levels(x, y, structural=key in STRUCTURAL)[key] for x, y in pairs])


BUILT_IN = {
    key: Metric(
        key,
        partial(_built_in, key),
        higher_is_better=best > 0,
        label=label,
        best=best,
        min_side=min_side,
        differentiable=False,
    )
    for key, label, best, min_side in (
        ("psnr-rgb", "PSNR (dB)", math.inf, 1),
        ("psnr-y", "PSNR, luma (dB)", math.inf, 1),
        ("psnr-ycbcr", "PSNR, YCbCr 6:1:1 (dB)", math.inf, 1),
        ("snr", "SNR (dB)", math.inf, 1),
        ("mse", "MSE (8-bit levels²)", 0.0, 1),
        ("ssim-rgb", "SSIM (dB)", 1.0, 11),
        ("ms-ssim-rgb", "MS-SSIM (dB)", 1.0, 161),
    )
}
METRICS = tuple(BUILT_IN)
"""The keys of the metrics that a run takes by default."""
STRUCTURAL = ("ssim-rgb", "ms-ssim-rgb")
JPEG_AI = ("ms-ssim-709", "iw-ssim-709", "vif-709", "fsim", "nlpd", "psnr-hvs", "vmaf-709")
"""What `jpeg-ai` stands for."""
TIMES = ("encoding_time", "decoding_time")
SHORT_NAMES = {"psnr": "psnr-rgb", "ms-ssim": "ms-ssim-rgb", "ssim": "ssim-rgb"}

# The arguments of these functions are the options of their metrics, as in `fid:patch=64`.
_WITH_OPTIONS: dict[str, Callable[..., AnyMetric]] = {
    make().name: make for make in (perceptual.with_wasserstein_sigma, sets.fid, sets.kid, sets.fd_dinov2)
}
KNOWN = BUILT_IN | perceptual.PERCEPTUAL | {name: make() for name, make in _WITH_OPTIONS.items()}
_OUR_FUNCTIONS = [getattr(image_function(metric), "func", None) for metric in KNOWN.values()]


def our_metric(spec: str) -> AnyMetric:
    """The metric of a name, perhaps with options. Its key lists those that are not the default.

    >>> our_metric("FID:patch=64").name, our_metric("fid:patch=256").name
    ('fid:patch=64', 'fid')
    """
    head, options = split_spec(spec)
    name = SHORT_NAMES.get(head.lower(), head.lower())
    if name not in KNOWN:
        check_choice("metric", head, [*KNOWN, "jpeg-ai", "FILE.py:NAME"])
    if options and name not in _WITH_OPTIONS:
        raise RatelabError(f"the metric {name} takes no options, but got {', '.join(options)}")
    changed = {}
    for key, text in sorted(options.items()):
        parameters = inspect.signature(_WITH_OPTIONS[name]).parameters
        check_choice(f"{name} option", key, parameters)
        default = parameters[key].default
        if (value := parse_value(f"{name} {key}", text, type(default))) != default:
            changed[key] = value
    if not changed:
        return KNOWN[name]
    metric = _WITH_OPTIONS[name](**changed)
    listed = [f"{key}={value:{'g' if isinstance(value, float) else ''}}" for key, value in changed.items()]
    return replace(metric, name=f"{name}:{','.join(listed)}", label=f"{metric.label} ({', '.join(listed)})")


@lru_cache(1024)
def known_metric(name: str) -> AnyMetric | None:
    """Like `our_metric`, but None for a name that is not one of ours."""
    with suppress(RatelabError):
        return our_metric(name)
    return None


def is_known(name: str) -> bool:
    return known_metric(name) is not None


def is_ours(metric: AnyMetric) -> bool:
    """Whether a metric is one of ours. Its code must tell, since a user's may have one of our names."""
    return is_known(metric.name) and getattr(image_function(metric), "func", None) in _OUR_FUNCTIONS


def metric_key(name: str) -> str:
    """The key of `psnr` or `MS-SSIM`. A name that is none of ours stays as it is."""
    return metric.name if (metric := known_metric(name)) else name.strip()


def expanded(given: Iterable[Item | str]) -> list[Item | str]:
    """The metrics of a list, with JPEG AI's seven for `jpeg-ai`.

    A command line is split at its commas, so here a metric gets its further options back.

    >>> expanded(["psnr", "fd-dinov2:patch=64", "model=mine"])
    ['psnr', 'fd-dinov2:patch=64,model=mine']
    """
    items: list[Item | str] = []
    for item in given:
        if not isinstance(item, str):
            items.append(item)
        elif re.match(r"\s*\w+\s*=", item) and items and isinstance(items[-1], str) and is_known(items[-1]):
            items[-1] = f"{items[-1]},{item}"
        else:
            items += JPEG_AI if item.strip().lower() == "jpeg-ai" else [item]
    return items


def metric_keys(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(map(metric_key, expanded(names))))


def is_in_decibels(key: str) -> bool:
    """Whether curves of this metric are compared in dB."""
    return key in METRICS or key == "psnr-hvs"


def axis_label(key: str) -> str:
    return metric.label if (metric := known_metric(key)) else key


def short_label(label: str) -> str:
    """An axis label without its unit, for a column's heading."""
    return label.partition(" (")[0]
