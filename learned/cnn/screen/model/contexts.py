"""A hash table of contexts. Each slot lists the last few indices that followed its context, latest first.

A slot is one cache line: a check of its key, and then the entries. An entry packs the place where its index
last followed the context, the index, and a count. An empty entry is zero.
"""

import numpy as np

from ratelab.native.compilation import at, helper, inlined
from ratelab.native.records import Record, record
from ratelab.native.vectors import prefetch

ENTRIES = 7
_MOST_BITS = 20
_MOST_COUNT = 60

TABLE = record(mask="i8", slots=("i8", (1 << _MOST_BITS, 1 + ENTRIES)))


def prepare(table: Record, pixels: int) -> None:
    """A small image uses a part of the table, so that it need not wait for memory."""
    table["mask"] = (1 << min(max(pixels.bit_length() - 1, 12), _MOST_BITS)) - 1


@inlined
def announce(table: Record, key: int) -> None:
    """Start to fetch the slots of a hashed key, which `find` will be asked for."""
    prefetch(table.slots, key >> 24 & table.mask)
    prefetch(table.slots, key >> 24 & table.mask ^ 1)


@inlined
def find(table: Record, key: int) -> int:
    """The slot of a hashed key. If neither of its two slots has it, the less used one is emptied for it."""
    slots, slot = table.slots, at(key >> 24 & table.mask)
    other = slot ^ at(1)
    if slots[slot, 0] == key:
        return slot
    if slots[other, 0] == key:
        return other
    if count_of(slots[other, 1]) < count_of(slots[slot, 1]):
        slot = other
    slots[slot, 0] = key
    for rank in range(1, 1 + ENTRIES):
        slots[slot, rank] = 0
    return slot


@helper
def add(slots: np.ndarray, slot: int, index: int, place: int) -> None:
    """Count `index`, and move it to the front."""
    rank = 1
    while rank < ENTRIES and slots[slot, at(rank)] and index_of(slots[slot, at(rank)]) != index:
        rank += 1
    entry = slots[slot, at(rank)]
    count = count_of(entry) if index_of(entry) == index else 0
    for later in range(rank, 1, -1):
        earlier = slots[slot, at(later - 1)]
        slots[slot, at(later)] = earlier - (count_of(earlier) >> 3)  # those that were wrong fade
    slots[slot, 1] = place << 16 | index << 8 | min(count + 1, _MOST_COUNT)


@inlined
def place_of(entry: int) -> int:
    return entry >> 16


@inlined
def index_of(entry: int) -> int:
    return entry >> 8 & 255


@inlined
def count_of(entry: int) -> int:
    return entry & 255
