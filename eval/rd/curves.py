"""Rate-distortion curves, and their files in CompressAI's JSON schema."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ratelab.disk.files import PathLike, write_bytes
from ratelab.disk.names import printable, unused_name
from ratelab.errors import RatelabError
from ratelab.eval.quality.names import TIMES, metric_key
from ratelab.eval.rd.image_sets import KODAK, KODAK_COUNT, OTHER, named_set, same_set

FORMAT_VERSION = 1
Average = Literal["psnr", "mse"]

Kind = Literal["measured", "elsewhere", "estimated"]
KINDS = {"measured": "", "elsewhere": "decoded elsewhere", "estimated": "estimated"}
PUBLISHED = " (published)"
DOUBT_MARK = "†"


@dataclass(frozen=True, eq=False)
class Curve:
    """One codec's points. `results` holds parallel lists: `bpp`, then metrics and times by their keys.

    A metric that covers only some of the images has their mean rates under `bpp:METRIC`.

    >>> Curve("mine", {"bpp": [0.25, 0.5], "psnr": [30, 33]}).points("psnr-rgb")[1].tolist()
    [30.0, 33.0]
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

    kind: Kind = field(default="measured", kw_only=True)
    """Whether its pictures were decoded here or elsewhere, or its rates are a model's estimates."""
    dataset: str = field(default="", kw_only=True)
    """The name of the images that it is for, such as "kodak", if that is known."""
    without_header: bool = field(default=False, kw_only=True)
    """Whether its rates count a model's strings alone, and not the whole files."""
    warnings: Sequence[str] = field(default=(), kw_only=True)
    """Reasons to doubt its figures, each a clause such as "it has random weights". They are shown with it.

    A paper's figures and tables leave out what follows a semicolon or a colon, which is for the author.
    """

    @property
    def remark(self) -> str:
        """Words for the kind of number that it holds. They are empty for whole files that we decoded."""
        kinds = "published" * self.published, KINDS[self.kind], "without header" * self.without_header
        return ", ".join(filter(None, kinds))

    @property
    def title(self) -> str:
        return self.titled(self.name.removesuffix(PUBLISHED))

    def titled(self, name: str) -> str:
        """The given name, followed by the curve's `remark`, and by a dagger if it has `warnings`."""
        return name + f" ({self.remark})" * bool(self.remark) + DOUBT_MARK * bool(self.warnings)

    def metrics(self) -> list[str]:
        return [metric_key(key) for key in self.results if key.partition(":")[0] not in ("bpp", *TIMES)]

    def has(self, metric: str) -> bool:
        """Whether the curve holds that metric, under any spelling of its name."""
        return self._key(metric) in self.results

    def mean_time(self, key: str) -> float | None:
        """The mean "encoding_time" or "decoding_time" in seconds. It is None if published or unknown."""
        times = self.results.get(key, ())
        is_timed = len(times) and not self.published and np.isfinite(times).all()
        return float(np.mean(times)) if is_timed else None

    def mismatch(self, other: "Curve") -> str:
        """Why the two curves are known to be for different images. It is empty if that is not known."""
        if self.images and other.images:
            if sorted(self.images) == sorted(other.images) or self.dataset == other.dataset == KODAK:
                return ""
            shared = len(set(self.images) & set(other.images))
            return (
                f"{self.name} and {other.name} were measured on different images ({len(self.images)} and "
                f"{len(other.images)} files, {shared} shared)"
            )
        for named, curve in sorted([(self, other), (other, self)], key=lambda pair: bool(pair[0].images)):
            if named.dataset in ("", OTHER):
                continue
            its, theirs = named_set(named.dataset), named_set(curve.dataset)
            # A name such as "Test" may mean any public set, so it is compared only with its like.
            comparable = curve.dataset not in ("", OTHER) and bool(its) == bool(theirs)
            not_kodak = curve.dataset == OTHER or len(curve.images) not in (0, KODAK_COUNT)
            if not same_set(named.dataset, curve.dataset) and (comparable or (its == KODAK and not_kodak)):
                images = "the 24 Kodak images" if its == KODAK else named.dataset
                return f"{named.name} is for {images}, and {curve.name} is not"
        return ""

    def points(self, metric: str = "psnr-rgb") -> tuple[np.ndarray, np.ndarray]:
        """Rates and values of the points that have both, in the order given."""
        metric = self._key(metric)
        if metric not in self.results or "bpp" not in self.results:
            raise RatelabError(f"{self.name} has no {metric} against bpp; it has {', '.join(self.results)}")
        rates = np.asarray(self.results.get(f"bpp:{metric}", self.results["bpp"]), float)
        values = np.asarray(self.results[metric], float)
        if rates.shape != values.shape:
            raise RatelabError(f"{self.name} has {rates.size} rates but {values.size} values of {metric}")
        usable = np.isfinite(rates) & np.isfinite(values) & (rates > 0)
        return rates[usable], values[usable]

    def save(self, path: PathLike) -> None:
        """Write it as JSON in CompressAI's schema, which `read_curve` reads."""
        write_bytes(path, json.dumps(self.document(), indent=1, allow_nan=False).encode())

    def document(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "description": self.description,
            "results": {key: json_numbers(values) for key, values in self.results.items()},
            "ratelab": {
                "format": FORMAT_VERSION,
                "average": self.average,
                "kind": self.kind,
                "dataset": self.dataset,
                "without_header": self.without_header,
                "warnings": list(self.warnings),
                "images": list(self.images),
                "per_image": {key: json_numbers(values) for key, values in self.per_image.items()},
            },
        }

    def _key(self, metric: str) -> str:
        if metric in self.results:
            return metric
        return next((key for key in self.results if metric_key(key) == metric_key(metric)), metric)


def unused_curve_name(name: str, taken: Collection[str], *, published: bool) -> str:
    """A name that differs from those taken. That of a published curve ends with `PUBLISHED`."""
    alike = {other.removesuffix(PUBLISHED) for other in taken if other.endswith(PUBLISHED) == published}
    return unused_name(printable(name.removesuffix(PUBLISHED)), alike) + PUBLISHED * published


def json_numbers(values: Any) -> Any:
    """Nested lists with null for what is not finite, which JSON cannot hold."""
    array = np.asarray(values, float)
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


def pools_errors(metric: str, average: Average) -> bool:
    return average == "mse" and metric in ("psnr-rgb", "psnr-y")


def mean_over_images(
    values: np.ndarray,
    metric: str,
    average: Average,
    mean: Callable[[np.ndarray], np.ndarray] = lambda rows: rows.mean(0),
) -> np.ndarray:
    """Average values (images, points) over the images: plainly, or as the PSNR of the mean MSE."""
    if pools_errors(metric, average):
        with np.errstate(divide="ignore"):
            return -10 * np.log10(mean(10 ** (-values / 10)))
    return mean(values)
