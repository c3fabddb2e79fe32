"""Which pixels go to the network, and what it is given in place of the others.

Blocks are labelled first, by what each tool would cost there. The border is then moved, pixel by pixel, onto
the picture's own edges, where it shows no seam. Both steps are minimum cuts of a grid.
"""

import numpy as np
import scipy  # which loads a subpackage only once it is used, so photographs do not wait for it
from torch import Tensor
from torch.nn import functional

from ratelab.learned.cnn.screen.payload import bounds
from ratelab.learned.cnn.screen.repetition import first_twins, packed
from ratelab.native.compilation import kernel

BLOCK = 8
OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)
_ROWS_AT_ONCE = 32 * BLOCK
_CERTAIN = 1e4  # bits
_BORDER_BITS = 20.0  # for the side of a block
_FLAT_BITS = 24.0  # keeps the flat margins round a photograph out of the network
_NOVEL_BITS = 0.04  # for a pixel. It keeps the smooth parts of a photograph from turning into bands
_SOFT_STEP = 6
# By the step between two pixels. A border costs most where the picture has no edge.
_SEAM_BITS = (0.5 + 4 * np.exp(-np.arange(3 * 255 + 1) / 16)).astype(np.float32)
_NOVEL_SHARE = 0.6
_LEAST_PHOTO_SHARE = 0.1


def block_sums(values: np.ndarray, side: int = BLOCK) -> np.ndarray:
    """Sums over the squares of (H, W, …), as float32. The last of a row or a column may be smaller."""
    for axis in range(2):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], side), axis, np.float32)
    return values


def spread(blocks: np.ndarray, size: tuple[int, ...], side: int = BLOCK) -> np.ndarray:
    """Each block's value at each of its pixels."""
    return blocks.repeat(side, 0)[: size[0]].repeat(side, 1)[:, : size[1]]


