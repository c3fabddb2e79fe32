"""Stacks of residual blocks that serve every level of the pyramid."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ratelab.learned.layers import BilinearBlock

_DISTINCT_LEVELS = 4  # coarser levels have too few samples to learn anything of their own


class LevelBlock(BilinearBlock):
    """A block whose factors have a bias for each level, so that shared weights can still tell levels apart.

    A `coarse` block leaves level 1 as it is. That level is three quarters of the work and, at low rates, a
    tenth of the bits.
    """

    def __init__(self, channels: int, hidden: int, *, coarse: bool = False):
        super().__init__(channels, hidden)
        self.coarse = coarse
        self.level_bias = nn.Parameter(torch.zeros(_DISTINCT_LEVELS * 2 * hidden))

    def at_level(self, x: Tensor, level: int) -> Tensor:
        if self.coarse and level == 1:
            return x
        own = self.level_bias.view(_DISTINCT_LEVELS, -1)[min(level, _DISTINCT_LEVELS) - 1]
        assert self.factors.bias is not None
        return self.with_bias(x, self.factors.bias + own)


def run(layers: nn.Module, x: Tensor, level: int) -> Tensor:
    """Apply a layer, or each of a sequence, telling the level to those that take it."""
    sequence: Iterable[nn.Module] = layers if isinstance(layers, nn.Sequential) else [layers]
    for layer in sequence:
        x = layer.at_level(x, level) if isinstance(layer, LevelBlock) else layer(x)
    return x
