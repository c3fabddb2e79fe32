"""Measure whether 4:4:4 is worth its bits in JPEG.

    python examples/compare_codecs.py [FOLDER…]

Without a folder it takes three sample photographs.
"""

import sys

from ratelab.eval import compare

codecs = {"4:2:0": "libjpeg:subsampling=420", "4:4:4": "libjpeg:subsampling=444"}
result = compare(sys.argv[1:], codecs, anchor="4:2:0", out="report")
print(result)
print("95% interval:", result.bd("4:4:4").interval)
