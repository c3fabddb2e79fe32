"""The keys and labels of the metrics that ratelab knows."""

from ratelab.eval.quality.perceptual import PERCEPTUAL

# Each built-in metric's key in files, and its label on an axis.
METRICS = {
    "psnr-rgb": "PSNR (dB)",
    "psnr-y": "PSNR, luma (dB)",
    "psnr-ycbcr": "PSNR, YCbCr 6:1:1 (dB)",
    "snr": "SNR (dB)",
    "mse": "MSE (8-bit levels²)",
    "ssim-rgb": "SSIM (dB)",
    "ms-ssim-rgb": "MS-SSIM (dB)",
}
STRUCTURAL = ("ssim-rgb", "ms-ssim-rgb")
TIMES = ("encoding_time", "decoding_time")
SHORT_NAMES = {"psnr": "psnr-rgb", "ms-ssim": "ms-ssim-rgb", "ssim": "ssim-rgb"}


def metric_key(name: str) -> str:
    """The key of `psnr` or `MS-SSIM`. A name that is none of ours stays as it is."""
    lower = name.strip().lower()
    return SHORT_NAMES.get(lower, lower if lower in METRICS or lower in PERCEPTUAL else name.strip())


def axis_label(metric: str) -> str:
    return METRICS.get(metric) or (PERCEPTUAL[metric].label if metric in PERCEPTUAL else "") or metric


def short_label(label: str) -> str:
    """An axis label without its unit, for a column's heading."""
    return label.partition(" (")[0]
