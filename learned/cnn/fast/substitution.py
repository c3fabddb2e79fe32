"""The one place that puts kernels in.

A kernel stands in for a `replaceable` function only if
- that function, and all that it calls, is as `proof` recorded it;
- the layers that the kernel would bypass are ours, with no hook and no method of their own;
- the kernel serves these arguments. If it does not, it returns `NotImplemented`.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Set
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

from torch import Tensor, nn

from ratelab.learned.cnn.fast import proof
from ratelab.learned.cnn.fast.kernels import (
    decoder_inputs,
    differences,
    float_blocks,
    float_conv,
    integer_blocks,
    integer_context,
    overlaps,
    wavelet,
)
from ratelab.learned.cnn.fast.kernels.checking import unchecked
from ratelab.learned.cnn.fast.kernels.running import are_plain, derived
from ratelab.learned.cnn.model import WaveletCnn
from ratelab.learned.cnn.networks.blocks import LevelBlock
from ratelab.learned.cnn.networks.context import ContextModel, Pass
from ratelab.learned.cnn.networks.low_band import LowBandModel
from ratelab.learned.entropy.quantization import Quantizer
from ratelab.learned.entropy.scalar_models import ConditionalPrior
from ratelab.learned.entropy.trellis_model import TrellisModel
from ratelab.learned.fixed_point.arithmetic import in_fixed_point
from ratelab.learned.fixed_point.convolution import fixed_point_conv, has_fixed_point_form
from ratelab.learned.layers.blocks import BilinearBlock, bias_of
from ratelab.learned.layers.conv import Conv
from ratelab.learned.layers.replaceable import replaced
from ratelab.tensors.uncompiled import uncompiled

Note = Callable[[str], None]

_OUR_LAYERS: tuple[type, ...] = Conv, BilinearBlock, LevelBlock, Pass, ContextModel, TrellisModel
_OUR_LAYERS += LowBandModel, ConditionalPrior, Quantizer
_HOOK_TABLES = "forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks"
_served: ContextVar[nn.Module | None] = ContextVar("the model whose kernels are in", default=None)


class Kernel(NamedTuple):
    run: Callable[..., Any] | None
    """None runs the definition itself. It is known to be exact, so it is spared the check of each op."""
    bypasses: Callable[[Any], Iterable[nn.Module]] | None = None
    """The layers whose `forward` it would not call, from its first argument."""


def kernels(note: Note, unchanged: Set[nn.Module] = frozenset()) -> dict[str, Kernel]:
    """By the name of the function that each restates."""
    layers, cnn = "ratelab.learned.layers", "ratelab.learned.cnn"
    return {
        f"{layers}.conv:Conv.forward": Kernel(_conv, lambda conv: [conv]),
        f"{layers}.blocks:BilinearBlock.with_bias": Kernel(_block, nn.Module.modules),
        f"{cnn}.networks.blocks:run_stack": Kernel(float_blocks.run_stack, nn.Module.modules),
        f"{cnn}.networks.context:ContextModel.forward": Kernel(
            integer_context.LevelSender(note, unchanged), integer_context.outside_stacks
        ),
        "ratelab.learned.entropy.trellis_model:TrellisModel.stream_codebook": Kernel(
            _kept_codebook, lambda coder: [coder]
        ),
        f"{cnn}.networks.decoder:Decoder.features": Kernel(
            decoder_inputs.features, lambda decoder: [decoder.from_picture, decoder.from_latents]
        ),
        f"{cnn}.networks.low_band:LowBandModel.forward": Kernel(None, nn.Module.modules),
        f"{cnn}.networks.conditioning:step_of": Kernel(None),
        f"{cnn}.networks.wavelet:merge_level": Kernel(wavelet.merge_level),
        f"{cnn}.networks.feedback:feedback_for": Kernel(overlaps.HostFeedback),
        f"{cnn}.bitstream.fitted_filter:weighted_differences": Kernel(differences.weighted),
        f"{cnn}.bitstream.fitted_filter:normal_equations": Kernel(differences.normal_equations),
    }


@contextmanager
def kernels_for(model: WaveletCnn, note: Note) -> Iterator[None]:
    """Inside, kernels stand in wherever they may. `note` is told of each change that keeps one out.

    Nested calls look at the model once, unless it is of a user's class, whose methods may change it between.
    """
    if _served.get() is model and type(model).__module__.startswith("ratelab."):
        yield
        return
    token = _served.set(model)
    try:
        with replaced(_stand_ins(model, note)):
            yield
    finally:
        _served.reset(token)


def alteration(layer: nn.Module) -> str | None:
    """What was attached to this layer that may change what a call does, in words, or None."""
    if _has_hooks(vars(layer), "_"):
        return "a hook"
    own = (name for name, value in vars(layer).items() if callable(value) or type(value) is Tensor)
    return next((f"its own {name}" for name in own), None)


@uncompiled
def _stand_ins(model: WaveletCnn, note: Note) -> dict[str, Callable[..., Any]]:
    note = note if are_plain() else lambda cause: None  # what traces or counts the ops sets its own hooks
    unchanged: set[nn.Module] = set()
    if _has_hooks(vars(nn.modules.module), "_global_"):
        note("a hook is set on all modules")
    else:
        for name, layer in _layers_of(model):
            if cause := alteration(layer):
                note(f"{name} has {cause}")
            elif type(layer) not in (*_OUR_LAYERS, nn.Sequential, nn.ModuleList):
                note(f"{name} is a {type(layer).__name__}")
            else:
                unchanged.add(layer)

    @functools.cache
    def may_bypass(layers: Callable[[Any], Iterable[nn.Module]], first: nn.Module) -> bool:
        return unchanged.issuperset(layers(first))

    def stand_in(kernel: Kernel, definition: Callable[..., Any], *arguments: Any) -> Any:
        result = NotImplemented
        if kernel.bypasses is None or may_bypass(kernel.bypasses, arguments[0]):
            with unchecked() if in_fixed_point() else nullcontext():
                result = (kernel.run or definition)(*arguments)
        return definition(*arguments) if result is NotImplemented else result

    found: dict[str, Callable[..., Any]] = {}
    for name, kernel in kernels(note, unchanged).items():
        if change := proof.first_change(name):
            note(f"{change.replace(':', '.')} was changed")
        found[name] = _as_written if change else functools.partial(stand_in, kernel)
    return found


def _as_written(definition: Callable[..., Any], *arguments: Any) -> Any:
    return definition(*arguments)


def _layers_of(model: WaveletCnn) -> Iterator[tuple[str, nn.Module]]:
    """Those that a kernel could stand in for."""
    for network in ("low_band", "context"):
        yield from model.get_submodule(network).named_modules(prefix=network)
    for network in ("encoder", "decoder"):
        yield from itertools.islice(model.get_submodule(network).named_modules(prefix=network), 1, None)


def _has_hooks(attributes: dict[str, Any], prefix: str) -> bool:
    """PyTorch has no public way to ask. Were its tables renamed, any hook would be assumed."""
    return any(attributes.get(prefix + table, True) for table in _HOOK_TABLES)


def _conv(conv: Conv, x: Tensor) -> Any:
    if in_fixed_point() and has_fixed_point_form(conv):  # the definition, but spared the check of each op
        return fixed_point_conv(x, conv.weight, bias_of(conv), conv.stride[0], conv.precision)
    return float_conv.convolved(conv, x)


def _kept_codebook(coder: TrellisModel) -> Any:
    definition = inspect.unwrap(TrellisModel.stream_codebook)
    return derived(coder, definition) if in_fixed_point() else NotImplemented


def _block(block: BilinearBlock, x: Tensor, bias: Tensor | None) -> Any:
    return (integer_blocks if in_fixed_point() else float_blocks).with_bias(block, x, bias)
