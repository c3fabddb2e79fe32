"""The context network: one entropy model for all levels, which predicts each pass from those before it.

For files it runs in fixed point, so that every machine gets the same probabilities. There `snap` rounds a
value to the fixed-point grid. In training it does nothing.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.learned.cnn.networks.blocks import level_blocks, run_stack
from ratelab.learned.cnn.networks.conditioning import CONDITIONING_CHANNELS, Conditioning
from ratelab.learned.cnn.networks.feedback import Feedback
from ratelab.learned.cnn.networks.wavelet import LUMA_CHANNELS, PASS_SIZES, by_pass, reordered
from ratelab.learned.entropy.channel import Channel
from ratelab.learned.entropy.trellis_model import Codebook, TrellisModel
from ratelab.learned.fixed_point.arithmetic import log_magnitude, signed_log, snap
from ratelab.learned.layers.conv import Conv
from ratelab.learned.layers.replaceable import replaceable
from ratelab.learned.layers.shapes import concatenate, pad_to_multiple

LOW_DETAIL_CHANNELS = 12
LOW_FEATURES = 2 * LOW_DETAIL_CHANNELS + 3 + CONDITIONING_CHANNELS
LARGEST_INHERITANCE = 4  # so that images with more levels than the training crops do not inflate the state
LARGEST_BLEND = 8


class Level(NamedTuple):
    """One level of the pyramid, as the context network is given it."""

    number: int  # 1 is the finest
    conditioning: Conditioning
    low: Tensor  # the decoded low band
    coarser: Tensor | None  # the context's final state at the level before
    present: Tensor | None  # which coefficients exist, unless all do
    details: Tensor | None  # the coefficients to send, which the decoder lacks
    feedback: Feedback | None  # only in the encoder, and not in training


class ContextModel(nn.Module):
    """Sends one level in six passes, four of luma and two of chroma.

    coarser state, low band ──► state ──► blocks ──► mean, scale, tail ──► quantize and code
                                  ▲                                               │
                                  └────────────── next pass ◄─────────────────────┘
    """

    def __init__(self, width: int):
        super().__init__()
        self.coder = TrellisModel()
        self.from_low = Conv(LOW_FEATURES, width)
        self.from_coarser = Conv(width, 4 * width, 1, zero=True)
        self.from_pass = nn.ModuleList(Conv(3 * size, width) for size in PASS_SIZES[:-1])
        self.passes = nn.ModuleList(Pass(width, index) for index in range(len(PASS_SIZES)))

    @replaceable
    def forward(self, channel: Channel, codebook: Codebook, level: Level) -> tuple[Tensor, Tensor]:
        """Return the decoded details and the final state."""
        detail, feedback = low_detail(level.low), level.feedback
        state = self.from_low(low_features(level, detail))
        if level.coarser is not None:
            inherited = self.from_coarser(level.coarser).clamp(-LARGEST_INHERITANCE, LARGEST_INHERITANCE)
            state = state + functional.pixel_shuffle(inherited, 2)[..., : state.shape[2], : state.shape[3]]

        targets, masks = by_pass(level.details), by_pass(level.present)
        decoded: list[Tensor] = []
        for index, (predict, target, mask) in enumerate(zip(self.passes, targets, masks, strict=True)):
            known = concatenate(detail[:, : cast(Pass, predict).low_channels], *decoded)
            state, mean, log_scale, tail = predict(state, known, level.number)
            values = target if feedback is None or target is None else feedback.adjusted(target)
            coded, residual, features = self.code(channel, codebook, values, mean, log_scale, tail, mask)
            decoded.append(coded)
            if feedback is not None and target is not None:
                feedback.note(target, coded, residual, mask)
            if index < len(self.from_pass):
                state = state + self.from_pass[index](features)
        return reordered(concatenate(*decoded)), state

    @replaceable
    def code(
        self,
        channel: Channel,
        codebook: Codebook,
        values: Tensor | None,
        mean: Tensor,
        log_scale: Tensor,
        tail: Tensor,
        present: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Quantize and code one pass. Return its decoded values, those less the mean, and their features."""
        coded, residual = self.coder(
            channel, codebook, values, mean=mean, log_scale=log_scale, tail=tail, present=present
        )
        return coded, residual, pass_features(coded, residual)


class Pass(nn.Module):
    """Predicts the mean, scale and tail of one pass's coefficients.

    The mean is a blend of linear filters over the decoded coefficients, with weights from the state. It
    therefore scales with the picture's contrast, however far that lies outside the training set's.
    """

    def __init__(self, width: int, index: int):
        super().__init__()
        size, done = PASS_SIZES[index], sum(PASS_SIZES[:index])
        luma = done < LUMA_CHANNELS
        self.size, self.filter_count = size, 10 if luma else 4
        self.low_channels = LOW_DETAIL_CHANNELS // 3 if luma else LOW_DETAIL_CHANNELS
        hidden = 8 * -(-3 * width // 32) if luma else width // 2  # three quarters of the width, in eights
        self.block = nn.Sequential(*level_blocks(width, hidden, shared=1 if index else 2, coarse=1))
        self.head = Conv(width, size * (2 + self.filter_count), 1)
        self.filters = Conv(self.low_channels + done, size * self.filter_count, zero=True)
        self.spread = Conv(size, size, 1, zero=True)  # the larger a prediction, the larger its error
        assert self.head.bias is not None
        with torch.no_grad():
            self.head.weight[: 2 * size] = 0
            self.head.bias[2 * size : 3 * size] = 1

    def forward(self, state: Tensor, known: Tensor, level: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The new state, the mean, the log scale and the tail. `known` holds what is decoded so far."""
        state = run_stack(self.block, state, level)
        sizes = [self.size, self.size, self.size * self.filter_count]
        log_scale, tail, blend = self.head(state).split(sizes, 1)
        first, *others = (self.filters(known) * blend.clamp(-LARGEST_BLEND, LARGEST_BLEND)).split(
            self.size, 1
        )
        mean = snap(sum(others, first) * 0.25)
        return state, mean, 2 * log_scale - 1 + self.spread(log_magnitude(mean.detach())), 2 * tail


def low_detail(low: Tensor) -> Tensor:
    """The low band less its binomial blur, folded to the level's grid with luma first."""
    low = pad_to_multiple(low, 2)
    padded = functional.pad(low, (1, 1, 1, 1), mode="replicate")
    rows = padded[..., :-2, :] + padded[..., 2:, :] + 2 * padded[..., 1:-1, :]
    detail = snap(low - (rows[..., :-2] + rows[..., 2:] + 2 * rows[..., 1:-1]) * 0.0625)
    return functional.pixel_unshuffle(detail, 2).contiguous(memory_format=torch.channels_last)


def low_features(level: Level, detail: Tensor) -> Tensor:
    """What a level's state starts from. Colour is among it, since shading moves chroma in proportion."""
    compressed = signed_log(detail)
    total = functional.pixel_unshuffle(pad_to_multiple(level.low.detach(), 2), 2).unflatten(1, (3, 4)).sum(2)
    colour = snap(total * colour_gain(level).view(-1, 1, 1, 1))
    return concatenate(compressed, compressed.abs(), colour, level.conditioning.planes(level.number, colour))


def colour_gain(level: Level) -> Tensor:
    """The factor that brings a sum of four samples of the low band to order 1."""
    return level.conditioning.step * 2.0 ** (-9 - level.number)


def pass_features(coded: Tensor, residual: Tensor) -> Tensor:
    """What a decoded pass adds to the state, through a convolution."""
    compressed = signed_log(coded)
    return concatenate(compressed, compressed.abs(), log_magnitude(residual))
