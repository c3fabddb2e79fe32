"""`Feedback`, with a kernel for its convolution from the errors so far to the few channels of one pass."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.cnn.fast.kernels.products import ROWS, products
from ratelab.learned.cnn.networks.feedback import LOW_CHANNELS, SHARE_OF_ZEROS, STRENGTH, Feedback
from ratelab.native.compilation import allocating_kernel
from ratelab.native.threads import in_parts
from ratelab.native.vectors import LANES, store, zeros


class HostFeedback(Feedback):
    """It works in NumPy, since PyTorch's threads would go on spinning while the kernels need the cores."""

    def __init__(self, level: int, low_error: Tensor):
        super().__init__(level, low_error)
        low, self._known = _on_host(self._errors), LOW_CHANNELS
        self._weights = functional.pad(STRENGTH * self._overlaps.permute(2, 3, 1, 0), (0, LANES)).contiguous()
        batch, height, width, _ = low.shape
        self._bordered = np.zeros((batch, height + 2, width + 1 + ROWS, self._channels), np.float32)
        self._inside = self._bordered[:, 1:-1, 1:-ROWS]
        self._inside[..., :LOW_CHANNELS] = low

    def errors(self) -> Tensor:
        return torch.from_numpy(self._inside[..., LOW_CHANNELS : self._known]).movedim(3, 1)

    def adjusted(self, values: Tensor) -> Tensor:
        if self._known == self._channels:
            return values
        batch, height, width, _ = self._inside.shape
        shifts = np.empty((batch, height, width, values.shape[1]), np.float32)
        arguments = self._bordered, self._known, self._weights.numpy(), self._known - LOW_CHANNELS, shifts
        in_parts(_convolve_rows, batch * height, batch * height * width, *arguments)
        return values - torch.from_numpy(shifts).movedim(3, 1).to(values)

    def note(self, values: Tensor, decoded: Tensor, residual: Tensor, present: Tensor | None) -> None:
        if self._known == self._channels:
            return
        errors = _on_host(decoded) - _on_host(values)
        errors *= 1 - (_on_host(residual) == 0) * np.float32(1 - SHARE_OF_ZEROS)
        known, self._known = self._known, self._known + errors.shape[3]
        self._inside[..., known : self._known] = errors if present is None else errors * _on_host(present)


def _on_host(x: Tensor) -> np.ndarray:
    """float32, (N, h, w, C)."""
    x = x.detach().cpu().movedim(1, 3)
    return np.ascontiguousarray((x.float() if x.dtype == torch.bfloat16 else x).numpy(), np.float32)


@allocating_kernel
def _convolve_rows(
    start: int, stop: int, errors: np.ndarray, known: int, weights: np.ndarray, first: int, sums: np.ndarray
) -> None:
    _, height, width, outputs = sums.shape
    room, zero = np.empty((width + ROWS, LANES), np.float32), zeros(sums)
    for line in range(start, stop):
        image, y = line // height, line % height
        for x in range(0, width, ROWS):
            found = zero, zero, zero, zero
            for row in range(3):
                for column in range(3):
                    at, weights_at = (image, y + row, x + column, 0), (row, column, 0, first)
                    found = products(found, errors, at, errors.shape[3], 1, known, weights, weights_at)
            for i in range(ROWS):
                store(room, (x + i, 0), found[i])
        for x in range(width):
            for output in range(outputs):
                sums[image, y, x, output] = room[x, output]
