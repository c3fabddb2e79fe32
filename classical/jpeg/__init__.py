"""JPEG (ITU-T T.81): the DCT-based processes and the lossless one, with Huffman coding."""

from ratelab.classical.jpeg.codec import Jpeg
from ratelab.classical.jpeg.coefficients import Coefficients, read_coefficients, write_coefficients
from ratelab.classical.jpeg.lossless import JpegLossless
from ratelab.classical.jpeg.tables import standard_tables

__all__ = [
    "Coefficients",
    "Jpeg",
    "JpegLossless",
    "read_coefficients",
    "standard_tables",
    "write_coefficients",
]
