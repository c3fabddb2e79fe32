"""A design: the three networks, and the scale of qualities that they were trained on."""

from typing import NamedTuple

from ratelab.learned.cnn.context import ContextModel
from ratelab.learned.cnn.networks import Decoder, Encoder


class Design(NamedTuple):
    own_key: str  # a weight that no earlier design has
    quality_offset: int
    encoder: type[Encoder]
    context: type[ContextModel]
    decoder: type[Decoder]


THIRD = Design("encoder.body.1.level_bias", -2, Encoder, ContextModel, Decoder)
"""The newest. `released` has the others."""