def network_costs(pixels: np.ndarray, error_weight: float) -> np.ndarray:
    """An estimate of each block's bits plus weighted error in the network, from its DCT coefficients.

    A small coefficient is dropped, and costs its error. The constants for the others were fitted to files.
    """

    def costs(coefficients: np.ndarray) -> np.ndarray:
        dropped = np.float32(error_weight) * coefficients**2
        return np.minimum(dropped, 0.55 * np.log2(1 + 2.5 * dropped))

    padded = np.pad(pixels, [(0, -len(pixels) % BLOCK), (0, -pixels.shape[1] % BLOCK), (0, 0)], "edge")
    details, means = [], []
    for top in range(0, len(padded), _ROWS_AT_ONCE):
        strip = padded[top : top + _ROWS_AT_ONCE] @ OPPONENT.T
        blocks = scipy.fft.dctn(
            strip.reshape(len(strip) // BLOCK, BLOCK, -1, BLOCK, 3), axes=(1, 3), norm="ortho"
        )
        means.append(blocks[:, 0, :, 0].copy())
        blocks[:, 0, :, 0] = 0
        details.append(costs(blocks).sum(1).reshape(len(blocks), -1, 3 * BLOCK).sum(2))
    # A block's mean is predicted by those of its four neighbours.
    laplacian = scipy.ndimage.convolve(np.vstack(means), [[[0], [1], [0]], [[1], [-4], [1]], [[0], [1], [0]]])
    return np.vstack(details) + costs(laplacian / 4).sum(2)


def photographs(pixels: np.ndarray) -> np.ndarray:
    """The blocks inside large areas where few pixels repeat, even roughly. No palette is tried there."""
    twins = first_twins(pixels >> 2)
    novel = block_sums((twins == np.arange(len(twins))).reshape(pixels.shape[:2])) > _NOVEL_SHARE * BLOCK**2
    novel = scipy.ndimage.binary_erosion(novel, np.ones((5, 5), bool), border_value=1)
    return novel & (novel.mean() > _LEAST_PHOTO_SHARE)


def choose(pixels: np.ndarray, novelties: np.ndarray, savings: np.ndarray, certain: np.ndarray) -> np.ndarray:
    """The mask of the network's pixels, from its `savings` in each block and its `certain` blocks."""
    size, steps = pixels.shape[:2], _steps(pixels)
    bias = _NOVEL_BITS * block_sums(novelties) - _FLAT_BITS * _backgrounds(packed(pixels), steps)
    gains = np.where(certain, _CERTAIN, savings + bias)
    blocks = _minimum_cut(gains, np.full((*gains.shape, 2), _BORDER_BITS), sweeps=30)
    mask = spread(blocks, size).copy()
    if blocks.any() and not blocks.all():
        near = scipy.ndimage.maximum_filter(blocks, 3)
        border = spread(near & ~scipy.ndimage.minimum_filter(blocks, 3), size)
        area = bounds(spread(scipy.ndimage.maximum_filter(near, 3), size))
        leaning = np.where(novelties[area] > 0.2, np.float32(0.2), np.float32(-0.1))
        gains = np.where(border[area], leaning, np.float32(2 * _CERTAIN) * (mask[area] - np.float32(0.5)))
        mask[area] = _minimum_cut(gains, _SEAM_BITS[steps[area]], sweeps=8)
    return mask


def filled(x: Tensor, known: Tensor) -> Tensor:
    """An image (C, H, W) whose `known` pixels are continued smoothly over the others, which then cost little.

    This is the pull-push method of Gortler et al. (1996).
    """
    if known.all():
        return x
    weights = known[None].to(x)
    sums, shares = (functional.avg_pool2d(part, 2, ceil_mode=True) for part in (x * weights, weights))
    coarse = filled(sums / shares.clamp(min=0.25), shares[0] > 0)
    smooth = functional.interpolate(coarse[None], scale_factor=2, mode="bilinear")[0]
    return x.where(known, smooth[:, : x.shape[1], : x.shape[2]])


def _steps(pixels: np.ndarray) -> np.ndarray:
    """How much each pixel differs from those below it and to its right, summed over the channels."""
    steps, levels = np.zeros((*pixels.shape[:2], 2), np.int16), pixels.astype(np.int16)
    for axis, part in enumerate((steps[:-1, :, 0], steps[:, :-1, 1])):
        differences = np.abs(np.diff(levels, axis=axis))
        part[...] = differences[..., 0] + differences[..., 1] + differences[..., 2]
    return steps


def _backgrounds(colours: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The blocks of one colour, unless that mostly ends in soft steps, as a band of a clear sky does."""
    corners = colours[::BLOCK, ::BLOCK]
    flat = block_sums(colours != spread(corners, colours.shape)) == 0
    largest = np.maximum(steps[..., 0], steps[..., 1])
    ending, numbers = np.unique(colours[largest > 0], return_inverse=True)
    bands = ending[np.bincount(numbers, np.where(largest[largest > 0] > _SOFT_STEP, 1, -1)) < 0]
    return flat & ~np.isin(corners, bands)


def _minimum_cut(gains: np.ndarray, borders: np.ndarray, sweeps: int) -> np.ndarray:
    """The cells whose `gains`, less the `borders` below and to the right of each, sum to about the most."""
    messages = np.zeros((len(gains) + 1, gains.shape[1] + 1, 2), np.float32)
    chosen = np.zeros(gains.shape, bool)
    _pass_messages(*(np.ascontiguousarray(a, np.float32) for a in (gains, borders)), messages, chosen, sweeps)
    return chosen


@kernel
def _pass_messages(
    gains: np.ndarray, borders: np.ndarray, messages: np.ndarray, chosen: np.ndarray, sweeps: int
) -> None:
    """Sequential tree-reweighted message passing (Kolmogorov, 2006) for two labels.

    A border holds one message, towards the cell that is visited next. The last row and column stay zero.
    """
    height, width = gains.shape
    for sweep in range(2 * sweeps):
        back = sweep % 2
        for row in range(height):
            y = height - 1 - row if back else row
            for column in range(width):
                x = width - 1 - column if back else column
                half = gains[y, x]
                if abs(half) < _CERTAIN:
                    half += (
                        messages[y, x, 0] + messages[y, x, 1] + messages[y - 1, x, 0] + messages[y, x - 1, 1]
                    )
                    half *= np.float32(0.5)
                if 0 <= y - back < height - 1:
                    most = borders[y - back, x, 0]
                    messages[y - back, x, 0] = min(max(half - messages[y - back, x, 0], -most), most)
                if 0 <= x - back < width - 1:
                    most = borders[y, x - back, 1]
                    messages[y, x - back, 1] = min(max(half - messages[y, x - back, 1], -most), most)
    for y in range(height):
        for x in range(width):
            gain = gains[y, x] + messages[y, x, 0] + messages[y, x, 1]
            gain += borders[y - 1, x, 0] * (2 * chosen[y - 1, x] - 1) if y else 0
            gain += borders[y, x - 1, 1] * (2 * chosen[y, x - 1] - 1) if x else 0
            chosen[y, x] = gain > 0
