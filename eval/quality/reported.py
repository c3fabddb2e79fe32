"""The reported figures of decoded images, taken on 8-bit samples."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ratelab.errors import RatelabError, warn
from ratelab.eval.quality.built_in import measure_levels
from ratelab.eval.quality.lookup import MetricLike, choose_metrics
from ratelab.eval.quality.metric import AnyMetric, SetMetric
from ratelab.eval.quality.names import METRICS, STRUCTURAL
from ratelab.eval.quality.scoring import distance_of, levels, sample_doubt, samples_of, value_of
from ratelab.pixels import ImageLike, as_image, has_alpha, sample_depth
from ratelab.tensors.devices import choose_device

_DEEP = " (--deep, or deep=True, measures at the depth of the original)"


def measure(
    original: ImageLike,
    decoded: ImageLike,
    *,
    structural: bool = True,
    metrics: Sequence[MetricLike] | None = None,
    deep: bool = False,
    device: str = "cpu",
    name: str | None = None,
) -> dict[str, float]:
    """The quality of one image. It warns if it lays alpha on white, or rounds deep samples to 8 bits.

    By default, every built-in metric; `structural=False` leaves out SSIM and MS-SSIM. `metrics` names others,
    as `compare` takes them, which run on `device`. With `deep`, both images are rounded to the original's own
    depth. `name` is the image's, for a metric that takes `names`. A PSNR is infinite where there is no error.
    SSIM is NaN under 11 pixels a side, and MS-SSIM under 161.

    >>> measure(torch.zeros(3, 4, 4), torch.full((3, 4, 4), 0.2), metrics=["mse"])
    {'mse': 2601.0}
    """
    if metrics is None:
        metrics = [key for key in METRICS if structural or key not in STRUCTURAL]
    measurement = Measurement(choose_metrics(metrics), choose_device(device), deep=deep)
    values = measurement.add(as_image(original), as_image(decoded), name) | measurement.distances()
    for change in measurement.changes:
        warn(f"the images were {change}")
    return values


class Measurement:
    """Measures pairs of images one after another, and keeps what the metrics of the whole set need."""

    def __init__(self, metrics: Mapping[str, AnyMetric], device: torch.device, *, deep: bool) -> None:
        self._metrics, self._device, self._deep = metrics, device, deep
        self._of_sets = {key: metric for key, metric in metrics.items() if isinstance(metric, SetMetric)}
        self._samples: list[dict[str, list[Tensor]]] = []
        self.changes: dict[str, list[str]] = {}
        """What was done to images before they were measured, as a phrase, and the names of those images."""

    def add(self, x: Tensor, y: Tensor, name: str | None) -> dict[str, float]:
        """The pair's values, with NaN for each metric of the whole set."""
        if x.shape[1:] != y.shape[1:]:
            ours, other = (f"{image.shape[2]}×{image.shape[1]}" for image in (x, y))
            raise RatelabError(f"the images differ in shape: the original is {ours}, and the other {other}")
        depths = sample_depth(x), sample_depth(y)
        depth = depths[0] if self._deep else 8
        changes = {
            "laid on white, so their alpha was not measured": has_alpha(x) or has_alpha(y),
            f"rounded from {max(depths)} bits to {depth}{'' if self._deep else _DEEP}": max(depths) > depth,
        }
        x, y = levels(x, depth), levels(y, depth)
        if len(x) != len(y):  # some formats give grey back as colour, or colourless RGB back as grey
            x, y = (image.expand(3, -1, -1).contiguous() for image in (x, y))
        built_in = measure_levels(x, y, structural=not self._metrics.keys().isdisjoint(STRUCTURAL))
        if depth == 8:  # the same values in a quarter of the memory
            x, y = x.byte(), y.byte()
        values, samples = dict.fromkeys(self._metrics, math.nan), dict[str, list[Tensor]]()
        for key, metric in self._metrics.items():
            if isinstance(metric, SetMetric):
                shared = (samples[k] for k in samples if _share_features(self._of_sets[k], metric))
                samples[key] = next(shared, []) or [samples_of(metric, one, self._device) for one in (x, y)]
                changes[f"too small for {key}, and left out of it"] = not len(samples[key][0])
            else:
                values[key] = built_in[key] if key in METRICS else value_of(metric, x, y, self._device, name)
        self._samples.append(samples)
        for change in filter(changes.get, changes):
            self.changes.setdefault(change, []).append(name or "")
        return values

    def distances(self) -> dict[str, float]:
        """The value of each metric of the whole set."""
        values = {}
        for key, metric in self._of_sets.items():
            originals, decoded = ([image[key][side] for image in self._samples] for side in (0, 1))
            if doubt := sample_doubt(metric, sum(map(len, originals))):
                warn(doubt)
            values[key] = distance_of(metric, originals, decoded)
        return values


def _share_features(a: SetMetric, b: SetMetric) -> bool:
    """Whether two metrics differ in their distances alone, as FID and KID do."""
    return (a.features, a.min_side) == (b.features, b.min_side)
