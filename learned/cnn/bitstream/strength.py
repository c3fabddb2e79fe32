"""How much of the decoder network's residual each block takes.

On content unlike any it has seen, such as noise, the network can do harm. The encoder can see that, and
turns it down block by block. Where it does well, saying so costs a twentieth of a bit a block.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.cnn.networks.wavelet import halved
from ratelab.learned.entropy.channel import Stream
from ratelab.learned.entropy.scalar_models import ConditionalPrior

BLOCK_BITS = 6
_BLOCK = 1 << BLOCK_BITS
_LOG_SCALE = -2.0
_BITS_OF_SYMBOL = {0: 0.0, 1: 6.3, -1: 6.3, -2: 17.0}  # under that scale; the strength is 1 + symbol / 2


def choose(x: Tensor, plain: Tensor, corrected: Tensor, distortion_weight: Tensor) -> Tensor:
    """Each block's strength of least rate plus distortion, for pictures in RGB."""
    rows = []
    for original, picture, target in zip(
        *(part.split(_BLOCK, 2) for part in (x, plain, corrected)), strict=True
    ):
        costs = []
        for symbol, bits in _BITS_OF_SYMBOL.items():
            error = picture.lerp(target, 1 + symbol / 2).clamp_(0, 1).sub_(original).square_().mean(1, True)
            sums = functional.avg_pool2d(error, _BLOCK, ceil_mode=True, divisor_override=1)
            costs.append(bits + distortion_weight * 255**2 * sums)
        rows.append(torch.stack(costs).argmin(0).cpu())
    return 1 + torch.tensor(list(_BITS_OF_SYMBOL))[torch.cat(rows, 2)].double() / 2


def transmit(stream: Stream, strengths: Tensor | float | None) -> Tensor:
    """Send each block's strength, or one number for them all. Return each block's."""
    blocks = halved((stream.shape[2], stream.shape[3]), BLOCK_BITS)
    log_scale = torch.full((1, 1, *blocks), _LOG_SCALE, dtype=torch.float64, device="cpu")
    symbols = None if strengths is None else 2 * (strengths - torch.ones_like(log_scale))
    return 1 + ConditionalPrior("laplace")(stream, symbols, log_scale) / 2


def blended(plain: Callable[[], Tensor], corrected: Tensor, strengths: Tensor) -> Tensor:
    """The picture at its blocks' strengths. Most are all 1, and then the plain one is not needed."""
    if not (torch.compiler.is_compiling() or torch.jit.is_tracing()) and bool((strengths == 1).all()):
        return corrected
    spread = strengths.float().repeat_interleave(_BLOCK, 2).repeat_interleave(_BLOCK, 3)
    return plain().lerp(corrected, spread[..., : corrected.shape[2], : corrected.shape[3]].to(corrected))
