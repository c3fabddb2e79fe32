"""PSNR, MSE, SNR, SSIM and MS-SSIM as they are reported. One call gives all, as they share work."""

import math

import numpy as np
import torch
from torch import Tensor

from ratelab.errors import RatelabError
from ratelab.eval.quality.differentiable import K1, K2, SCALE_WEIGHTS, WINDOW, gaussian_window, halve
from ratelab.native.compilation import compiled
from ratelab.tensors.colour_matrices import BT601, ycbcr_matrices
from ratelab.tensors.decibels import decibels_below

_MS_SSIM_MIN_SIDE = (WINDOW - 1) * 2 ** (len(SCALE_WEIGHTS) - 1) + 1
_YCBCR = np.array(ycbcr_matrices(BT601)[0])
_TAPS = gaussian_window().numpy().astype(np.float32)
_C1, _C2 = np.float32((255 * K1) ** 2), np.float32((255 * K2) ** 2)
_MID_GREY = np.float32(128)
_STRIP = 1 << 14  # pixels at a time, to stay in the processor's cache


def measure_levels(x: Tensor, y: Tensor, *, structural: bool) -> dict[str, float]:
    """The metrics by their keys, for two images (C, H, W) from 0 to 255. `structural` adds the SSIMs."""
    if x.shape != y.shape:
        raise RatelabError(f"the decoded image has the shape {tuple(y.shape)}, not {tuple(x.shape)}")
    # The errors' second moments give the MSE along any colour axis. In float64 their sums are exact.
    moments, energy = np.zeros((len(x), len(x))), 0.0
    for a, b in zip(x.flatten(1).split(_STRIP, 1), y.flatten(1).split(_STRIP, 1), strict=True):
        signal, error = a.double().flatten(), (a - b).double()
        moments += torch.stack([error @ plane for plane in error]).numpy()
        energy += float(signal @ signal)
    mse = float(moments.trace()) / x.numel()
    planes = np.diag(_YCBCR @ moments @ _YCBCR.T) / x[0].numel() if len(x) == 3 else [mse] * 3
    luma, blue, red = (_decibels(float(plane)) for plane in planes)
    values = {
        "psnr-rgb": _decibels(mse),
        "psnr-y": luma,
        "psnr-ycbcr": (6 * luma + blue + red) / 8,
        "mse": mse,
        "snr": _decibels(mse, energy / x.numel()) if energy else math.nan,
    }
    if structural:
        values["ssim-rgb"], values["ms-ssim-rgb"] = _structural(x, y)
    return values


def _decibels(noise: float, power: float = 255**2) -> float:
    return decibels_below(power, noise if noise > 1e-13 else 0.0)  # below that is round-off


def _structural(x: Tensor, y: Tensor) -> tuple[float, float]:
    side = min(x.shape[1:])
    if side < WINDOW:
        return math.nan, math.nan
    scales = []  # (scale, channel, [SSIM, contrast-structure])
    for scale in range(len(SCALE_WEIGHTS) if side >= _MS_SSIM_MIN_SIDE else 1):
        if scale:
            x, y = halve(x), halve(y)
        pairs = zip(x.contiguous().numpy(), y.contiguous().numpy(), strict=True)
        scales.append([_plane_similarity(a, b) for a, b in pairs])
    terms = np.array(scales)
    ssim = float(terms[0, :, 0].mean())
    if side < _MS_SSIM_MIN_SIDE:
        return ssim, math.nan
    factors = np.concatenate([terms[:-1, :, 1], terms[-1:, :, 0]]).clip(min=0)
    return ssim, float((factors.T**SCALE_WEIGHTS).prod(1).mean())


@compiled(fastmath=True, error_model="numpy")
def _plane_similarity(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Mean SSIM and mean contrast-structure of two planes of equal shape, at least a window a side.

    The arithmetic is that of `differentiable.ssim`, in one pass that keeps only the window's rows.
    """
    height, width = x.shape
    columns = width - WINDOW + 1
    moments = np.empty((4, width), np.float32)
    ring = np.empty((4, WINDOW, columns), np.float32)
    blurred = np.empty((4, columns), np.float32)
    taps = np.empty(WINDOW, np.float32)
    one = np.float32(1)
    ssim_sum = structure_sum = 0.0
    for row in range(height):
        for j in range(width):
            a, b = x[row, j] - _MID_GREY, y[row, j] - _MID_GREY  # centred, so that squares lose less
            moments[0, j] = a
            moments[1, j] = b
            moments[2, j] = a * a + b * b
            moments[3, j] = (a - b) * (a - b)
        for m in range(4):
            source, target = moments[m], ring[m, row % WINDOW]
            for j in range(columns):
                total = np.float32(0)
                for k in range(WINDOW):
                    total += _TAPS[k] * source[j + k]
                target[j] = total
        if row < WINDOW - 1:
            continue
        for k in range(WINDOW):
            taps[(row + 1 + k) % WINDOW] = _TAPS[k]
        for m in range(4):
            target = blurred[m]
            for j in range(columns):
                target[j] = 0
            for k in range(WINDOW):
                tap, source = taps[k], ring[m, k]
                for j in range(columns):
                    target[j] += tap * source[j]
        row_ssim = row_structure = np.float32(0)
        for j in range(columns):
            a, b = blurred[0, j], blurred[1, j]
            mean_error = (a - b) * (a - b)
            structure = one - (blurred[3, j] - mean_error) / (blurred[2, j] - a * a - b * b + _C2)
            a, b = a + _MID_GREY, b + _MID_GREY
            row_structure += structure
            row_ssim += structure * (one - mean_error / (a * a + b * b + _C1))
        ssim_sum += float(row_ssim)
        structure_sum += float(row_structure)
    count = columns * (height - WINDOW + 1)
    return ssim_sum / count, structure_sum / count
