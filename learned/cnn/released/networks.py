"""The networks of `v1` and `v2`, with layers of their own.

Unlike today's, they have the same blocks at every level. `v1` also has gated blocks and fewer filters, its
scales ignore the means, its chroma passes are not staggered, and its decoder corrects the finest level only.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.learned.cnn.released.feedback import Feedback
from ratelab.learned.entropy.channel import Channel
from ratelab.learned.entropy.quantization import Quantizer
from ratelab.learned.entropy.scalar_models import ConditionalPrior
from ratelab.learned.entropy.trellis_model import Codebook, TrellisModel
from ratelab.learned.exact.mode import floating_point
from ratelab.learned.fixed_point.arithmetic import (
    in_fixed_point,
    log_magnitude,
    normalize_channels,
    portable_exp,
    signed_log,
    snap,
)
from ratelab.learned.fixed_point.convolution import COARSE, FINE, NORMALIZED, Precision, fixed_point_conv
from ratelab.learned.layers.shapes import concatenate, pad_to_multiple

_PASS_SIZES = [3, 3, 3, 3, 12, 12]


def step_of(quality: Tensor) -> Tensor:
    """The quantizer's step in 8-bit levels, (N, 1, 1, 1)."""
    exponent = 4.79 - 0.0324 * quality.view(-1, 1, 1, 1)
    return snap(portable_exp(exponent) if in_fixed_point() else exponent.exp())


