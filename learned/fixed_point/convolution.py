"""Convolution in integers: one plain matrix product for each row of taps, never Winograd or an FFT.

The integers are held in floats, because only those have fast matrix products. The result does not depend on
the float type or on the order of the sums, as long as no sum outgrows the type's mantissa.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ratelab.learned.fixed_point.arithmetic import ACTIVATION_BITS, in_fixed_point
from ratelab.native.compilation import compiled, kernel


class Precision(NamedTuple):
    """The binary places of a layer's weights and of its inputs."""

    weight_bits: int
    input_bits: int


FINE = Precision(14, ACTIVATION_BITS)
"""The outputs are rounded to the fixed-point grid."""
COARSE = Precision(9, 6)
"""For a block's inner layer, with inputs of order 1. Its sums nearly always fit float32, which is twice as
fast. The outputs keep all their places."""
NORMALIZED = Precision(9, 9)
"""The same for inputs of order 1/4."""

_WEIGHT_LIMIT_BITS = 4
LARGEST_WEIGHT = 1 << _WEIGHT_LIMIT_BITS
# float64 has 53 bits. One is left for the bias, and more for a gate.
_SUM_BITS = {FINE: 52, COARSE: 41, NORMALIZED: 41}
_STRIP_POSITIONS = 1536  # keeps a strip in the cache while all taps pass over it


def has_fixed_point_form(layer: nn.Conv2d) -> bool:
    """Whether it is square and dense, has a bias, and pads with zeros to keep the size."""
    (side, other), stride = layer.kernel_size, layer.stride[0]
    square = (other, layer.stride, layer.padding) == (side, (stride, stride), (side // 2,) * 2)
    dense = (layer.dilation, layer.groups, layer.padding_mode) == ((1, 1), 1, "zeros")
    return square and dense and layer.bias is not None


def snap_weights(weights: Tensor, precision: Precision) -> Tensor:
    """In fixed point, the weights as a layer of this precision rounds them. Otherwise themselves."""
    bits = precision.weight_bits
    return _integers(weights, bits).mul_(2.0**-bits) if in_fixed_point() else weights


def fixed_point_conv(x: Tensor, weight: Tensor, bias: Tensor, stride: int, precision: Precision) -> Tensor:
    """A convolution that `has_fixed_point_form`, in float64 on the CPU."""
    (batch, channels, height, width), side = x.shape, weight.shape[2]
    weight, bias = (_integers(values, precision.weight_bits) for values in (weight, bias))
    taps, bias = weight.permute(2, 3, 1, 0).flatten(1, 2).contiguous(), bias * 2**precision.input_bits
    fan_in_bits = (channels * side**2 - 1).bit_length()
    limit = 2.0 ** (_SUM_BITS[precision] - precision.weight_bits - _WEIGHT_LIMIT_BITS - fan_in_bits)
    narrow_norm = 0.0
    if precision != FINE and _float32_products_are_exact():
        # Cauchy–Schwarz: no partial sum passes 2^24 while every position's input has a smaller norm.
        reach = side * float(weight.flatten(1).norm(dim=1).max()) + 1
        narrow_norm = 0.99 * (2**24 - float(bias.abs().max())) / reach
    unit = 2.0 ** (ACTIVATION_BITS - sum(precision))  # a power of two moves the point and loses nothing
    operands = functools.cache(lambda dtype: ((taps * unit).to(dtype).unbind(), (bias * unit).to(dtype)))

    source = x.detach().cpu().double().permute(0, 2, 3, 1).contiguous().numpy()
    rows = min(max(_STRIP_POSITIONS // width, 1), height)
    strips = functools.cache(lambda dtype: torch.empty(rows + side - 1, width, side * channels, dtype=dtype))
    result = torch.empty(batch, height, width, len(weight), dtype=torch.float64, device="cpu")
    for image, top in itertools.product(range(batch), range(0, height, rows)):
        count = min(rows, height - top)
        for dtype in (torch.float32, torch.float64) if narrow_norm else (torch.float64,):
            strip = strips(dtype)[: count + side - 1]
            if _lay_out(source[image], top, 2.0**precision.input_bits, limit, strip.numpy()) < narrow_norm:
                break
        (matrices, offset), inputs = operands(dtype), strip.flatten(0, 1)
        sums = torch.addmm(offset, inputs[: count * width], matrices[0])
        for row in range(1, side):
            sums.addmm_(inputs[row * width : (row + count) * width], matrices[row])
        outputs = result[image, top : top + count].view(-1).numpy()
        _from_counts(sums.double().view(-1).numpy(), precision == FINE, outputs)
    return result[:, ::stride, ::stride].permute(0, 3, 1, 2)


@compiled(fastmath={"reassoc"})  # for the sum of squares, whose terms are integers
def _lay_out(image: np.ndarray, top: int, scale: float, limit: float, strip: np.ndarray) -> float:
    """Fill `strip` with integers: at each position, one kernel row's inputs. Return the largest norm."""
    height, width, channels = image.shape
    margin = strip.shape[2] // channels // 2
    line = np.zeros((width + 2 * margin) * channels, strip.dtype)
    inside, largest = line[margin * channels :], 0.0
    for row in range(len(strip)):
        y = top + row - margin
        if not 0 <= y < height:
            strip[row] = 0
            continue
        values = image[y].ravel()
        for i in range(len(values)):
            inside[i] = min(max(np.rint(values[i] * scale), -limit), limit)
        for x in range(width):
            window, target, squares = line[x * channels :], strip[row, x], 0.0
            for i in range(len(target)):
                target[i] = window[i]
            own = inside[x * channels :]
            for i in range(channels):
                squares += np.float64(own[i]) ** 2  # type: ignore[assignment]
            largest = max(largest, squares)
    return largest**0.5


@kernel
def _from_counts(counts: np.ndarray, rounded: bool, values: np.ndarray) -> None:
    for i in range(len(counts)):  # adding 0 turns −0 into +0, as integers would have it
        values[i] = (np.rint(counts[i]) if rounded else counts[i]) * 2.0**-ACTIVATION_BITS + 0.0


def _integers(weights: Tensor, bits: int) -> Tensor:
    limit = 2.0 ** (bits + _WEIGHT_LIMIT_BITS)
    return weights.detach().cpu().double().mul(2.0**bits).round_().clamp_(-limit, limit)


def _float32_products_are_exact() -> bool:
    """False while a setting such as `set_float32_matmul_precision` trades their precision for speed."""
    probe = torch.full((64, 64), 511.0, dtype=torch.float32)
    return float((probe * 513 @ torch.ones_like(probe))[0, 0]) == 64 * 511 * 513
