"""The designs of the released weights, each as its differences from the next.

Stored files and models depend on every bit of their context models, and nothing here may change.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ratelab.learned.cnn import stacks
from ratelab.learned.cnn.context import LARGEST_INHERITANCE, ContextModel, Pass
from ratelab.learned.cnn.design import Design
from ratelab.learned.cnn.kernels.integer_blocks import factor_bounds
from ratelab.learned.cnn.kernels.integer_layers import ONE, SATURATION
from ratelab.learned.cnn.networks import Decoder, Encoder
from ratelab.learned.cnn.pyramid import LEVEL_CHANNELS
from ratelab.learned.exact.fixed_conv import NORMALIZED
from ratelab.learned.layers import BilinearBlock, GatedBlock

_LARGEST_FEATURE = 8  # the table of logarithms ends below it

# v2 has the same blocks at every level, and fewer of them.


class _SecondEncoder(Encoder):
    def _blocks(self, width: int) -> list[nn.Module]:
        return [BilinearBlock(width, width // 2) for _ in range(2)]


class _SecondPass(Pass):
    def _blocks(self, width: int, index: int) -> nn.Module:
        if index == 0:
            return nn.Sequential(BilinearBlock(width, width), BilinearBlock(width, width))
        return BilinearBlock(width, width if self.luma else width // 2)


class _SecondContext(ContextModel):
    pass_type: type[Pass] = _SecondPass

    def accepts_saturation(self) -> bool:
        """Its activations have no limit, so only if its weights prove that they never reach that one."""

        def sizes(weights: Tensor | None) -> np.ndarray:
            assert weights is not None
            return weights.detach().cpu().double().abs().numpy() + 2.0**-9  # they may be rounded up

        def largest_output(conv: nn.Conv2d, inputs: np.ndarray | int) -> float:
            return np.max((sizes(conv.weight).sum((2, 3)) * inputs).sum(1) + sizes(conv.bias))

        state, product = float(LARGEST_INHERITANCE), 0.0
        for conv in (self.from_low, *self.from_pass):
            state += largest_output(conv, _LARGEST_FEATURE)  # type: ignore[arg-type]
        for block in self.modules():
            if stacks.is_bilinear(block):
                factors = factor_bounds(block) * 2.0 ** -sum(NORMALIZED) + sizes(block.factors.bias)
                products = factors.reshape(2, -1).prod(0)
                state, product = state + largest_output(block.project, products), max(product, products.max())
        return state + product < SATURATION / ONE - 1 and all(p.isfinite().all() for p in self.parameters())


class _SecondDecoder(Decoder):
    coarse_blocks = 0
    state_dtype = torch.float32

    def _blocks(self, width: int, count: int) -> list[nn.Module]:
        return [BilinearBlock(width, width // 2) for _ in range(count)]

    def _from_picture(self, contrast: Tensor) -> Tensor:
        """`effort=best` follows these gradients, so they keep PyTorch's roundings."""
        return self.from_picture(contrast) if torch.is_grad_enabled() else super()._from_picture(contrast)


SECOND = Design("encoder.body.1.factors.weight", -2, _SecondEncoder, _SecondContext, _SecondDecoder)

# v1 has gated blocks and fewer filters. Its scales ignore the means, its chroma passes are not staggered, and
# its decoder corrects the finest level only.


class _FirstEncoder(_SecondEncoder):
    def _blocks(self, width: int) -> list[nn.Module]:
        return [GatedBlock(width, width // 2) for _ in range(2)]


class _NoSpread(nn.Module):
    def forward(self, sizes: Tensor) -> int:
        return 0


class _FirstPass(Pass):
    luma_filters, chroma_filters = 6, 3

    def _blocks(self, width: int, index: int) -> nn.Module:
        return GatedBlock(width, width)

    def _spread(self) -> nn.Module:
        return _NoSpread()


class _FirstContext(_SecondContext):
    pass_type = _FirstPass
    order = (range(LEVEL_CHANNELS),)


class _FirstDecoder(_SecondDecoder):
    levels = 1

    def _blocks(self, width: int, count: int) -> list[nn.Module]:
        return [GatedBlock(width, 3 * width // 4) for _ in range(count)]


FIRST = Design("encoder.body.1.expand.weight", 0, _FirstEncoder, _FirstContext, _FirstDecoder)
