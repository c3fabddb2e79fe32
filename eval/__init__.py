"""Metrics, BD-rate, and the comparison of codecs on real files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ratelab.eval.rd import bjontegaard, curves
from ratelab.old_names import keep_importable

if TYPE_CHECKING:
    from ratelab.eval.comparison import compare
    from ratelab.eval.datasets.downloads import get_data
    from ratelab.eval.quality.differentiable import ms_ssim, mse, psnr, ssim
    from ratelab.eval.quality.metric import Metric
    from ratelab.eval.quality.reported import measure
    from ratelab.eval.rd.bjontegaard import Delta, bd, bd_rate
    from ratelab.eval.rd.curve_files import read_curve, read_curves
    from ratelab.eval.rd.curves import Curve
    from ratelab.eval.references.command import CommandCodec
    from ratelab.eval.results import Comparison, load_study

__all__ = [
    "CommandCodec",
    "Comparison",
    "Curve",
    "Delta",
    "Metric",
    "bd",
    "bd_rate",
    "compare",
    "get_data",
    "load_study",
    "measure",
    "ms_ssim",
    "mse",
    "psnr",
    "read_curve",
    "read_curves",
    "ssim",
]

keep_importable(__name__, bjontegaard, curves)

# Loaded on first use: BD-rate needs no torch, and a loss needs no matplotlib.
_NAMES_IN = {
    "rd.bjontegaard": ("Delta", "bd", "bd_rate"),
    "comparison": ("compare",),
    "rd.curves": ("Curve",),
    "rd.curve_files": ("read_curve", "read_curves"),
    "quality.metric": ("Metric",),
    "datasets.downloads": ("get_data",),
    "references.command": ("CommandCodec",),
    "quality.reported": ("measure",),
    "quality.differentiable": ("ms_ssim", "mse", "psnr", "ssim"),
    "results": ("Comparison", "load_study"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_IN.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
