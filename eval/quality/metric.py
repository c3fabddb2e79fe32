"""A quality metric, ours or the user's: of each image, or of a whole set of images."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

from ratelab.errors import RatelabError

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Metric:
    """A measure of each image's quality, for `compare`, `measure` and training.

    `function(original, decoded)` gets two float batches (N, C, H, W) in [0, 1], with C = 1 or 3, on the
    device that the work runs on. It returns one value for each image, (N,): NaN where the metric is not
    defined. If gradients flow through it, it is also a training loss.

    A function of one batch needs no original, and gets the decoded one. A function that has an argument
    called `names` gets a list of the images' names there, as the report shows them.

    >>> import torch
    >>> mae = Metric("mae", lambda x, y: (x - y).abs().mean((1, 2, 3)), higher_is_better=False)
    >>> mae(torch.zeros(1, 3, 2, 2), torch.full((1, 3, 2, 2), 0.5))
    tensor([0.5000])
    """

    name: str
    """Its column in tables and curve files, and its name in `--metrics`."""
    function: Callable[..., "Tensor"]
    _: KW_ONLY
    higher_is_better: bool
    label: str = ""
    """Its label on a plot's axis. By default, that is its name."""
    best: float = 0.0
    """Its value for identical images. As a loss, a metric is its distance from this."""
    min_side: int = 1
    """Images with a shorter side are left out of its means, with a note."""
    differentiable: bool = True
    prepare: Callable[[], str] = str
    """Called before any work. It raises a `RatelabError` if a library or a file is missing, and returns the
    versions that the values depend on. Those key the cache, with the function's code. A metric that takes
    `names` looks something up, so its values are cached only if it has a `prepare`."""
    needs_original: bool = field(init=False, repr=False)
    needs_names: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        _check_name(self.name)
        if not callable(self.function):
            raise RatelabError(f"the metric {self.name} needs a function of (original, decoded)")
        for attribute, value in zip(("needs_original", "needs_names"), _needs(self.function), strict=True):
            object.__setattr__(self, attribute, value)

    def __call__(self, original: "Tensor", decoded: "Tensor", names: Sequence[str] | None = None) -> "Tensor":
        import torch

        values = torch.as_tensor(self.apply(original, decoded, names))
        if values.numel() != len(original):
            raise RatelabError(
                f"the metric {self.name} must give one value for each of the {len(original)} images, "
                f"not the shape {tuple(values.shape)}"
            )
        return values.reshape(-1)

    def apply(self, original: "Tensor", decoded: "Tensor", names: Sequence[str] | None = None) -> Any:
        """Call the function with the arguments that it takes, and return its result unchecked."""
        batches = (original, decoded) if self.needs_original else (decoded,)
        if not self.needs_names:
            return self.function(*batches)
        if names is None:
            raise RatelabError(f"the metric {self.name} needs the images' names, and these have none")
        return self.function(*batches, names=list(names))

    def loss(self, original: "Tensor", decoded: "Tensor", names: Sequence[str] | None = None) -> "Tensor":
        """The value to minimize for each image, (N,), which is the distance from `best`."""
        excess = self(original, decoded, names) - self.best
        return -excess if self.higher_is_better else excess


@dataclass(frozen=True)
class SetMetric:
    """A distance between a whole set of decoded images and their originals, as FID is.

    `features(batch)` gets a float batch (N, C, H, W) in [0, 1], with C = 1 or 3, on the device that the work
    runs on. It returns (n, d): any number n of samples, such as one for each image or patch, and always the
    same d. `compare` calls it on the workers, for one image at a time, and caches the result.

    `distance(originals, decoded)` gets the samples of all the images, as two float32 tensors (n, d) on the
    CPU with the images in the same order, and returns a number.

    >>> import torch
    >>> tint = SetMetric("tint", lambda x: x.mean((2, 3)), lambda a, b: (a.mean(0) - b.mean(0)).norm())
    >>> tint(torch.zeros(2, 1, 4, 4), torch.full((2, 1, 4, 4), 0.5))
    0.5
    """

    name: str
    """Its column in tables and curve files."""
    features: Callable[["Tensor"], "Tensor"]
    distance: Callable[["Tensor", "Tensor"], "Tensor | float"]
    _: KW_ONLY
    higher_is_better: bool = False
    label: str = ""
    """Its label on a plot's axis. By default, that is its name."""
    min_side: int = 1
    """Images with a shorter side are left out of it, with a note."""
    min_samples: int = 0
    """Fewer samples than this give an unstable value, and a warning."""
    prepare: Callable[[], str] = str
    """As for a `Metric`: it checks what `features` needs, and returns the versions of that."""

    def __post_init__(self) -> None:
        _check_name(self.name)
        if not (callable(self.features) and callable(self.distance)):
            raise RatelabError(f"the metric {self.name} needs two functions: its features and their distance")

    def __call__(self, original: "Tensor", decoded: "Tensor") -> float:
        """The distance between two batches."""
        return float(self.distance(self.samples(original), self.samples(decoded)))

    def samples(self, batch: "Tensor") -> "Tensor":
        """The batch's features, checked, as `distance` gets them."""
        import torch

        samples = torch.as_tensor(self.features(batch)).detach().float().cpu()
        if samples.ndim != 2:
            raise RatelabError(f"the features of {self.name} must be (n, d), not {tuple(samples.shape)}")
        if not samples.isfinite().all():
            raise RatelabError(f"the features of {self.name} hold NaN or infinite values")
        return samples


AnyMetric = Metric | SetMetric


def image_function(metric: AnyMetric) -> Callable[..., Any]:
    """The part of a metric that sees images, and so runs on the workers and their device."""
    return metric.features if isinstance(metric, SetMetric) else metric.function


def name_of(function: Any) -> str:
    """The name of a metric, or the name that a function gets as one."""
    if isinstance(function, Metric | SetMetric):
        return function.name
    function = getattr(function, "func", function)  # of functools.partial
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


def _check_name(name: str) -> None:
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise RatelabError(f"a metric's name must be one line of text, not {name!r}")


def _needs(function: Any) -> tuple[bool, bool]:
    """Whether a function takes two batches, and whether it takes `names`."""
    try:
        parameters = dict(inspect.signature(getattr(function, "forward", function)).parameters)
    except (TypeError, ValueError):  # one of torch's own functions
        return True, False
    needs_names = parameters.pop("names", None) is not None
    if any(p.kind is p.VAR_POSITIONAL for p in parameters.values()):
        return True, needs_names
    positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    # In `sharpness(x, window=7)` the second argument is an option, and no place for a batch.
    return any(p.default is p.empty or p.default is None for p in positional[1:2]), needs_names
