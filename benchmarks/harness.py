"""The harness's own cost: against CompressAI's bench, from the cache, and in memory.

python benchmarks/harness.py speed KODAK     # libjpeg and webp, against compressai.utils.bench
python benchmarks/harness.py cache KODAK     # a first run, then a fully cached one
python benchmarks/harness.py memory          # peak memory at 100 and at 1,000 images
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import skimage.data
from PIL import Image

COMPARE = [sys.executable, "-m", "ratelab.cli", "compare"]


def run(command: list) -> tuple[float, float]:
    """A command's wall time, and the peak memory in MB of its largest process."""
    start = time.perf_counter()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read().decode())
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def speed(arguments: argparse.Namespace, scratch: Path) -> None:
    """Both sides take PSNR and MS-SSIM at the same qualities, with two jobs. Ours writes its report too."""
    ours = [
        *COMPARE,
        arguments.kodak,
        "--codec",
        "libjpeg",
        "--codec",
        "webp",
        "--out",
        scratch,
        "--no-cache",
    ]
    ours += [
        "--sweep",
        f"quality:{arguments.qualities}",
        "--metrics",
        "ms-ssim-rgb",
        "--views",
        0,
        "--jobs",
        2,
    ]
    bench = [arguments.peer_python, "-m", "compressai.utils.bench"]
    theirs = [
        [*bench, codec, arguments.kodak, "-q", arguments.qualities, "-j", 2] for codec in ("jpeg", "webp")
    ]
    run([sys.executable, "-c", "import ratelab.eval as e, torch; e.measure(*torch.rand(2, 1, 16, 16))"])
    pairs = [(run(ours)[0], sum(run(command)[0] for command in theirs)) for _ in range(arguments.repeats)]
    a, b = map(statistics.median, zip(*pairs, strict=True))
    print(f"ratelab {a:.1f} s, CompressAI {b:.1f} s: ratio {a / b:.2f} (target 0.5 or less)")


def cache(arguments: argparse.Namespace, scratch: Path) -> None:
    codecs = [word for codec in arguments.codec for word in ("--codec", codec)]
    command = [*COMPARE, arguments.kodak, *codecs, "--out", scratch / "out", "--cache", scratch / "cache"]
    first = run(command)[0]
    again = statistics.median(run(command)[0] for _ in range(arguments.repeats))
    print(f"first {first:.1f} s, cached {again:.1f} s: ratio {again / first:.3f} (target under 0.1)")


def memory(arguments: argparse.Namespace, scratch: Path) -> None:
    whole, side = Image.fromarray(skimage.data.astronaut()), arguments.side
    (scratch / "images").mkdir()
    for count in (100, 1000):
        for index in range(count):
            left, top = index % 32 * 4, index // 32 * 4
            whole.crop((left, top, left + side, top + side)).save(scratch / f"images/{index}.bmp")
        options = ["--codec", "libjpeg", "--sweep", "quality:30,80", "--no-cache", "--out", scratch / "out"]
        peak = run([*COMPARE, scratch / "images", *options])[1]
        size = (scratch / "out/report.html").stat().st_size / 1e6
        print(f"{count:>5} images: peak {peak:.0f} MB, report {size:.2f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    measures = {"speed": speed, "cache": cache, "memory": memory}
    parser.add_argument("what", choices=measures)
    parser.add_argument("kodak", nargs="?", default="../shared/data/kodak")
    parser.add_argument("--qualities", default="20,50,80")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has compressai")
    parser.add_argument("--codec", action="append", default=[], help="for cache; by default compare's own")
    parser.add_argument("--side", type=int, default=192, help="of the images for memory")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        measures[arguments.what](arguments, Path(scratch))


if __name__ == "__main__":
    main()
