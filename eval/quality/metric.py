"""A quality metric, ours or the user's: what it computes, and which way is better."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ratelab.errors import RatelabError

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Metric:
    """A measure of quality for `compare`, `measure` and training.

    `function(original, decoded)` gets two float batches (N, C, H, W) in [0, 1], with C = 1 or 3, on the
    device that the work runs on. It returns one value for each image, (N,): NaN where the metric is not
    defined. If gradients flow through it, it is also a training loss.

    >>> import torch
    >>> mae = Metric("mae", lambda x, y: (x - y).abs().mean((1, 2, 3)), higher_is_better=False)
    >>> mae(torch.zeros(1, 3, 2, 2), torch.full((1, 3, 2, 2), 0.5))
    tensor([0.5000])
    """

    name: str
    """Its column in tables and curve files, and its name in `--metrics`."""
    function: Callable[["Tensor", "Tensor"], "Tensor"]
    higher_is_better: bool = field(kw_only=True)
    label: str = field(default="", kw_only=True)
    """On an axis. By default, the name."""
    best: float = field(default=0.0, kw_only=True)
    """Its value for identical images. As a loss, a metric is its distance from this."""
    min_side: int = field(default=1, kw_only=True)
    """Images with a shorter side are left out of its means, with a note."""
    differentiable: bool = field(default=True, kw_only=True)
    prepare: Callable[[], str] = field(default=str, kw_only=True)
    """Called before any work. It raises a `RatelabError` if a library or a file is missing, and returns the
    versions that the values depend on. Those key the cache, with the function's code."""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip() and self.name.isprintable()):
            raise RatelabError(f"a metric's name must be one line of text, not {self.name!r}")
        if not callable(self.function):
            raise RatelabError(f"the metric {self.name} needs a function of (original, decoded)")

    def __call__(self, original: "Tensor", decoded: "Tensor") -> "Tensor":
        import torch

        values = torch.as_tensor(self.function(original, decoded))
        if values.numel() != len(original):
            raise RatelabError(
                f"the metric {self.name} must give one value for each of the {len(original)} images, "
                f"not the shape {tuple(values.shape)}"
            )
        return values.reshape(-1)

    def loss(self, original: "Tensor", decoded: "Tensor") -> "Tensor":
        """What to minimize, (N,)."""
        excess = self(original, decoded) - self.best
        return -excess if self.higher_is_better else excess
