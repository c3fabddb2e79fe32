"""Quick tests that spare photographs the slower tools. Each looks at only some of the rows and columns."""

import numpy as np
from torch import Tensor

from ratelab.learned.cnn.screen.payload import can_hold
from ratelab.learned.cnn.screen.repetition import ODD, packed, to_pixels
from ratelab.pixels import has_alpha

_STRIDE = 8
_EDGE = 48  # the least step in the sum of the three channels
_DRAWN_SHARE = 0.008  # of the edges. Most photographs have under 0.003, and most screenshots over 0.05
_FRAME_LINES = 6  # the longest lines in each direction are left out, as a photograph may have a frame
_FLAT_SHARE = 0.9
_FEW_COLOURS = 32
_LEAST_SIDE, _SAMPLED_PIXELS = 16, 8192
# A lossless file is seldom under this share of its estimate, and a photograph's lossy one is seldom over it.
_LOSSLESS_SHARE = 0.65


def is_screen_content(x: Tensor) -> bool:
    """Whether an image (C, H, W) may gain from a palette.

    A drawn edge runs on unchanged for three pixels, or borders on perfectly flat colour. A camera's noise
    allows neither. An image also passes if it is nearly all flat, or has very few colours.
    """
    if not can_hold(x.shape[1], x.shape[2]) or min(x.shape[1:]) < 3:
        return False
    x, drawn, edges, flat = x[:-1] if has_alpha(x) else x, 0, 0, 0.0
    for view in (x, x.transpose(1, 2)):
        pixels = [to_pixels(view[:, row : view.shape[1] - 2 + row : _STRIDE]) for row in range(3)]
        above, colours, below = map(packed, pixels)
        upright = (above == colours) & (colours == below)
        level = (colours[:, 1:] == colours[:, :-1]) & upright[:, 1:]
        edge = np.abs(np.diff(pixels[1].sum(2, dtype=np.int16))) > _EDGE
        is_drawn = edge & upright[:, 1:] & upright[:, :-1]
        is_drawn[:, 3:] |= edge[:, 3:] & level[:, 2:-1] & level[:, 1:-2] & level[:, :-3]
        drawn += np.sort(is_drawn.sum(0))[:-_FRAME_LINES].sum()
        edges, flat = edges + edge.sum(), max(flat, upright.mean())
    if drawn > 4 + _DRAWN_SHARE * edges or flat > _FLAT_SHARE:
        return True
    return len(np.unique(colours[:, ::3])) <= min(_FEW_COLOURS, colours.size // 48)


def lossless_may_fit(x: Tensor, size: int) -> bool:
    """Whether an image's colours may take no more than `size` bytes without loss.

    That can hold for an image without drawn edges, such as a tiled, dithered or faint one. The estimate is
    the entropy of a plane predictor's errors, times the share of 2×2 blocks that are new in each direction.
    """
    if min(x.shape[1:]) < _LEAST_SIDE:
        return False
    x, entropies, novelty = x[:-1] if has_alpha(x) else x, [], 1.0
    stride = max(_STRIDE, x[0].numel() // _SAMPLED_PIXELS)
    for view in (x, x.transpose(1, 2)):
        above, below = (to_pixels(view[:, row : view.shape[1] - 1 + row : stride]) for row in range(2))
        errors = np.diff(below - above, axis=1).reshape(-1, 3)  # modulo 256
        planes = errors[:, 1], errors[:, 0] - errors[:, 1], errors[:, 2] - errors[:, 1]
        entropies.append(sum(-np.log2(np.bincount(plane)[plane] / len(plane)).mean() for plane in planes))
        pairs = packed(above).astype(np.uint64) << np.uint64(24) | packed(below)
        novelty *= len(np.unique(pairs[:, 1:] * ODD + pairs[:, :-1])) / len(errors)
    return 8 * size > _LOSSLESS_SHARE * min(entropies) * novelty * x[0].numel()
