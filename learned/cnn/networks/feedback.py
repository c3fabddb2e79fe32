"""Error feedback: the encoder moves each pass's targets so as to cancel the errors of those before it.

The 9/7 basis is not quite orthogonal, so a later coefficient can take up part of an earlier one's error. It
is the idea of Babai's nearest-plane rounding (1986), to first order. The decoder knows nothing of it.
"""

import contextvars
import functools
import itertools

import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.cnn.networks import wavelet
from ratelab.learned.cnn.networks.wavelet import LEVEL_CHANNELS, LUMA_CHANNELS
from ratelab.learned.exact.mode import floating_point
from ratelab.learned.layers.replaceable import replaceable
from ratelab.learned.layers.shapes import concatenate, pad_to_multiple

STRENGTH = 0.75  # below 1, because many of the later coefficients stay zero whatever their target
SHARE_OF_ZEROS = 0.5  # a zero index's error is foreseeable, so the encoder network has met part of it
LOW_CHANNELS = 12
_DEEPEST_DISTINCT_LEVEL = 3  # coarser basis functions have the same overlaps, nearly
_GRID = 7


class Feedback:
    """For one level."""

    def __init__(self, level: int, low_error: Tensor):
        # In a context of its own, which is outside fixed point.
        self._overlaps = contextvars.Context().run(_overlaps, min(level, _DEEPEST_DISTINCT_LEVEL))
        self._errors = concatenate(functional.pixel_unshuffle(pad_to_multiple(low_error.float(), 2), 2))
        # The finest level's chroma would take half of all the time here, and has hardly any bits.
        self._channels = LOW_CHANNELS + (LUMA_CHANNELS if level == 1 else LEVEL_CHANNELS)

    def errors(self) -> Tensor:
        """Those of the level's passes so far."""
        return self._errors[:, LOW_CHANNELS:]

    def adjusted(self, values: Tensor) -> Tensor:
        """The targets of the next pass."""
        if (known := self._errors.shape[1]) == self._channels:
            return values
        overlaps = self._overlaps[known - LOW_CHANNELS :][: values.shape[1], :known].to(self._errors)
        return values - functional.conv2d(self._errors, STRENGTH * overlaps, padding=1).to(values)

    def note(self, values: Tensor, decoded: Tensor, residual: Tensor, present: Tensor | None) -> None:
        """Keep a pass's errors. Of `residual` it matters only where it is zero."""
        if self._errors.shape[1] < self._channels:
            errors = (decoded - values).detach().float()
            errors = torch.where(residual == 0, SHARE_OF_ZEROS * errors, errors)
            self._errors = concatenate(self._errors, errors if present is None else errors * present)


@replaceable
def feedback_for(level: int, low_error: Tensor) -> Feedback:
    return Feedback(level, low_error)


@functools.cache
@torch.inference_mode(False)
@torch.autocast("cpu", enabled=False)
@floating_point()
def _overlaps(level: int) -> Tensor:
    """As a 3×3 kernel: inner products of the details' basis pictures with the low band's and their own."""
    count, side = LOW_CHANNELS + LEVEL_CHANNELS, _GRID << level + 1
    impulses = torch.zeros(count, count, _GRID, _GRID, dtype=torch.float32, device="cpu")
    impulses[range(count), range(count), _GRID // 2, _GRID // 2] = 1
    pictures = functional.pixel_shuffle(impulses[:, :LOW_CHANNELS], 2)
    details = wavelet.reordered(impulses[:, LOW_CHANNELS:])
    for finer in reversed(range(level)):
        pictures = wavelet.merge_level(pictures, details, (side >> finer, side >> finer))
        details = pictures.new_zeros(count, LEVEL_CHANNELS, *wavelet.halved((side, side), finer + 1))
    kernel, pitch = pictures.new_empty(LEVEL_CHANNELS, count, 3, 3), side // _GRID
    for row, column in itertools.product(range(3), repeat=2):
        moved = pictures.roll(((row - 1) * pitch, (column - 1) * pitch), (2, 3))
        kernel[..., row, column] = pictures[LOW_CHANNELS:].flatten(1) @ moved.flatten(1).T
    return kernel
