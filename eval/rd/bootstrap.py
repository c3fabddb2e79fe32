"""The percentile bootstrap over a set's images."""

import numpy as np

RESAMPLES = 1000
_MOST_DRAWS = 1 << 20  # at a time, which bounds the memory for a large set


def resampled_means(values: np.ndarray) -> np.ndarray:
    """Means (`RESAMPLES`, …) of values (images, …). The draws never change, so two tables are paired."""
    generator, count, means = np.random.default_rng(0), len(values), []
    step = max(_MOST_DRAWS // count, 1)
    for done in range(0, RESAMPLES, step):
        rows = min(step, RESAMPLES - done)
        draws = generator.integers(count, size=(rows, count)) + count * np.arange(rows)[:, None]
        times_drawn = np.bincount(draws.ravel(), minlength=rows * count).reshape(rows, count)
        means.append(times_drawn / count @ values)
    return np.concatenate(means)


def interval_of(resampled: np.ndarray) -> tuple[float, float]:
    """The interval that holds the central 95% of the values."""
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(low), float(high)
