"""The scales on which curves are drawn and compared."""

import numpy as np

from ratelab.eval.quality.names import METRICS, STRUCTURAL


def decibels(metric: str, values: np.ndarray) -> np.ndarray:
    """A built-in metric on a scale where more is better, and curves are nearly straight against log-rate."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if metric in STRUCTURAL:
            return -10 * np.log10(1 - values)
        return 10 * np.log10(255**2 / values) if metric == "mse" else values


def plotted(metric: str, values: np.ndarray) -> np.ndarray:
    """MSE is drawn as it is: in dB it would be PSNR again."""
    return values if metric == "mse" else decibels(metric, values)


def range_text(metric: str, bounds: tuple[float, float], digits: int = 1) -> str:
    if metric in METRICS:
        return f"{bounds[0]:.{digits}f} to {bounds[1]:.{digits}f} dB"
    return f"{bounds[0]:.{digits + 2}g} to {bounds[1]:.{digits + 2}g}"
