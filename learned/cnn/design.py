"""A design: the three networks, and the scale of qualities that they were trained on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ratelab.learned.cnn.context import ContextModel
from ratelab.learned.cnn.networks import Decoder, Encoder


class Sizes(NamedTuple):
    context_width: int
    encoder_width: int
    decoder_width: int
    decoder_blocks: int


class Design(NamedTuple):
    own_key: str  # a weight that no earlier design has
    quality_offset: int
    encoder: type[Encoder]
    context: type[ContextModel]
    decoder: type[Decoder]

    def sizes_of(self, weights: Mapping[str, Any]) -> Sizes | None:
        """Of a model of this design, from its `state_dict`. None if that is incomplete."""
        firsts = "context.from_low.bias", "encoder.body.0.bias", "decoder.from_picture.bias"
        shapes: list[Any] = [getattr(weights.get(name), "shape", ()) for name in firsts]
        layers = {name.split(".")[2] for name in weights if name.startswith("decoder.body.")}
        if any(len(shape) != 1 for shape in shapes) or f"decoder.body.{len(layers) - 1}.bias" not in weights:
            return None
        return Sizes._make([*(shape[0] for shape in shapes), len(layers) - 1 - self.decoder.coarse_blocks])


THIRD = Design("encoder.body.1.level_bias", -2, Encoder, ContextModel, Decoder)
"""That of `v3`, and of `weights=none`. `released` has the earlier ones."""
