"""The encoder's quick analysis of an image, which sets the flags in the stream's headers."""

import numpy as np
from torch import Tensor

from ratelab.learned.lossless.geometry import LONGEST_SIDE

_WORTH_TWO_THREADS = 600_000  # samples that are no plain repeats
_PLAIN_SHARE, _COPIED_SHARE = 0.45, 0.08
_SAMPLED_BITS = 3
_MIXING = np.uint64(0x9E3779B97F4A7C15)


def is_worth_halving(x: Tensor) -> bool:
    """Two halves take half the time and a little more space, most of all where they could share repeats."""
    if max(x.shape[1:]) > LONGEST_SIDE:
        return False
    inner = x[:, 1:, 1:]
    new = (inner != x[:, 1:, :-1]).any(0) & (inner != x[:, :-1, 1:]).any(0)
    return int(new.sum()) * len(x) > _WORTH_TWO_THREADS


def has_repeats(planes: list[np.ndarray]) -> bool:
    """Whether many of a tile's pixels repeat west or north, or many of its busy 2×4 blocks occur twice.

    A photograph has few, and then the search for repeats takes a fifth of the time and saves nothing.
    """
    colours = np.zeros(planes[0].shape, np.uint64)
    for plane in planes:
        colours = colours << np.uint64(16) | plane
    plain = (colours[1:, 1:] == colours[1:, :-1]) | (colours[1:, 1:] == colours[:-1, 1:])
    if plain.sum() >= _PLAIN_SHARE * plain.size:
        return True
    keys, flat = colours, np.ones(colours.shape, bool)
    for here, there in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]), (np.s_[:, 2:], np.s_[:, :-2]):
        flat = flat[here] & flat[there] & (keys[here] == keys[there])
        keys = keys * _MIXING
        keys = (keys[here] ^ keys[here] >> np.uint64(32)) * _MIXING + keys[there]
    # Blocks are sampled by their content, so that a block and its copy stay together.
    sampled = keys[~flat & (keys * _MIXING >> np.uint64(64 - _SAMPLED_BITS) == 0)]
    return (len(sampled) - len(np.unique(sampled))) * 2**_SAMPLED_BITS > _COPIED_SHARE * keys.size
