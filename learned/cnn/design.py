"""What differs between the architectures of the released weights. Files and models depend on each."""

from collections.abc import Callable, Container
from typing import NamedTuple

from torch import nn

from ratelab.learned.cnn.stacks import LevelBlock
from ratelab.learned.layers import BilinearBlock, GatedBlock


class Design(NamedTuple):
    block: Callable[[int, int], nn.Module]
    own_key: str  # a weight that no earlier design has
    pass_blocks: tuple[int, ...]  # how many blocks each pass runs
    hidden: tuple[float, float]  # inside a luma and a chroma pass's block, as a share of the state's width
    filters: tuple[int, int]  # how many a luma and a chroma mean are blended from
    scale_sees_mean: bool
    staggered_chroma: bool  # whether each chroma pass takes the two colours at different positions
    decoder_hidden: float
    decoder_levels: int  # how many of the finest levels the decoder network corrects
    quality_offset: int  # added to the user's quality, so that 10 to 90 covers 28 to 40 dB on photographs
    encoder_blocks: int = 2
    coarse_blocks: tuple[int, int, int] = (0, 0, 0)  # more for levels above 1: encoder, each pass, decoder

    def blocks(self, width: int, hidden: int, *, shared: int, coarse: int) -> list[nn.Module]:
        extra = [LevelBlock(width, hidden, coarse=True) for _ in range(coarse)]
        return [*(self.block(width, hidden) for _ in range(shared)), *extra]


FIRST = Design(
    block=GatedBlock,
    own_key="encoder.body.1.expand.weight",
    pass_blocks=(1, 1, 1, 1, 1, 1),
    hidden=(1, 1),
    filters=(6, 3),
    scale_sees_mean=False,
    staggered_chroma=False,
    decoder_hidden=0.75,
    decoder_levels=1,
    quality_offset=0,
)
CURRENT = Design(
    block=BilinearBlock,
    own_key="encoder.body.1.factors.weight",
    pass_blocks=(2, 1, 1, 1, 1, 1),
    hidden=(1, 0.5),
    filters=(10, 4),
    scale_sees_mean=True,
    staggered_chroma=True,
    decoder_hidden=0.5,
    decoder_levels=3,
    quality_offset=-2,
)
THIRD = CURRENT._replace(
    block=LevelBlock,
    own_key="encoder.body.1.level_bias",
    hidden=(0.75, 0.5),
    encoder_blocks=3,
    coarse_blocks=(2, 1, 3),
)


def design_of(keys: Container[str], prefix: str) -> Design | None:
    return next((design for design in (FIRST, THIRD, CURRENT) if prefix + design.own_key in keys), None)
