"""How this package's inner loops are compiled and spread over threads."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from numba.cpython.unsafe.numbers import leading_zeros

from ratelab.compilation import compiled

Item = TypeVar("Item")
Result = TypeVar("Result")

# Kernels allocate nothing, so they can do without reference counts (_nrt), which cost more than the work
# itself when arrays are passed to a function that runs once a bit.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
kernel: Any = compiled(**_OPTIONS)
helper: Any = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
inlined: Any = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)

# An unsigned index spares numba's test for one that counts from the end.
at: Any = np.uint64
# A constant passed as `whole(1)` has the type of any integer; a bare `1` would compile its callee again.
whole: Any = np.int64

_SAMPLES_FOR_A_THREAD = 40_000


def thread_count(samples: int) -> int:
    """As many threads as PyTorch may use, if there is enough work for them."""
    return max(1, min(torch.get_num_threads(), samples // _SAMPLES_FOR_A_THREAD))


def in_threads(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    if threads == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


@helper
def bit_length(number: int) -> int:
    return 64 - leading_zeros(number)