class Conv(nn.Conv2d):
    def __init__(self, inputs: int, outputs: int, kernel: int, precision: Precision = FINE):
        super().__init__(inputs, outputs, kernel, padding=kernel // 2)
        self.precision = precision

    def forward(self, x: Tensor) -> Tensor:
        if not in_fixed_point() or self.bias is None:
            return super().forward(x).to(self.weight.dtype)
        with floating_point():
            return fixed_point_conv(x, self.weight, self.bias, 1, self.precision)


class BilinearBlock(nn.Module):
    def __init__(self, channels: int, hidden: int):
        super().__init__()
        self.factors, self.project = Conv(channels, 2 * hidden, 3, NORMALIZED), Conv(hidden, channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        first, second = self.factors(normalize_channels(x, 0.25, 2.0**-4)).chunk(2, dim=1)
        return x + self.project(first * second)


class GatedBlock(nn.Module):
    def __init__(self, channels: int, hidden: int):
        super().__init__()
        self.expand, self.project = Conv(channels, 2 * hidden, 3, COARSE), Conv(hidden, channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        value, gate = self.expand(x).chunk(2, dim=1)
        return x + self.project(functional.hardtanh(value * functional.relu6(snap(gate, 8)), -8, 8))


class Encoder(nn.Module):
    def __init__(self, width: int, *, v1: bool):
        super().__init__()
        blocks = [(GatedBlock if v1 else BilinearBlock)(width, width // 2) for _ in range(2)]
        self.body = nn.Sequential(Conv(124, width, 1), *blocks, Conv(width, 72, 1))

    def forward(
        self, details: Tensor, low: Tensor, finer: Tensor | None, level: int, quality: Tensor
    ) -> Tensor:
        own, activity = signed_log(details), torch.zeros_like(details)
        if finer is not None:
            activity = functional.avg_pool2d(log_magnitude(finer), 2, ceil_mode=True)
        features = own, own.abs(), activity, signed_log(_low_detail(low)), _planes(level, quality, own)
        gain, offset = self.body(concatenate(*features)).chunk(2, dim=1)
        return details + 0.25 * (gain * own.clamp(-1, 1) + offset)


class LowBandModel(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.prior = ConditionalPrior("laplace", Quantizer(rate="ste"))

    def forward(self, channel: Channel, low: Tensor | None, like: Tensor, levels: int) -> Tensor:
        """Send each colour's mean, then a scale, and then the differences between its rounded samples."""
        ones, mean_step = torch.ones_like(like[..., :1, :1]), 2.0 ** (levels - 9)
        mean = None if low is None else low.mean((2, 3), keepdim=True) / mean_step
        mean = self.prior(channel, mean, 6.5 * ones) * mean_step
        differences = scales = None
        if low is not None:
            rounded = self.prior.quantizer((low - mean) / 2)[0]
            differences = torch.cat([rounded[..., :1].diff(dim=2, prepend=0 * ones), rounded.diff(dim=3)], 3)
            scales = 2 * (differences.detach().abs().mean((2, 3), keepdim=True) + 0.1).log()
        differences = self.prior(channel, differences, self.prior(channel, scales, ones).expand_as(like) / 2)
        return mean + 2 * torch.cat([differences[..., :1].cumsum(2), differences[..., 1:]], 3).cumsum(3)


class Context(nn.Module):
    def __init__(self, width: int, *, v1: bool):
        super().__init__()
        # The channels as they are coded. The permutation is its own inverse.
        self.order = [*range(36)] if v1 else [*range(18), *range(30, 36), *range(24, 30), *range(18, 24)]
        self.coder = TrellisModel()
        self.from_low = Conv(31, width, 3)
        self.from_coarser = Conv(width, 4 * width, 1)
        self.from_pass = nn.ModuleList(Conv(3 * size, width, 3) for size in _PASS_SIZES[:-1])
        self.passes = nn.ModuleList(_Pass(width, index, v1=v1) for index in range(6))

    def forward(
        self,
        channel: Channel,
        codebook: Codebook,
        details: Tensor | None,
        present: Tensor,
        low: Tensor,
        coarser: Tensor | None,
        level: int,
        quality: Tensor,
        feedback: Feedback | None,
    ) -> tuple[Tensor, Tensor]:
        """Send a level's `details` where they are `present`. Return them as decoded, and the final state."""
        detail = _low_detail(low)
        total = functional.pixel_unshuffle(pad_to_multiple(low.detach(), 2), 2).unflatten(1, (3, 4)).sum(2)
        own, colour = signed_log(detail), snap(total * (step_of(quality) * 2.0 ** (-9 - level)))
        state = self.from_low(concatenate(own, own.abs(), colour, _planes(level, quality, own)))
        if coarser is not None:
            inherited = functional.pixel_shuffle(self.from_coarser(coarser).clamp(-4, 4), 2)
            state = state + inherited[..., : state.shape[2], : state.shape[3]]

        decoded: list[Tensor] = []
        for index, size in enumerate(_PASS_SIZES):
            channels = self.order[sum(_PASS_SIZES[:index]) :][:size]
            state, distribution = self.passes[index](
                state, concatenate(detail[:, : 4 if index < 4 else 12], *decoded)
            )
            mask, target = present[:, channels], None if details is None else details[:, channels]
            values = target if feedback is None or target is None else feedback.adjusted(target, channels)
            coded, residual = self.coder(channel, codebook, values, **distribution, present=mask)
            decoded.append(coded)
            if feedback is not None:
                feedback.note((coded - target) * mask, residual, channels)
            if index < 5:
                own = signed_log(coded)
                state = state + self.from_pass[index](concatenate(own, own.abs(), log_magnitude(residual)))
        return concatenate(*decoded)[:, self.order], state


class _Pass(nn.Module):
    def __init__(self, width: int, index: int, *, v1: bool):
        super().__init__()
        self.size, luma = _PASS_SIZES[index], index < 4
        filters = (6 if luma else 3) if v1 else (10 if luma else 4)
        self.block: nn.Module
        if v1:
            self.block = GatedBlock(width, width)
        elif index:
            self.block = BilinearBlock(width, width if luma else width // 2)
        else:
            self.block = nn.Sequential(BilinearBlock(width, width), BilinearBlock(width, width))
        self.head = Conv(width, self.size * (2 + filters), 1)
        self.filters = Conv((4 if luma else 12) + sum(_PASS_SIZES[:index]), self.size * filters, 3)
        self.spread = None if v1 else Conv(self.size, self.size, 1)

    def forward(self, state: Tensor, known: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        state = self.block(state)
        log_scale, tail, blend = self.head(state).tensor_split([self.size, 2 * self.size], 1)
        first, *others = (self.filters(known) * blend.clamp(-8, 8)).split(self.size, 1)
        mean = snap(sum(others, first) * 0.25)
        spread = 0 if self.spread is None else self.spread(log_magnitude(mean.detach()))
        return state, {"mean": mean, "log_scale": 2 * log_scale - 1 + spread, "tail": 2 * tail}


class Decoder(nn.Module):
    def __init__(self, width: int, blocks: int, state_width: int, *, v1: bool):
        super().__init__()
        self.levels = 1 if v1 else 3
        self.from_picture = Conv(48, width, 3)
        self.from_latents = Conv(36 + state_width, width, 1)
        kind, hidden = (GatedBlock, 3 * width // 4) if v1 else (BilinearBlock, width // 2)
        self.body = nn.Sequential(*(kind(width, hidden) for _ in range(blocks)), Conv(width, 48, 1))

    def forward(self, picture: Tensor, details: Tensor, state: Tensor) -> Tensor:
        colours = functional.pixel_unshuffle(pad_to_multiple(picture, 4), 4).unflatten(1, (3, -1))
        local_mean = functional.avg_pool2d(colours.mean(2), 3, 1, 1, count_include_pad=False)
        contrast = signed_log(3 * (colours - local_mean[:, :, None])).flatten(1, 2)
        features = self.from_picture(contrast.contiguous(memory_format=torch.channels_last))
        folded = self.body(features + self.from_latents(concatenate(signed_log(details), 0.5 * state)))
        return functional.pixel_shuffle(0.125 * folded, 4)[..., : picture.shape[2], : picture.shape[3]]


def _planes(level: int, quality: Tensor, like: Tensor) -> Tensor:
    flags = [torch.full_like(quality, flag) for flag in (level == 1, level == 2, level > 2)]
    planes = snap(torch.stack([*flags, (quality - 50) * 2.0**-5], dim=1))
    return planes[:, :, None, None].expand(-1, -1, *like.shape[2:])


def _low_detail(low: Tensor) -> Tensor:
    low = pad_to_multiple(low, 2)
    padded = functional.pad(low, (1, 1, 1, 1), mode="replicate")
    rows = padded[..., :-2, :] + padded[..., 2:, :] + 2 * padded[..., 1:-1, :]
    detail = snap(low - (rows[..., :-2] + rows[..., 2:] + 2 * rows[..., 1:-1]) * 0.0625)
    return functional.pixel_unshuffle(detail, 2)
