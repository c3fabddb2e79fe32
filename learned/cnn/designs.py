"""Which design a set of weights belongs to. Any release's weights load into any unchanged `cnn`."""

import functools
import inspect
import zlib
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ratelab.codec.weights_hash import hash_weights
from ratelab.errors import RatelabError
from ratelab.learned.cnn.bitstream.forms import compare_forms
from ratelab.learned.cnn.fast.model import FastCnn, Note
from ratelab.learned.cnn.fast.substitution import alteration
from ratelab.learned.cnn.model import Sizes, WaveletCnn
from ratelab.learned.cnn.perceptual.weighting import BandWeighting
from ratelab.learned.cnn.released.model import ReleasedCnn
from ratelab.learned.cnn.search.refinement import Descent
from ratelab.learned.entropy.channel import Channel
from ratelab.learned.exact.mode import portable_arithmetic
from ratelab.learned.exact.wide_weights import WeightsInFloat64
from ratelab.learned.layers.shapes import check_sizes

Design = Literal["v3", "v2", "v1"]

_NETWORKS = "encoder", "low_band", "context", "decoder"
_OWN_KEYS: dict[Design, str] = {  # for each design, a weight that no earlier one has
    "v3": "encoder.body.1.level_bias",
    "v2": "encoder.body.1.factors.weight",
    "v1": "encoder.body.1.expand.weight",
}
_CHANGED_KEY = "changed_layers"
_RELEASED_DESCENT = Descent(steps=8, first_share=0.3, coarser_share=1.0, largest_newton_step=0.5)


class AnyDesignCnn(FastCnn):
    """A `cnn` that takes on the design, the sizes and the tune of the weights that are loaded into it.

    It does so only while its networks are as it built them. A model that its user has changed keeps its
    layers, and weights that do not fit them are an error.
    """

    def __init__(self, design: Design, sizes: Sizes):
        check_sizes(**sizes._asdict())
        if design == "v3":
            super().__init__(sizes)
        else:
            ReleasedCnn.__init__(self, design, sizes)  # type: ignore[arg-type]
            self.band_weighting, self._note = None, Note()
        self._note_design(design, sizes)

    def _note_design(self, design: Design, sizes: Sizes) -> None:
        self._design, self._sizes, self._as_built = design, sizes, self._layers()
        self.descent = Descent() if design == "v3" else _RELEASED_DESCENT

    def _transmit_exactly(self, channel: Channel, qualities: Tensor) -> dict[str, Tensor]:
        """Our layers are exact in fixed point. Any other op runs by the rules of `exact`, or is refused."""
        released = self._design != "v3"
        if released or self._may_be_edited():
            compare_forms(self.context)
        if released and type(self).transmit is AnyDesignCnn.transmit and self._is_unchanged():
            return super()._transmit_exactly(channel, qualities)  # frozen code needs no check of each op
        try:
            with portable_arithmetic(), WeightsInFloat64(self):
                return super()._transmit_exactly(channel, qualities)
        except RatelabError as error:
            if not str(error).endswith(advice := ", or set exact=false"):
                raise
            raise RatelabError(str(error).removesuffix(advice)) from None  # cnn's files have no such mode

    def _layers(self) -> str:
        """The networks' layers by name, class and arguments."""
        return "\n".join(
            f"{name} {type(layer).__name__}"
            + (f" {_geometry(layer)}" if isinstance(layer, nn.Conv2d) else "")
            for name, layer in self.named_modules(remove_duplicate=False)
            if name.partition(".")[0] in _NETWORKS
        )

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Without this mark, a plain `cnn` would open a changed model and its files whenever the keys fit.
        if self.name == "cnn" and (layers := self._layers()) != self._as_built:
            mark = zlib.crc32(layers.encode()).to_bytes(4)
            destination[prefix + _CHANGED_KEY] = torch.tensor([*mark]).float()

    def has_weights(self, weights_hash: bytes) -> bool:
        if super().has_weights(weights_hash):
            return True
        state = self.state_dict()  # release 0.2 did not mark changed layers
        return state.pop(_CHANGED_KEY, None) is not None and weights_hash == hash_weights(state)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        parts = {key.removeprefix(prefix): state_dict[key] for key in state_dict if key.startswith(prefix)}
        weights = {key: value for key, value in parts.items() if key.partition(".")[0] in _NETWORKS}
        as_built = self._layers() == self._as_built
        if state_dict.pop(prefix + _CHANGED_KEY, None) is not None and as_built:
            raise RatelabError(
                "these weights are of a cnn whose layers were changed; make the same change before you "
                "load them, best in the constructor of a subclass"
            )
        if not _fit(weights, self) and self._is_unchanged():
            self._rebuild_for(weights)
        if as_built and {key.partition(".")[0] for key in weights} >= {"encoder", "context", "decoder"}:
            weighted = any(key.startswith("band_weighting.") for key in parts)
            self._take_tune(perceptual=weighted and self._design == "v3")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _take_tune(self, *, perceptual: bool) -> None:
        if not perceptual:
            self.band_weighting = None
        elif self.band_weighting is None:
            self.band_weighting = BandWeighting().to(next(self.parameters())).train(self.training)

    def _is_unchanged(self) -> bool:
        layers = (layer for name in _NETWORKS for layer in self.get_submodule(name).modules())
        return self._layers() == self._as_built and not any(map(alteration, layers))

    def _rebuild_for(self, weights: Mapping[str, Any]) -> None:
        design = next((design for design, key in _OWN_KEYS.items() if key in weights), self._design)
        sizes = _sizes_of(weights, design)
        if sizes is None:
            return
        check_sizes(**sizes._asdict())
        fresh = WaveletCnn(sizes) if design == "v3" else ReleasedCnn(design, sizes)
        if _fit(weights, fresh):
            for name, network in fresh.to(next(self.parameters())).train(self.training).named_children():
                _hand_over_parameters(self.get_submodule(name), network)
                setattr(self, name, network)
            self._note_design(design, sizes)


