"""Rate, speed and memory of the `cnn` codec. Every rate is that of a file, decoded from its bytes.

python benchmarks/cnn.py best KODAK --anchor bpg.json   what effort=best gains, and how long it takes
python benchmarks/cnn.py ablation IMAGES --crop 256     what each learned part gains
python benchmarks/cnn.py estimate KODAK                 the training pass's rate against the payload
python benchmarks/cnn.py speed KODAK --every 6          time against CompressAI's mbt2018-mean
python benchmarks/cnn.py kernels KODAK --every 12       time with one block changed, and with no kernels
python benchmarks/cnn.py peak KODAK                     the share of a core's peak that the kernels achieve
python benchmarks/cnn.py exact IMAGES                   what exact arithmetic costs against floating point
python benchmarks/cnn.py memory KODAK                   peak memory on 24 megapixels

`--codec SPEC` measures other weights, such as a model file. `--crop` and `--size` make any task quick.
"""

import argparse
import contextlib
import copy
import multiprocessing
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor, nn

import ratelab
from ratelab.codec.container import unpack
from ratelab.disk.files import find_images
from ratelab.eval import Curve, bd, read_curve
from ratelab.learned.cnn.fast import proof, substitution
from ratelab.learned.cnn.fast.kernels import float_blocks, integer_blocks
from ratelab.learned.cnn.fast.kernels.running import is_block
from ratelab.learned.entropy.channel import Estimator
from ratelab.learned.fixed_point.arithmetic import fixed_point_arithmetic
from ratelab.pixels import psnr


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """With one thread the clock is CPU time, which other work on the machine hardly moves."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    return work(*arguments, **options), clock() - start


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
        sweep(effort, ratelab.get_codec(options.codec, effort=effort), images, options.qualities)
        for effort in ("default", "best")
    ]
    delta = bd(*curves, range=(28, 38))
    print(f"best against default: {delta.rate:+.1f}% from {delta.range[0]:.1f} to {delta.range[1]:.1f} dB")
    print(f"best takes {max(curves[1].results['encoding_time']):.1f} s an image at its slowest quality")
    for curve in curves if options.anchor else ():
        delta = bd(read_curve(options.anchor), curve, range=(28, 38))
        print(f"{curve.name} against the anchor: {delta.rate:+.1f}%")


def ablation(images: list[Tensor], options: argparse.Namespace) -> None:
    whole: Any = ratelab.get_codec(options.codec)
    outputs = {
        "the encoder network": [f"encoder.body.{len(whole.encoder.body) - 1}"],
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
    whole.filtered = False
    unfiltered = sweep("unfiltered", whole, images, options.qualities)
    print(f"without the fitted filter: {bd(anchor, unfiltered).rate:+.1f}%")
    jpeg2000 = sweep("jpeg2000", ratelab.get_codec("jpeg2000"), images, options.qualities)
    print(f"jpeg2000, the same wavelet with nothing learned: {bd(anchor, jpeg2000).rate:+.1f}%")


def estimate(images: list[Tensor], options: argparse.Namespace) -> None:
    codec: Any = ratelab.get_codec(options.codec)
    for quality in options.qualities:
        payloads = [8 * len(unpack(codec.encode(x, quality=quality))[1]) / x[0].numel() for x in images]
        errors = [
            float(codec.estimate(x[None], quality).bpp) / real - 1
            for x, real in zip(images, payloads, strict=True)
        ]
        print(
            f"quality {quality:g}: the estimate is {min(errors):+.2%} to {max(errors):+.2%} from the payload"
        )


def exact(images: list[Tensor], options: argparse.Namespace) -> None:
    """Both sides are estimates by the same tables, so that nothing differs but the context's arithmetic."""
    codec: Any = ratelab.get_codec(options.codec)

    def rate_and_cost(x: Tensor, quality: Tensor, arithmetic: Callable[[], Any]) -> tuple[float, float]:
        channel = Estimator(x.shape, codec.analyze(x.expand(-1, 3, -1, -1), quality))
        with arithmetic():
            decoded = codec.transmit(
                channel, quality.double() if arithmetic is fixed_point_arithmetic else quality
            )
        x_hat = codec.synthesize({name: part.float() for name, part in decoded.items()}, quality, x.shape[2:])
        bpp = float(channel.bits()) / x[0, 0].numel()
        return bpp, bpp + float(codec.distortion_weight(quality) * (255 * (x_hat - x)).square().mean())

    shares = []
    for x in images:
        for quality in torch.tensor(options.qualities).float()[:, None]:
            bpp, cost = rate_and_cost(x[None], quality, contextlib.nullcontext)
            shares.append((rate_and_cost(x[None], quality, fixed_point_arithmetic)[1] - cost) / bpp)
    error = np.std(shares) / len(shares) ** 0.5
    print(f"exact arithmetic adds {np.mean(shares):+.3%} ± {error:.3%} of the rate to rate plus distortion")


