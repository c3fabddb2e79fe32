"""The cost of each perceptual metric on one thread, in CPU seconds: as a measure, and as a loss.

python benchmarks/perceptual.py   # a 768×512 image, and a crop of 128 with its gradient
python benchmarks/perceptual.py --size 96 96 --repeats 1 --metric ssimulacra2
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial

import skimage.data
import torch
from PIL import Image
from torch import Tensor

import ratelab
from ratelab.eval.quality.metric import Metric
from ratelab.eval.quality.perceptual import PERCEPTUAL
from ratelab.pixels import as_image

CROP = 128


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def gradient(metric: Metric, x: Tensor, y: Tensor) -> None:
    metric.loss(x, y.clone().requires_grad_()).sum().backward()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=int, nargs=2, default=(768, 512), metavar=("WIDTH", "HEIGHT"))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--metric", action="append", choices=PERCEPTUAL, help="repeatable")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    x, jpeg = (
        as_image(Image.fromarray(skimage.data.coffee()).resize(arguments.size)),
        ratelab.get_codec("libjpeg"),
    )
    pair = x[None], jpeg.decode(jpeg.encode(x, quality=30))[None]
    crops = [image[..., :CROP, :CROP].contiguous() for image in pair]
    for name in arguments.metric or PERCEPTUAL:
        metric = PERCEPTUAL[name]
        try:
            metric.prepare()
        except ratelab.RatelabError as error:
            print(f"{name:<12} {error}")
            continue
        gradient(metric, *crops)  # a warm-up
        measure = cpu_seconds(partial(metric, *pair), arguments.repeats)
        loss = cpu_seconds(partial(gradient, metric, *crops), arguments.repeats)
        print(f"{name:<12} {measure:6.2f} s an image  {loss:6.3f} s a crop, with its gradient")


if __name__ == "__main__":
    main()
