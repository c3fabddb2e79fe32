"""The context model for files: `ContextModel` in fixed point, bit for bit, through the integer kernels.

Its weights are derived from the model's whenever those change, so a trained model needs no export step.
"""

import functools
from collections.abc import Callable, Iterator, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ratelab.errors import RatelabError
from ratelab.learned.cnn.fast.kernels import integer_blocks, integer_passes
from ratelab.learned.cnn.fast.kernels.checking import checked_again
from ratelab.learned.cnn.fast.kernels.integer_blocks import HEADROOM
from ratelab.learned.cnn.fast.kernels.integer_inputs import extended, from_low
from ratelab.learned.cnn.fast.kernels.integer_layers import ONE, add_layer, largest_output, layer_of
from ratelab.learned.cnn.fast.kernels.integer_passes import heads_of
from ratelab.learned.cnn.fast.kernels.running import derived, is_block, is_conv
from ratelab.learned.cnn.networks.blocks import DISTINCT_LEVELS, LevelBlock, run_stack
from ratelab.learned.cnn.networks.conditioning import Conditioning
from ratelab.learned.cnn.networks.context import LARGEST_INHERITANCE, LOW_FEATURES, Level, Pass, colour_gain
from ratelab.learned.cnn.networks.wavelet import PASS_SIZES, STAGGERED_ORDER, by_pass
from ratelab.learned.entropy.channel import Channel, Stream
from ratelab.learned.entropy.tokens import SKIP
from ratelab.learned.entropy.trellis_model import Codebook, carry
from ratelab.learned.fixed_point.arithmetic import in_fixed_point
from ratelab.learned.layers.blocks import BilinearBlock

_LEVELS = range(1, DISTINCT_LEVELS + 1)
_LARGEST_FEATURE = 8  # the table of logarithms ends below it


class LevelSender:
    """Stands in for `ContextModel.forward` while one file is coded, so it looks at the weights only once."""

    def __init__(self, note: Callable[[str], None], unchanged: Set[nn.Module]):
        self._note = note
        self._is_unchanged = functools.cache(lambda model: unchanged >= set(model.modules()))
        self._integers = functools.cache(lambda model: derived(model, IntegerContext.of))

    def __call__(self, model: Any, channel: Channel, codebook: Codebook, level: Level) -> Any:
        if not (
            isinstance(channel, Stream) and in_fixed_point() and type(level.conditioning) is Conditioning
        ):
            return NotImplemented
        integers = self._integers(model)
        if integers is None or integers.blocks is None:
            self._note("the context network has layers of other shapes, or very large weights")
        if integers is None:
            return NotImplemented
        fused = integers.blocks is not None and self._is_unchanged(model)
        return integers(channel, codebook, level, None if fused else [each.block for each in model.passes])


def outside_stacks(model: nn.Module) -> Iterator[nn.Module]:
    """The layers that `IntegerContext` always bypasses: all but the passes' stacks of blocks."""
    yield model
    for name, layer in model.named_children():
        if not (type(model) is Pass and name == "block"):
            yield from outside_stacks(layer)


