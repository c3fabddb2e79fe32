"""NumPy records, which hold a coder's state and the rows of its tables.

Compiled code passes a record as a single pointer, and knows the place and the shape of each of its fields.
"""

import mmap
from contextlib import suppress
from typing import Any

import numpy as np

Record = Any
_CACHE_LINE = 64


def record(**fields: Any) -> np.dtype:
    """A record's type, from each field's type or (type, shape). Every array starts on a cache line."""
    formats, offsets, size = [np.dtype(field) for field in fields.values()], [], 0
    for kind in formats:
        size += -size % (_CACHE_LINE if kind.kind == "V" else kind.itemsize)
        offsets.append(size)
        size += kind.itemsize
    size += -size % _CACHE_LINE
    layout: Any = {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size}
    return np.dtype(layout, align=True)


def integer_record(*fields: str) -> np.dtype:
    return np.dtype([(field, np.int64) for field in fields])


def table_of(**columns: np.ndarray) -> np.ndarray:
    """An array of records of integers, from an array for each field."""
    rows = np.ascontiguousarray(np.stack([*columns.values()], -1), np.int64)
    return rows.view(integer_record(*columns))[..., 0]


def zeroed(kind: np.dtype, *, sparse: bool = True) -> Record:
    """A record of zeros. The system gives it memory only where it is used.

    Unless it is `sparse`, it asks for huge pages, which make the look-ups in large tables faster.
    """
    size = kind.itemsize + _CACHE_LINE
    if sparse or not hasattr(mmap, "MADV_HUGEPAGE"):
        memory = np.zeros(size, np.uint8)
    else:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        with suppress(OSError):  # a kernel without them
            pages.madvise(mmap.MADV_HUGEPAGE)
        memory = np.frombuffer(pages, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + kind.itemsize].view(kind)[0]
