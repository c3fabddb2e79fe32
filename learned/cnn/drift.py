"""A pull, in training, that keeps the decoded coefficients near the wavelet's own.

The encoder can add a pattern to a band, the context predict it and the decoder network take it away again, at
no cost in rate or error. Nothing holds a long run back from that path. The pattern then grows until it drowns
the picture in the networks' inputs, and shows as stripes.
"""

from torch import Tensor

from ratelab.learned.entropy.trellis_model import ERROR_WEIGHT

_SHARE_OF_EACH = 0.01  # small, since most of what the encoder network does is worth its error


def pull(decoded: Tensor, plain: Tensor) -> Tensor:
    """Zero bits, with the gradient of λ·(ē² + 0.01·e²). The error e has the mean ē over its channel."""
    error = (decoded - plain).detach()
    slope = 2 * ERROR_WEIGHT * (error.mean((2, 3), keepdim=True) + _SHARE_OF_EACH * error)
    return slope * (decoded - decoded.detach())
