"""The residual block of all three networks. One set of weights serves every level of the pyramid."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError
from ratelab.learned.fixed_point.arithmetic import in_fixed_point
from ratelab.learned.layers.blocks import BilinearBlock, bias_of
from ratelab.learned.layers.replaceable import replaceable

DISTINCT_LEVELS = 4  # coarser levels have too few samples to learn anything of their own

_level: ContextVar[int | None] = ContextVar("level", default=None)


@contextmanager
def at_level(level: int) -> Iterator[None]:
    """Tell each `LevelBlock` its level. A block can thus sit in an `nn.Sequential`, or in any wrapper."""
    token = _level.set(level)
    try:
        yield
    finally:
        _level.reset(token)


@replaceable
def run_stack(stack: nn.Module, x: Tensor, level: int) -> Tensor:
    with at_level(level):
        return stack(x)


class LevelBlock(BilinearBlock):
    """A block whose factors have a bias for each level, so that shared weights can still tell levels apart.

    A `coarse` block leaves level 1 as it is. That level is three quarters of the work and, at low rates, a
    tenth of the bits.
    """

    def __init__(self, channels: int, hidden: int, *, coarse: bool = False):
        super().__init__(channels, hidden)
        self.coarse = coarse
        self.level_bias = nn.Parameter(torch.zeros(DISTINCT_LEVELS * 2 * hidden))

    def forward(self, x: Tensor, level: int | None = None) -> Tensor:
        """At `level`, where 1 is the finest. By default that is the level of `at_level`."""
        level = level or _level.get()
        if level is None:
            raise RatelabError("a LevelBlock needs its level, as in block(x, level=2)")
        return self.with_bias(x, self.bias_at(level)) if self.runs_at(level) else x

    def runs_at(self, level: int) -> bool:
        return level > 1 or not self.coarse

    def bias_at(self, level: int) -> Tensor:
        shared = bias_of(self.factors)
        own = self.level_bias.view(DISTINCT_LEVELS, -1)[min(level, DISTINCT_LEVELS) - 1]
        if in_fixed_point():  # a file must not depend on the type or the device that holds the weights
            shared, own = shared.cpu().double(), own.cpu().double()
        return shared + own


def level_blocks(channels: int, hidden: int, *, shared: int, coarse: int) -> list[nn.Module]:
    """`shared` blocks for all levels, and then `coarse` blocks for all but the finest."""
    return [LevelBlock(channels, hidden, coarse=index >= shared) for index in range(shared + coarse)]


def reach(network: nn.Module, level: int) -> int:
    """How many positions to each side a network's convolutions see, if they all follow one another."""
    if isinstance(network, LevelBlock) and not network.runs_at(level):
        return 0
    if isinstance(network, nn.Conv2d):
        return max(network.kernel_size) // 2 * max(network.dilation)
    return sum(reach(layer, level) for layer in network.children())
