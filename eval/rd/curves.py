"""Rate-distortion curves, and their files in CompressAI's JSON schema."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ratelab.errors import RatelabError, first_line
from ratelab.files import PathLike, read_text, write_bytes

FORMAT_VERSION = 1
Average = Literal["psnr", "mse"]

# Each metric's key in files, and its label on an axis.
METRICS = {
    "psnr-rgb": "PSNR, RGB (dB)",
    "psnr-y": "PSNR, luma (dB)",
    "psnr-ycbcr": "PSNR, YCbCr 6:1:1 (dB)",
    "snr": "SNR (dB)",
    "mse": "MSE (8-bit levels²)",
    "ssim-rgb": "SSIM (dB)",
    "ms-ssim-rgb": "MS-SSIM (dB)",
}
STRUCTURAL = ("ssim-rgb", "ms-ssim-rgb")
TIMES = ("encoding_time", "decoding_time")
_OLDER_KEYS = {"psnr": "psnr-rgb", "ms-ssim": "ms-ssim-rgb", "ssim": "ssim-rgb"}


@dataclass(frozen=True, eq=False)
class Curve:
    """One codec's points. `results` holds parallel lists: `bpp`, then metrics and times by their keys.

    A metric that covers only some of the images has their mean rates under `bpp:METRIC`.
    """

    name: str
    results: Mapping[str, Sequence[float]]
    description: str = field(default="", kw_only=True)
    published: bool = field(default=False, kw_only=True)
    average: Average = field(default="psnr", kw_only=True)
    images: Sequence[str] = field(default=(), kw_only=True, repr=False)
    """Hashes of the images' content, by which two curves are paired."""
    per_image: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True, repr=False)
    """`bpp` and the metrics as (images, points). An image that a metric's mean leaves out has NaN."""

    def points(self, metric: str = "psnr-rgb") -> tuple[np.ndarray, np.ndarray]:
        """Rates and values of the points that have both, in the order given."""
        if metric not in self.results or "bpp" not in self.results:
            raise RatelabError(f"{self.name} has no {metric} against bpp; it has {', '.join(self.results)}")
        rates = np.asarray(self.results.get(f"bpp:{metric}", self.results["bpp"]), float)
        values = np.asarray(self.results[metric], float)
        if rates.shape != values.shape:
            raise RatelabError(f"{self.name} has {rates.size} rates but {values.size} values of {metric}")
        usable = np.isfinite(rates) & np.isfinite(values) & (rates > 0)
        return rates[usable], values[usable]

    def save(self, path: PathLike) -> None:
        document = {
            "name": self.name,
            "description": self.description,
            "results": {key: json_numbers(values) for key, values in self.results.items()},
            "ratelab": {
                "format": FORMAT_VERSION,
                "average": self.average,
                "images": list(self.images),
                "per_image": {key: json_numbers(values) for key, values in self.per_image.items()},
            },
        }
        write_bytes(path, json.dumps(document, indent=1, allow_nan=False).encode())


def json_numbers(values: Any) -> Any:
    """Nested lists with null for what is not finite, which JSON cannot hold."""
    array = np.asarray(values, float)
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


def decibels(metric: str, values: np.ndarray) -> np.ndarray:
    """A metric on a scale where more is better and curves are nearly straight against log-rate."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if metric in STRUCTURAL:
            return -10 * np.log10(1 - values)
        return 10 * np.log10(255**2 / values) if metric == "mse" else values


def pools_errors(metric: str, average: Average) -> bool:
    return average == "mse" and metric in ("psnr-rgb", "psnr-y")


def mean_over_images(values: np.ndarray, metric: str, average: Average) -> np.ndarray:
    """From (images, points) to (points,): the plain mean, or the PSNR of the mean MSE."""
    if pools_errors(metric, average):
        with np.errstate(divide="ignore"):
            return -10 * np.log10((10 ** (-values / 10)).mean(0))
    return values.mean(0)


def read_curve(path: PathLike) -> Curve:
    """Read a curve file: ours, or any in CompressAI's schema, with today's keys or the older ones."""
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise RatelabError(f"{path} is not JSON: {first_line(error)}") from None
    lists = document.get("results", document) if isinstance(document, dict) else None
    if not isinstance(lists, dict) or "bpp" not in lists:
        raise RatelabError(f"{path} is not a curve: it has no list results.bpp")
    lists = {_OLDER_KEYS[key]: lists[key] for key in _OLDER_KEYS if key in lists} | lists
    results: dict[str, list[float]] = {}
    for key in ("bpp", *METRICS, *(f"bpp:{metric}" for metric in METRICS), *TIMES):
        if lists.get(key) in (None, []) and key != "bpp":
            continue
        values = _numbers(lists[key], 1, f"{key} in {path}")
        if len(values) != len(results.get("bpp", values)):
            raise RatelabError(f"{path} has {len(results['bpp'])} rates but {len(values)} values of {key}")
        if key in STRUCTURAL and (values > 1.001).any():  # some papers give it in dB
            values = 1 - 10 ** (-values / 10)
        results[key] = values.tolist()
    if not results.keys() & METRICS.keys():
        raise RatelabError(f"{path} is not a curve: it has none of {', '.join(METRICS)}")
    name, description = document.get("name") or Path(path).stem, document.get("description") or ""
    return Curve(str(name), results, description=str(description), **_our_fields(document, results, path))


def _our_fields(document: dict[str, Any], results: dict[str, list[float]], path: PathLike) -> dict[str, Any]:
    if "ratelab" not in document:
        return {}
    try:
        ours = document["ratelab"]
        if ours["format"] > FORMAT_VERSION:
            raise RatelabError(f"{path} has curve format {ours['format']}, which needs a newer ratelab")
        images, average = tuple(map(str, ours["images"])), ours["average"]
        per_image = {key: _numbers(rows, 2, f"{key} in {path}") for key, rows in ours["per_image"].items()}
    except (AttributeError, KeyError, TypeError):
        raise RatelabError(f"{path} has a damaged ratelab section") from None
    if any(rows.shape != (len(images), len(results["bpp"])) for rows in per_image.values()):
        return {}  # the points were edited since, so the images no longer describe them
    for key, rows in per_image.items():
        if pools_errors(key, average):
            rows[np.isnan(rows)] = np.inf  # such a mean leaves no image out: null is an exact decode
    return {"average": average, "images": images, "per_image": per_image}


def _numbers(values: Any, dimensions: int, what: str) -> np.ndarray:
    try:
        array = np.array(values, float)
        if array.ndim == dimensions:
            return array
    except (TypeError, ValueError, OverflowError):
        pass
    raise RatelabError(f"{what} is not a list of numbers")
