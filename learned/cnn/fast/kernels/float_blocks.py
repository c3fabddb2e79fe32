"""`BilinearBlock` in float32, with its gradients. It makes the same two sweeps as in integers.

A block's channels must be whole vectors, and its hidden units whole or half ones. The last half vector runs
on into what is written next, or into a spare row.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ratelab.learned.cnn.fast.kernels import float_conv, float_tiles
from ratelab.learned.cnn.fast.kernels.float_conv import as_batch, as_images, new_images
from ratelab.learned.cnn.fast.kernels.float_tiles import AREA, SIDE, TILES, gather, multiply, new_room
from ratelab.learned.cnn.fast.kernels.running import are_plain, derived, is_block
from ratelab.learned.cnn.fast.kernels.winograd import corner, tile_count
from ratelab.learned.cnn.networks.blocks import LevelBlock, at_level
from ratelab.learned.fixed_point.arithmetic import in_fixed_point, normalize_channels
from ratelab.learned.layers.blocks import NORMALIZED_EPSILON, NORMALIZED_GAIN, BilinearBlock, bias_of
from ratelab.native.compilation import allocating_kernel, helper, whole
from ratelab.native.threads import in_parts
from ratelab.native.vectors import LANES, aligned, load, store, total, zeros

_RUN = AREA * TILES


class _Weights(NamedTuple):
    factors: np.ndarray
    project: np.ndarray


class _Kept(NamedTuple):
    """What the backward pass needs."""

    normalized: np.ndarray
    scales: np.ndarray
    factors: np.ndarray  # a matrix for each run of tiles, or none without gradients


def run_stack(stack: nn.Module, x: Tensor, level: int) -> Any:
    """Without gradients, nothing else holds what passes between the layers, so the blocks overwrite it."""
    if type(stack) is not nn.Sequential or torch.is_grad_enabled() or in_fixed_point():
        return NotImplemented
    given = x
    with at_level(level):
        for layer in stack:
            y = NotImplemented
            if type(layer) is LevelBlock and layer.runs_at(level):
                y = with_bias(layer, x, layer.bias_at(level), in_place=x is not given)
            x = layer(x) if y is NotImplemented else y
    return x


def with_bias(block: BilinearBlock, x: Tensor, bias: Tensor | None, *, in_place: bool = False) -> Any:
    """`block.with_bias(x, bias)`, to within rounding."""
    if not (float_conv.can_run(block, x) and is_block(block, x.shape[1])):
        return NotImplemented
    bias, outputs = bias_of(block.factors) if bias is None else bias, block.factors.out_channels
    if x.shape[1] % LANES or outputs % LANES or (bias.shape, bias.dtype) != ((outputs,), x.dtype):
        return NotImplemented
    if torch.is_grad_enabled():
        return _Block.apply(block, x, block.factors.weight, bias, block.project.weight, block.project.bias)
    state = as_images(x)
    result = state if in_place else new_images(x, x.shape[1])
    _forward(block, state, bias, result, keep=False)
    return as_batch(result, x.shape[1])


class _Block(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, block: BilinearBlock, *tensors: Tensor) -> Tensor:
        x, _, bias, _, _ = tensors
        kept = _forward(block, as_images(x), bias, result := new_images(x, x.shape[1]), keep=True)
        ctx.save_for_backward(*tensors, *map(torch.from_numpy, kept))
        ctx.transposed = derived(block, _transposed)
        return as_batch(result, x.shape[1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or not are_plain(gradient):
            return float_conv.by_autograd(ctx, _definition, gradient)
        kept, learns = _Kept(*(x.numpy() for x in ctx.saved_tensors[-3:])), any(ctx.needs_input_grad[2:])
        by_result, channels, outputs = as_images(gradient), gradient.shape[1], kept.factors.shape[2]
        by_x, by_factors, by_bias = sums = float_conv.new_gradients(by_result, outputs, True, learns)
        by_project = float_tiles.new_weight_gradient(outputs // 2, channels, int(learns))
        _add_gradients(tile_count(by_result, SIDE), kept, ctx.transposed, by_result, sums, by_project)
        rows = (images.reshape(-1, channels) for images in (kept.normalized, by_result, by_x))
        _through_normalization(kept.scales, *rows)
        if not learns:
            return None, as_batch(by_x, channels), None, None, None, None
        return (
            None,
            as_batch(by_x, channels),
            float_tiles.weight_gradient(by_factors),
            torch.from_numpy(by_bias),
            float_tiles.weight_gradient(by_project)[:, : outputs // 2],
            torch.from_numpy(by_result).flatten(0, 2).sum(0),
        )


def _definition(x: Tensor, factors: Tensor, bias: Tensor, project: Tensor, project_bias: Tensor) -> Tensor:
    normalized = normalize_channels(x, NORMALIZED_GAIN, NORMALIZED_EPSILON)
    first, second = functional.conv2d(normalized, factors, bias, padding=1).chunk(2, dim=1)
    return x + functional.conv2d(first * second, project, project_bias)


def _stacked(block: BilinearBlock) -> _Weights:
    return _Weights(float_conv.stacked_weights(block.factors), float_tiles.stacked(block.project.weight))


def _transposed(block: BilinearBlock) -> _Weights:
    return _Weights(*map(float_conv.transposed_weights, (block.factors, block.project)))


def _forward(
    block: BilinearBlock, state: np.ndarray, bias: Tensor, result: np.ndarray, *, keep: bool
) -> _Kept:
    assert block.project.bias is not None
    rows, tiles = state.reshape(-1, state.shape[3]), tile_count(state, SIDE)
    factors = np.empty((-(-tiles // TILES) * keep, _RUN + 1, len(bias)), np.float32)
    kept = _Kept(aligned(state.shape, np.float32), np.empty(len(rows), np.float32), factors)
    in_parts(_normalize, len(rows), len(rows), rows, kept.normalized.reshape(rows.shape), kept.scales)
    biases = tuple(each.detach().contiguous().numpy() for each in (bias, block.project.bias))
    arguments = state, kept, derived(block, _stacked), biases, result
    in_parts(_add_tiles, tiles, 0 if keep else len(rows), *arguments)  # what is kept goes by whole runs
    return kept


@allocating_kernel
def _normalize(start: int, stop: int, rows: np.ndarray, normalized: np.ndarray, scales: np.ndarray) -> None:
    channels = rows.shape[1]
    share = np.float32(1 / channels)
    for row in range(start, stop):
        sums = squares = zeros(rows)
        for channel in range(0, channels, LANES):
            sums += load(rows, (row, channel))
        mean = total(sums) * share
        for channel in range(0, channels, LANES):
            centred = load(rows, (row, channel)) - mean
            squares += centred * centred
        variance = total(squares) * share + np.float32(NORMALIZED_EPSILON)
        scales[row] = scale = np.float32(NORMALIZED_GAIN) / np.sqrt(variance)
        for channel in range(0, channels, LANES):
            store(normalized, (row, channel), (load(rows, (row, channel)) - mean) * scale)


@helper
def _multiply_halves(factors: np.ndarray, run: int, count: int, multiplied: np.ndarray) -> None:
    hidden = factors.shape[2] // 2
    for i in range(count):
        for unit in range(0, hidden, LANES):
            product = load(factors, (run, i, unit)) * load(factors, (run, i, hidden + unit))
            store(multiplied, (0, i, unit), product)


@allocating_kernel
def _add_tiles(
    start: int, stop: int, state: np.ndarray, kept: _Kept, weights: _Weights, biases: Any, result: np.ndarray
) -> None:
    (bias, project_bias), channels, keeps, zero = biases, state.shape[3], len(kept.factors) > 0, whole(0)
    room, multiplied = new_room(channels, len(bias)), np.empty((1, _RUN + 1, len(bias) // 2), np.float32)
    factors = kept.factors if keeps else np.empty((1, _RUN + 1, len(bias)), np.float32)
    changes = np.empty((1, _RUN, channels), np.float32)
    for first in range(start, stop, TILES):
        count, run = min(TILES, stop - first), first // TILES * keeps
        float_tiles.convolve(kept.normalized, first, count, weights.factors, bias, room, factors, run)
        _multiply_halves(factors, run, AREA * count, multiplied)
        multiply(multiplied, weights.project, zero, AREA * count, changes)
        for tile in range(count):
            image, top, left = corner(state, first + tile, SIDE)
            for y in range(min(SIDE, state.shape[1] - top)):
                for x in range(min(SIDE, state.shape[2] - left)):
                    for channel in range(0, channels, LANES):
                        at, row = (image, top + y, left + x, channel), AREA * tile + SIDE * y + x
                        change = load(changes, (0, row, channel)) + load(project_bias, (channel,))
                        store(result, at, load(state, at) + change)


@allocating_kernel
def _add_gradients(
    tiles: int, kept: _Kept, transposed: _Weights, by_result: np.ndarray, sums: Any, by_project: np.ndarray
) -> None:
    factors, channels, hidden, zero = kept.factors, by_result.shape[3], kept.factors.shape[2] // 2, whole(0)
    room, rows = new_room(channels, 2 * hidden), np.empty((1, _RUN, channels), np.float32)
    multiplied = np.empty((1, _RUN + 1, hidden), np.float32)
    by_multiplied = np.empty((1, _RUN, transposed.project.shape[1] * LANES), np.float32)
    by_factors = np.empty((1, _RUN + 1, 2 * hidden), np.float32)
    for first in range(0, tiles, TILES):
        count, run = min(TILES, tiles - first), first // TILES
        gather(by_result, first, count, rows)
        if len(by_project):
            _multiply_halves(factors, run, AREA * count, multiplied)
            float_tiles.add_outer_products(rows, multiplied, zero, AREA * count, by_project)
        multiply(rows, transposed.project, zero, AREA * count, by_multiplied)
        for i in range(AREA * count):
            for own in (0, hidden):
                for unit in range(0, hidden, LANES):
                    other = load(factors, (run, i, hidden - own + unit))
                    store(by_factors, (0, i, own + unit), load(by_multiplied, (0, i, unit)) * other)
        float_tiles.add_gradients(kept.normalized, first, count, transposed.factors, room, by_factors, sums)


@allocating_kernel
def _through_normalization(
    scales: np.ndarray, normalized: np.ndarray, by_result: np.ndarray, gradient: np.ndarray
) -> None:
    """Turn the gradient by the normalized rows into that by the block's input, in place."""
    channels = normalized.shape[1]
    for row in range(len(normalized)):
        sums = along = zeros(gradient)
        for channel in range(0, channels, LANES):
            sums += load(gradient, (row, channel))
            along += load(gradient, (row, channel)) * load(normalized, (row, channel))
        mean = total(sums) * np.float32(1 / channels)
        share = total(along) * np.float32(1 / (channels * NORMALIZED_GAIN**2))
        for channel in range(0, channels, LANES):
            at = row, channel
            own = load(gradient, at) - mean - load(normalized, at) * share
            store(gradient, at, own * scales[row] + load(by_result, at))
