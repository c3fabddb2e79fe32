"""Coding an image for a check, alike in every process, and telling whether two pictures are the same."""

import math
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError, first_line
from ratelab.eval.running.sweeps import Sweep, SweepPoint
from ratelab.eval.running.tasks import encode_at
from ratelab.loading.user_code import cause
from ratelab.pixels import as_image
from ratelab.tensors.devices import device_of


class Subject(NamedTuple):
    """One model of a curve, or one level of a model."""

    label: str
    codec: Codec
    setting: SweepPoint
    other_setting: SweepPoint
    """The random image is coded at this one, since a setting that a file lacks is a leak too."""


def subjects_of(models: Sequence[Codec], sweep: Sweep) -> list[Subject]:
    """`models` are a candidate's members, or else its codec alone."""
    if sweep.kind == "member":
        points = list(zip(sweep.labels, models, sweep.levels, strict=True))
    else:
        points = [(name, *point) for name, point in models[0].operating_points().items()]
    if not points or sweep.kind == "lossless":
        return [Subject("", models[0], sweep.setting(sweep.values[-1]), sweep.setting(sweep.values[0]))]
    return [
        Subject(label if len(points) > 1 else "", codec, *[SweepPoint("quality", quality)] * 2)
        for label, codec, quality in points
    ]


class RoundTrip(NamedTuple):
    """An image, its file, and the picture that was decoded straight afterwards, as `compare` does it."""

    image: Tensor
    setting: SweepPoint
    file: bytes
    picture: Tensor
    seconds: float


def round_trip(codec: Codec, image: Tensor, setting: SweepPoint) -> RoundTrip:
    start = time.monotonic()
    with codec.evaluating():
        file = encode_at(codec, image, setting)[0]
    picture = as_measured(image, decode(codec, file))
    return RoundTrip(image, setting, file, picture, time.monotonic() - start)


def decode(codec: Codec, file: bytes, seed: int = 0) -> Tensor:
    with codec.evaluating(), seeded(codec, seed):
        return codec.decode(file)


def as_measured(image: Tensor, decoded: Tensor) -> Tensor:
    """A picture with the image's channels, rounded to 8 bits as it is measured."""
    if isinstance(decoded, Tensor) and decoded.isnan().any():
        raise RatelabError("its picture holds NaN")
    picture = as_image(decoded.detach().clamp(0, 1) if isinstance(decoded, Tensor) else decoded).cpu()
    if picture.shape[1:] != image.shape[1:]:
        raise RatelabError(f"its picture has the shape {tuple(picture.shape)}, not {tuple(image.shape)}")
    if len(picture) != len(image):  # some formats give grey back as colour, or colourless RGB back as grey
        picture = picture[:3].mean(0, keepdim=True).expand_as(image)
    return picture.mul(255).round() / 255


@contextmanager
def seeded(codec: Codec, seed: int | None) -> Iterator[None]:
    """Seed the global generators, so that a decoder draws the same noise each time. Then put them back."""
    device, states = device_of(codec), (random.getstate(), np.random.get_state())
    on_cuda = device.type == "cuda"
    try:
        with torch.random.fork_rng([device.index] if on_cuda else []):
            if seed is not None:
                random.seed(seed)
                np.random.seed(seed)
                torch.default_generator.manual_seed(seed)
                if on_cuda:
                    torch.cuda.default_generators[device.index].manual_seed(seed)
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def mse(a: Tensor, b: Tensor) -> float:
    """The mean squared error, in 8-bit levels."""
    return float((255 * (a - b)).double().square().mean())


def is_same_picture(trip: RoundTrip, picture: Tensor) -> bool:
    """Another processor may round some samples the other way, but that moves the PSNR by under 0.01 dB."""
    errors = mse(trip.image, trip.picture), mse(trip.image, picture)
    return mse(trip.picture, picture) < 0.25 and math.isclose(*errors, rel_tol=0.0023)


def is_one_of(trip: RoundTrip, draws: Sequence[Tensor]) -> bool:
    """Whether the trip's picture could be one more draw of a decoder that gave these different pictures."""
    spread = max(mse(a, b) for a, b in combinations(draws, 2))
    errors = np.array([mse(trip.image, draw) for draw in draws])
    gain = errors.mean() - mse(trip.image, trip.picture)
    is_near = min(mse(trip.picture, draw) for draw in draws) <= 1.5 * spread
    return spread > 0 and is_near and gain <= 8 * errors.std(ddof=1) + 0.0023 * errors.mean()


def described(error: BaseException) -> str:
    return first_line(error) if isinstance(error, RatelabError) else cause(error)


def size_of(image: Tensor) -> str:
    return f"{image.shape[2]}×{image.shape[1]}"
