"""The fields of a packet header (T.800 B.10).

Each function writes the value that it is given or, in a reader, ignores it. Both get back the coded value.
"""

import numpy as np

from ratelab.native.compilation import bit_length, helper, whole
from ratelab.native.records import Record, integer_record

CURSOR = integer_record("writing", "position", "end", "byte", "bits_left")
# A node of a tag tree: a lower bound on its value, whether that bound is exact, and a writer's value.
NODE = np.dtype([("bound", "i4"), ("exact", "?"), ("value", "i4")], align=True)


@helper
def code_bits(data: np.ndarray, cursor: Record, value: int, count: int) -> int:
    """B.10.1. A writer's `data` starts as zeros. A reader gets zeros past the end, as its position shows."""
    coded = 0
    for shift in range(count - 1, -1, -1):
        if cursor.bits_left == 0:
            cursor.bits_left = 7 if cursor.byte == 0xFF else 8
            cursor.byte = data[cursor.position] if cursor.position < cursor.end else 0
            cursor.position += 1
        cursor.bits_left -= 1
        if cursor.writing:
            cursor.byte |= (value >> shift & 1) << cursor.bits_left
            data[cursor.position - 1] = cursor.byte
        coded = coded << 1 | cursor.byte >> cursor.bits_left & 1
    return coded


@helper
def code_flag(data: np.ndarray, cursor: Record, flag: bool) -> bool:
    return code_bits(data, cursor, whole(flag), whole(1)) == 1


@helper
def code_pass_count(data: np.ndarray, cursor: Record, count: int) -> int:
    """Table B.4: fields of growing width, where all ones lead on to the next."""
    coded = 1
    for width in (1, 1, 2, 5, 7):
        field = code_bits(data, cursor, min(count - coded, (1 << width) - 1), width)
        coded += field
        if field != (1 << width) - 1:
            break
    return coded


@helper
def code_tag(data: np.ndarray, cursor: Record, tree: np.ndarray, group: Record, leaf: int, limit: int) -> int:
    """The value of a tag tree's leaf, or at least `limit` if it is not below that (B.10.2)."""
    bound = start = whole(0)
    for level in range(root_level(group), -1, -1):
        index, start = node_above(group, leaf, level, start)
        node = tree[index]
        bound = max(bound, whole(node.bound))
        while bound < limit and not node.exact:
            node.exact = code_flag(data, cursor, bound == node.value)
            bound += not node.exact
        node.bound = bound
    return bound


@helper
def root_level(group: Record) -> int:
    return bit_length(max(group.across, group.down) - 1)


@helper
def node_above(group: Record, leaf: int, level: int, start: int) -> tuple[int, int]:
    """The node over a leaf, and the start of the next level. Levels are stored from the root down."""
    across, down = ((group.across - 1) >> level) + 1, ((group.down - 1) >> level) + 1
    x, y = leaf % group.across >> level, leaf // group.across >> level
    return group.tree + start + y * across + x, start + across * down
