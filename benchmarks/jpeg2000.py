"""JPEG 2000 against OpenJPEG (through Pillow): speed, PSNR at equal bytes, lossless size and memory.

python benchmarks/jpeg2000.py KODAK_FOLDER [--only speed|quality|memory|estimate] [--images N]
"""

import argparse
import io
import resource
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

import ratelab
from ratelab.pixels import as_image, psnr, to_pillow

RATES = (0.125, 0.25, 0.5, 1, 2)


def their_encode(image: Image.Image, bpp: float | None) -> bytes:
    buffer = io.BytesIO()
    settings = {} if bpp is None else {"irreversible": True, "quality_layers": [24 / bpp]}
    image.save(buffer, "JPEG2000", mct=1, no_jp2=True, **settings)
    return buffer.getvalue()


def their_decode(data: bytes) -> Image.Image:
    image = Image.open(io.BytesIO(data))
    image.load()
    return image


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def speed(images: list[Tensor]) -> None:
    codec, times = ratelab.get_codec("jpeg2000"), []
    for x in images:
        data = codec.encode(x, bpp=1)
        jobs = [partial(codec.encode, x, bpp=1), partial(their_encode, to_pillow(x), 1)]
        jobs += [partial(codec.decode, data), partial(their_decode, data)]
        times.append(np.median([[seconds(job) for job in jobs] for _ in range(4)][1:], axis=0))
    for name, (ours, theirs) in zip(
        ("encode", "decode"), np.median(times, axis=0).reshape(2, 2), strict=True
    ):
        print(
            f"{name} at 1 bpp: {ours * 1e3:.1f} ms, OpenJPEG {theirs * 1e3:.1f} ms, ratio {ours / theirs:.2f}"
        )


def quality(images: list[Tensor]) -> None:
    codecs = {effort: ratelab.get_codec("jpeg2000", effort=effort) for effort in ("fast", "default", "best")}
    for bpp in RATES:
        gains: dict[str, list[float]] = {effort: [] for effort in codecs}
        fills = []
        for x in images:
            theirs = their_encode(to_pillow(x), bpp)
            anchor = psnr(x, as_image(their_decode(theirs)))
            for effort, codec in codecs.items():
                ours = codec.encode(x, bpp=(8 * len(theirs) + 1) / x[0].numel())
                gains[effort].append(psnr(x, as_image(their_decode(ours))) - anchor)
                fills.append(len(ours) / len(theirs))
        means = ", ".join(f"{effort} {statistics.mean(gain):+.3f} dB" for effort, gain in gains.items())
        print(f"{bpp} bpp: {means}; sizes {min(fills):.2%} to {max(fills):.2%} of OpenJPEG's", flush=True)
    ratios = [
        len(codecs["default"].encode(x, lossless=True)) / len(their_encode(to_pillow(x), None))
        for x in images
    ]
    print(f"lossless: {statistics.mean(ratios):.2%} of OpenJPEG's size, at most {max(ratios):.2%}")


def estimate(images: list[Tensor]) -> None:
    codec = ratelab.get_codec("jpeg2000").train()
    for setting in (1, 10, 30, 50, 70, 90, 100):
        errors = [
            float(codec(x[None], setting).bpp) * x[0].numel() / (8 * len(codec.encode(x, quality=setting)))
            - 1
            for x in images
        ]
        span = f"from {min(errors):+.1%} to {max(errors):+.1%}"
        print(f"quality {setting}: the training estimate is off by {statistics.mean(errors):+.1%}, {span}")


def memory(images: list[Tensor]) -> None:
    codec = ratelab.get_codec("jpeg2000")
    codec.decode(codec.encode(images[0], bpp=1))
    for repeats in (2, 4, 8):
        x, start = images[0].repeat(1, repeats, repeats), time.perf_counter()
        codec.decode(codec.encode(x, bpp=1))
        elapsed, megapixels = time.perf_counter() - start, x[0].numel() / 1e6
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(f"{megapixels:.1f} MP, both ways: {elapsed / megapixels:.3f} s a megapixel, peak {peak:.2f} GB")


def main() -> None:
    parts = {"speed": speed, "memory": memory, "quality": quality, "estimate": estimate}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--images", type=int, default=24)
    arguments = parser.parse_args()
    images = [ratelab.read_image(path) for path in sorted(arguments.folder.glob("*.*"))[: arguments.images]]
    for name in arguments.only or parts:
        parts[name](images)


if __name__ == "__main__":
    main()
