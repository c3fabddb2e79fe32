"""JPEG 2000 as differentiable PyTorch operations, with an estimate of its rate.

x ─ ICT ─ 9/7 ─ ÷ steps ─ dead zone ─┬─ × steps ─ 9/7⁻¹ ─ ICT⁻¹ ─ x_hat
                                     └─ context model ─ bpp
"""

import math

import torch
from torch import Tensor

from ratelab.classical.jpeg2000.quantization import around, relaxed_quantize
from ratelab.classical.quantization.rounding import Rounding
from ratelab.classical.transforms import color
from ratelab.classical.transforms.lifting import Pyramid, dwt2, idwt2
from ratelab.gradients import straight_through

# Fitted to the sizes of real files of the CID22 validation images.
_LOCAL, _GLOBAL, _FLOOR, _EFFICIENCY = 0.835, 0.01, 1e-5, 1.058
_BAND_HEADER_BITS = 9


def simulate(
    x: Tensor, steps: Tensor, depth: int, tile_size: int | None, rounding: Rounding
) -> tuple[Tensor, Tensor]:
    """The decoded batch, and the bits of each image's code-blocks. `steps` is (N, C, bands)."""
    peak, middle = (1 << depth) - 1, 1 << (depth - 1)
    samples = x * peak - middle
    samples = color.rgb_to_ycbcr(samples) if x.shape[1] == 3 else samples
    side = tile_size or max(x.shape[-2:])
    rows, bits = [], x.new_zeros(len(x))
    for row, strip in enumerate(samples.split(side, -2)):
        tiles = []
        for column, tile in enumerate(strip.split(side, -1)):
            decoded, tile_bits = _simulate_tile(tile, steps, (row * side, column * side), rounding)
            tiles.append(decoded)
            bits = bits + tile_bits
        rows.append(torch.cat(tiles, -1))
    samples = torch.cat(rows, -2)
    samples = color.ycbcr_to_rgb(samples) if x.shape[1] == 3 else samples
    x_hat = (samples + middle) / peak
    return straight_through(x_hat, x_hat.detach().clamp(0, 1)), bits


def _simulate_tile(
    tile: Tensor, steps: Tensor, origin: tuple[int, int], rounding: Rounding
) -> tuple[Tensor, Tensor]:
    pyramid = dwt2(tile, "9/7", levels=steps.shape[-1] // 3, origin=origin)
    decoded, bits = [], tile.new_zeros(len(tile))
    for band, step in zip(pyramid.bands(), steps[..., None, None].unbind(2), strict=True):
        if band.numel():
            # Unlike abs, this leaves a coefficient of exactly zero its gradient.
            signed_step = torch.where(band < 0, -step, step)
            sizes = band / signed_step
            levels, indices = relaxed_quantize(sizes, rounding)
            band, bits = levels * signed_step, bits + _bits(sizes, indices)
        decoded.append(band)
    return idwt2(Pyramid.from_bands(decoded), "9/7", origin=origin), bits


def _bits(sizes: Tensor, indices: Tensor) -> Tensor:
    """Like the block coder, predict each index from its neighbours: here by a geometric distribution."""
    squares = sizes.square()
    presence = squares / (1 + squares)  # a smooth stand-in for "is not zero"
    counts = straight_through(sizes * presence, indices)
    presence = straight_through(presence.square(), indices.clamp(max=1))
    # The prediction takes no gradient: it would ask the neighbours of every isolated index to grow.
    overall = indices.mean((-2, -1), keepdim=True)
    mean = around(indices) * (_LOCAL / 12) + (_GLOBAL * overall + _FLOOR)
    nats = (counts + 1) * mean.log1p() - counts * mean.log()
    bits = _EFFICIENCY * (nats / math.log(2) + presence).sum((-2, -1))
    return (bits + _BAND_HEADER_BITS * indices.amax((-2, -1)).clamp(max=1)).sum(1)