def speed(images: list[Tensor], options: argparse.Namespace) -> None:
    with warnings.catch_warnings(action="ignore"):
        from compressai.zoo import mbt2018_mean

    # Random weights cost the same arithmetic as the zoo's, and need no download.
    peer, codec = mbt2018_mean(quality=3).eval(), ratelab.get_codec(options.codec)
    peer.update()
    times = []
    for x in [images[0], *images, *images]:
        strings, peer_encode = timed(peer.compress, x[None])
        peer_decode = timed(peer.decompress, strings["strings"], strings["shape"])[1]
        data, encode = timed(codec.encode, x, quality=50)
        times.append((encode, peer_encode, timed(codec.decode, data)[1], peer_decode))
    medians = [statistics.median(column) for column in zip(*times[1:], strict=True)]
    for name, ours, theirs in (("encode", *medians[:2]), ("decode", *medians[2:])):
        print(f"{name}: {ours:.2f} s, {ours / theirs:.2f}× mbt2018-mean's {theirs:.2f} s")
    print(f"threads: {torch.get_num_threads()}")
    peak(images, options)


def kernels(images: list[Tensor], options: argparse.Namespace) -> None:
    """A hook is the smallest change that keeps a block's kernel out. Run this in a fresh process."""
    seconds = timed(lambda: [proof.first_change(name) for name in substitution.kernels(print)])[1]
    print(f"checking the kernels' definitions takes {seconds:.3f} s in a process's first use")
    codecs = {name: ratelab.get_codec(options.codec) for name in ("unchanged", "decoder", "context")}
    for name, block in (("decoder", "decoder.body.0"), ("context", "context.passes.0.block.0")):
        codecs[name].get_submodule(block).register_forward_hook(lambda *_: None)
    codecs["kernels=false"] = ratelab.get_codec(options.codec, kernels=False)

    def round_trip(codec: ratelab.Codec, x: Tensor) -> Tensor:
        return codec.decode(codec.encode(x, quality=50))

    with warnings.catch_warnings(action="ignore"):
        times = [[timed(round_trip, codec, x)[1] for codec in codecs.values()] for x in [images[0], *images]]
    for name, ratio in zip(codecs, np.median([np.divide(row, row[0]) for row in times[1:]], 0), strict=True):
        print(f"{name}: {ratio:.2f}× the time")


@numba.njit
def _spin(turns: int) -> int:
    """Each turn waits for a multiplication and an exclusive or: four cycles on current x86 processors."""
    value = turns
    for turn in range(turns):
        value = value * value ^ turn
    return value


def peak(images: list[Tensor], options: argparse.Namespace) -> None:
    """A whole block on the first image's finest level, on one core. Only the products that it makes count."""
    codec: Any = ratelab.get_codec(options.codec)
    torch.set_num_threads(1)

    def fastest(work: Callable[..., Any], *arguments: Any) -> float:
        return min(timed(work, *arguments)[1] for _ in range(12))

    hertz = 4 * 10**7 / fastest(_spin, 10**7)
    print(f"a core runs at {hertz / 1e9:.2f} GHz")
    height, width = (side // 4 for side in images[0].shape[1:])
    context, decoder = next(codec.context.passes[0].block.children()), codec.decoder.body[0]
    if not (
        is_block(context, codec.context.from_low.out_channels)
        and is_block(decoder, codec.decoder.from_picture.out_channels)
    ):
        raise SystemExit("the kernels do not run this design's blocks")
    counts = integer_blocks.new_state(height, width, context.factors.in_channels)
    counts[:] = np.random.default_rng(0).normal(0, 2048, counts.shape)
    floats = torch.randn(1, height, width, decoder.factors.in_channels).movedim(3, 1)
    integers = counts, integer_blocks.block_of(context), integer_blocks.integer_bias(context.factors.bias)
    for name, block, seconds, share_of_taps, products in (
        ("int16", context, fastest(integer_blocks.add_block, *integers), 4 / 9, options.products),
        (
            "float32",
            decoder,
            fastest(float_blocks.with_bias, decoder, floats, None),
            1 / 4,
            options.products / 2,
        ),
    ):
        rate, taps, project = (
            height * width / seconds,
            block.factors.weight.numel(),
            block.project.weight.numel(),
        )
        made, defined = rate * (taps * share_of_taps + project), rate * (taps + project)
        print(
            f"{name} block: {made / 1e9:.0f} GMAC/s, {made / (products * hertz):.0%} of the peak; "
            f"by Winograd's method that does the work of {defined / 1e9:.0f}"
        )


def memory(images: list[Tensor], options: argparse.Namespace) -> None:
    given: Tensor | bytes = images[0]
    for name in ("encode", "decode"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            given, size, seconds = fresh.submit(_peak_of_one_way, options, given).result()
        rows, columns = options.size
        print(f"{name} {columns}×{rows}: {size / 1e9:.2f} GB for the whole process, {seconds:.0f} s")


def _peak_of_one_way(options: argparse.Namespace, given: Tensor | bytes) -> tuple[bytes, int, float]:
    codec, data = ratelab.get_codec(options.codec), b""
    if isinstance(given, bytes):
        seconds = timed(codec.decode, given)[1]
    else:
        rows, columns = (torch.arange(side) for side in options.size)
        x = given[:, rows[:, None] % given.shape[1], columns % given.shape[2]]
        data, seconds = timed(codec.encode, x, quality=50)
    return data, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, seconds


def main() -> None:
    tasks = {task.__name__: task for task in (best, ablation, estimate, exact, speed, kernels, peak, memory)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=tasks)
    parser.add_argument("images", type=Path)
    parser.add_argument("--codec", default="cnn", help="a spec of `cnn`, or the path of one of its models")
    parser.add_argument("--size", type=int, nargs=2, default=[4000, 6000], help="for memory: rows, columns")
    parser.add_argument("--products", type=int, default=32, help="of int16 in a core's cycle: 32 with AVX2")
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
