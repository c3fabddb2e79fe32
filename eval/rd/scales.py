"""The scales on which curves are drawn and compared."""

import numpy as np

from ratelab.eval.quality.names import STRUCTURAL, is_in_decibels


def decibels(metric: str, values: np.ndarray) -> np.ndarray:
    """Convert SSIM, MS-SSIM and MSE to dB, in which their curves are nearly straight against log-rate."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if metric in STRUCTURAL:
            return -10 * np.log10(1 - values)
        return 10 * np.log10(255**2 / values) if metric == "mse" else values


def plotted(metric: str, values: np.ndarray) -> np.ndarray:
    """MSE is drawn as it is: in dB it would be PSNR again."""
    return values if metric == "mse" else decibels(metric, values)


def range_text(metric: str, bounds: tuple[float, float], digits: int = 1) -> str:
    if is_in_decibels(metric):
        return f"{bounds[0]:.{digits}f} to {bounds[1]:.{digits}f} dB"
    # A similarity such as 0.9931 to 0.9987 needs more digits, so they are counted from the range's width.
    ratio = max(map(abs, bounds)) / (bounds[1] - bounds[0]) if bounds[1] > bounds[0] else 1
    digits += 2 + int(np.clip(np.log10(ratio), 0, 6))
    return f"{bounds[0]:.{digits}g} to {bounds[1]:.{digits}g}"


def quality_name(metric: str) -> str:
    return "BD-PSNR" if "psnr" in metric else "BD-quality"


def quality_text(metric: str, difference: float, digits: int = 2) -> str:
    return f"{difference:+.{digits}f} dB" if is_in_decibels(metric) else f"{difference:+.{digits + 1}g}"
