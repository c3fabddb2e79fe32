"""Rate, speed and memory of the `cnn` codec. Every rate is that of a file, decoded from its bytes.

python benchmarks/cnn.py best KODAK --anchor bpg.json   what effort=best gains, and how long it takes
python benchmarks/cnn.py ablation IMAGES --crop 256     what each learned part gains
python benchmarks/cnn.py estimate KODAK                 the training pass's rate against the payload
python benchmarks/cnn.py lossless KODAK                 lossless files against OpenJPEG's
python benchmarks/cnn.py speed KODAK --every 6          time against CompressAI's mbt2018-mean
python benchmarks/cnn.py memory KODAK                   peak memory on 24 megapixels
"""

import argparse
import copy
import io
import multiprocessing
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import ratelab
from ratelab.container import unpack
from ratelab.eval import Curve, bd, read_curve
from ratelab.files import find_images
from ratelab.pixels import psnr, to_pillow


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def sweep(name: str, codec: ratelab.Codec, images: list[Tensor], qualities: list[float]) -> Curve:
    results: dict[str, list[float]] = {"bpp": [], "psnr-rgb": [], "encoding_time": []}
    for quality in qualities:
        files = [(x, *timed(codec.encode, x, quality=quality)) for x in images]
        results["bpp"].append(statistics.mean(8 * len(data) / x[0].numel() for x, data, _ in files))
        results["psnr-rgb"].append(statistics.mean(psnr(x, codec.decode(data)) for x, data, _ in files))
        results["encoding_time"].append(statistics.mean(seconds for *_, seconds in files))
    return Curve(name, results)


def best(images: list[Tensor], options: argparse.Namespace) -> None:
    curves = [
        sweep(effort, ratelab.get_codec("cnn", effort=effort), images, options.qualities)
        for effort in ("default", "best")
    ]
    delta = bd(*curves, range=(28, 38))
    print(f"best against default: {delta.rate:+.1f}% from {delta.range[0]:.1f} to {delta.range[1]:.1f} dB")
    print(f"best takes {max(curves[1].results['encoding_time']):.1f} s an image at its slowest quality")
    for curve in curves if options.anchor else ():
        delta = bd(read_curve(options.anchor), curve, range=(28, 38))
        print(f"{curve.name} against the anchor: {delta.rate:+.1f}%")


def ablation(images: list[Tensor], options: argparse.Namespace) -> None:
    whole: Any = ratelab.get_codec("cnn")
    outputs = {
        "the encoder network": ["encoder.body.3"],
        "the decoder network": [f"decoder.body.{len(whole.decoder.body) - 1}"],
        "predicted means": [f"context.passes.{index}.filters" for index in range(len(whole.context.passes))],
    }
    outputs["all three"] = [layer for layers in outputs.values() for layer in layers]
    anchor = sweep("cnn", whole, images, options.qualities)
    for name, layers in outputs.items():
        codec = copy.deepcopy(whole)
        for parameter in nn.ModuleList(map(codec.get_submodule, layers)).parameters():
            nn.init.zeros_(parameter)
        print(f"without {name}: {bd(anchor, sweep(name, codec, images, options.qualities)).rate:+.1f}%")
    jpeg2000 = sweep("jpeg2000", ratelab.get_codec("jpeg2000"), images, options.qualities)
    print(f"jpeg2000, the same wavelet with nothing learned: {bd(anchor, jpeg2000).rate:+.1f}%")


def estimate(images: list[Tensor], options: argparse.Namespace) -> None:
    codec: Any = ratelab.get_codec("cnn")
    for quality in options.qualities:
        payloads = [8 * len(unpack(codec.encode(x, quality=quality))[1]) / x[0].numel() for x in images]
        errors = [
            float(codec.estimate(x[None], quality).bpp) / real - 1
            for x, real in zip(images, payloads, strict=True)
        ]
        print(
            f"quality {quality:g}: the estimate is {min(errors):+.2%} to {max(errors):+.2%} from the payload"
        )


def lossless(images: list[Tensor], _: argparse.Namespace) -> None:
    codec, ours, theirs = ratelab.get_codec("cnn"), [], []
    for x in images:
        data, reference = codec.encode(x, lossless=True), io.BytesIO()
        if not torch.equal(ratelab.decode(data), x):
            raise SystemExit("a lossless file did not decode exactly")
        to_pillow(x).save(reference, "JPEG2000", mct=1, no_jp2=True)
        ours.append(8 * len(data) / x[0].numel())
        theirs.append(8 * reference.tell() / x[0].numel())
    print(f"cnn {statistics.mean(ours):.2f} bpp, OpenJPEG {statistics.mean(theirs):.2f} bpp")


def speed(images: list[Tensor], _: argparse.Namespace) -> None:
    with warnings.catch_warnings(action="ignore"):
        from compressai.zoo import mbt2018_mean

    # Random weights cost the same arithmetic as the zoo's, and need no download.
    peer, codec = mbt2018_mean(quality=3).eval(), ratelab.get_codec("cnn")
    peer.update()
    times = []
    for x in [images[0], *images, *images]:
        strings, peer_encode = timed(peer.compress, x[None])
        peer_decode = timed(peer.decompress, strings["strings"], strings["shape"])[1]
        data, encode = timed(codec.encode, x, quality=35)
        times.append((encode, peer_encode, timed(codec.decode, data)[1], peer_decode))
    medians = [statistics.median(column) for column in zip(*times[1:], strict=True)]
    for name, ours, theirs in (("encode", *medians[:2]), ("decode", *medians[2:])):
        print(f"{name}: {ours:.2f} s, {ours / theirs:.2f}× mbt2018-mean's {theirs:.2f} s")


def memory(images: list[Tensor], _: argparse.Namespace) -> None:
    given: Tensor | bytes = images[0]
    for name in ("encode", "decode"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            (given, peak), seconds = timed(lambda: fresh.submit(_peak_of_one_way, given).result())  # noqa: B023
        print(f"{name} 6000×4000: {peak / 1e9:.2f} GB for the whole process, {seconds:.0f} s")


def _peak_of_one_way(given: Tensor | bytes) -> tuple[bytes, int]:
    data = b""
    if isinstance(given, bytes):
        ratelab.decode(given)
    else:
        x = given[:, torch.arange(4000)[:, None] % given.shape[1], torch.arange(6000) % given.shape[2]]
        data = ratelab.get_codec("cnn").encode(x, quality=50)
    return data, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    tasks = {task.__name__: task for task in (best, ablation, estimate, lossless, speed, memory)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=tasks)
    parser.add_argument("images", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take every so-manyth image")
    parser.add_argument("--crop", type=int, help="take centres of this side")
    parser.add_argument("--qualities", type=float, nargs="+", default=[9, 15, 35, 55, 74])
    parser.add_argument("--anchor", type=Path, help="a curve measured on the same images")
    options = parser.parse_args()
    images = [ratelab.read_image(path) for path in find_images([options.images])[:: options.every]]
    if options.crop:
        from torchvision.transforms.v2.functional import center_crop

        images = [center_crop(x, [options.crop]) for x in images]
    with torch.no_grad():
        tasks[options.task](images, options)


if __name__ == "__main__":
    main()
