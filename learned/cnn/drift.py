"""A pull, in training, that keeps the encoder network's coefficients near the wavelet's own.

The decoder network can learn to take a pattern out of a band. The encoder's gradients then no longer see
what the pattern costs, and in a long run it grows: as a constant that shows as stripes, or as noise that
takes a bit at every position.
"""

from torch import Tensor

from ratelab.learned.entropy.trellis_model import ERROR_WEIGHT, change_of

_FREE_STEPS, _FREE_SHARE = 0.4, 0.4


def pull(corrected: Tensor, plain: Tensor) -> Tensor:
    """Zero bits, with the gradient of λ·(c̄² + e²) by `corrected`.

    c̄ is the mean of the correction over its channel. e is how far the correction passes what is free: 0.4
    steps, and 0.4 of the largest coefficient at its position.
    """
    change = (corrected - plain).detach()
    free = _FREE_STEPS + _FREE_SHARE * plain.detach().abs().amax(1, keepdim=True)
    slope = 2 * ERROR_WEIGHT * (change.mean((2, 3), keepdim=True) + change - change.clamp(-free, free))
    return slope * change_of(corrected)
