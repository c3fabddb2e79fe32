"""Context models: coders that send a latent piece by piece, so that each piece helps to predict the next."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError
from ratelab.learned.contexts.coders import MakeCoder, MeanScale, latent_features
from ratelab.learned.entropy.channel import Channel
from ratelab.learned.layers.conv import Conv


class Checkerboard(nn.Module):
    """A coder in two passes: the white squares, and then the black ones, given their white neighbours.

    He et al. 2021: https://arxiv.org/abs/2103.15306
    The inner `coder` serves both passes, so it must take `where`, as `MeanScale` and `GaussianMixture` do.
    """

    def __init__(
        self, channels: int, context: int, *, coder: MakeCoder = MeanScale, width: int = 64, kernel: int = 3
    ):
        super().__init__()
        self.neighbours = Conv(2 * channels, width, kernel)  # it needs no mask: the black squares are zero
        self.coder = coder(channels, context + width + 1)

    def forward(self, channel: Channel, values: Tensor | None, context: Tensor) -> Tensor:
        batch, _, height, width = context.shape
        rows, columns = (torch.arange(length, device=context.device) for length in (height, width))
        black = (rows[:, None] + columns) % 2 == 1
        nothing = context.new_zeros(batch, self.neighbours.out_channels + 1, height, width)
        first = self.coder(channel, values, torch.cat([context, nothing], dim=1), ~black)
        known = [context, self.neighbours(latent_features(first)), torch.ones_like(context[:, :1])]
        return first + self.coder(channel, values, torch.cat(known, dim=1), black)


class ChannelSlices(nn.Module):
    """A coder that sends slices of the channels in turn, each by its own `coder` and given all before it.

    Minnen and Singh 2020: https://arxiv.org/abs/2007.08739
    `slices` is a number of even slices, or their sizes, such as `uneven_slices` gives.
    """

    def __init__(
        self,
        channels: int,
        context: int,
        *,
        slices: int | Sequence[int] = 4,
        coder: MakeCoder = MeanScale,
        width: int = 64,
    ):
        super().__init__()
        self.sizes = (
            [(channels + k) // slices for k in range(slices)] if isinstance(slices, int) else [*slices]
        )
        if sum(self.sizes) != channels or min(self.sizes, default=0) < 1:
            raise RatelabError(f"{channels} channels cannot be cut into slices of {self.sizes}")
        self.summaries = nn.ModuleList(Conv(2 * n, width) for n in itertools.accumulate(self.sizes[:-1]))
        self.coders = nn.ModuleList(coder(n, context + width * (k > 0)) for k, n in enumerate(self.sizes))

    def forward(self, channel: Channel, values: Tensor | None, context: Tensor) -> Tensor:
        first, *others = [None] * len(self.sizes) if values is None else values.split(self.sizes, dim=1)
        decoded = self.coders[0](channel, first, context)
        for part, summary, coder in zip(others, self.summaries, list(self.coders)[1:], strict=True):
            known = torch.cat([context, summary(latent_features(decoded))], dim=1)
            decoded = torch.cat([decoded, coder(channel, part, known)], dim=1)
        return decoded


def uneven_slices(channels: int, count: int = 5) -> list[int]:
    """Sizes that double, and then the rest: the first channels come to hold most of the information.

    He et al. 2022, "ELIC", section 3.2: https://arxiv.org/abs/2203.10886

    >>> uneven_slices(320)
    [16, 16, 32, 64, 192]
    """
    first = max(min(channels >> (count - 1), 16), 1)
    sizes = [first << max(k - 1, 0) for k in range(count - 1)]
    sizes = [size for size, end in zip(sizes, itertools.accumulate(sizes), strict=True) if end < channels]
    return [*sizes, channels - sum(sizes)]


class SpaceChannelContext(ChannelSlices):
    """A coder with `slices` uneven slices of the channels, and a checkerboard in each.

    He et al. 2022, "ELIC", section 3.3: https://arxiv.org/abs/2203.10886
    """

    def __init__(
        self, channels: int, context: int, *, slices: int = 5, coder: MakeCoder = MeanScale, width: int = 64
    ):
        def board(channels: int, context: int) -> nn.Module:
            return Checkerboard(channels, context, coder=coder, width=width)

        super().__init__(channels, context, slices=uneven_slices(channels, slices), coder=board, width=width)


class LatentResidualPrediction(nn.Module):
    """A coder that moves what `coder` decodes by up to half a step, to undo part of the rounding.

    Minnen and Singh 2020: https://arxiv.org/abs/2007.08739
    As the `coder` of `ChannelSlices`, it corrects each slice before the next one sees it.
    """

    def __init__(self, channels: int, context: int, *, coder: MakeCoder = MeanScale, width: int = 64):
        super().__init__()
        self.coder = coder(channels, context)
        self.residual = nn.Sequential(
            Conv(2 * channels + context, width), nn.GELU(), Conv(width, channels, zero=True)
        )

    def forward(self, channel: Channel, values: Tensor | None, context: Tensor) -> Tensor:
        decoded = self.coder(channel, values, context)
        return decoded + 0.5 * self.residual(torch.cat([latent_features(decoded), context], dim=1)).tanh()
