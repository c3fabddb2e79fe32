"""The metrics that other libraries compute. Each takes the original first, and RGB in [0, 1]."""

import copy
import functools
import logging
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ratelab.eval.extras import distribution, library
from ratelab.tensors.strips import by_strips, strips

_PACKAGES = {"vmaf": "vmaf-torch", "vmaf-709": "vmaf-torch", "fsim": "piq", "cvvdp": "cvvdp"}
_DISPLAY = "standard_4k"  # the default of the cvvdp command
_CVVDP_WHOLE = 1 << 20  # the most pixels that the library gets at once
_CVVDP_REACH = 10  # of a band's filters down and up, and of the blur in its masking
_BASEBAND_FREQUENCY = 0.1  # in cycles a degree, as the library sets it
_CVVDP_STRAYS = ("interp", "third_party", "video_source", "video_source_yuv")
_importing = threading.Lock()


def version(name: str) -> str:
    _library(name)
    return f"{_PACKAGES[name]} {distribution(_PACKAGES[name], 'perceptual', name).version}"


def fsim(x: Tensor, y: Tensor) -> Tensor:
    """FSIMc of Zhang, Zhang, Mou and Zhang (2011), which on grey images is FSIM."""
    factor = max(1, round(min(x.shape[2:]) / 256))  # FSIM's first step, taken before piq makes copies
    return _library("fsim").fsim(F.avg_pool2d(y, factor), F.avg_pool2d(x, factor), reduction="none")


@contextmanager
def _logging_kept() -> Iterator[None]:
    """pycvvdp logs through the root logger's functions, which install a handler if they find none."""
    logging.root.addHandler(stand_in := logging.NullHandler())
    try:
        yield
    finally:
        logging.root.removeHandler(stand_in)


@_logging_kept()
def cvvdp(x: Tensor, y: Tensor) -> Tensor:
    """Mantiuk, Hanji, Ashraf, Asano and Chapiro (2024), in just-objectionable differences below 10."""
    model = copy.copy(_cvvdp_model(x.device))  # it keeps the pyramid of the last image's size
    step = 1 if x.device.type == "mps" else len(x)  # it refuses batches there
    pairs = zip(x.split(step), y.split(step), strict=True)
    if x.shape[2] * x.shape[3] > _CVVDP_WHOLE:
        return torch.cat([_cvvdp_in_strips(model, a, b).reshape(-1) for a, b in pairs]).float()
    return torch.cat([model.predict(b, a, dim_order="BCHW")[0].reshape(-1) for a, b in pairs]).float()


def _cvvdp_in_strips(model: Any, x: Tensor, y: Tensor) -> Tensor:
    """The steps of the library's `predict`, for one band and one strip at a time."""
    pyramids = sys.modules["pycvvdp.lpyr_dec"]
    pyramid = pyramids.weber_contrast_pyr(x.shape[3], x.shape[2], model.pix_per_deg, x.device, model.contrast)
    frequencies = [*pyramid.get_freqs()[:-1], _BASEBAND_FREQUENCY]

    def opponents(*rows: Tensor) -> Tensor:
        """The colour channels of the decoded image and the original in turn, (N, 6, 1, H, W)."""
        if len(rows) == 1:  # a coarser level, which has them already
            return rows[0].contiguous()
        convert = model.display_photometry.source_2_target_colorspace
        return torch.stack([convert(rgb[:, :, None], "DKLd65") for rgb in rows], 2).flatten(1, 2)

    def reduced(*rows: Tensor) -> Tensor:
        return pyramid.gausspyr_reduce(opponents(*rows))

    def errors(band: int, *rows: Tensor) -> Tensor:
        is_baseband = band == len(frequencies) - 1
        pyramid.height = 0 if is_baseband else 1
        (contrast, *_), (background, *_) = pyramid.decompose(opponents(*rows))
        contrast = contrast if band == 0 or is_baseband else 2 * contrast
        sensitivities = [
            model.csf.sensitivity(frequencies[band], 0, background[:, 1:], channel, model.csf_sigma)
            for channel in range(3)
        ]
        sensitivity = torch.cat(sensitivities, 1) * 10 ** (model.sensitivity_correction / 20)
        decoded, original = contrast[:, ::2], contrast[:, 1::2]
        if is_baseband:
            return (decoded - original).abs() * sensitivity
        return model.apply_masking_model(decoded, original, sensitivity)

    level, norms = [y, x], []
    for band in range(len(frequencies) - 1):
        pieces = strips(functools.partial(errors, band), *level, reach=_CVVDP_REACH, period=2)
        norms.append(_cvvdp_norm(model, pieces))
        level = [by_strips(reduced, *level, reach=2, stride=2)]
    norms.append(_cvvdp_norm(model, [errors(len(norms), *level)]))
    return model.do_pooling_and_jods(torch.stack(norms, -1))


def _cvvdp_norm(model: Any, pieces: Iterable[Tensor]) -> Tensor:
    power, sums, count = sys.modules["pycvvdp.cvvdp_metric"].safe_pow, [], 0
    for piece in pieces:
        sums.append(power(piece, model.beta).sum((-2, -1)))
        count += piece[0, 0].numel()
    return power(torch.stack(sums).sum(0) / count, 1 / model.beta)


@functools.cache
@torch.inference_mode(False)  # else a later loss could not use it
def _cvvdp_model(device: torch.device) -> Any:
    model = _library("cvvdp").cvvdp(display_name=_DISPLAY, device=device, quiet=True)
    # Its blur is torchvision's augmentation, which draws its one possible σ from the global generator.
    model.pu_blur.get_params = lambda lowest, highest: lowest
    return model


def _library(name: str) -> ModuleType:
    if name != "cvvdp":
        return library(_PACKAGES[name].replace("-", "_"), "perceptual", name)
    with _importing:
        if sys.modules.get("pycvvdp") is not None:
            return sys.modules["pycvvdp"]
        with _import_contained(str(distribution("cvvdp", "perceptual", name).locate_file("pycvvdp"))):
            return library("pycvvdp", "perceptual", name)


@contextmanager
def _import_contained(folder: str) -> Iterator[None]:
    """Undo what importing pycvvdp from `folder` does to the process.

    It adds that folder to the path, and imports its files by bare names that the user's may have too. It also
    sets an environment variable, and has torch warn that CUDA is missing.
    """

    def take_out_strays() -> dict[str, ModuleType]:
        names = [name for name in list(sys.modules) if name.partition(".")[0] in _CVVDP_STRAYS]
        return {name: sys.modules.pop(name) for name in names}

    path, environment, users_modules = list(sys.path), dict(os.environ), take_out_strays()
    sys.path.insert(0, folder)
    log = logging.getLogger("torch.utils.cpp_extension")
    log.addFilter(silence := logging.Filter("nothing"))
    try:
        yield
    finally:
        log.removeFilter(silence)
        take_out_strays()
        sys.modules.update(users_modules)
        sys.path[:] = path
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
