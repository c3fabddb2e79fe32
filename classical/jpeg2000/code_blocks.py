"""What the two tiers hand each other: code-blocks as coded, and as found in packets."""

from typing import NamedTuple

import numpy as np

from ratelab.native.compilation import helper

# Code-block styles (T.800 table A.19). Predictable termination (16) asks nothing of a decoder.
BYPASS, RESET, TERMINATE_ALL, CAUSAL, SEGMENTATION_SYMBOLS = 1, 2, 4, 8, 32


class CodedBlocks(NamedTuple):
    """Each block's codeword. `lengths` and `gains` are totals after 0, 1, 2, … passes."""

    data: np.ndarray
    starts: np.ndarray
    planes: np.ndarray
    lengths: np.ndarray
    gains: np.ndarray  # the fall in squared error, in squared steps

    @property
    def passes(self) -> np.ndarray:
        return np.maximum(3 * self.planes - 2, 0)


class Packets(NamedTuple):
    """A tile's bytes, and where each block's are.

    A piece is some passes of one codeword segment, from one packet. A block's pieces form a linked list, in
    which 0 is the end.
    """

    data: np.ndarray
    headers: np.ndarray  # what the packet headers have said of each block
    pieces: np.ndarray


@helper
def ends_segment(style: int, number: int) -> bool:
    """Whether the coder is terminated after a pass (tables D.8 and D.9)."""
    return style & TERMINATE_ALL != 0 or (style & BYPASS != 0 and number >= 9 and number % 3 != 1)
