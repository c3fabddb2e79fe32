"""The context model: one network for all levels, which predicts each pass from those before it."""

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.learned.cnn import stacks
from ratelab.learned.cnn.design import Design
from ratelab.learned.cnn.feedback import Feedback
from ratelab.learned.cnn.pyramid import LUMA_CHANNELS, PASS_SIZES, coding_order
from ratelab.learned.entropy.channel import Channel
from ratelab.learned.entropy.trellis_model import Codebook, TrellisModel
from ratelab.learned.exact.fixed_point import log_magnitude, signed_log, snap
from ratelab.learned.layers import Conv, channels_last, high_pass, pad_to_multiple

LOW_DETAIL_CHANNELS = 12
SETTING_CHANNELS = 4


def low_detail(low: Tensor) -> Tensor:
    """What the low band shows at its own finest scale, folded to the level's grid: luma first."""
    folded = functional.pixel_unshuffle(high_pass(pad_to_multiple(low, 2)), 2)
    return folded.contiguous(memory_format=torch.channels_last)


def settings(level: int, quality: Tensor, like: Tensor) -> Tensor:
    """Constant planes that tell a shared network the level and the quality."""
    flags = [torch.full_like(quality, flag) for flag in (level == 1, level == 2, level > 2)]
    planes = snap(torch.stack([*flags, (quality - 50) * 2.0**-5], dim=1))
    return planes[:, :, None, None].expand(-1, -1, *like.shape[2:])


class _Pass(nn.Module):
    """Predicts the mean, scale and tail of one pass's coefficients.

    The mean is a blend of linear filters over the decoded coefficients, with weights from the state. It
    therefore scales with the picture's contrast, however far that lies outside the training set's.
    """

    def __init__(self, design: Design, width: int, index: int):
        super().__init__()
        size, done = PASS_SIZES[index], sum(PASS_SIZES[:index])
        luma = done < LUMA_CHANNELS
        self.low_channels = LOW_DETAIL_CHANNELS // 3 if luma else LOW_DETAIL_CHANNELS
        filters = design.filters[0 if luma else 1]
        self.size, self.filter_count = size, filters
        hidden = int(design.hidden[0 if luma else 1] * width)
        blocks = design.blocks(
            width, hidden, shared=design.pass_blocks[index], coarse=design.coarse_blocks[1]
        )
        self.block = nn.Sequential(*blocks) if len(blocks) > 1 else blocks[0]
        self.head = Conv(width, size * (2 + filters), 1)
        self.filters = Conv(self.low_channels + done, size * filters, zero=True)
        self.spread = Conv(size, size, 1, zero=True) if design.scale_sees_mean else None
        assert self.head.bias is not None
        with torch.no_grad():
            self.head.weight[: 2 * size] = 0
            self.head.bias[2 * size : 3 * size] = 1

    def forward(self, state: Tensor, known: Tensor, level: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        state = stacks.run(self.block, state, level)
        log_scale, tail, blend = self.head(state).split(
            [self.size, self.size, self.size * self.filter_count], 1
        )
        first, *others = (self.filters(known) * blend.clamp(-8, 8)).split(self.size, 1)
        mean, log_scale = snap(sum(others, first) * 0.25), 2 * log_scale - 1
        if self.spread is not None:  # the larger a prediction, the larger its error
            log_scale = log_scale + self.spread(log_magnitude(mean.detach()))
        return state, mean, log_scale, 2 * tail


class ContextModel(nn.Module):
    """Sends one level in six passes, four of luma and two of chroma.

    coarser state, low band ──► state ──► block ──► mean, scale, tail ──► quantize and code
                                  ▲                                              │
                                  └────────────── next pass ◄────────────────────┘
    """

    def __init__(self, design: Design, width: int):
        super().__init__()
        self.order = coding_order(design.staggered_chroma)
        self.coder = TrellisModel()
        self.from_low = Conv(2 * LOW_DETAIL_CHANNELS + 3 + SETTING_CHANNELS, width)
        self.from_coarser = Conv(width, 4 * width, 1, zero=True)
        self.from_pass = nn.ModuleList(Conv(3 * size, width) for size in PASS_SIZES[:-1])
        self.passes = nn.ModuleList(_Pass(design, width, index) for index in range(len(PASS_SIZES)))

    def forward(
        self,
        channel: Channel,
        codebook: Codebook,
        details: Tensor | None,
        *,
        level: int,
        low: Tensor,
        colour: Tensor,
        planes: Tensor,
        coarser: Tensor | None,
        present: Tensor | None,
        feedback: Feedback | None,
    ) -> tuple[Tensor, Tensor]:
        """Return the decoded details and the final state."""
        detail = low_detail(low)
        compressed = signed_log(detail)
        state = self.from_low(channels_last(compressed, compressed.abs(), colour, planes))
        if coarser is not None:
            # Bounded, so that images with more levels than the training crops do not inflate the state.
            inherited = functional.pixel_shuffle(self.from_coarser(coarser).clamp(-4, 4), 2)
            state = state + inherited[..., : state.shape[2], : state.shape[3]]

        values, masks = (
            [None] * len(PASS_SIZES) if whole is None else self.reordered(whole).split(PASS_SIZES, 1)
            for whole in (details, present)
        )
        decoded: list[Tensor] = []
        for index, predict in enumerate(self.passes):
            known = channels_last(detail[:, : cast(_Pass, predict).low_channels], *decoded)
            state, mean, log_scale, tail = predict(state, known, level)
            target = values[index]
            coded, residual = self.coder(
                channel,
                codebook,
                target if feedback is None or target is None else feedback.adjusted(target),
                mean=mean,
                log_scale=log_scale,
                tail=tail,
                present=masks[index],
            )
            decoded.append(coded)
            if feedback is not None and target is not None:
                feedback.note(target, coded, residual, masks[index])
            if index < len(self.from_pass):
                compressed = signed_log(coded)
                news = channels_last(compressed, compressed.abs(), log_magnitude(residual))
                state = state + self.from_pass[index](news)
        return self.reordered(channels_last(*decoded)), state

    def reordered(self, details: Tensor) -> Tensor:
        """From the pyramid's order of channels to that of the passes, or back."""
        return channels_last(*(details[:, run.start : run.stop] for run in self.order))
