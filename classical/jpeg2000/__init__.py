"""JPEG 2000 Part 1 (ITU-T T.800): an encoder, a complete decoder and a differentiable layer."""

from ratelab.classical.jpeg2000.codec import Jpeg2000
from ratelab.classical.jpeg2000.file_decoder import decode_components

__all__ = ["Jpeg2000", "decode_components"]
