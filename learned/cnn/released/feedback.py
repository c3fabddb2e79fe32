"""Error feedback for `v1` and `v2`: the encoder lets each pass cancel part of the errors before it."""

import contextvars
import functools

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.cnn.released import wavelet
from ratelab.learned.exact.mode import floating_point
from ratelab.learned.layers.shapes import pad_to_multiple


class Feedback:
    """The errors of one level so far. `channels` are those of a pass."""

    def __init__(self, level: int, low_error: Tensor):
        self._low = functional.pixel_unshuffle(pad_to_multiple(low_error.float(), 2), 2)
        self.errors = self._low.new_zeros(len(self._low), 36, *self._low.shape[2:])
        self._overlaps = contextvars.Context().run(_overlaps, min(level, 3))  # which is outside fixed point

    @floating_point()
    def adjusted(self, values: Tensor, channels: list[int]) -> Tensor:
        errors = torch.cat([self._low, self.errors], 1)
        return values - 0.75 * functional.conv2d(errors, self._overlaps[channels].to(errors), padding=1).to(
            values
        )

    def note(self, errors: Tensor, residual: Tensor, channels: list[int]) -> None:
        self.errors[:, channels] = torch.where(residual == 0, errors / 2, errors).detach().float()


@functools.cache
@torch.inference_mode(False)
@torch.autocast("cpu", enabled=False)
@floating_point()
def _overlaps(level: int) -> Tensor:
    """As a 3×3 kernel: inner products of the details' basis pictures with the low band's and their own."""
    impulses = functional.pad(torch.eye(48, dtype=torch.float32, device="cpu")[..., None, None], (3,) * 4)
    pictures, details = functional.pixel_shuffle(impulses[:, :12], 2), impulses[:, 12:]
    for side in (28, 56, 112)[:level]:
        pictures = wavelet.merge(pictures, details, (side, side))
        details = pictures.new_zeros(48, 36, side // 2, side // 2)
    return functional.conv2d(pictures[12:], pictures, stride=2 << level, padding=2 << level)
