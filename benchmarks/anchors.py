"""Check the harness: on Kodak, each reference must come within 1 point of its known BD-rate against BPG.

python benchmarks/anchors.py DATA          # DATA holds kodak/ and curves/kodak/bpg.json
python benchmarks/anchors.py DATA --avif   # adds AVIF, which takes minutes
"""

import argparse
import sys
from pathlib import Path

from ratelab.eval import compare

TOLERANCE = 1.0
# Each codec's sweep, and the BD-rate measured with it independently of ratelab (28 to 38 dB, PCHIP).
ANCHORS = {
    "libjpeg": ("quality:10,20,35,50,70,85,92,96", 129.5),
    "webp": ("quality:2,20,50,80,92", 46.5),
    "openjpeg": ("bpp:0.125,0.25,0.5,1,2", 23.9),
    "avif": ("quality:15,30,45,60,75", 8.2),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, nargs="?", default=Path("../shared/data"))
    parser.add_argument("--avif", action="store_true")
    arguments = parser.parse_args()
    names = [name for name in ANCHORS if name != "avif" or arguments.avif]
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
    misses = []
    for name in names:
        measured, expected = result.bd(name).rate, ANCHORS[name][1]
        misses.append(abs(measured - expected) > TOLERANCE)
        print(f"{name:<9} {measured:+7.2f}%  expected {expected:+6.1f}%  {'MISSED' if misses[-1] else 'ok'}")
    sys.exit(any(misses) or bool(result.failures))


if __name__ == "__main__":
    main()
