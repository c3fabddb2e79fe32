"""PNG for the lossless table, which must hold deep images too."""

from torch import Tensor

from ratelab.eval.references.pillow_codecs import Png
from ratelab.imaging.deep_images import write_png
from ratelab.imaging.images import read_picture
from ratelab.pixels import sample_depth


class DeepPng(Png):
    name, keeps_16_bits = "png", True

    def compress_lossless(self, x: Tensor) -> bytes:
        return write_png(x, None) if sample_depth(x) > 8 else super().compress_lossless(x)

    def decode(self, data: bytes) -> Tensor:
        return read_picture(data).samples
