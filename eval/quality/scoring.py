"""Applying a metric to images on the scale of `levels`. A failure of a user's code gets a one-line error."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ratelab.errors import RatelabError
from ratelab.eval.quality.metric import AnyMetric, Metric, SetMetric, image_function
from ratelab.eval.quality.names import is_ours
from ratelab.loading.user_code import one_line_errors
from ratelab.pixels import drop_alpha
from ratelab.tensors.modes import in_mode
from ratelab.tensors.precision import without_tf32


def levels(x: Tensor, depth: int = 8) -> Tensor:
    """An image without alpha, rounded to `depth` bits, on a scale from 0 to 255 in float32."""
    peak = 2**depth - 1
    whole = drop_alpha(x).mul(peak).round_()
    return (whole if depth == 8 else whole.mul_(255 / peak)).contiguous()


def value_of(metric: Metric, x: Tensor, y: Tensor, device: torch.device, name: str | None = None) -> float:
    if min(x.shape[1:]) < metric.min_side:
        return math.nan
    with evaluating(metric, device):
        return float(metric(_batch(x, device), _batch(y, device), None if name is None else [name]))


def samples_of(metric: SetMetric, x: Tensor, device: torch.device) -> Tensor:
    """An image's features. One that is too small has none."""
    if min(x.shape[1:]) < metric.min_side:
        return torch.empty(0, 0)
    with evaluating(metric, device):
        return metric.samples(_batch(x, device))


def distance_of(metric: SetMetric, originals: Sequence[Tensor], decoded: Sequence[Tensor]) -> float:
    """The distance between two sets, from the samples of each image. It is NaN if there are none."""
    sets = [[samples for samples in images if len(samples)] for images in (originals, decoded)]
    if not all(sets):
        return math.nan
    if len(widths := sorted({samples.shape[1] for images in sets for samples in images})) > 1:
        raise RatelabError(
            f"the features of {metric.name} must be (n, d) with the same d for every image, grey ones too, "
            f"but d is {widths[0]} for some and {widths[-1]} for others"
        )
    with one_line_errors(f"the metric {metric.name}"), torch.no_grad():
        return float(metric.distance(*map(torch.cat, sets)))


def sample_doubt(metric: SetMetric, count: int) -> str:
    """The warning for originals that give only `count` samples. It is empty if those are enough."""
    if count >= metric.min_samples:
        return ""
    what = "patches" if is_ours(metric) else "samples"
    remedy = "take more images" + ", or smaller patches with its option patch" * is_ours(metric)
    return f"{metric.name} rests on {count} {what}, but needs {metric.min_samples} to be stable; {remedy}"


@contextmanager
def evaluating(metric: AnyMetric, device: torch.device | str) -> Iterator[None]:
    """Switch off gradients and TF32. A metric that is a module goes to the device, in evaluation mode."""
    function: Any = image_function(metric)
    with one_line_errors(f"the metric {metric.name}"), torch.no_grad(), without_tf32():
        is_module = isinstance(function, torch.nn.Module)
        with in_mode(function.to(device), training=False) if is_module else nullcontext():
            yield


def _batch(image: Tensor, device: torch.device) -> Tensor:
    return (image[None] / 255).to(device)  # a copy, which the metric may write into
