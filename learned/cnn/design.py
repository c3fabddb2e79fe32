"""A design: the three networks, the scale of qualities that they were trained on, and how to search them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ratelab.learned.cnn.context import ContextModel
from ratelab.learned.cnn.networks import Decoder, Encoder


class Sizes(NamedTuple):
    context_width: int
    encoder_width: int
    decoder_width: int
    decoder_blocks: int


class Descent(NamedTuple):
    """How `effort=best` moves the coefficients. The trellis makes its gradients noisy, so steps are short."""

    steps: int
    first_share: float  # of a Newton step, at the finest level. It falls linearly with the steps
    coarser_share: float  # a factor on that for each of the next two levels, whose gradients are noisier
    largest_newton_step: float


class Design(NamedTuple):
    own_key: str  # a weight that no earlier design has
    quality_offset: int
    encoder: type[Encoder]
    context: type[ContextModel]
    decoder: type[Decoder]
    descent: Descent

    def sizes_of(self, weights: Mapping[str, Any]) -> Sizes | None:
        """Of a model of this design, from its `state_dict`. None if that is incomplete."""
        firsts = "context.from_low.bias", "encoder.body.0.bias", "decoder.from_picture.bias"
        shapes: list[Any] = [getattr(weights.get(name), "shape", ()) for name in firsts]
        layers = {name.split(".")[2] for name in weights if name.startswith("decoder.body.")}
        if any(len(shape) != 1 for shape in shapes) or f"decoder.body.{len(layers) - 1}.bias" not in weights:
            return None
        return Sizes._make([*(shape[0] for shape in shapes), len(layers) - 1 - self.decoder.coarse_blocks])


_DESCENT = Descent(steps=10, first_share=0.4, coarser_share=0.75, largest_newton_step=1.0)
THIRD = Design("encoder.body.1.level_bias", -2, Encoder, ContextModel, Decoder, _DESCENT)
"""That of `v3`, and of `weights=none`. `released` has the earlier ones."""
