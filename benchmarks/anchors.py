"""Check the harness: on Kodak, each reference must come within 1 point of its known BD-rate against BPG.

python benchmarks/anchors.py DATA                # DATA holds kodak/ and curves/kodak/bpg.json
python benchmarks/anchors.py DATA --avif         # adds AVIF, which takes minutes
python benchmarks/anchors.py DATA --codec hevc   # only those named; vvc takes 15 minutes of one core
"""

import argparse
import math
import sys
from pathlib import Path

from ratelab.eval import compare

TOLERANCE = 1.0
QUICK = ("libjpeg", "webp", "openjpeg")
# Each codec's sweep, and the BD-rate measured with it independently of ratelab (28 to 38 dB, PCHIP), if any.
ANCHORS = {
    "libjpeg": ("quality:10,20,35,50,70,85,92,96", 129.5),
    "webp": ("quality:2,20,50,80,92", 46.5),
    "openjpeg": ("bpp:0.125,0.25,0.5,1,2", 23.9),
    "avif": ("quality:15,30,45,60,75", 8.2),
    "hevc": ("quality:15,24,34,44,53", -0.5),
    "vvc": ("quality:28,39,47,54,62", None),
    "jxl": ("quality:15,40,65,83,92", None),
    "jpegli": ("quality:12,40,65,82,91", None),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, nargs="?", default=Path("../shared/data"))
    parser.add_argument("--avif", action="store_true")
    parser.add_argument("--codec", action="append", choices=ANCHORS, help="repeatable")
    arguments = parser.parse_args()
    names = list(dict.fromkeys([*(arguments.codec or QUICK), *["avif"] * arguments.avif]))
    result = compare(
        arguments.data / "kodak",
        names,
        published=arguments.data / "curves/kodak/bpg.json",
        sweeps={name: ANCHORS[name][0] for name in names},
        range=(28, 38),
        metrics=["psnr-rgb"],
        views=0,
        jobs=0,
        progress=True,
    )
    missed = False
    for name in names:
        delta, expected = result.bd(name), ANCHORS[name][1]
        line = f"{name:<9} {delta.rate:+7.2f}% from {delta.range[0]:.1f} to {delta.range[1]:.1f} dB"
        if expected is not None:
            close = math.isclose(delta.rate, expected, abs_tol=TOLERANCE)
            missed |= not close
            line += f"  expected {expected:+6.1f}%  {'ok' if close else 'MISSED'}"
        points = zip(*(result.curves[name].results[key] for key in ("bpp", "psnr-rgb")), strict=True)
        print(line, *(f"\n{'':<9} {bpp:7.4f} bpp {psnr:6.2f} dB" for bpp, psnr in points))
    sys.exit(missed or bool(result.failures))


if __name__ == "__main__":
    main()
