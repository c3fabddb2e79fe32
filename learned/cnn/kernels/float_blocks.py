"""`BilinearBlock` in float32, without gradients: the same two sweeps as in integers."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ratelab.learned.cnn.kernels import winograd
from ratelab.learned.cnn.kernels.integer_blocks import factor_terms, in_halves
from ratelab.learned.cnn.kernels.products import ROWS, packed, products
from ratelab.learned.cnn.kernels.running import in_threads
from ratelab.learned.cnn.kernels.vectors import LANES, aligned, kernel, load, store, total, zeros
from ratelab.learned.cnn.kernels.winograd import TILES, convolve, corner
from ratelab.learned.layers import _NORMALIZED_EPSILON, _NORMALIZED_GAIN, BilinearBlock


class Block(NamedTuple):
    factors: np.ndarray
    project: np.ndarray
    project_bias: np.ndarray


def block_of(block: BilinearBlock) -> Block:
    """For a block whose channels are whole vectors."""
    assert block.project.bias is not None
    project = block.project.weight.detach().numpy()[:, :, 0, 0]
    return Block(
        packed(factor_terms(block.factors.weight.detach().numpy()).astype(np.float32)),
        packed(np.pad(project, [(0, 0), (0, -project.shape[1] % LANES)])),
        block.project.bias.detach().numpy().copy(),
    )


def add_block(state: np.ndarray, block: Block, bias: Tensor) -> None:
    """On a state (N, H, W, channels), in place, with `bias` for the 3×3 convolution."""
    normalized, rows = aligned(state.shape, np.float32), state.reshape(-1, state.shape[3])
    in_threads(_normalize, len(rows), len(rows), rows, normalized.reshape(rows.shape))
    halves = in_halves(bias.detach().numpy())
    in_threads(_add_tiles, winograd.tile_count(state), len(rows), state, normalized, block, halves)


@kernel
def _normalize(start: int, stop: int, rows: np.ndarray, normalized: np.ndarray) -> None:
    channels = rows.shape[1]
    share = np.float32(1 / channels)
    for row in range(start, stop):
        sums = squares = zeros(rows)
        for channel in range(0, channels, LANES):
            sums += load(rows, (row, channel))
        mean = total(sums) * share
        for channel in range(0, channels, LANES):
            centred = load(rows, (row, channel)) - mean
            squares += centred * centred
        scale = np.float32(_NORMALIZED_GAIN) / np.sqrt(
            total(squares) * share + np.float32(_NORMALIZED_EPSILON)
        )
        for channel in range(0, channels, LANES):
            store(normalized, (row, channel), (load(rows, (row, channel)) - mean) * scale)


@kernel
def _add_tiles(
    start: int, stop: int, state: np.ndarray, normalized: np.ndarray, block: Block, bias: np.ndarray
) -> None:
    (_, height, width, channels), hidden = state.shape, len(bias) // 2
    patches = np.empty((16, TILES + 1, channels), np.float32)
    terms, factors = (
        np.empty((16, TILES + 1, LANES), np.float32),
        np.empty((4 * TILES, 2 * hidden), np.float32),
    )
    weights, project, project_bias = block
    for first in range(start, stop, TILES):
        count = min(TILES, stop - first)
        convolve(normalized, first, count, weights, patches, terms, factors)
        for unit in range(0, hidden, LANES):
            first_bias, second_bias = load(bias, (unit,)), load(bias, (hidden + unit,))
            for i in range(4 * count):
                a, b = load(factors, (i, unit)) + first_bias, load(factors, (i, hidden + unit)) + second_bias
                store(factors, (i, unit), a * b)
        for tile in range(count):
            image, top, left = corner(state, first + tile)
            for group in range(len(project)):
                own = load(project_bias, (group * LANES,))
                biases = own, own, own, own
                changes = products(
                    biases, factors, (4 * tile, 0), 2 * hidden, 1, hidden, project, (group, 0, 0)
                )
                for i in range(ROWS):
                    y, x = top + (i >> 1), left + (i & 1)
                    if y < height and x < width:
                        at = image, y, x, group * LANES
                        store(state, at, load(state, at) + changes[i])
