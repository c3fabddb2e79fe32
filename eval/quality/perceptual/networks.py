"""LPIPS, DISTS and Wasserstein distortion: distances between the features of an ImageNet classifier.

The learned weights of the first two are read from their authors' packages. The packages' own modules are not
used: they build a whole classifier from the global random generator, cannot take its weights from a named
file, and hold every feature of the image at once.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ratelab.eval.extras import distribution
from ratelab.eval.quality.backbones import ALEXNET, VGG16, VGG16_STAGES, digest, read_tensors, standardized
from ratelab.tensors.strips import Stream

_BACKBONES = {"lpips": ALEXNET, "dists": VGG16, "wasserstein": VGG16}
# The package with a metric's learned weights, and their file in it.
_LEARNED = {
    "lpips": ("lpips", "lpips/weights/v0.1/alex.pth"),
    "dists": ("DISTS-pytorch", "DISTS_pytorch/weights.pt"),
}
_STABILIZER = 1e-6  # c1 and c2 of DISTS
_SCALES, _LEVELS = 3, 5  # of Wasserstein distortion: of the image, and of each feature's statistics


class _Weights(NamedTuple):
    convolutions: list[tuple[Tensor, Tensor]]
    learned: dict[str, Tensor]
    version: str


def versions(name: str) -> str:
    return _weights(name, torch.device("cpu")).version


def lpips(x: Tensor, y: Tensor) -> Tensor:
    """Zhang, Isola, Efros, Shechtman and Wang (2018), equation 1: version 0.1, on AlexNet."""
    weights, stream = _weights("lpips", x.device), Stream()
    sums, counts = dict[int, Tensor](), collections.Counter[int]()
    for strip in stream.feed(x, y):
        pair = list(map(standardized, strip))
        for layer, (weight, bias) in enumerate(weights.convolutions):
            if layer in (1, 2):
                pair = [stream.pooled(h, F.max_pool2d, 3, 2) for h in pair]
            stride, padding = (4, 2) if layer == 0 else (1, weight.shape[-1] // 2)
            pair = [stream.convolved(h, weight, bias, stride=stride, padding=padding).relu_() for h in pair]
            a, b = (h * (h.square().sum(1, keepdim=True) + 1e-20).rsqrt() for h in pair)
            distance = (a - b).square().sum((2, 3)) @ weights.learned[f"lin{layer}.model.1.weight"]
            sums[layer] = sums.get(layer, 0) + distance
            counts[layer] += a.shape[2] * a.shape[3]
    return torch.stack([sums[layer] / counts[layer] for layer in sums]).sum(0)


def dists(x: Tensor, y: Tensor) -> Tensor:
    """Ding, Ma, Wang and Simoncelli (2020), on the whole image at its own size."""
    weights, stream = _weights("dists", x.device), Stream()

    def l2_pooled(h: Tensor) -> Tensor:  # in place of VGG's max pooling, which aliases
        return (_lowpass(stream, h.square(), 2) + 1e-12).sqrt()

    moments, counts = dict[int, Tensor](), collections.Counter[int]()
    for strip in stream.feed(x, y):
        stages = zip(*(_vgg16(stream, weights, standardized(rows), l2_pooled) for rows in strip), strict=True)
        for stage, (a, b) in enumerate(itertools.chain([strip], stages)):
            if count := a.shape[2] * a.shape[3]:
                new = torch.stack(list(map(_moments, (a, b, a - b))), 1)
                counts[stage] += count
                moments[stage] = _merged(moments.get(stage, new), new, count / counts[stage])
    (mean_a, mean_b, _), (variance_a, variance_b, error) = torch.cat(list(moments.values()), -1)
    # These are 1 minus each of SSIM's two terms, over whole channels. In this form, equal channels give 0.
    texture = (mean_a - mean_b).square() / (mean_a.square() + mean_b.square() + _STABILIZER)
    structure = error / (variance_a + variance_b + _STABILIZER)
    alpha, beta = weights.learned["alpha"], weights.learned["beta"]
    return (texture @ alpha + structure @ beta) / (alpha.sum() + beta.sum())


def _moments(h: Tensor) -> Tensor:
    """Each channel's mean and variance, (2, N, C)."""
    mean = h.mean((2, 3), keepdim=True)
    return torch.stack([mean.flatten(1), (h - mean).square().mean((2, 3))])


def _merged(old: Tensor, new: Tensor, share: float) -> Tensor:
    """The moments of two parts together, by the law of total variance. `share` is the new part's."""
    mean, variance = old.lerp(new, share)
    return torch.stack([mean, variance + share * (1 - share) * (new[0] - old[0]).square()])


