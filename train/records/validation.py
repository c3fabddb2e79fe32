"""Validation on real files, beside classical codecs on the same images."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ratelab.codec.interface import Codec, CodecOutput, check_picture
from ratelab.errors import RatelabError
from ratelab.eval.quality.differentiable import psnr
from ratelab.eval.rd.bjontegaard import bd_rate
from ratelab.eval.rd.curves import Curve
from ratelab.loading.registry import get_codec
from ratelab.pixels import on_white
from ratelab.tensors.copies import copy_module
from ratelab.tensors.modes import in_mode
from ratelab.train.data.datasets import collated, window
from ratelab.train.data.images import Batch
from ratelab.train.data.splits import Item
from ratelab.train.steps.calls import parameters_of
from ratelab.train.steps.losses import Forward
from ratelab.train.steps.trainer import Trainer

_BASELINE_QUALITIES = (3, 10, 25, 50, 75, 90, 96)
_SAMPLES = 4
_KEYS = {"ms-ssim": "ms-ssim-rgb", "ssim": "ssim-rgb"}  # as curves name them


@dataclass(frozen=True)
class Sweep:
    curve: Curve
    loss: float
    samples: list[tuple[Tensor, float, float]]
    """The first images at the middle quality: picture, bpp and PSNR."""


class Validation:
    """Measures the trainer's averaged weights, and changes nothing that the next step depends on."""

    def __init__(self, items: Sequence[Item], trainer: Trainer, stopping: Callable[[], bool]) -> None:
        self._trainer, self._objective, self._stopping = trainer, trainer.objective, stopping
        settings, metrics = trainer.settings, trainer.objective.distortion.metrics
        self._metrics = {_KEYS.get(m.name, m.name): m for m in metrics if m.name != "mse"}
        self.metric = next(iter(self._metrics), "psnr-rgb")
        low, high = self._objective.qualities
        spread = np.unique(low + (high - low) * np.linspace(0.1, 0.9, 4)).tolist()
        self._qualities = list(self._objective.lambdas) or spread
        self._baseline_codecs = {spec: get_codec(spec) for spec in (settings.baselines if items else ())}
        self._batches = []
        for image, extras in items:
            centres = (_centre(length, settings.valid_crop) for length in image.shape[1:])
            batch = collated([window(image, extras or (), *centres)])
            self._batches.append(batch if extras is not None else Batch(batch.images, None))
        self.images = [batch.images[0] for batch in self._batches]

    @cached_property
    def baselines(self) -> list[Curve]:
        return [
            self._sweep(spec, codec, _BASELINE_QUALITIES, with_loss=False).curve
            for spec, codec in self._baseline_codecs.items()
            if codec.keeps_alpha or self._trainer.codec.image_channels != 4
        ]

    def run(self) -> Sweep:
        """Raises `InterruptedError` if the run is asked to stop, since a job scheduler waits only seconds."""
        codec = self._trainer.average.codec
        with self._losses_evaluating():
            return self._sweep(codec.name, codec, self._qualities, with_loss=True)

    def estimated_loss(self) -> float:
        """The loss by the model's own `forward` in evaluation mode, as CompressAI's `test_epoch` has it."""
        if not self._batches:
            raise RatelabError("a plateau is judged on the validation images, and none of them can be read")
        codec, losses = self._trainer.average.codec, []
        with self._losses_evaluating(), codec.evaluating():
            for quality, batch in itertools.product(self._qualities, self._batches):
                batch = batch.to(self._trainer.world.device)
                out = codec.forward_with_outputs(batch.images, batch.images.new_full((1,), quality))[0]
                losses.append(self._loss(codec, batch, out, quality))
        return float(np.mean(losses))

    def rate_changes(self, curve: Curve) -> dict[str, float]:
        """Percent more bits than each baseline at equal quality: BD-rate, or the gap at a single point."""
        changes = {}
        for baseline in self.baselines:
            rates, values = curve.points(self.metric)
            known_rates, known_values = baseline.points(self.metric)
            if len(rates) > 1:
                with suppress(RatelabError):  # early on, the curves may share no quality
                    changes[baseline.name] = bd_rate(baseline, curve, metric=self.metric)
            elif len(rates) and len(known_rates) and known_values.min() <= values[0] <= known_values.max():
                order = known_values.argsort()
                log_rate = np.interp(values[0], known_values[order], np.log(known_rates[order]))
                changes[baseline.name] = 100 * float(rates[0] / np.exp(log_rate) - 1)
        return changes

    @torch.no_grad()
    def _sweep(self, name: str, codec: Codec, qualities: Sequence[float], *, with_loss: bool) -> Sweep:
        keys, samples = ["loss", "bpp", "psnr-rgb", *self._metrics], []
        table = np.zeros((len(qualities), len(self.images), len(keys)))
        for row, quality in enumerate(qualities):
            for column, batch in enumerate(self._batches):
                if self._stopping():
                    raise InterruptedError
                batch = batch.to(self._trainer.world.device)
                x, out = batch.images, _coded(codec, batch.images, quality)
                loss = self._loss(codec, batch, out, quality) if with_loss else 0
                others = (metric(x, out.x_hat) for metric in self._metrics.values())
                decibels = psnr(on_white(x), on_white(out.x_hat)).clamp(max=100)
                table[row, column] = [float(value) for value in (loss, out.bpp, decibels, *others)]
                if row == (len(qualities) - 1) // 2 and column < _SAMPLES:
                    samples.append((out.x_hat[0].cpu(), table[row, column, 1], table[row, column, 2]))
        results = dict(zip(keys, table.mean(1).T.tolist(), strict=True))
        losses = results.pop("loss")
        return Sweep(Curve(name, results), float(np.mean(losses)), samples)

    def _loss(self, codec: Codec, batch: Batch, out: CodecOutput, quality: float) -> float:
        """The loss without the adversarial term, whose meaning changes with each step."""
        x, loss = batch.images, self._objective.losses.get("loss")
        qualities, outputs = x.new_full((1,), quality), {}
        if loss is not None and "outputs" in list(parameters_of(loss.function))[2:]:
            with codec.evaluating():
                outputs = dict(codec.forward_with_outputs(x, qualities)[1])
            if not self._trainer.output_names <= outputs.keys():  # it returns some terms only in training
                outputs = dict(copy_module(codec).train().forward_with_outputs(x, qualities)[1]) | outputs
        lmbda, step = self._objective.lambdas_at(codec, qualities), self._trainer.counters.step
        forward = Forward(x, CodecOutput(*out), outputs, codec, qualities, lmbda, step, batch.extras)
        return float(self._objective.terms(forward, adversarial=False)["loss"])

    @contextmanager
    def _losses_evaluating(self) -> Iterator[None]:
        with ExitStack() as stack:
            if loss := self._objective.losses.get("loss"):
                stack.enter_context(loss.unchanged())
                stack.enter_context(in_mode(loss.module, training=False))
            yield


def _coded(codec: Codec, x: Tensor, quality: float) -> CodecOutput:
    if codec.rate_is_estimated:
        with codec.evaluating():
            out = CodecOutput(*codec(x, quality))
    else:
        data = codec.encode(x[0], quality=quality)
        out = CodecOutput(codec.decode(data)[None].to(x), x.new_full((1,), 8 * len(data) / x[0, 0].numel()))
    check_picture(codec.name, out.x_hat)
    if not out.bpp.isfinite().all():
        raise RatelabError(f"{codec.name} gave a rate that is not finite")
    return out


def _centre(length: int, size: int) -> Tensor:
    return torch.arange(length)[max(length - size, 0) // 2 :][:size] if size else torch.arange(length)
