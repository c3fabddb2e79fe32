"""Step sizes (T.800 annex E), and the encoder's choice of each coefficient's index.

The standard fixes only what an index means. A small coefficient costs few bits among large ones and many on
its own, so the dead zone here narrows where the eight neighbours are busy and widens where they are not.
`quantize` does this for files, and `relaxed_quantize` does the same differentiably.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ratelab.classical.jpeg2000.syntax.parameters import gain_bits
from ratelab.classical.jpeg2000.transforms import wavelet_name
from ratelab.classical.quantization.rounding import Rounding, relaxed_round
from ratelab.classical.transforms.lifting import synthesis_gains
from ratelab.native.compilation import kernel

# A step as a share of its band's nominal range. Finer ones would pass the 30 bit-planes that decoders hold.
_FINEST, _COARSEST = 2.0**-23, 1.999


class DeadZone(NamedTuple):
    """All in steps. The defaults gave the best PSNR at equal rate on the CID22 validation images."""

    alone: float = 1.6  # the least size that is kept among zeros
    crowded: float = 0.85  # and among large neighbours
    saturation: float = 10.0  # the activity from which `crowded` holds
    cap: float = 2.0  # the most that a neighbour's squared size counts for
    bias: float = 0.1  # how far the other thresholds move up


def base_step(quality: Tensor) -> Tensor:
    """The step in 8-bit levels: 56 at quality 10, halving every 20 points, then falling to 0.5 at 100."""
    return 56 * torch.exp2((10 - quality) / 20 - 2.3 * ((quality - 90).clamp(min=0) / 10) ** 2)


@functools.cache
def band_gains(levels: int, reversible: bool) -> tuple[float, ...]:
    return tuple(synthesis_gains(wavelet_name(reversible), levels=levels, integer=reversible))


def band_steps(steps: Tensor, levels: int, depth: int) -> Tensor:
    """Turn steps in the picture (…, bands) into the steps of the coefficients, as a header can hold them."""
    ranges = steps.new_tensor([2.0 ** (depth + gain_bits(band)) for band in range(3 * levels + 1)])
    shares = (steps / steps.new_tensor(band_gains(levels, False)) / ranges).clamp(_FINEST, _COARSEST)
    unit = torch.exp2(shares.detach().log2().floor() - 11)
    return relaxed_round(shares / unit) * unit * ranges


def header_fields(step: float, band: int, depth: int) -> tuple[int, int]:
    """The exponent and mantissa of one of `band_steps` (E-3)."""
    fraction, power = math.frexp(step)
    return depth + gain_bits(band) + 1 - power, round(fraction * 4096) - 2048


@kernel
def quantize(
    coefficients: np.ndarray,
    bands: np.ndarray,
    share: tuple[int, int],
    scales: np.ndarray,
    zone: tuple,
    energies: np.ndarray,
    out: np.ndarray,
) -> None:
    """`bands` has rows of (offset, stride, height, width) in the flat arrays. `share` is (first, step)."""
    alone, crowded, saturation, cap, bias = zone
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    for band in range(share[0], len(bands), share[1]):
        offset, stride, height, width = bands[band, 0], bands[band, 1], bands[band, 2], bands[band, 3]
        scale, rate = scales[band], one / saturation
        # Three rows of energies take turns, each with a zero at both ends.
        for y in range(-2, height):
            up, middle, down = energies[(y + 2) % 3], energies[(y + 3) % 3], energies[(y + 4) % 3]
            for x in range(width + 2):
                down[x] = 0
            if 0 <= y + 1 < height:
                source = coefficients[offset + (y + 1) * stride :]
                for x in range(width):
                    size = source[x] * scale
                    down[x + 1] = min(size * size, cap)
            if y < 0:
                continue
            source, target = coefficients[offset + y * stride :], out[offset + y * stride :]
            for x in range(width):
                sides = up[x + 1] + down[x + 1] + middle[x] + middle[x + 2]
                activity = two * sides + up[x] + up[x + 2] + down[x] + down[x + 2]
                calm, size = max(one - activity * rate, zero), abs(source[x]) * scale
                index = max(size - bias, one) if size >= crowded + (alone - crowded) * calm * calm else zero
                target[x] = np.int32(-index if source[x] < 0 else index)


def around(x: Tensor) -> Tensor:
    """The sum of each sample's neighbours: twice the four beside it, and once the four at its corners."""
    padded = functional.pad(x, (1, 1, 1, 1))
    pairs = padded[..., 1:] + padded[..., :-1]
    rows = pairs[..., 1:] + pairs[..., :-1]
    pairs = rows[..., 1:, :] + rows[..., :-1, :]
    return torch.add(pairs[..., 1:, :] + pairs[..., :-1, :], x, alpha=-4)


def relaxed_quantize(sizes: Tensor, rounding: Rounding) -> tuple[Tensor, Tensor]:
    """From the sizes of coefficients in steps: their decoded sizes, and their indices (without gradient)."""
    zone, fixed = DeadZone(), sizes.detach()
    calm = (1 - around(fixed.square().clamp_max_(zone.cap)) / zone.saturation).clamp_min_(0)
    threshold = zone.crowded + (zone.alone - zone.crowded) * calm.square_()
    kept = fixed >= threshold
    indices = (fixed - zone.bias).floor_().clamp_min_(1) * kept
    levels = (indices + 0.5) * kept
    if rounding == "noise":
        # Noise of the real error's power: a step wide where a coefficient is kept, else its own size.
        noise = relaxed_round(torch.zeros_like(fixed), rounding)
        return sizes + noise * torch.where(kept, 1.0, 12**0.5 * sizes), indices
    # Each cell is stretched to unit width, where the rounding gives zero and only its gradient matters.
    width = torch.where(kept, 2 * (fixed - levels).abs().clamp_min_(0.5), 2 * threshold) * 1.001
    return levels + width * relaxed_round((sizes - levels) / width, rounding), indices
