"""`Decoder.features` in float32, without gradients. In PyTorch it is twenty passes through memory."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ratelab.learned.cnn.fast.kernels import float_conv
from ratelab.learned.cnn.fast.kernels.float_conv import as_batch, as_images, new_images
from ratelab.learned.cnn.fast.kernels.float_tiles import multiply
from ratelab.learned.cnn.fast.kernels.products import ROWS
from ratelab.learned.cnn.fast.kernels.running import are_plain, derived, is_conv
from ratelab.learned.cnn.networks.decoder import CONTRAST_GAIN, STATE_GAIN, Decoder
from ratelab.learned.cnn.networks.wavelet import FOLD, halved
from ratelab.learned.layers.shapes import pad_to_multiple
from ratelab.native.compilation import allocating_kernel, helper, whole
from ratelab.native.threads import in_parts
from ratelab.native.vectors import LANES, load, store

_ROOT_HALF = 0x3F3504F3  # the bits of √½
_single: Any = np.float32


def features(decoder: Decoder, picture: Tensor, details: Tensor, state: Tensor) -> Any:
    grid = len(picture), *halved((picture.shape[2], picture.shape[3]), 2)
    if not (
        not torch.is_grad_enabled()
        and are_plain(details, state)
        and float_conv.can_run(decoder.from_latents, picture)
        and picture.shape[1] == 3
        and all(x.dtype == torch.float32 and (len(x), *x.shape[2:]) == grid for x in (details, state))
        and is_conv(decoder.from_picture, 3 * FOLD**2, None, 3)
        and is_conv(
            decoder.from_latents, details.shape[1] + state.shape[1], decoder.from_picture.out_channels, 1
        )
        and decoder.from_latents.out_channels % LANES == 0
    ):
        return NotImplemented
    return _with_latents(decoder.from_latents, decoder.from_picture(_contrast(picture)), details, state)


def _contrast(picture: Tensor) -> Tensor:
    """The folded picture less its local mean, compressed."""
    picture = pad_to_multiple(picture.detach(), FOLD).contiguous()
    folded = new_images(picture[..., ::FOLD, ::FOLD], 3 * FOLD**2)
    in_parts(_fold_rows, len(folded) * folded.shape[1], folded[..., 0].size, picture.numpy(), folded)
    return as_batch(folded, folded.shape[3])


def _with_latents(from_latents: nn.Conv2d, features: Tensor, details: Tensor, state: Tensor) -> Tensor:
    """`features` plus what the 1×1 layer makes of the details and the state. It may overwrite `features`."""
    assert from_latents.bias is not None
    images, inputs = as_images(features), (x.detach().movedim(1, 3).contiguous() for x in (details, state))
    weights, bias = derived(from_latents, float_conv.stacked_weights), from_latents.bias.detach().contiguous()
    lines = [x.reshape(-1, *x.shape[2:]) for x in (images, *(x.numpy() for x in inputs))]
    in_parts(_add_rows, len(lines[0]), images[..., 0].size, *lines, weights, bias.numpy())
    return as_batch(images, features.shape[1])


@helper
def _compress(values: np.ndarray) -> None:
    """`signed_log` in place, by the exponent and the series of 2·artanh, which compile to vector code."""
    for i in range(len(values)):
        bits: Any = np.int32(_single(abs(values[i]) + _single(1)).view(np.int32) - _ROOT_HALF)
        mantissa = np.int32((bits & (1 << 23) - 1) + _ROOT_HALF).view(np.float32)
        ratio = (mantissa - _single(1)) / (mantissa + _single(1))
        square = ratio * ratio
        series = _single(2) + square * (_single(2 / 3) + square * (_single(2 / 5) + square * _single(2 / 7)))
        size = _single(np.int32(bits >> 23)) * _single(math.log(2)) + ratio * series
        values[i] = math.copysign(size, values[i])


@allocating_kernel
def _fold_rows(start: int, stop: int, pictures: np.ndarray, folded: np.ndarray) -> None:
    _, height, width, _ = folded.shape
    columns, blocks = np.empty(FOLD * width, np.float32), np.zeros(width + 2, np.float32)
    for line in range(start, stop):
        image, y = line // height, line % height
        top, bottom = max(y - 1, 0) * FOLD, min(y + 2, height) * FOLD
        for colour in range(3):
            picture = pictures[image, colour]
            for x in range(len(columns)):
                columns[x] = picture[top, x]
            for row in range(top + 1, bottom):
                for x in range(len(columns)):
                    columns[x] += picture[row, x]
            for x in range(width):
                blocks[x + 1] = 0
                for column in range(FOLD):
                    blocks[x + 1] += columns[np.uint32(FOLD * x + column)]
            for x in range(width):
                count = (bottom - top) * FOLD * (1 + (x > 0) + (x + 1 < width))
                mean = (blocks[x] + blocks[x + 1] + blocks[x + 2]) / _single(count)
                for i in range(FOLD**2):
                    value = picture[np.uint32(FOLD * y + i // FOLD), np.uint32(FOLD * x + i % FOLD)]
                    channel = np.uint32(colour * FOLD**2 + i)
                    folded[image, y, x, channel] = _single(CONTRAST_GAIN) * (value - mean)
        _compress(folded[image, y].reshape(-1))


@allocating_kernel
def _add_rows(
    start: int,
    stop: int,
    features: np.ndarray,
    details: np.ndarray,
    state: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
) -> None:
    _, width, channels = details.shape
    compressed = np.empty(width * channels, np.float32)
    inputs = np.zeros((1, width + ROWS, weights.shape[2]), np.float32)
    sums = np.empty((1, width + ROWS, len(bias)), np.float32)
    for y in range(start, stop):
        line = details[y].reshape(-1)
        for i in range(len(line)):
            compressed[i] = line[i]
        _compress(compressed)
        for x in range(width):
            for i in range(channels):
                inputs[0, x, i] = compressed[np.uint32(x * channels + i)]
            for i in range(state.shape[2]):
                inputs[0, x, np.uint64(channels + i)] = _single(STATE_GAIN) * state[y, x, i]
        multiply(inputs, weights, whole(0), width, sums)
        for x in range(width):
            for i in range(0, len(bias), LANES):
                change = load(sums, (0, x, i)) + load(bias, (i,))
                store(features, (y, x, i), load(features, (y, x, i)) + change)
