"""Which pixels of an image repeat earlier ones, with their surroundings.

A letter that occurs a hundred times is paid for once, but its errors count a hundred times. The encoder
therefore quantizes such pixels finely, and all of them alike, so that the repeats stay exact.
"""

import numpy as np
from torch import Tensor

from ratelab.native.compilation import at, kernel
from ratelab.pixels import to_uint8

ODD = np.uint64(0x9E3779B97F4A7C15)  # a multiplier for hashes


def to_pixels(x: Tensor) -> np.ndarray:
    """An image (C, H, W) as uint8 (H, W, 3). Grey is repeated in all three channels."""
    return to_uint8(x).cpu().expand(3, -1, -1).permute(1, 2, 0).contiguous().numpy()


def packed(pixels: np.ndarray) -> np.ndarray:
    """One number for each colour of a uint8 array (…, 3)."""
    return pixels[..., 0].astype(np.uint32) << 16 | pixels[..., 1].astype(np.uint32) << 8 | pixels[..., 2]


def first_twins(pixels: np.ndarray) -> np.ndarray:
    """For each pixel of (H, W, 3) in raster order, its first *twin*: a pixel with the same 3×3 square."""
    keys = np.pad(packed(pixels), 1, "edge").astype(np.uint64)
    for _ in range(2):  # down the columns, and then along the rows
        sums = ((keys[:-2] * ODD + keys[1:-1]) * ODD + keys[2:]) * ODD
        keys = (sums ^ sums >> np.uint64(32)).T
    return first_equals(keys.ravel())


def first_equals(keys: np.ndarray) -> np.ndarray:
    """For each key, the place of the first that equals it."""
    firsts = np.empty(len(keys), np.int32)
    table = np.zeros(2 << len(keys).bit_length(), np.int32)
    _find_firsts(keys.astype(np.uint64, copy=False), table, firsts)
    return firsts


@kernel
def _find_firsts(keys: np.ndarray, table: np.ndarray, firsts: np.ndarray) -> None:
    """`table` is a hash table with linear probing. It holds places plus one."""
    mask = at(len(table) - 1)
    for place in range(len(keys)):
        slot = keys[place] * ODD >> at(32) & mask
        while table[slot] and keys[table[slot] - 1] != keys[place]:
            slot = slot + at(1) & mask
        if not table[slot]:
            table[slot] = place + 1
        firsts[place] = table[slot] - 1
