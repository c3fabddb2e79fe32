"""Metrics, BD-rate, and the comparison of codecs on real files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ratelab.eval.bjontegaard import Delta, bd, bd_rate
    from ratelab.eval.comparison import compare
    from ratelab.eval.curves import Curve, read_curve
    from ratelab.eval.downloads import get_data
    from ratelab.eval.external import CommandCodec
    from ratelab.eval.measures import measure
    from ratelab.eval.metrics import ms_ssim, mse, psnr, ssim
    from ratelab.eval.results import Comparison

__all__ = [
    "CommandCodec",
    "Comparison",
    "Curve",
    "Delta",
    "bd",
    "bd_rate",
    "compare",
    "get_data",
    "measure",
    "ms_ssim",
    "mse",
    "psnr",
    "read_curve",
    "ssim",
]

# Loaded on first use: BD-rate needs no torch, and a loss needs no matplotlib.
_NAMES_IN = {
    "bjontegaard": ("Delta", "bd", "bd_rate"),
    "comparison": ("compare",),
    "curves": ("Curve", "read_curve"),
    "downloads": ("get_data",),
    "external": ("CommandCodec",),
    "measures": ("measure",),
    "metrics": ("ms_ssim", "mse", "psnr", "ssim"),
    "results": ("Comparison",),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_IN.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
