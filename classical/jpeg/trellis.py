"""Trellis quantization: the levels that minimize squared error plus the price of their bits.

AC coefficients follow Crouse and Ramchandran (1997): a shortest path through each block, whose nodes are the
coefficients left non-zero. DC coefficients are a Viterbi search along the chain of predictions.
Errors are weighted so that one unit of them is worth one bit.
"""

import numpy as np

from ratelab.native.compilation import allocating_kernel, at, bit_length, kernel

MAX_LEVEL = 1023  # for 8-bit samples (table F.2)


@allocating_kernel
def choose_ac_levels(
    coefficients: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    start: int,
    end: int,
    prices: np.ndarray,
    end_price: float,
    empty_price: float,
    levels: np.ndarray,
) -> None:
    """Fill one band of `levels`.

    `prices[size, zeros]` are the bits of a level of that category after so many zeros. A band that stops
    early costs `end_price`, or `empty_price` if it holds nothing.
    """
    # A node's cost is relative to leaving every coefficient zero. Node 0 is the start of the band.
    costs = np.zeros(65, np.float64)
    positions, parents, values = np.zeros(65, np.int64), np.zeros(65, np.int64), np.zeros(65, np.int64)
    positions[0] = start - 1
    for block in range(len(coefficients)):
        nodes = 1
        for k in range(start, end + 1):
            levels[block, k] = 0
            magnitude, step = abs(coefficients[block, k]), steps[k]
            if 2 * magnitude <= step:
                continue
            level = min(int(magnitude / step + 0.5), MAX_LEVEL)
            best = np.inf
            # Levels of one category cost the same, so the only rival is the largest of the category below.
            for _ in range(2 if level > 1 else 1):
                size = bit_length(level)
                change = weights[k] * level * step * (level * step - 2 * magnitude)
                for node in range(nodes):
                    cost = costs[node] + prices[size, at(k - positions[node] - 1)] + change
                    if cost < best:
                        best, parents[nodes], values[nodes] = cost, node, level
                level = (1 << (size - 1)) - 1
            costs[nodes], positions[nodes] = best, k
            nodes += 1
        best, last = empty_price, 0
        for node in range(1, nodes):
            cost = costs[node] + (end_price if positions[node] < end else 0.0)
            if cost < best:
                best, last = cost, node
        while last:
            k = positions[last]
            levels[block, k] = values[last] if coefficients[block, k] > 0 else -values[last]
            last = parents[last]


@allocating_kernel
def choose_dc_levels(
    coefficients: np.ndarray, step: float, weight: float, prices: np.ndarray, levels: np.ndarray
) -> None:
    """Round each DC coefficient down or up. `prices[size]` are the bits of a difference of that category."""
    count = len(coefficients)
    parents = np.zeros((count, 2), np.int64)
    costs = np.zeros((count + 1, 2), np.float64)
    previous = 0
    for block in range(count):
        value = coefficients[block, 0]
        lower = min(max(int(np.floor(value / step)), -MAX_LEVEL - 1), MAX_LEVEL - 1)
        for up in range(2):
            from_lower = costs[block, 0] + prices[bit_length(abs(lower + up - previous))]
            from_upper = costs[block, 1] + prices[bit_length(abs(lower + up - previous - min(block, 1)))]
            parents[block, up] = from_upper < from_lower
            costs[block + 1, up] = min(from_lower, from_upper) + weight * (value - (lower + up) * step) ** 2
        levels[block, 0] = previous = lower
    up = 1 if costs[count, 1] < costs[count, 0] else 0
    for block in range(count - 1, -1, -1):
        levels[block, 0] += up
        up = parents[block, up]


@kernel
def add_moments(coefficients: np.ndarray, levels: np.ndarray, moments: np.ndarray) -> None:
    """Add Σc², Σc·l and Σl² of each frequency to `moments` (3, 64). They give the error of any step."""
    for block in range(len(coefficients)):
        for k in range(64):
            value, level = np.float64(coefficients[block, k]), np.float64(levels[block, k])
            moments[0, k] += value * value
            moments[1, k] += value * level
            moments[2, k] += level * level
