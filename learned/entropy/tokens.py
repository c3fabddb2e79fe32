"""The alphabet of every entropy model: any integer as a token, extra bits and a sign.

Magnitudes below 16 are their own token. Each octave above has four tokens, and plain bits tell the rest, so
no value is ever clipped to a table's range.
"""

import numpy as np
import torch
from torch import Tensor

from ratelab.native.compilation import compiled

DIRECT_TOKENS = 16
MAGNITUDE_BITS = 24
TOKENS = DIRECT_TOKENS + 4 * (MAGNITUDE_BITS - 4)
MAX_MAGNITUDE = (1 << MAGNITUDE_BITS) - 1
PROBABILITY_BITS = 24
SKIP = -1
"""The table row of a position that holds no symbol."""

EXTRA_BITS = np.array([0] * DIRECT_TOKENS + [2 + i // 4 for i in range(TOKENS - DIRECT_TOKENS)])
FIRST_MAGNITUDE = np.concatenate([[0], np.cumsum(1 << EXTRA_BITS)])
"""The smallest magnitude of each token, and one past the largest of the last."""
PLAIN_BITS = EXTRA_BITS + (np.arange(TOKENS) > 0)
"""The extra bits and the sign."""


@compiled(inline="always")
def token_of(magnitude: int) -> int:
    if magnitude < DIRECT_TOKENS:
        return magnitude
    extra = 2
    while magnitude >> extra >= 8:
        extra += 1
    return DIRECT_TOKENS + 4 * (extra - 2) + (magnitude >> extra) - 4


def tokens_of(magnitudes: Tensor) -> Tensor:
    if int(magnitudes.max()) < DIRECT_TOKENS:
        return magnitudes
    edges = torch.from_numpy(FIRST_MAGNITUDE[1:]).to(magnitudes)
    return torch.bucketize(magnitudes.movedim(1, 3), edges, out_int32=True, right=True).movedim(3, 1)


def token_masses(survival: np.ndarray) -> np.ndarray:
    """Each token's mass, from the probability that a magnitude reaches each token's lower edge."""
    return survival[..., :-1] - survival[..., 1:]


def cumulative_frequencies(masses: np.ndarray) -> np.ndarray:
    """The coder's table, (rows, TOKENS + 1), from masses below 128. Every token stays possible."""
    counts = np.floor(np.clip(np.nan_to_num(masses), 0, 128) * 2**30).astype(np.int64) + 1
    total = 1 << PROBABILITY_BITS
    frequencies = counts * (total - TOKENS) // counts.sum(-1, keepdims=True) + 1
    frequencies[:, 0] += total - frequencies.sum(-1)
    return np.pad(frequencies.cumsum(-1), ((0, 0), (1, 0))).astype(np.int32)
