"""The matrix product under every convolution and attention: each result adds its terms in their order.

The vectors run across results, never along a sum, so their width changes nothing. Each product is rounded
before it is added: LLVM fuses the two only when it is asked to. A result thus depends on its own terms alone,
and not on the shapes, the threads, or values that meet a weight of zero.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ratelab.native.compilation import compiled
from ratelab.native.threads import in_threads
from ratelab.native.vectors import LANES, load, store, zeros

_ROWS = 6  # so many vectors of sums fill the registers of AVX2; the number does not change the result
_WORK_OF_A_THREAD = 1 << 24  # fewer products than this do not repay starting one


def ordered_product(left: Tensor, right: Tensor, term_dims: int = 1) -> Tensor:
    """(G, M, K) times (G, *terms, *columns), giving (G, M, *columns). `right` may be any strided view."""
    groups, rows, count = left.shape
    terms, columns = right.shape[1 : 1 + term_dims], right.shape[1 + term_dims :]
    if (groups, count) != (len(right), math.prod(terms)) or left.dtype != right.dtype:
        raise RuntimeError(f"shapes {tuple(left.shape)} and {tuple(right.shape)} cannot be multiplied")
    result = left.new_zeros(groups, rows, math.prod(columns))
    if result.numel() and count:
        cuts = itertools.pairwise((0, 1, 1 + term_dims, right.ndim))
        offsets = [_offsets(right.shape[a:b], right.stride()[a:b]) for a, b in cuts]
        memory = right.as_strided((1 + sum(int(part.max()) for part in offsets),), (1,))
        arrays = left.contiguous().numpy(), memory.numpy(), *offsets, result.numpy()
        panels = groups * -(-result.shape[2] // LANES)
        threads = min(torch.get_num_threads(), panels, result.numel() * count // _WORK_OF_A_THREAD)
        threads = max(threads, 1)
        edges = [panels * thread // threads for thread in range(threads + 1)]
        in_threads(lambda span: _multiply(*arrays, *span), itertools.pairwise(edges), threads)
    return result.view(groups, rows, *columns)


def _offsets(shape: Sequence[int], strides: Sequence[int]) -> np.ndarray:
    offsets = np.zeros(1, np.int64)
    for length, stride in zip(shape, strides, strict=True):
        offsets = (offsets[:, None] + np.arange(length) * stride).ravel()
    return offsets.astype(np.uint64)  # which numba indexes with no test for a negative number


@compiled()
def _multiply(
    left: np.ndarray,
    memory: np.ndarray,
    groups: np.ndarray,
    terms: np.ndarray,
    columns: np.ndarray,
    result: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Gather a panel of columns, and pass every row of `left` over it."""
    panel, sums = np.zeros((len(terms), LANES), left.dtype), np.empty((_ROWS, LANES), left.dtype)
    rows, panels = left.shape[1], (len(columns) + LANES - 1) // LANES
    for job in range(first, last):
        group, start = job // panels, job % panels * LANES
        lanes = min(LANES, len(columns) - start)
        own = columns[start : start + lanes]
        for term in range(len(terms)):
            base = groups[group] + terms[term]
            for lane in range(lanes):
                panel[term, lane] = memory[base + own[lane]]
        for top in range(0, rows, _ROWS):
            # The last row stands for any beyond it.
            r1, r2, r3 = min(top + 1, rows - 1), min(top + 2, rows - 1), min(top + 3, rows - 1)
            r4, r5 = min(top + 4, rows - 1), min(top + 5, rows - 1)
            s0 = s1 = s2 = s3 = s4 = s5 = zeros(left)
            for term in range(len(terms)):
                values = load(panel, (term, 0))
                s0, s1 = s0 + values * left[group, top, term], s1 + values * left[group, r1, term]
                s2, s3 = s2 + values * left[group, r2, term], s3 + values * left[group, r3, term]
                s4, s5 = s4 + values * left[group, r4, term], s5 + values * left[group, r5, term]
            for row, vector in enumerate((s0, s1, s2, s3, s4, s5)):
                store(sums, (row, 0), vector)
            for row in range(min(_ROWS, rows - top)):
                target = result[group, top + row, start:]
                for lane in range(lanes):
                    target[lane] = sums[row, lane]
