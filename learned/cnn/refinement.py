"""`effort=best`: gradient descent on one image's latents, through the real quantizer."""

import torch
from torch import Tensor

from ratelab.learned.cnn.model import WaveletCnn
from ratelab.learned.entropy.channel import Estimator
from ratelab.learned.entropy.trellis_model import ERROR_WEIGHT

STEPS = 8
RATE = 0.5


def refine(model: WaveletCnn, x: Tensor, quality: Tensor) -> dict[str, Tensor]:
    """What to add to each level of `x`'s latents, for less rate plus distortion."""
    latents = model._latents(x, quality)
    shifts = {name: torch.zeros_like(latent) for name, latent in latents.items() if name != "low"}
    for step in range(STEPS):
        with torch.enable_grad():
            moved = {name: (latents[name] + shift).requires_grad_() for name, shift in shifts.items()}
            channel = Estimator(x.shape, {**latents, **moved}, refining=True)
            x_hat = model._picture(model.transmit(channel, quality), quality, x.shape).clamp(0, 1)
            error = (255 * (x_hat - x)).square().mean(1).sum()
            loss = channel.bits() + model.distortion_weight(quality) * error
            gradients = torch.autograd.grad(loss, list(moved.values()))
        for shift, gradient in zip(shifts.values(), gradients, strict=True):
            shift -= RATE / (1 + step * RATE) / (2 * ERROR_WEIGHT) * gradient
    return shifts
