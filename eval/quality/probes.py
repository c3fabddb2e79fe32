"""Trying a user's metric on made-up images, to learn what its definition does not say."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ratelab.errors import RatelabError, warn
from ratelab.eval.quality.metric import AnyMetric, Metric
from ratelab.eval.quality.names import is_ours
from ratelab.eval.quality.scoring import evaluating
from ratelab.loading.user_code import cause

_SIDES = (192, 256, 64, 128, 224, 512)  # a function may need some size, or one channel


def with_direction(metric: Metric, device: Any) -> Metric:
    """Find which way is better for a bare function, from its values for copies with more and more noise."""
    advice = f"say so with Metric({metric.name!r}, function, higher_is_better=…)"
    if not metric.needs_original:  # noise may well look sharp to it
        raise RatelabError(f"nothing tells whether a higher {metric.name} is better; {advice}")
    reason = ""
    for x, noise in _images(1, device):
        try:
            with evaluating(metric, device):
                values = [float(metric(x.clone(), x.lerp(noise, share))) for share in (0, 0.05, 0.3)]
        except RatelabError as error:
            reason = reason or cause(error.__cause__ or error)
            continue
        defined = [value for value in values if not math.isnan(value)]
        if len(set(defined)) > 1 and defined == sorted(defined):
            return metric
        if len(set(defined)) > 1 and defined == sorted(defined, reverse=True):
            return replace(metric, higher_is_better=True, best=values[0] if math.isfinite(values[0]) else 0.0)
        reason = reason or f"growing noise gave it {', '.join(f'{value:g}' for value in values)}"
    warn(f"cannot tell whether a higher {metric.name} is better ({reason}), so it is minimized; {advice}")
    return metric


def metric_doubts(metrics: Iterable[AnyMetric], names: Sequence[str], device: Any) -> list[str]:
    """A sentence for each of the user's functions that would measure something else than its author meant.

    `names` are those of the run's images, for a function that looks them up.
    """
    doubts = []
    for metric in (metric for metric in metrics if isinstance(metric, Metric) and not is_ours(metric)):
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
            if len(names) > 1 and _pools_its_batch(metric, names[:2], device):
                doubts.append(
                    f"{metric.name} gives one value for a whole batch, and not the mean of its images' "
                    "values. It is taken on each image alone and averaged, which is wrong for a distance "
                    "between sets, such as FID. Make that a SetMetric, or else return a value for each image"
                )
            if metric.needs_original and _sees_only_the_original(metric, names[:1], device):
                doubts.append(
                    f"{metric.name} ignores its second batch, so it measures the originals. If it needs no "
                    "original, give it one argument, as in lambda decoded: function(decoded)"
                )
    return doubts


def _sees_only_the_original(metric: Metric, names: Sequence[str], device: Any) -> bool:
    """This happens to a no-reference metric whose `forward(image, reference=None)` serves both kinds."""
    for x, noise in _images(1, device):
        with suppress(RatelabError), evaluating(metric, device):  # the real images will show any real fault
            values = (float(metric(a.clone(), b.clone(), names)) for a, b in ((x, x), (x, noise), (noise, x)))
            return (first := next(values)) == next(values) and first != next(values)
    return False


def _pools_its_batch(metric: Metric, names: Sequence[str], device: Any) -> bool:
    """Whether it gives one value for a batch that does not follow from its values for single images."""
    for x, noise in _images(2, device):
        y = x.lerp(noise, x.new_tensor([0.05, 0.4]).view(2, 1, 1, 1))
        with suppress(RatelabError), evaluating(metric, device):
            together = torch.as_tensor(metric.apply(x.clone(), y.clone(), names))
            if together.numel() != 1:
                return False
            value, alone = float(together), [math.nan]
            with suppress(Exception):  # one image has no covariance
                alone = [float(metric(x[[i]], y[[i]], names[i : i + 1])) for i in range(2)]
            # A mean or a sum is harmless, and so is a function that looks at the first image alone.
            harmless = (sum(alone) / 2, sum(alone), alone[0])
            return math.isfinite(value) and not any(math.isclose(value, v, rel_tol=1e-4) for v in harmless)
    return False


def _images(count: int, device: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """Smooth batches, each with noise of its shape. The images of a batch differ in brightness."""
    generator = torch.Generator().manual_seed(0)
    for channels, side in itertools.product((3, 1), _SIDES):
        x, noise = torch.rand(2, count, channels, side, side, generator=generator, device="cpu")
        x = F.avg_pool2d(x, 5, 1, 2, count_include_pad=False) / torch.arange(1, count + 1).view(-1, 1, 1, 1)
        yield x.to(device), noise.to(device)
