"""A 3×3 convolution in float32 by Winograd's method, with its gradients."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ratelab.learned.cnn.kernels import winograd
from ratelab.learned.cnn.kernels.products import ROWS, products
from ratelab.learned.cnn.kernels.running import are_plain, in_threads
from ratelab.learned.cnn.kernels.vectors import LANES, inlined, kernel, load, store, zeros
from ratelab.learned.cnn.kernels.winograd import TILES, convolve, corner, read, transform_patches

_GRADIENT_TILES = 64
_TAPS_TO_TERMS = torch.from_numpy(winograd.TAPS_TO_TERMS).float()


def conv3x3(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`conv2d(x, weight, bias, padding=1)`, to within rounding. It is PyTorch's wherever that is better.

    With gradients, that includes any run on several threads: PyTorch's own keep the cores busy between its
    operations.
    """
    if (
        are_plain(x, weight, bias)
        and x.dtype == weight.dtype == torch.float32
        and weight.shape[0] % LANES == weight.shape[1] % LANES == 0
        and (torch.get_num_threads() == 1 or not torch.is_grad_enabled())
    ):
        return _Convolution.apply(x, weight, bias)
    return functional.conv2d(x, weight, bias, padding=1).to(bias.dtype)  # autocast may have lowered it


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return _convolved(_images(x), weight, bias.detach().contiguous().numpy())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), needed = ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled() or not are_plain(gradient):  # as for a second derivative
            geometry = [1, 1], [1, 1], [1, 1], False, [0, 0], 1
            return torch.ops.aten.convolution_backward(gradient, x, weight, [len(weight)], *geometry, needed)
        images, (outputs, inputs) = _images(gradient), weight.shape[:2]
        by_x = by_weight = by_bias = None
        if needed[0]:
            by_x = _convolved(images, weight.transpose(0, 1).flip(2, 3), np.zeros(inputs, np.float32))
        if needed[1] or needed[2]:
            by_term = np.zeros((outputs // LANES, 16, inputs, LANES), np.float32)
            by_bias = torch.from_numpy(np.zeros(outputs, np.float32))
            _add_gradients(winograd.tile_count(images), _images(x), images, by_term, by_bias.numpy())
            by_tap = _TAPS_TO_TERMS.T @ torch.from_numpy(by_term).flatten(2)
            by_weight = (
                by_tap.view(-1, 3, 3, inputs, LANES).permute(0, 4, 1, 2, 3).flatten(0, 1).movedim(3, 1)
            )
        return by_x, by_weight, by_bias


def _images(x: Tensor) -> np.ndarray:
    return x.detach().permute(0, 2, 3, 1).contiguous().numpy()


def _convolved(images: np.ndarray, weight: Tensor, bias: np.ndarray) -> Tensor:
    outputs, inputs = weight.shape[:2]
    taps = weight.detach().unflatten(0, (-1, LANES)).permute(0, 3, 4, 2, 1).reshape(-1, 9, inputs * LANES)
    weights = (_TAPS_TO_TERMS @ taps).view(-1, 16, inputs, LANES)  # as `packed` would give them
    count, height, width, _ = images.shape
    result = torch.empty(
        (count, outputs, height, width), dtype=torch.float32, device="cpu", memory_format=torch.channels_last
    )
    arguments = images, weights.numpy(), bias, _images(result)
    in_threads(_convolve_tiles, winograd.tile_count(images), count * height * width, *arguments)
    return result


@kernel
def _convolve_tiles(
    start: int, stop: int, images: np.ndarray, weights: np.ndarray, bias: np.ndarray, result: np.ndarray
) -> None:
    _, height, width, outputs = result.shape
    patches = np.empty((16, TILES + 1, images.shape[3]), np.float32)
    terms, sums = np.empty((16, TILES + 1, LANES), np.float32), np.empty((4 * TILES, outputs), np.float32)
    for first in range(start, stop, TILES):
        count = min(TILES, stop - first)
        convolve(images, first, count, weights, patches, terms, sums)
        for tile in range(count):
            image, top, left = corner(images, first + tile)
            for i in range(4):
                y, x = top + (i >> 1), left + (i & 1)
                if y < height and x < width:
                    for channel in range(0, outputs, LANES):
                        value = load(sums, (4 * tile + i, channel)) + load(bias, (channel,))
                        store(result, (image, y, x, channel), value)


@inlined
def _times_a(first: Any, second: Any) -> Any:
    return first, first + second, first - second, second * -1


@kernel
def _add_gradients(
    tiles: int, images: np.ndarray, gradient: np.ndarray, by_term: np.ndarray, by_bias: np.ndarray
) -> None:
    """The gradient by G g Gᵀ is the sum over the tiles of (Bᵀ d B) ⊙ (A e Aᵀ), for a tile's gradient e."""
    channels = images.shape[3]
    patches = np.empty((16, _GRADIENT_TILES + 1, channels), np.float32)
    terms = np.empty((16, _GRADIENT_TILES + 1, LANES), np.float32)
    for first in range(0, tiles, _GRADIENT_TILES):
        count = min(_GRADIENT_TILES, tiles - first)
        transform_patches(images, first, count, patches)
        for group in range(len(by_term)):
            at, whole_sum = group * LANES, zeros(gradient)
            for tile in range(count):
                image, y, x = corner(images, first + tile)
                upper = _times_a(read(gradient, image, y, x, at), read(gradient, image, y, x + 1, at))
                lower = _times_a(read(gradient, image, y + 1, x, at), read(gradient, image, y + 1, x + 1, at))
                whole_sum += upper[1] + lower[1]
                for column in range(4):
                    found = _times_a(upper[column], lower[column])
                    for row in range(4):
                        store(terms, (4 * row + column, tile, 0), found[row])
            store(by_bias, (at,), load(by_bias, (at,)) + whole_sum)
            for term in range(16):
                for channel in range(0, channels, ROWS):
                    zero = zeros(terms)
                    start = zero, zero, zero, zero
                    sums = products(
                        start, patches, (term, 0, channel), 1, channels, count, terms, (term, 0, 0)
                    )
                    for i in range(ROWS):
                        to = group, term, channel + i, 0
                        store(by_term, to, load(by_term, to) + sums[i])
