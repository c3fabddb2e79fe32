"""Choosing an image's orientation, and improving its latents by gradient descent."""

from typing import NamedTuple

import torch
from torch import Tensor

from ratelab.codec.interface import CodecOutput
from ratelab.learned.cnn.bitstream import patches
from ratelab.learned.cnn.model import WaveletCnn
from ratelab.learned.cnn.networks.wavelet import halved
from ratelab.learned.cnn.search.gradients import surrogate_gradients
from ratelab.learned.copies import float32_copy
from ratelab.learned.entropy.channel import Estimator
from ratelab.learned.entropy.trellis_model import ERROR_WEIGHT

TRANSPOSED = 4
_ORIENTATIONS = 8
_TILE = 768  # bounds the memory that gradients need


class Descent(NamedTuple):
    """How the latents move. The trellis makes their gradients noisy, so the steps are short."""

    steps: int = 10
    first_share: float = 0.4  # of a Newton step, at the finest level. It falls linearly with the steps
    coarser_share: float = 0.75  # a factor on that for each of the next two levels, which are noisier
    largest_newton_step: float = 1.0


def oriented(x: Tensor, orientation: int, *, undo: bool = False) -> Tensor:
    """One of the eight symmetries of (…, H, W): two bits flip the axes, and the third then swaps them."""
    flips = [axis for bit, axis in ((1, -1), (2, -2)) if orientation & bit]
    if not orientation & TRANSPOSED:
        return x.flip(flips) if flips else x
    return x.mT.flip(flips) if undo else x.flip(flips).mT


def best_orientation(model: WaveletCnn, x: Tensor, quality: Tensor) -> int:
    """The wavelet's grid fits some orientations better, by luck. Over a large image that luck evens out."""
    if x[0, 0].numel() > _TILE**2:
        return 0
    turned = (oriented(x, orientation) for orientation in range(_ORIENTATIONS))
    return int(torch.cat([_cost(model, y, model.estimate(y, quality), quality) for y in turned]).argmin())


def refine(model: WaveletCnn, x: Tensor, quality: Tensor, descent: Descent) -> dict[str, Tensor]:
    """What to add to each level of `x`'s latents, by gradient descent through the real quantizer."""
    with torch.inference_mode(False):
        model = float32_copy(model)  # frozen, so that the kernels leave out the weights' gradients
    size, shifts = (x.shape[2], x.shape[3]), {}
    for tile in patches.squares(size, _TILE):
        for level, shift in enumerate(_refine_tile(model, tile.of(x), quality, descent), 1):
            if (name := f"level{level}") not in shifts:
                shifts[name] = x.new_zeros(*shift.shape[:2], *halved(size, level + 1))
            tile.of(shifts[name], level + 1).copy_(shift)
    return shifts


@torch.inference_mode(False)
def _refine_tile(model: WaveletCnn, x: Tensor, quality: Tensor, descent: Descent) -> list[Tensor]:
    x, quality, size = x.clone(), quality.clone(), (x.shape[2], x.shape[3])
    with torch.no_grad():
        start = model.analyze(x.expand(-1, 3, -1, -1), quality)
    shifts = {name: torch.zeros_like(latent) for name, latent in start.items() if name.startswith("level")}
    steps, first_share, coarser_share, largest = descent
    for step in range(steps):
        with torch.enable_grad(), surrogate_gradients():
            moved = {name: (start[name] + shift).requires_grad_() for name, shift in shifts.items()}
            channel = Estimator(x.shape, {**start, **moved}, refining=True)
            x_hat = model.synthesize(model.transmit(channel, quality), quality, size)
            # Unfiltered, the picture would draw bits to errors that the filter takes away for nothing.
            out = CodecOutput(model.as_in_a_file(x, x_hat, quality), channel.bits() / x[0, 0].numel())
            gradients = torch.autograd.grad(
                _cost(model, x, out, quality) * x[0, 0].numel(), list(moved.values())
            )
        for finer_levels, (shift, gradient) in enumerate(zip(shifts.values(), gradients, strict=True)):
            share = first_share * coarser_share ** min(finer_levels, 2) * (1 - step / (steps + 1))
            shift -= share * (gradient / (2 * ERROR_WEIGHT)).clamp(-largest, largest)
    return list(shifts.values())


def _cost(model: WaveletCnn, x: Tensor, out: CodecOutput, quality: Tensor) -> Tensor:
    return out.bpp + model.search_distortion(x, out.x_hat.clamp(0, 1), quality)
