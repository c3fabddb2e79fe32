"""Finding the quality at which a codec meets a rate or a PSNR."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from ratelab.errors import RatelabError, warn
from ratelab.pixels import holds, psnr, rounded_to, sample_depth
from ratelab.tensors.decibels import decibels_below

Span = tuple[float, float]
_ALL = (1.0, 100.0)
_MAX_TRIALS = 20
_MAX_PROBES = 20
_PROBE_STEP = 1 / 32  # of a unit of quality
_RATE_WINDOW = 0.015  # in log bytes
_PSNR_WINDOW = 0.045  # dB


def spread_qualities(count: int) -> list[float]:
    """The qualities that stand for so many fixed rates: the middles of equal parts of 1 to 100."""
    return [1 + 99 * (rank + 0.5) / count for rank in range(count)]


def largest_within(files: Sequence[bytes], x: Tensor, bpp: float) -> bytes:
    """Of some files of the image `x`, the largest that stays within `bpp`."""
    pixels = x.shape[-2] * x.shape[-1]
    if not (fitting := [data for data in files if 8 * len(data) <= bpp * pixels]):
        raise _too_large(bpp, 8 * min(map(len, files)) / pixels)
    return max(fitting, key=len)


def smallest_reaching(
    files: Sequence[bytes], decode: Callable[[bytes], Tensor], x: Tensor, target: float
) -> bytes:
    """Of some files of the image `x`, the smallest whose PSNR is at least `target`."""
    reached = []
    for data in sorted(files, key=len):
        reached.append(psnr(x, decode(data)))
        if reached[-1] >= target:
            return data
    raise RatelabError(f"psnr={target:g} is out of reach: the best file gives {max(reached):.2f} dB")


def _too_large(bpp: float, smallest: float) -> RatelabError:
    return RatelabError(f"bpp={bpp:g} is out of reach: the smallest file takes {smallest:.4g} bpp")


def search_bpp(compress: Callable[[float], bytes], x: Tensor, bpp: float, qualities: Span = _ALL) -> bytes:
    """The largest file found that stays within `bpp`."""
    pixels = x.shape[-2] * x.shape[-1]

    def spare(data: bytes) -> float:
        return math.log(bpp * pixels / (8 * len(data)))

    data, margin = _search(compress, spare, _RATE_WINDOW, -0.035, qualities)
    if margin < 0:
        raise _too_large(bpp, 8 * len(data) / pixels)
    return data


def search_psnr(
    compress: Callable[[float], bytes],
    decode: Callable[[bytes], Tensor],
    x: Tensor,
    target: float,
    qualities: Span = _ALL,
) -> bytes:
    """The file found whose PSNR is closest above `target`, counting all the bits of `x`."""
    whole_levels = holds(sample_depth(x), x)

    def surplus(data: bytes) -> float:
        y = decode(data)
        if whole_levels:
            decibels = psnr(x, y)
        else:  # floats count as they are, and against an 8-bit picture also as `psnr` rounds them
            unrounded = decibels_below(1, float((x - y).square_().mean()))
            decibels = min(unrounded, psnr(x, y)) if holds(8, y) else unrounded
        return min(decibels - target, 99)

    data, margin = _search(compress, surplus, _PSNR_WINDOW, 0.17, qualities)
    if margin < 0:
        miss = f"psnr={target:g} is out of reach: the best file gives {target + margin:.2f} dB"
        if psnr(rounded_to(x, 8), decode(data)) < target:
            raise RatelabError(miss)
        warn(f"{miss}, and meets the target only against the image rounded to 8 bits")
    return data


def _search(
    compress: Callable[[float], bytes],
    margin_of: Callable[[bytes], float],
    window: float,
    slope: float,
    qualities: Span,
) -> tuple[bytes, float]:
    """Find a file whose margin is in [0, window], or else the nearest, preferring one that is not negative.

    `slope` is the margin's usual change for one unit of quality. Secant steps refine it; where they leave
    the bracket or stall, bisection takes over.
    """
    tried: dict[float, float] = {}
    best = (b"", -math.inf)

    def hits(quality: float) -> bool:
        nonlocal best
        data = compress(quality)
        margin = tried[quality] = margin_of(data)
        if (margin < 0, abs(margin)) < (best[1] < 0, abs(best[1])):
            best = (data, margin)
        return 0 <= margin <= window

    low, high = map(float, qualities)
    quality, before = min(max(50.0, low), high), None
    for trial in range(_MAX_TRIALS):
        if hits(quality):
            return best
        if before is not None:
            secant = (tried[quality] - tried[before]) / (quality - before)
            slope = secant if secant * slope > 0 else slope
        step = (window / 2 - tried[quality]) / slope
        low, high = (quality, high) if step > 0 else (low, quality)
        if high - low < _PROBE_STEP / 8:
            break
        before, quality = quality, min(max(quality + step, low), high)
        if quality in tried or (trial >= 5 and trial % 2 and low in tried and high in tried):
            quality = (low + high) / 2

    # The bracket closed on a jump. Where a codec's own search makes the margin noisy, a neighbour may still
    # hit. Where the margin is a staircase, the neighbours only repeat what is known.
    repeats = 0
    for probe in range(2, 2 + _MAX_PROBES if low in tried and high in tried else 0):
        known, near = set(tried.values()), low + (-1) ** probe * (probe // 2) * _PROBE_STEP
        near = min(max(near, qualities[0]), qualities[1])
        if hits(near) or (repeats := repeats + (tried[near] in known)) > 3:
            break
    return best
