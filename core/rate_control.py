"""Finding the quality at which a codec meets a rate or a PSNR."""

import math
from collections.abc import Callable

from torch import Tensor

from ratelab.errors import RatelabError
from ratelab.pixels import psnr

_MAX_TRIALS = 20
_RATE_WINDOW = 0.015  # in log bytes
_PSNR_WINDOW = 0.045  # dB


def search_bpp(compress: Callable[[float], bytes], x: Tensor, bpp: float) -> bytes:
    """The largest file found that stays within `bpp`."""
    pixels = x.shape[-2] * x.shape[-1]

    def spare(data: bytes) -> float:
        return math.log(bpp * pixels / (8 * len(data)))

    data, margin = _search(compress, spare, _RATE_WINDOW, slope=-0.035)
    if margin < 0:
        smallest = 8 * len(data) / pixels
        raise RatelabError(f"bpp={bpp:g} is out of reach: the smallest file takes {smallest:.4g} bpp")
    return data


def search_psnr(
    compress: Callable[[float], bytes], decode: Callable[[bytes], Tensor], x: Tensor, target: float
) -> bytes:
    """The file found whose PSNR is closest above `target`."""
    data, margin = _search(compress, lambda data: min(psnr(x, decode(data)) - target, 99), _PSNR_WINDOW, 0.17)
    if margin < 0:
        raise RatelabError(f"psnr={target:g} is out of reach: the best file gives {target + margin:.2f} dB")
    return data


def _search(
    compress: Callable[[float], bytes], margin_of: Callable[[bytes], float], window: float, slope: float
) -> tuple[bytes, float]:
    """Find a file whose margin is in [0, window], or else the nearest, preferring one that is not negative.

    `slope` is the margin's usual change for one unit of quality. Secant steps refine it; where they leave
    the bracket or stall, bisection takes over.
    """
    low, high, quality = 1.0, 100.0, 50.0
    tried: dict[float, float] = {}
    best = (b"", -math.inf)
    for trial in range(_MAX_TRIALS):
        data = compress(quality)
        margin = margin_of(data)
        if (margin < 0, abs(margin)) < (best[1] < 0, abs(best[1])):
            best = (data, margin)
        if 0 <= margin <= window:
            break
        if tried:
            last_quality, last_margin = next(reversed(tried.items()))
            secant = (margin - last_margin) / (quality - last_quality)
            slope = secant if secant * slope > 0 else slope
        tried[quality] = margin
        step = (window / 2 - margin) / slope
        low, high = (quality, high) if step > 0 else (low, quality)
        if high - low < 1e-3:
            break
        quality = min(max(quality + step, low), high)
        if quality in tried or (trial >= 5 and trial % 2 and low in tried and high in tried):
            quality = (low + high) / 2
    return best
