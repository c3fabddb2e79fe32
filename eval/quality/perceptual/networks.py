"""LPIPS and DISTS: distances between the features of an ImageNet classifier.

Their learned weights are read from the authors' packages. The packages' own modules are not used: they build
a whole classifier from the global random generator, and cannot take its weights from a named file.
"""

import functools
import hashlib
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ratelab.eval.extras import distribution
from ratelab.eval.quality.perceptual.backbones import ALEXNET, VGG16, VGG16_STAGES, read_tensors

# Each metric's backbone, its package, and the file of learned weights in that.
_SOURCES = {
    "lpips": (ALEXNET, "lpips", "lpips/weights/v0.1/alex.pth"),
    "dists": (VGG16, "DISTS-pytorch", "DISTS_pytorch/weights.pt"),
}
_IMAGENET_MEAN, _IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_STABILIZER = 1e-6  # c1 and c2 of DISTS


class _Weights(NamedTuple):
    convolutions: list[tuple[Tensor, Tensor]]
    learned: dict[str, Tensor]
    version: str


def versions(name: str) -> str:
    return _weights(name, torch.device("cpu")).version


def lpips(x: Tensor, y: Tensor) -> Tensor:
    """Zhang, Isola, Efros, Shechtman and Wang (2018), equation 1: version 0.1, on AlexNet."""
    weights = _weights("lpips", x.device)
    pair, distances = [_standardized(x), _standardized(y)], []
    for layer, (weight, bias) in enumerate(weights.convolutions):
        if layer in (1, 2):
            pair = [F.max_pool2d(h, 3, 2) for h in pair]
        stride, padding = (4, 2) if layer == 0 else (1, weight.shape[-1] // 2)
        pair = [F.conv2d(h, weight, bias, stride, padding).relu_() for h in pair]
        a, b = (h * (h.square().sum(1, keepdim=True) + 1e-20).rsqrt() for h in pair)
        distances.append((a - b).square().mean((2, 3)) @ weights.learned[f"lin{layer}.model.1.weight"])
    return torch.stack(distances).sum(0)


def dists(x: Tensor, y: Tensor) -> Tensor:
    """Ding, Ma, Wang and Simoncelli (2020), on the whole image at its own size."""
    weights = _weights("dists", x.device)
    convolutions = iter(weights.convolutions)
    pair, terms = [_standardized(x), _standardized(y)], [_texture_and_structure(x, y)]
    for stage, layers in enumerate(VGG16_STAGES):
        if stage:
            pair = [_l2_pooled(h) for h in pair]
        for _ in layers:
            weight, bias = next(convolutions)
            pair = [F.conv2d(h, weight, bias, padding=1).relu_() for h in pair]
        terms.append(_texture_and_structure(*pair))
    texture, structure = (torch.cat(stages, 1) for stages in zip(*terms, strict=True))
    alpha, beta = weights.learned["alpha"], weights.learned["beta"]
    return (texture @ alpha + structure @ beta) / (alpha.sum() + beta.sum())


def _texture_and_structure(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """One less each of SSIM's two terms over whole channels, (N, C). Written so, equal channels give 0."""
    mean_a, mean_b = a.mean((2, 3)), b.mean((2, 3))
    texture = (mean_a - mean_b).square() / (mean_a.square() + mean_b.square() + _STABILIZER)
    return texture, _variance(a - b) / (_variance(a) + _variance(b) + _STABILIZER)


def _variance(h: Tensor) -> Tensor:
    return (h - h.mean((2, 3), keepdim=True)).square().mean((2, 3))


def _l2_pooled(h: Tensor) -> Tensor:
    """In place of VGG's max pooling, which aliases: the root mean square under a Hann window."""
    taps = h.new_tensor([0.25, 0.5, 0.25])
    window = torch.outer(taps, taps).repeat(h.shape[1], 1, 1, 1)
    return (F.conv2d(h.square(), window, stride=2, padding=1, groups=h.shape[1]) + 1e-12).sqrt()


def _standardized(x: Tensor) -> Tensor:
    mean, deviation = x.new_tensor([_IMAGENET_MEAN, _IMAGENET_DEVIATION])[:, :, None, None]
    return (x - mean) / deviation


def _weights(name: str, device: torch.device) -> _Weights:
    _package(name)  # a missing extra is told before a download starts
    path = _SOURCES[name][0].path(name)
    return _load(name, path, path.stat().st_mtime_ns, device)


@functools.cache
def _package(name: str) -> tuple[Path, str]:
    """The file of learned weights, and the package's name and version."""
    _, package, file = _SOURCES[name]
    found = distribution(package, "perceptual", name)
    return Path(str(found.locate_file(file))), f"{package} {found.version}"


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)  # else a later loss could not use them
def _load(name: str, path: Path, modified: int, device: torch.device) -> _Weights:
    backbone, (file, package) = _SOURCES[name][0], _package(name)
    tensors, digest = backbone.read(path), hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.contiguous().numpy().data)
    tensors = [tensor.to(device) for tensor in tensors]
    return _Weights(
        list(zip(tensors[::2], tensors[1::2], strict=True)),
        {key: value.detach().flatten().to(device) for key, value in read_tensors(file).items()},
        f"{package}, {backbone.name} {digest.hexdigest()[:12]}",
    )