def _by_design(name: str) -> Any:
    """Today's method of this name, or else the one that the earlier designs have."""

    @functools.wraps(getattr(FastCnn, name))
    def method(self: AnyDesignCnn, *arguments: Any, **named: Any) -> Any:
        if self._design == "v3":
            return getattr(super(AnyDesignCnn, self), name)(*arguments, **named)
        return getattr(ReleasedCnn, name)(self, *arguments, **named)

    return method


# The earlier designs bypass every method that today's design overrides, also one that an edit adds.
for _name, _member in (vars(WaveletCnn) | vars(FastCnn)).items():
    if inspect.isfunction(_member) and hasattr(ReleasedCnn, _name) and _name not in vars(AnyDesignCnn):
        setattr(AnyDesignCnn, _name, _by_design(_name))


def _geometry(conv: nn.Conv2d) -> tuple[object, ...]:
    sizes = conv.in_channels, conv.out_channels, conv.kernel_size, conv.groups
    return *sizes, conv.stride, conv.padding, conv.dilation, conv.padding_mode


def _fit(weights: Mapping[str, Any], model: nn.Module) -> bool:
    """Whether the model has a place of the right shape for each of the weights."""
    places = model.state_dict()
    return all(
        key in places and places[key].shape == getattr(value, "shape", ()) for key, value in weights.items()
    )


def _sizes_of(weights: Mapping[str, Any], design: Design) -> Sizes | None:
    """The sizes that the weights would have in this design. None if they are too few to tell."""
    firsts = "context.from_low.bias", "encoder.body.0.bias", "decoder.from_picture.bias"
    shapes: list[Any] = [getattr(weights.get(name), "shape", ()) for name in firsts]
    layers = {name.split(".")[2] for name in weights if name.startswith("decoder.body.")}
    if any(len(shape) != 1 for shape in shapes) or f"decoder.body.{len(layers) - 1}.bias" not in weights:
        return None
    coarse_blocks = 3 if design == "v3" else 0
    return Sizes._make([*(shape[0] for shape in shapes), len(layers) - 1 - coarse_blocks])


def _hand_over_parameters(old: nn.Module, new: nn.Module) -> None:
    """Keep `new`'s values in `old`'s parameter objects, which may be frozen or in an optimizer."""
    kept, wanted = dict(old.named_parameters()), dict(new.named_parameters())
    spare = [parameter for name, parameter in kept.items() if name not in wanted]
    for name, fresh in wanted.items():
        parameter = kept[name] if name in kept else spare.pop() if spare else fresh
        parameter.grad, parameter.data = None, fresh.data
        layer, _, key = name.rpartition(".")
        new.get_submodule(layer).register_parameter(key, parameter)