class IntegerContext:
    """A model's weights as integers. Calling it is `ContextModel.forward`, for one image and a stream."""

    @classmethod
    def of(cls, model: Any) -> "IntegerContext | None":
        """None if the kernels cannot run this model. That depends on its weights, never on the machine."""
        if not (_has_its_shapes(model) and all(weights.isfinite().all() for weights in model.parameters())):
            return None
        added = sum(largest_output(conv, _LARGEST_FEATURE) for conv in (model.from_low, *model.from_pass))
        return cls(model, added + LARGEST_INHERITANCE) if added + LARGEST_INHERITANCE < HEADROOM else None

    def __init__(self, model: Any, added: float):
        """`added` bounds what the layers outside the blocks add to the state."""
        self.width = model.from_low.out_channels
        self.from_low = layer_of(model.from_low.weight, model.from_low.bias)
        self.from_pass = [layer_of(conv.weight, conv.bias) for conv in model.from_pass]
        weight, bias = model.from_coarser.weight, model.from_coarser.bias
        self.from_coarser = {
            divmod(phase, 2): layer_of(weight[phase::4], bias[phase::4]) for phase in range(4)
        }
        self.passes = [heads_of(each) for each in model.passes]
        self.blocks = _integer_blocks([each.block for each in model.passes], self.width, added)

    def __call__(
        self, stream: Stream, codebook: Codebook, level: Level, stacks: list[nn.Module] | None
    ) -> tuple[Tensor, Tensor]:
        """If `stacks` are given, they run as written, in place of the integer blocks."""
        (detail, state), offsets = self._start(level), codebook.offsets.numpy()
        floats = None if stacks is None else self._as_floats(state, np.float64)
        targets, masks = by_pass(level.details), by_pass(level.present)
        decoded: list[np.ndarray] = []
        known, known_channels, low_channels, feedback = None, 0, 0, level.feedback
        for index, (each, target, mask) in enumerate(zip(self.passes, targets, masks, strict=True)):
            fresh = decoded[-1:]
            if each.low_channels != low_channels:  # the first pass of luma, or of chroma
                known_channels, low_channels = 0, each.low_channels
                fresh = [np.ascontiguousarray(detail[..., :low_channels]), *decoded]
            for values in fresh:
                known = extended(known, known_channels, values)
                known_channels += values.shape[2]
            if stacks is not None:
                floats, state = _as_written(stacks[index], floats, level.number)
            elif self.blocks is not None:
                for block, bias in self.blocks[index][min(level.number, DISTINCT_LEVELS) - 1]:
                    integer_blocks.add_block(state, block, bias)
            assert known is not None
            means, rows = integer_passes.predict(each, state, known)
            if mask is not None:
                absent = ~_array(mask)
                means[absent], rows[absent] = 0, SKIP
            residuals = None
            if target is not None:
                residuals = (target if feedback is None else feedback.adjusted(target)) - _tensor(means)
            indices, used_rows = carry(stream, codebook, residuals, _tensor(rows))
            coded, features = integer_passes.reconstruct(means, _array(indices), _array(used_rows), offsets)
            decoded.append(coded)
            if feedback is not None and target is not None:
                feedback.note(target, _tensor(coded), indices, mask)
            if index < len(self.from_pass):
                add_layer(state, self.from_pass[index], features)
                floats = None if floats is None else integer_blocks.moved(floats, state)
        # Only the next level needs every bit. The finest goes to the decoder network alone.
        dtype = np.float64 if level.number > 1 else np.float32
        joined = np.concatenate(decoded, 2, dtype=dtype)
        details = np.concatenate([joined[..., run.start : run.stop] for run in STAGGERED_ORDER], 2)
        return _tensor(details), self._as_floats(state, dtype) if floats is None else floats

    def _as_floats(self, state: np.ndarray, dtype: type) -> Tensor:
        return _tensor(np.multiply(state[..., : self.width], 1 / ONE, dtype=dtype))

    def _start(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """The low band's detail, and the state before the first pass."""
        planes = level.conditioning.planes(level.number, level.low)[0, :, 0, 0].contiguous().numpy()
        detail, features = from_low(level.low[0].contiguous().numpy(), float(colour_gain(level)), planes)
        state = integer_blocks.new_state(detail.shape[0], detail.shape[1], self.width)
        add_layer(state, self.from_low, features)
        if level.coarser is not None:
            coarser = _counts(level.coarser)
            for phase, layer in self.from_coarser.items():
                add_layer(state, layer, coarser, bound=LARGEST_INHERITANCE * ONE, stride=2, phase=phase)
        return detail, state


def _has_its_shapes(model: Any) -> bool:
    """Whether each layer is of the kind and the shape that the kernels assume at its place."""
    width = getattr(model.from_low, "out_channels", 0)

    def is_pass(each: Any, size: int, done: int) -> bool:
        return (
            type(each) is Pass
            and each.size == size
            and is_conv(each.head, width, size * (2 + each.filter_count), 1)
            and is_conv(each.filters, each.low_channels + done, size * each.filter_count, 3)
            and is_conv(each.spread, size, size, 1)
        )

    return (
        is_conv(model.from_low, LOW_FEATURES, width, 3)
        and is_conv(model.from_coarser, width, 4 * width, 1)
        and (len(model.passes), len(model.from_pass)) == (len(PASS_SIZES), len(PASS_SIZES) - 1)
        and all(is_conv(conv, 3 * PASS_SIZES[i], width, 3) for i, conv in enumerate(model.from_pass))
        and all(is_pass(each, PASS_SIZES[i], sum(PASS_SIZES[:i])) for i, each in enumerate(model.passes))
    )


def _as_written(stack: nn.Module, state: Tensor | None, level: int) -> tuple[Tensor, np.ndarray]:
    """Run a stack of blocks in PyTorch. Return its output, and the same as counts."""
    assert state is not None
    with checked_again():
        result = run_stack(stack, state, level)
    if result.shape != state.shape:
        raise RatelabError(f"a pass's blocks turn a state of {tuple(state.shape)} into {tuple(result.shape)}")
    return result, _counts(result)


def _counts(state: Tensor) -> np.ndarray:
    if (counts := integer_blocks.state_of(state)) is None:
        raise RatelabError(f"the context network's state is NaN or passes {HEADROOM:,}, so it has diverged")
    return counts


def _integer_blocks(stacks: list[Any], width: int, added: float) -> list[list[list[Any]]] | None:
    """For each pass and each distinct level, its blocks with their biases. None unless all have a kernel."""
    if any(type(stack) is not nn.Sequential for stack in stacks):
        return None
    layers = [layer for stack in stacks for layer in stack]
    if not all(type(layer) in (BilinearBlock, LevelBlock) and is_block(layer, width) for layer in layers):
        return None
    blocks = {layer: integer_blocks.block_of(layer) for layer in layers}
    for layer in layers:
        biases = torch.stack([_bias(layer, level) for level in _LEVELS])
        added += integer_blocks.largest_change(layer, biases.abs().amax(0))
    if not (all(blocks.values()) and added < HEADROOM):
        return None

    def at(stack: Any, level: int) -> list[Any]:
        running = (each for each in stack if type(each) is BilinearBlock or LevelBlock.runs_at(each, level))
        return [(blocks[each], integer_blocks.integer_bias(_bias(each, level))) for each in running]

    return [[at(stack, level) for level in _LEVELS] for stack in stacks]


def _bias(block: Any, level: int) -> Tensor:
    return LevelBlock.bias_at(block, level) if type(block) is LevelBlock else block.factors.bias


def _array(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x[0].permute(1, 2, 0).numpy())


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values[None]).permute(0, 3, 1, 2)
