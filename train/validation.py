"""Validation on real files, beside classical codecs on the same images."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ratelab.codec import Codec, CodecOutput
from ratelab.errors import RatelabError
from ratelab.eval.quality.differentiable import ms_ssim
from ratelab.eval.rd.bjontegaard import bd_rate
from ratelab.eval.rd.curves import Curve
from ratelab.files import find_images
from ratelab.registry import get_codec
from ratelab.train.data import read_rgb
from ratelab.train.losses import rate_distortion
from ratelab.train.settings import Settings

_HELD_OUT, _FEWEST_TO_HOLD_OUT_FROM = 4, 20
_BASELINE_QUALITIES = (3, 10, 25, 50, 75, 90, 96)
_SAMPLES = 4


def split_images(settings: Settings, ignored: Sequence[Path] = ()) -> tuple[list[Path], list[Path]]:
    """Images to train and to validate on. They overlap only where there are too few to keep them apart."""
    paths = find_images(settings.data, ignored)
    if settings.valid:
        chosen = find_images(settings.valid, ignored)
    elif settings.validate:
        chosen = [paths[i] for i in np.unique(np.linspace(0, len(paths) - 1, _HELD_OUT).astype(int))]
        if len(paths) < _FEWEST_TO_HOLD_OUT_FROM:
            return paths, chosen
    else:
        return paths, []
    held_out = {path.resolve() for path in chosen}
    names = {path.name for path in (*chosen, *held_out)}  # spares resolving every path of a large set
    rest = [path for path in paths if path.name not in names or path.resolve() not in held_out]
    return rest or paths, chosen


@dataclass(frozen=True)
class Sweep:
    curve: Curve
    loss: float
    samples: list[tuple[Tensor, float, float]]
    """The first images at the middle quality: picture, bpp and PSNR."""


class Validation:
    def __init__(
        self, paths: Sequence[Path], settings: Settings, on_unreadable: Callable[[str], None]
    ) -> None:
        self.settings = settings
        self.metric = "psnr-rgb" if settings.metric == "mse" else "ms-ssim-rgb"
        self._baseline_codecs = {spec: get_codec(spec) for spec in settings.baselines}
        self.images = []
        for path in paths:
            try:
                self.images.append(_centre(read_rgb(path), settings.valid_crop).float() / 255)
            except RatelabError as error:
                on_unreadable(str(error))
        if not self.images and settings.valid:
            raise RatelabError("none of the validation images can be read")

    @cached_property
    def baselines(self) -> list[Curve]:
        return [
            self._sweep(spec, codec, _BASELINE_QUALITIES).curve
            for spec, codec in self._baseline_codecs.items()
        ]

    def run(self, codec: Codec) -> Sweep:
        low, high = self.settings.quality
        return self._sweep(
            codec.name, codec, np.unique(low + (high - low) * np.linspace(0.1, 0.9, 4)).tolist()
        )

    def rate_changes(self, curve: Curve) -> dict[str, float]:
        """Percent more bits than each baseline at equal quality: BD-rate, or the gap at a single point."""
        changes = {}
        for baseline in self.baselines:
            rates, values = curve.points(self.metric)
            known_rates, known_values = baseline.points(self.metric)
            if len(rates) > 1:
                with suppress(RatelabError):  # early on, the curves may share no quality
                    changes[baseline.name] = bd_rate(baseline, curve, metric=self.metric)
            elif len(rates) == 1 and known_values.min() <= values[0] <= known_values.max():
                order = known_values.argsort()
                log_rate = np.interp(values[0], known_values[order], np.log(known_rates[order]))
                changes[baseline.name] = 100 * float(rates[0] / np.exp(log_rate) - 1)
        return changes

    def _sweep(self, name: str, codec: Codec, qualities: Sequence[float]) -> Sweep:
        settings = self.settings
        table = np.empty((len(qualities), len(self.images), 4))
        samples = []
        for row, quality in enumerate(qualities):
            for column, x in enumerate(self.images):
                data = codec.encode(x, quality=quality)
                out = CodecOutput(codec.decode(data)[None], torch.tensor([8 * len(data) / x[0].numel()]))
                middle = sum(settings.quality) / 2
                terms = rate_distortion(
                    codec,
                    x[None],
                    out,
                    quality,
                    metric=settings.metric,
                    balance=settings.balance,
                    middle=middle,
                )
                similarity = ms_ssim(x[None], out.x_hat).item() if settings.metric == "ms-ssim" else np.nan
                table[row, column] = (*(term.item() for term in terms), similarity)
                if row == (len(qualities) - 1) // 2 and column < _SAMPLES:
                    samples.append((out.x_hat[0], terms.bpp.item(), terms.psnr.item()))
        losses, rates, psnrs, similarities = table.mean(1).T.tolist()
        results = {"bpp": rates, "psnr-rgb": psnrs}
        if settings.metric == "ms-ssim":
            results[self.metric] = similarities
        return Sweep(Curve(name, results), float(np.mean(losses)), samples)


def _centre(image: Tensor, size: int) -> Tensor:
    top, left = (max(length - size, 0) // 2 for length in image.shape[1:])
    return image[:, top : top + size, left : left + size] if size else image
