"""The block coder's contexts (T.800 D.3).

One 64-bit word describes a column of a stripe: four samples and all their neighbours. Bits 0 to 17 hold the
significance of six rows of three samples, and bits 18 to 35 their signs:

         0  1  2     the stripe above
         3 [4] 5
         6 [7] 8     A sample is named by its `place`, the number of its bit,
         9 [10] 11   and a set of samples by a mask within OWN.
        12 [13] 14
        15 16 17     the stripe below

Shifted by VISITED and REFINED, the same places tell what was coded in this bit-plane and what was ever
refined. A few operations on the word find the samples that a pass codes; the others are never looked at.
"""

import numpy as np

from ratelab.classical.jpeg2000.tier1.mq import packed_state
from ratelab.native.compilation import at, inlined, whole

OWN = 1 << 4 | 1 << 7 | 1 << 10 | 1 << 13
SIGNS, VISITED, REFINED = 18, 36, 37
RUN_LENGTH, UNIFORM = 17, 18


def _zero_context(orientation: int, window: int) -> int:
    """Table D.1."""
    h, v, d = ((window & mask).bit_count() for mask in (0b000_101_000, 0b010_000_010, 0b101_000_101))
    if orientation == 3:
        return 8 if d >= 3 else 6 + min(h + v, 1) if d == 2 else 3 * d + min(h + v, 2)
    if orientation == 1:
        h, v = v, h
    if h:
        return 8 if h == 2 else 7 if v else 5 + min(d, 1)
    return 2 + v if v else min(d, 2)


def _sign_context(pairs: int) -> int:
    """Tables D.2 and D.3, from (significant, negative) pairs: twice the context, plus the XOR bit."""
    up, left, right, down = ((0, 0, 1, -1)[pairs >> shift & 3] for shift in (0, 2, 4, 6))
    tendency = 3 * max(-1, min(left + right, 1)) + max(-1, min(up + down, 1))
    return 2 * (9 + abs(tendency)) + (tendency < 0)


_ZERO_CONTEXTS = np.array([_zero_context(o, window) for o in range(4) for window in range(512)], np.uint8)
_SIGN_CONTEXTS = np.array([_sign_context(pairs) for pairs in range(256)], np.uint8)
# Table D.7.
INITIAL_STATES = np.array([packed_state({0: 4, RUN_LENGTH: 3, UNIFORM: 46}.get(i, 0)) for i in range(19)])


@inlined
def rows_inside(rows: int) -> int:
    """The samples of a column that exist, when the block has `rows` more rows."""
    return OWN if rows >= 4 else OWN & ((4 << 3 * rows) - 1)


@inlined
def row_of(place: int) -> int:
    return (place * 11 >> 5) - 1  # (place − 4) / 3 for the four places


@inlined
def likely(word: int) -> int:
    """The insignificant samples that have a significant neighbour."""
    near = word | word >> 1 | word << 1
    return (near | near >> 3 | near << 3) & ~word & OWN


@inlined
def zero_context(word: int, place: int, orientation: int) -> int:
    return whole(_ZERO_CONTEXTS[at(orientation << 9 | word >> (place - 4) & 0x1FF)])


@inlined
def sign_context(word: int, place: int) -> tuple[int, int]:
    window = word >> (place - 4)
    entry = whole(_SIGN_CONTEXTS[at(window & 0xAA | window >> (SIGNS + 1) & 0x55)])
    return entry >> 1, entry & 1


@inlined
def refinement_context(word: int, place: int) -> int:
    """Table D.4."""
    return 14 + max(2 * (word >> (place + REFINED) & 1), whole(word >> (place - 4) & 0x1EF != 0))


@inlined
def make_significant(
    words: np.ndarray, index: int, pitch: int, place: int, negative: int, causal: bool
) -> int:
    """Tell the neighbouring columns, and return the bits to set in the sample's own word."""
    bits = 1 | negative << SIGNS
    words[at(index - 1)] |= bits << (place + 1)
    words[at(index + 1)] |= bits << (place - 1)
    # Other rows write zeros, which is cheaper than a branch that cannot be predicted.
    up = bits & -whole((place == 4) & (not causal))
    down = bits & -whole(place == 13)
    other = index - pitch if place == 4 else index + pitch
    edge = up << 15 | down
    words[at(other - 1)] |= edge << 2
    words[at(other)] |= edge << 1
    words[at(other + 1)] |= edge
    return bits << place
