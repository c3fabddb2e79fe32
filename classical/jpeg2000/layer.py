"""JPEG 2000 as differentiable PyTorch operations, with an estimate of its rate.

x ─ ICT ─ 9/7 ─ ÷ steps ─ dead zone ─┬─ × steps ─ 9/7⁻¹ ─ ICT⁻¹ ─ x_hat
                                     └─ context model ─ bpp
"""

import torch
from torch import Tensor

from ratelab.classical.jpeg2000.quantization import relaxed_quantize
from ratelab.classical.jpeg2000.rate_model import band_bits
from ratelab.classical.quantization.rounding import Rounding
from ratelab.classical.transforms import color
from ratelab.classical.transforms.lifting import Pyramid, dwt2, idwt2
from ratelab.tensors.gradients import straight_through


def simulate(
    x: Tensor, steps: Tensor, depth: int, tile_size: int | None, block_size: int, rounding: Rounding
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
            origin = row * side, column * side
            decoded, tile_bits = _simulate_tile(tile, steps, origin, block_size, rounding)
            tiles.append(decoded)
            bits = bits + tile_bits
        rows.append(torch.cat(tiles, -1))
    samples = torch.cat(rows, -2)
    samples = color.ycbcr_to_rgb(samples) if x.shape[1] == 3 else samples
    x_hat = (samples + middle) / peak
    return straight_through(x_hat, x_hat.detach().clamp(0, 1)), bits


def _simulate_tile(
    tile: Tensor, steps: Tensor, origin: tuple[int, int], block_size: int, rounding: Rounding
) -> tuple[Tensor, Tensor]:
    pyramid = dwt2(tile, "9/7", levels=steps.shape[-1] // 3, origin=origin)
    decoded, bits = [], tile.new_zeros(len(tile))
    for band, step in zip(pyramid.bands(), steps[..., None, None].unbind(2), strict=True):
        if band.numel():
            # Unlike abs, this leaves a coefficient of exactly zero its gradient.
            signed_step = torch.where(band < 0, -step, step)
            sizes = band / signed_step
            levels, indices = relaxed_quantize(sizes, rounding)
            band, bits = levels * signed_step, bits + band_bits(sizes, indices, block_size)
        decoded.append(band)
    return idwt2(Pyramid.from_bands(decoded), "9/7", origin=origin), bits
