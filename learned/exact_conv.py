"""Convolution in integers: one plain matrix product for each tap, never Winograd or an FFT.

The integers are held in floats, because only those have fast matrix products. The result does not depend on
the float type or on the order of the sums, as long as no sum outgrows the type's mantissa.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ratelab.learned.exact import ACTIVATION_BITS


class Precision(NamedTuple):
    """The binary places of a layer's weights and of its inputs."""

    weight_bits: int
    input_bits: int


FINE = Precision(14, ACTIVATION_BITS)
COARSE = Precision(9, 6)
"""For inputs of order 1. Its sums nearly always fit float32, which is twice as fast."""
NORMALIZED = Precision(9, 9)
"""The same for inputs of order 1/4."""

_WEIGHT_LIMIT_BITS = 4
_SUM_BITS = {
    FINE: 52,
    COARSE: 41,
    NORMALIZED: 41,
}  # float64 has 53; one is left for the bias, and more for a gate
_STRIP_POSITIONS = 3072  # keeps a strip in the cache while all taps pass over it


def exact_conv(
    layer: nn.Conv2d,
    x: Tensor,
    precision: Precision = FINE,
    activation: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """`layer(x)` on the fixed-point grid. `activation` maps unrounded grid counts, (positions, channels)."""
    assert layer.bias is not None
    batch, channels, height, width = x.shape
    kernel, stride = layer.kernel_size[0], layer.stride[0]
    margin, pitch = kernel // 2, width + kernel - 1
    weight, bias = (_integers(values, precision.weight_bits) for values in (layer.weight, layer.bias))
    taps, bias = weight.permute(2, 3, 1, 0).flatten(0, 1).contiguous(), bias * 2**precision.input_bits
    fan_in_bits = (channels * kernel**2 - 1).bit_length()
    limit = 2.0 ** (_SUM_BITS[precision] - precision.weight_bits - _WEIGHT_LIMIT_BITS - fan_in_bits)
    narrow_norm = 0.0
    if precision != FINE and _float32_products_are_exact():
        # Cauchy–Schwarz: no partial sum passes 2^24 while every position's input has a smaller norm.
        reach = kernel * float(weight.flatten(1).norm(dim=1).max()) + 1
        narrow_norm = 0.99 * (2**24 - float(bias.abs().max())) / reach
    unit = 2.0 ** (ACTIVATION_BITS - sum(precision))  # a power of two moves the point and loses nothing
    operands = functools.cache(lambda dtype: ((taps * unit).to(dtype).unbind(), (bias * unit).to(dtype)))

    source, rows = x.cpu().double().permute(0, 2, 3, 1), min(max(_STRIP_POSITIONS // pitch, 1), height)
    # In a padded, flattened strip each tap is a plain offset. A spare row keeps the last one in bounds.
    padded = torch.zeros(rows + kernel, pitch, channels, dtype=torch.float64)
    result = None
    for image in range(batch):
        for top in range(0, height, rows):
            count = min(rows, height - top)
            first, last = max(top - margin, 0), min(top + count + margin, height)
            start, end = first - top + margin, last - top + margin
            padded[:start] = padded[end:] = 0
            inside = padded[start:end, margin : margin + width]
            torch.mul(source[image, first:last], 2.0**precision.input_bits, out=inside)
            inputs = padded.round_().clamp_(-limit, limit).view(-1, channels)
            if narrow_norm and float(torch.linalg.vector_norm(inputs, dim=1).max()) < narrow_norm:
                inputs = inputs.float()
            matrices, offset = operands(inputs.dtype)
            sums = torch.addmm(offset, inputs[: count * pitch], matrices[0])
            for tap in range(1, kernel**2):
                sums.addmm_(
                    inputs.narrow(0, tap // kernel * pitch + tap % kernel, count * pitch), matrices[tap]
                )
            counts = (
                (sums if activation is None else activation(sums)).round_().view(count, pitch, -1)[:, :width]
            )
            if result is None:
                result = torch.empty(batch, height, width, counts.shape[-1], dtype=torch.float64)
            torch.mul(counts.double(), 2.0**-ACTIVATION_BITS, out=result[image, top : top + count])
    assert result is not None
    return result[:, ::stride, ::stride].permute(0, 3, 1, 2)


def _integers(weights: Tensor, bits: int) -> Tensor:
    limit = 2.0 ** (bits + _WEIGHT_LIMIT_BITS)
    return weights.detach().cpu().double().mul(2.0**bits).round_().clamp_(-limit, limit)


def _float32_products_are_exact() -> bool:
    """False while a setting such as `set_float32_matmul_precision` trades their precision for speed."""
    probe = torch.full((64, 64), 511.0, dtype=torch.float32)
    return float((probe * 513 @ torch.ones_like(probe))[0, 0]) == 64 * 511 * 513
