"""Checks of the batch and the qualities that a codec's `forward` is given."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError, warn
from ratelab.pixels import OVERSHOOT
from ratelab.tensors.plain_tensors import on_plain_tensors
from ratelab.tensors.uncompiled import uncompiled

Quality = float | Tensor

# Reading a value from a GPU waits for all its queued work. A wrong scale shows in the first batches.
_FIRST_CHECKS, _CHECK_INTERVAL = 4, 256
_NOISY_SHARE = 0.01  # so many samples may overshoot, as those of an image with added noise do


@dataclass
class _Watch:
    """What has been seen of one codec's batches."""

    batches: int = 0
    warned: bool = False


_watches: WeakKeyDictionary[nn.Module, _Watch] = WeakKeyDictionary()
_unnamed = _Watch()


@uncompiled
def batch_quality(x: Tensor, quality: Quality, codec: nn.Module | None = None) -> Tensor:
    """Check the arguments of `forward`, and return a quality for each image, (N,), keeping its gradient.

    A wrong shape, type or quality raises a `RatelabError`. A batch far outside [0, 1] gets a warning: once
    for each `codec` if that is given, and otherwise as often as Python's warning filters show it. On a GPU
    only the first few batches and then every 256th are looked at.

    >>> batch_quality(torch.zeros(2, 3, 8, 8), 50)
    tensor([50., 50.])
    """
    if not isinstance(x, Tensor) or x.ndim != 4 or not x.is_floating_point() or x.numel() == 0:
        found = f"{x.dtype} {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise RatelabError(f"a batch is a float tensor (N, C, H, W), not {found}")
    if x.shape[1] not in (1, 3) and x.shape[1] != getattr(codec, "image_channels", 3):
        raise RatelabError(f"a batch has 1 or 3 channels, not {x.shape[1]}")
    # Checked where they are, so that a number or a CPU tensor costs a GPU no wait.
    qualities = torch.as_tensor(quality, dtype=torch.promote_types(x.dtype, torch.float32))
    if qualities.numel() not in (1, len(x)):
        raise RatelabError(f"{qualities.numel()} qualities do not fit a batch of {len(x)} images")
    watch = _unnamed if codec is None else _watches.setdefault(codec, _Watch())
    due = x.is_cpu or watch.batches < _FIRST_CHECKS or watch.batches % _CHECK_INTERVAL == 0
    watch.batches += not x.is_cpu

    def check(images: Tensor, qualities: Tensor) -> tuple[()]:
        check_quality(*_span(qualities))
        if due and not watch.warned and _is_on_another_scale(images):
            watch.warned = codec is not None
            warn("a batch lies far outside [0, 1], which codecs expect; undo any normalization first")
        return ()

    on_plain_tensors(check, x, qualities)
    return qualities.to(x.device).reshape(-1).expand(len(x))


def check_quality(low: float, high: float) -> None:
    if not 1 <= low <= high <= 100:
        raise RatelabError(f"quality runs from 1 to 100, not {low if low < 1 else high:g}")


def _is_on_another_scale(x: Tensor) -> bool:
    low, high = _span(x)
    excess = max(-low, high - 1)
    if not OVERSHOOT < excess <= 1:
        return excess > 1
    return float(((x < -OVERSHOOT) | (x > 1 + OVERSHOOT)).sum()) > _NOISY_SHARE * x.numel()


def _span(values: Tensor) -> list[float]:
    return torch.stack(torch.aminmax(values)).tolist()
