"""How much of the decoder network's residual each block takes.

On content unlike any it has seen, such as noise, the network can do harm. The encoder can see that, and
turns it down block by block. Where it does well, saying so costs a twentieth of a bit a block.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.cnn.pyramid import halved, window
from ratelab.learned.entropy.channel import Stream
from ratelab.learned.entropy.scalar_models import ConditionalPrior

_BLOCK_BITS = 6
_BLOCK = 1 << _BLOCK_BITS
_LOG_SCALE = -2.0
_BITS_OF_SYMBOL = {0: 0.0, 1: 6.3, -1: 6.3, -2: 17.0}  # under that scale; the strength is 1 + symbol / 2


def choose(
    x: Tensor, plain: Tensor, corrected: Tensor, to_rgb: Callable[[Tensor], Tensor], distortion_weight: Tensor
) -> Tensor:
    """Each block's symbol of least rate plus distortion."""
    rows = []
    for original, picture, target in zip(
        *(part.split(_BLOCK, 2) for part in (x, plain, corrected)), strict=True
    ):
        costs = []
        for symbol, bits in _BITS_OF_SYMBOL.items():
            error = (
                (to_rgb(picture.lerp(target, 1 + symbol / 2)).clamp(0, 1) - original).square().mean(1, True)
            )
            sums = functional.avg_pool2d(error, _BLOCK, ceil_mode=True, divisor_override=1)
            costs.append(bits + distortion_weight * 255**2 * sums)
        rows.append(torch.stack(costs).argmin(0).cpu())
    return torch.tensor(list(_BITS_OF_SYMBOL))[torch.cat(rows, 2)].double()


def transmit(stream: Stream, symbols: Tensor | None) -> Tensor:
    """Send the symbols, and return the strengths."""
    blocks = halved((stream.shape[2], stream.shape[3]), _BLOCK_BITS)
    log_scale = torch.full((1, 1, *blocks), _LOG_SCALE, dtype=torch.float64, device="cpu")
    return 1 + ConditionalPrior("laplace")(stream, symbols, log_scale) / 2


def apply(plain: Tensor, corrected: Tensor, top: int, strengths: Tensor) -> Tensor:
    """Scale the residual in a strip from row `top`, by the whole image's `strengths`."""
    height, width = corrected.shape[2:]
    spread = window(strengths, (top, 0), (height, width), _BLOCK_BITS).to(corrected)
    spread = spread.repeat_interleave(_BLOCK, 2).repeat_interleave(_BLOCK, 3)
    return plain.lerp(corrected, spread[..., :height, :width])
