"""Mallat's fast wavelet transform with orthogonal filters: filter, keep every other sample, repeat.

Signals are periodic, as in PyWavelets' mode "periodization". The last sample of an odd length joins the
low band as it is. So at any size the transform is orthonormal, with bands of the same sizes as `dwt` gives.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ratelab.classical.arguments import Values, as_finite, as_floats, check_count
from ratelab.classical.transforms.lifting import Pyramid, as_bands, as_pyramid
from ratelab.errors import RatelabError, check_choice

_MAX_ORDER = 20  # beyond it, finding the roots costs too many digits
_ORDERS = {"haar": 1} | {f"db{order}": order for order in range(1, _MAX_ORDER + 1)}


def daubechies(order: int) -> Tensor:
    """The 2·order taps of the minimum-phase low-pass filter with `order` vanishing moments.

    They come from spectral factorization (Daubechies, Ten Lectures on Wavelets, section 6.1).

    >>> [round(float(tap), 3) for tap in daubechies(2)]
    [0.483, 0.837, 0.224, -0.129]
    """
    check_count("order", order, 1, _MAX_ORDER)
    ys = np.roots([float(math.comb(order - 1 + k, k)) for k in reversed(range(order))]).astype(complex)
    # y = (2 − z − 1/z)/4 has two solutions, z and 1/z. Take the one inside the unit circle.
    zs = 1 - 2 * ys + 2 * np.sqrt(ys * (ys - 1))
    taps = np.poly([*[-1] * order, *np.where(abs(zs) < 1, zs, 1 / zs)]).real
    return torch.from_numpy(taps * math.sqrt(2) / taps.sum())


def fwt(x: Values, wavelet: str | Values = "db2", *, levels: int = 1) -> list[Tensor]:
    """Transform the last dimension into [low, coarsest high, …, finest high].

    `wavelet` is "haar", "db1" to "db20", or the low-pass taps of any orthogonal wavelet.

    >>> [len(band) for band in fwt(torch.rand(16), "db2", levels=2)]
    [4, 4, 8]
    """
    check_count("levels", levels, 0)
    low, filters, highs = as_floats("x", x, dims=1), _filters(wavelet), []
    for _ in range(levels):
        low, high = _split(low, filters)
        highs.append(high)
    return [low, *reversed(highs)]


def ifwt(bands: Sequence[Tensor], wavelet: str | Values = "db2") -> Tensor:
    """The inverse of `fwt`.

    >>> x = torch.rand(15)
    >>> torch.allclose(ifwt(fwt(x, levels=2)), x, atol=1e-5)
    True
    """
    (low, *highs), filters = as_bands(bands), _filters(wavelet)
    low = as_floats("bands", low)
    for high in highs:
        low = _merge(low, high, filters)
    return low


def fwt2(x: Values, wavelet: str | Values = "db2", *, levels: int = 1) -> Pyramid:
    """Transform the last two dimensions, as `fwt` does one.

    >>> fwt2(torch.ones(4, 4), "haar", levels=2).low.round().tolist()
    [[4.0]]
    """
    check_count("levels", levels, 0)
    low, filters, details = as_floats("x", x, dims=2), _filters(wavelet), []
    for _ in range(levels):
        top, bottom = _split(low.mT, filters)
        low, hl = _split(top.mT, filters)
        details.append((hl, *_split(bottom.mT, filters)))
    return Pyramid(low, details[::-1])


def ifwt2(pyramid: Pyramid, wavelet: str | Values = "db2") -> Tensor:
    """The inverse of `fwt2`.

    >>> x = torch.rand(9, 12)
    >>> torch.allclose(ifwt2(fwt2(x, "db4"), "db4"), x, atol=1e-5)
    True
    """
    (low, details), filters = as_pyramid(pyramid), _filters(wavelet)
    low = as_floats("pyramid", low)
    for hl, lh, hh in details:
        low = _merge(_merge(low, hl, filters).mT, _merge(lh, hh, filters).mT, filters).mT
    return low


def _filters(wavelet: str | Values) -> Tensor:
    """The low-pass filter and its quadrature mirror, as a convolution's weights (2, 1, taps)."""
    if isinstance(wavelet, str):
        check_choice("wavelet", wavelet, _ORDERS)
        wavelet = daubechies(_ORDERS[wavelet])
    low = as_finite("wavelet", wavelet, dims=1)
    if low.ndim != 1 or len(low) % 2:
        raise RatelabError(f"wavelet must be an even number of taps, not of shape {tuple(low.shape)}")
    taps = low.detach().double().cpu().numpy()
    products = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    if np.abs(products - np.eye(len(products))[0]).max() > 1e-4:
        raise RatelabError("wavelet's taps must have unit norm and be orthogonal to their even shifts")
    return torch.stack([low, low.flip(0) * low.new_tensor([1, -1]).repeat(len(low) // 2)])[:, None]


def _wrapped(length: int, filters: Tensor, device: torch.device) -> Tensor:
    reach = filters.shape[-1] // 2 - 1
    return torch.arange(-reach, length + reach, device=device) % length


def _split(x: Tensor, filters: Tensor) -> tuple[Tensor, Tensor]:
    half = x.shape[-1] // 2
    if half == 0 or x.numel() == 0:
        return x[..., half:], x[..., :half]
    extended = x[..., _wrapped(2 * half, filters, x.device)]
    both = functional.conv1d(extended.reshape(-1, 1, extended.shape[-1]), filters.to(x), stride=2)
    low, high = both.reshape(*x.shape[:-1], 2, half).unbind(-2)
    return torch.cat([low, x[..., 2 * half :]], -1), high


def _merge(low: Tensor, high: Tensor, filters: Tensor) -> Tensor:
    """The transpose of `_split`."""
    half = high.shape[-1]
    if low.shape[:-1] != high.shape[:-1] or low.shape[-1] - half not in (0, 1):
        raise RatelabError(f"bands of shapes {tuple(low.shape)} and {tuple(high.shape)} do not fit together")
    if high.numel() == 0:
        return torch.cat([high, low], -1)
    both = torch.stack([low[..., :half], high], -2).reshape(-1, 2, half)
    extended = functional.conv_transpose1d(both, filters.to(both), stride=2).reshape(*low.shape[:-1], -1)
    places = _wrapped(2 * half, filters, low.device)
    x = both.new_zeros(*low.shape[:-1], 2 * half).index_add(-1, places, extended)
    return torch.cat([x, low[..., half:]], -1)