def wasserstein(x: Tensor, y: Tensor, log2_sigma: float) -> Tensor:
    """Ballé, Versari, Dupont, Kim and Bauer (2025), with the same σ everywhere.

    The features are the image, and five layers of VGG16 on each of three scales of it. Each is compared by
    its local means and deviations, which are pooled over about σ pixels of the image.
    """
    weights, stream = _weights("wasserstein", x.device), Stream()

    def features(rows: Tensor) -> Iterator[Tensor]:
        yield (rows := standardized(rows))
        for scale in range(_SCALES):
            rows = _lowpass(stream, rows, 2) if scale else rows
            yield from _vgg16(stream, weights, rows, lambda h: stream.pooled(h, F.avg_pool2d, 2, 2))

    height, width = x.shape[2:]
    sizes = [(height, width)] + [
        (-(-height // 2**scale) >> stage, -(-width // 2**scale) >> stage)
        for scale in range(_SCALES)
        for stage in range(len(VGG16_STAGES))
    ]
    # A coarse feature has pooled some pixels already, so its own σ is smaller.
    terms = [
        _LocalStatistics(size, max(log2_sigma - math.log2(height * width / math.prod(size)) / 2, 0))
        for size in sizes
    ]
    total = x.new_zeros(len(x))
    for strip in stream.feed(x, y):
        for term, a, b in zip(terms, *map(features, strip), strict=True):
            total = total + term.distance(stream, a, b)
    return total


class _LocalStatistics:
    """One feature's share of Wasserstein distortion.

    Level 0 compares the features themselves, and level i their statistics after i low-pass filters. A σ
    between two levels takes a blend of both. The authors filter the map of log σ along with the features,
    with zeros outside, so it falls towards the edges, and there finer levels count too.
    """

    def __init__(self, size: tuple[int, int], log2_sigma: float) -> None:
        self._log2_sigma = log2_sigma
        # At each level, the map is the outer product of a profile of its rows and one of its columns.
        self._profiles = 2 * [[torch.ones(side, device="cpu") for side in size]]
        for _ in range(2, min(math.ceil(log2_sigma), _LEVELS) + 1):
            padded = [F.pad(profile, (1, 1)) for profile in self._profiles[-1]]
            self._profiles.append([(p[:-2:2] + 2 * p[1:-1:2] + p[2::2]) / 4 for p in padded])
        self._rows_done = collections.Counter[int]()

    def distance(self, stream: Stream, a: Tensor, b: Tensor) -> Tensor:
        """What these rows of the two features add to the distortion, (N,)."""
        total = self._weighted(0, (a - b).square()) if self._log2_sigma < 1 else a.new_zeros(len(a))
        if not self._log2_sigma:
            return total
        moments = [a, a.square(), b, b.square()]
        for level in range(1, len(self._profiles)):
            if level > 1:
                moments = [_lowpass(stream, moment, 2) for moment in moments]
            if level > 1 or self._log2_sigma < 2:
                mean_a, power_a, mean_b, power_b = (_lowpass(stream, moment, 1) for moment in moments)
                deviation_a = (power_a - mean_a.square()).clamp_min(1e-8).sqrt()
                deviation_b = (power_b - mean_b.square()).clamp_min(1e-8).sqrt()
                errors = (mean_a - mean_b).square() + (deviation_a - deviation_b).square()
                total = total + self._weighted(level, errors)
        return total

    def _weighted(self, level: int, errors: Tensor) -> Tensor:
        (rows, columns), top = self._profiles[level], self._rows_done[level]
        self._rows_done[level] += errors.shape[2]
        log2_sigma = self._log2_sigma * torch.outer(rows[top : top + errors.shape[2]], columns)
        weights = (1 - (log2_sigma - level).abs()).relu().to(errors.device)
        return (errors.mean(1) * weights).sum((1, 2)) / (len(rows) * len(columns))


def _vgg16(
    stream: Stream, weights: _Weights, h: Tensor, pool: Callable[[Tensor], Tensor]
) -> Iterator[Tensor]:
    """The last activations of each stage."""
    convolutions = iter(weights.convolutions)
    for stage, layers in enumerate(VGG16_STAGES):
        h = pool(h) if stage else h
        for _ in layers:
            h = stream.convolved(h, *next(convolutions)).relu_()
        yield h


def _lowpass(stream: Stream, h: Tensor, stride: int) -> Tensor:
    taps = h.new_tensor([0.25, 0.5, 0.25])
    return stream.convolved(h, torch.outer(taps, taps).repeat(h.shape[1], 1, 1, 1), stride=stride)


def _weights(name: str, device: torch.device) -> _Weights:
    _package(name)  # a missing extra is told before a download starts
    path = _BACKBONES[name].path(name)
    return _load(name, path, path.stat().st_mtime_ns, device)


@functools.cache
def _package(name: str) -> tuple[Path | None, str]:
    """The file of learned weights, if the metric has any, and its package's name and version."""
    if name not in _LEARNED:
        return None, name
    package, file = _LEARNED[name]
    found = distribution(package, "perceptual", name)
    return Path(str(found.locate_file(file))), f"{package} {found.version}"


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)  # else a later loss could not use them
def _load(name: str, path: Path, modified: int, device: torch.device) -> _Weights:
    backbone, (file, package) = _BACKBONES[name], _package(name)
    tensors, learned = backbone.read(path), read_tensors(file) if file else {}
    placed = [tensor.to(device) for tensor in tensors]
    return _Weights(
        list(zip(placed[::2], placed[1::2], strict=True)),
        {key: value.detach().flatten().to(device) for key, value in learned.items()},
        f"{package}, {backbone.name} {digest(tensors)}",
    )
