"""JPEG's stages as batched PyTorch operations that gradients flow through."""

import math

import torch
from torch import Tensor

from ratelab.classical.jpeg.frame import Frame
from ratelab.classical.transforms.color import rgb_to_ycbcr, subsample, upsample, ycbcr_to_rgb
from ratelab.classical.transforms.dct import block_dct, block_idct

# A coefficient of u steps costs about _BITS_PER_OCTAVE × log₂(1 + (u / _KNEE)²) bits, counting its share of
# the run lengths. The two numbers match the slope of real file sizes against quality.
_KNEE = 0.4
_BITS_PER_OCTAVE = 1.0


def analyze(x: Tensor, frame: Frame, tables: Tensor) -> list[Tensor]:
    """Each component's coefficients in units of their steps, (N, rows, columns, 8, 8), not yet rounded."""
    planes = list(
        x.mul(255).sub_(128).unbind(1) if x.shape[1] == 1 else rgb_to_ycbcr(x * 255 - 128).unbind(1)
    )
    if frame.max_sampling != (1, 1):
        planes[1:] = [subsample(plane, frame.max_sampling) for plane in planes[1:]]
    return [block_dct(plane) / _steps(tables, component) for component, plane in enumerate(planes)]


def synthesize(levels: list[Tensor], frame: Frame, tables: Tensor) -> Tensor:
    """The batch that the levels decode to, in [0, 1], without rounding to 8 bits."""
    planes = [
        block_idct(blocks * _steps(tables, component), frame.plane_size(component)).clamp(-128, 127)
        for component, blocks in enumerate(levels)
    ]
    if frame.max_sampling != (1, 1):
        planes[1:] = [upsample(plane, frame.max_sampling, size=frame.size) for plane in planes[1:]]
    x = torch.stack(planes, 1)
    return ((ycbcr_to_rgb(x) if len(planes) == 3 else x) + 128).div_(255).clamp(0, 1)


def smooth_bits(scaled: list[Tensor]) -> Tensor:
    """A smooth stand-in for the bits of each image, (N,). Only its gradient is used."""

    def bits(values: Tensor) -> Tensor:
        return torch.log(values.square() + _KNEE**2).sum(1) * (_BITS_PER_OCTAVE / math.log(2))

    total = scaled[0].new_zeros(len(scaled[0]))
    for blocks in scaled:
        dc, ac = blocks.flatten(-2).split([1, 63], -1)
        total = total + bits(ac.flatten(1)) + bits(dc.flatten(1).diff())
    return total


def _steps(tables: Tensor, component: int) -> Tensor:
    return tables[:, min(component, 1), None, None]
