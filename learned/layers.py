"""Layers. `Conv` and `GatedBlock` also run in exact arithmetic, so they may feed the range coder."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.errors import RatelabError
from ratelab.learned.exact import ACTIVATION_BITS, is_exact, snap

_MAX_SIZE = 512
_WEIGHT_BITS = 14
_WEIGHT_RANGE_BITS = 4
_EXACT_SUM_BITS = 52  # float64's 53, less one for the bias
_STRIP_POSITIONS = 2048  # keeps a strip's input and output in the cache while all taps pass over it


class Conv(nn.Conv2d):
    """A convolution that keeps the size, or divides it by `stride`. With `zero` it starts as no change."""

    def __init__(self, inputs: int, outputs: int, kernel: int = 3, *, stride: int = 1, zero: bool = False):
        super().__init__(inputs, outputs, kernel, stride, padding=kernel // 2)
        assert self.bias is not None
        nn.init.zeros_(self.bias)
        if zero:
            nn.init.zeros_(self.weight)

    def forward(self, x: Tensor) -> Tensor:
        if is_exact():
            return self._exact_forward(x)
        # Autocast may lower the product's precision, but not that of the sums and rates that follow.
        return super().forward(x).to(self.weight.dtype)

    def _exact_forward(self, x: Tensor) -> Tensor:
        """One matrix product of integers for each tap, never a Winograd or FFT convolution."""
        assert self.bias is not None
        batch, channels, height, width = x.shape
        kernel, stride = self.kernel_size[0], self.stride[0]
        margin = kernel // 2
        taps = _integer_weights(self.weight).permute(2, 3, 1, 0).flatten(0, 1).contiguous()
        bias = _integer_weights(self.bias) * 2**ACTIVATION_BITS
        fan_in_bits = (channels * kernel**2 - 1).bit_length()
        limit = 2.0 ** (_EXACT_SUM_BITS - _WEIGHT_BITS - _WEIGHT_RANGE_BITS - fan_in_bits)

        # In a padded, flattened picture each tap is a plain offset. The spare row keeps the last in bounds.
        pitch = width + 2 * margin
        padded = torch.empty(batch, height + 2 * margin + 1, pitch, channels, dtype=torch.float64)
        padded[:, :margin] = padded[:, margin + height :] = 0
        padded[:, :, :margin] = padded[:, :, margin + width :] = 0
        inside = padded[:, margin : margin + height, margin : margin + width]
        torch.mul(x.cpu().double().permute(0, 2, 3, 1), 2.0**ACTIVATION_BITS, out=inside)
        padded.round_().clamp_(-limit, limit)

        sums = torch.empty(batch, height * pitch, self.out_channels, dtype=torch.float64)
        for source, result in zip(padded.flatten(1, 2), sums, strict=True):
            for start in range(0, len(result), _STRIP_POSITIONS):
                strip = result[start : start + _STRIP_POSITIONS].copy_(bias)
                for tap, weights in enumerate(taps):
                    first = start + tap // kernel * pitch + tap % kernel
                    strip.addmm_(source[first : first + len(strip)], weights)
                strip.mul_(2.0**-_WEIGHT_BITS).round_().mul_(2.0**-ACTIVATION_BITS)
        return sums.view(batch, height, pitch, -1)[:, ::stride, :width:stride].permute(0, 3, 1, 2)


def _integer_weights(weights: Tensor) -> Tensor:
    limit = 2.0 ** (_WEIGHT_BITS + _WEIGHT_RANGE_BITS)
    return weights.detach().cpu().double().mul(2.0**_WEIGHT_BITS).round_().clamp_(-limit, limit)


class GatedBlock(nn.Module):
    """x + conv1×1(a · relu6(b)), where a and b come from a 3×3 convolution. It starts as the identity.

    The gate is ReGLU (Shazeer 2020), bounded so that a stack of blocks cannot grow quadratically.
    """

    def __init__(self, channels: int, hidden: int):
        super().__init__()
        self.expand = Conv(channels, 2 * hidden)
        self.project = Conv(hidden, channels, 1, zero=True)

    def forward(self, x: Tensor) -> Tensor:
        value, gate = self.expand(x).chunk(2, dim=1)
        return x + self.project(value * functional.relu6(gate))


class Gdn(nn.Module):
    """Generalized divisive normalization, x / √(β + γ·x²), or its inverse (Ballé et al. 2016)."""

    def __init__(self, channels: int, *, inverse: bool = False):
        super().__init__()
        self.inverse = inverse
        # Stored as square roots, which keeps both positive. γ starts just off zero so that it has a slope.
        self.root_beta = nn.Parameter(torch.ones(channels))
        self.root_gamma = nn.Parameter((0.1 * torch.eye(channels) + 1e-5).sqrt())

    def forward(self, x: Tensor) -> Tensor:
        gamma, beta = self.root_gamma.square(), self.root_beta.square() + 1e-6
        energy = functional.conv2d(x.square(), gamma[:, :, None, None], beta)
        return x * (energy.sqrt() if self.inverse else energy.rsqrt())


def channels_last(*features: Tensor) -> Tensor:
    """Features joined along the channels, in the memory order in which convolutions are fastest."""
    return torch.cat([feature.permute(0, 2, 3, 1) for feature in features], dim=3).permute(0, 3, 1, 2)


def high_pass(x: Tensor) -> Tensor:
    """`x` less its binomial blur. The taps are powers of two, so it is exact on fixed-point values."""
    padded = functional.pad(x, (1, 1, 1, 1), mode="replicate")
    rows = padded[..., :-2, :] + padded[..., 2:, :] + 2 * padded[..., 1:-1, :]
    return snap(x - (rows[..., :-2] + rows[..., 2:] + 2 * rows[..., 1:-1]) * 0.0625)


def pad_to_multiple(x: Tensor, multiple: int) -> Tensor:
    """Repeat the last row and column until both sides are multiples of `multiple`."""
    bottom, right = -x.shape[-2] % multiple, -x.shape[-1] % multiple
    return functional.pad(x, (0, right, 0, bottom), mode="replicate") if bottom or right else x


def check_sizes(**sizes: int) -> None:
    """Refuse a layer size from a spec or a model file before memory is allocated for it."""
    for name, size in sizes.items():
        if not 2 <= size <= _MAX_SIZE:
            raise RatelabError(f"{name} runs from 2 to {_MAX_SIZE}, not {size}")
