"""One step of training, and all the state that the next step depends on."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from ratelab.codec.interface import Codec, CodecOutput
from ratelab.errors import RatelabError, last_line
from ratelab.tensors.nested import map_tensors
from ratelab.train.data.images import Batch
from ratelab.train.data.seeds import seed_everything
from ratelab.train.settings import Objects, Settings
from ratelab.train.steps.average import Average
from ratelab.train.steps.devices import World, lay_out, uses_bf16
from ratelab.train.steps.losses import Forward
from ratelab.train.steps.objective import Objective
from ratelab.train.steps.optimizers import Optimizer, codec_optimizers, loss_optimizer, upgraded_state
from ratelab.train.steps.progress import Counters
from ratelab.train.steps.schedule import lr_scale, make_scheduler
from ratelab.train.steps.trial import try_a_file, working_layout

_MUST_BE_FINITE = ("loss", "gradient_norm", "loss_gradient_norm")


class _Synchronized(nn.Module):
    """What DistributedDataParallel wraps. The loss is computed inside, since it may use any of the weights.

    A model may skip weights on some batches, so torch must look for unused ones. If it finds none, it prints
    a long warning that cannot be filtered. The weight `idle` is there to be found.
    """

    def __init__(self, codec: Codec, device: torch.device) -> None:
        super().__init__()
        self.codec, self.idle = codec, nn.Parameter(torch.zeros(1, device=device))

    def forward(self, compute_loss: Callable[[], Tensor]) -> Tensor:
        return compute_loss()


class Trainer:
    """`codec` is on its device and in training mode. A step is tried on the `sample` first."""

    def __init__(
        self,
        codec: Codec,
        settings: Settings,
        objects: Objects,
        objective: Objective,
        world: World,
        counters: Counters,
        sample: Batch,
    ) -> None:
        self.codec, self.settings, self.objective = codec, settings, objective
        self.world, self.counters = world, counters
        self.bf16 = uses_bf16(settings, world.device)
        self.output_names: set[str] = set()
        """The keys of what the model returns in training."""
        objective.describe_to(codec)
        step = max(counters.step, settings.gan_start)  # so that the discriminator is tried too
        trial = functools.partial(self._forward, batch=sample, step=step)
        layout = working_layout(codec, objective, trial, sample.images.shape)
        lay_out(codec, layout)
        if codec.checks_before_training:
            try_a_file(codec, sample.images)
        self._synchronized: Callable[[Callable[[], Tensor]], Tensor] = lambda compute_loss: compute_loss()
        if world.size > 1:  # this also gives every process the first one's weights
            self._synchronized = nn.parallel.DistributedDataParallel(
                _Synchronized(codec, world.device), find_unused_parameters=True
            )
        self.weights = [weight for weight in codec.parameters() if weight.requires_grad]
        optimizer, scheduler = (objects.get(k, getattr(settings, k)) for k in ("optimizer", "scheduler"))
        self.optimizer, self._auxiliary = codec_optimizers(codec, settings, optimizer)
        self.scheduler = make_scheduler(self.optimizer.inner, settings, scheduler)
        self._loss_optimizers: dict[str, Optimizer] = {}
        for name, loss in objective.losses.items():
            loss.share(world, weights=True)
            if made := loss_optimizer(loss, settings, [*codec.parameters(), *self.optimizer.parameters]):
                self._loss_optimizers[name] = made
        self._others = self._loss_optimizers | ({"auxiliary": self._auxiliary} if self._auxiliary else {})
        shared = set(self.weights)
        self.loss_weights = [w for one in objective.losses.values() for w in one.weights() if w not in shared]
        self.average = Average(codec, settings.average, layout)

    @property
    def progress(self) -> float:
        return self.settings.progress(self._steps_done, self.counters.seconds, self.counters.steps_per_epoch)

    @property
    def _steps_done(self) -> int:
        return self.counters.position if self.settings.epochs else self.counters.step

    def step(self, batch: Batch) -> dict[str, float] | None:
        """Learn from a batch, and return its figures. One that is not finite is skipped, and gives None."""
        counters, losses = self.counters, self.objective.losses.values()
        seed_everything(self.world.device, self.settings.seed, counters.step, self.world.rank)
        states = [loss.running_state() for loss in losses]
        terms = self._backpropagate(batch)
        means = torch.stack([term.detach().float().mean() for term in terms.values()])
        figures = dict(zip(terms, self.world.mean(means.tolist()), strict=True))  # one wait for the device
        if not math.isfinite(sum(figures.get(key, 0) for key in _MUST_BE_FINITE)):
            self.average.restore_buffers()
            for loss, state in zip(losses, states, strict=True):
                loss.load(state)
            counters.count_skip()
            return None
        figures["lr"] = self._update()
        for loss in losses:
            loss.share(self.world, weights=False)
        self.average.update(counters.step - counters.skipped)
        counters.count_update(figures["loss"])
        return figures

    def advance_scheduler(self, validation_loss: Callable[[], float]) -> None:
        if self.scheduler is not None:
            self.scheduler.after_step(self._steps_done, self.counters.steps_per_epoch, validation_loss)

    def check_divergence(self) -> None:
        if symptom := self.counters.divergence(at_the_end=self.progress >= 1):
            advice = f"--lr {self.settings.lr / 4:g}" + " --precision float32" * self.bf16
            raise RatelabError(
                f"training diverged at step {self.counters.step}: {symptom}; try --resume {advice}, "
                "and look for a logarithm of zero or a division by zero in the model"
            )

    def trained_codec(self) -> Codec:
        """End the training, and return the codec as its saved model would open."""
        self.codec.load_state_dict(self.average.codec.state_dict())
        self.codec.zero_grad()
        return lay_out(self.codec, torch.contiguous_format).cpu().eval()

    def state_dict(self) -> dict[str, Any]:
        return {
            "counters": asdict(self.counters),
            "weights": self.codec.state_dict(),
            "average": self.average.codec.state_dict(),
            "optimizer": self.optimizer.inner.state_dict(),
            "scheduler": self.scheduler and self.scheduler.state_dict(),
            "losses": {name: loss.state_dict() for name, loss in self.objective.losses.items()},
            "other_optimizers": {name: one.inner.state_dict() for name, one in self._others.items()},
        }

    def load(self, state: dict[str, Any]) -> None:
        """Load all but the counters and the weights, which come earlier. A checkpoint may hold only those."""
        if "optimizer" not in state:
            self.counters.optimizer_began = self.counters.step
            return
        with fitting(self.codec.name):
            self.average.codec.load_state_dict(state["average"])
            saved = state["optimizer"]
            if "other_optimizers" not in state:
                saved = upgraded_state(saved, self.codec)
            self.optimizer.load(saved, with_rates=bool(self.scheduler and state.get("scheduler")))
            if self.scheduler and state.get("scheduler"):
                self.scheduler.load(state["scheduler"])
        with fitting("the loss or its optimizer"):  # format 1 has neither
            for name, saved in state.get("losses", {}).items():
                self.objective.losses[name].load(saved, strict=True)
            for name, saved in state.get("other_optimizers", {}).items():
                self._others[name].load(saved)

    def _forward(self, codec: Codec, batch: Batch, step: int) -> Forward:
        device = self.world.device
        x, extras = batch.to(device)
        x = x.float() if x.is_floating_point() else x.float().div_(255)
        quality = self.objective.draw_qualities(len(x), step).to(device)
        with torch.autocast(device.type, torch.bfloat16, enabled=self.bf16):
            out, outputs = codec.forward_with_outputs(x, quality)
        is_pair = isinstance(out, tuple) and len(out) == 2
        if not (is_pair and [getattr(part, "shape", None) for part in out] == [x.shape, (len(x),)]):
            expected = "CodecOutput(x_hat, bpp), shaped like x and (N,)"
            raise RatelabError(f"{codec.name}.forward must return {expected}")
        if self.bf16:  # losses run in float32
            out, outputs = map_tensors(
                lambda t: t.float() if t.dtype == torch.bfloat16 else t, (out, outputs)
            )
        self.output_names = set(outputs)
        lmbda = self.objective.lambdas_at(codec, quality)
        return Forward(x, CodecOutput(*out), outputs, codec, quality, lmbda, step, extras)

    def _backpropagate(self, batch: Batch) -> dict[str, Tensor]:
        """Give every weight its gradient, and return the terms to log."""
        terms: dict[str, Tensor] = {}
        passes: list[Forward] = []

        def compute_loss() -> Tensor:
            passes.append(self._forward(self.codec, batch, self.counters.step))
            terms.update(self.objective.terms(passes[0]))
            return terms["loss"].mean()

        for weight in (*self.weights, *self.loss_weights):
            weight.grad = None
        self._synchronized(compute_loss).backward()
        terms["gradient_norm"] = nn.utils.clip_grad_norm_(self.weights, self.settings.clip or math.inf)
        if not self.loss_weights:
            return terms
        totals, logged = self.objective.own_terms(passes[0])
        for total in totals:
            total.backward(inputs=self.loss_weights)
        self.world.average_gradients(self.loss_weights)
        if gradients := [weight.grad for weight in self.loss_weights if weight.grad is not None]:
            logged["loss_gradient_norm"] = nn.utils.get_total_norm(gradients)
        return logged | terms

    def _update(self) -> float:
        """Step every optimizer, and return the codec's learning rate."""
        counters, settings, codec = self.counters, self.settings, self.codec
        elapsed = counters.position // counters.steps_per_epoch if settings.epochs else counters.step
        scale = lr_scale(settings, counters.step - counters.optimizer_began, self.progress, elapsed)
        lr = self.optimizer.step(scale * (self.scheduler.scale if self.scheduler else 1))
        for optimizer in self._loss_optimizers.values():
            optimizer.step(scale)
        lowered = self._auxiliary is not None and _lower_auxiliary_loss(codec, self._auxiliary)
        before = codec.lowers_auxiliary_loss
        codec.lowers_auxiliary_loss = before and not lowered
        try:
            with torch.no_grad():
                codec.after_step()
        finally:
            codec.lowers_auxiliary_loss = before
        return lr


def _lower_auxiliary_loss(codec: Codec, optimizer: Optimizer) -> bool:
    """One step on the codec's auxiliary loss, if it has one. Every process computes the same."""
    loss = codec.auxiliary_loss()
    if loss is None or not loss.requires_grad:
        return False
    # `backward` would set off the hooks of DistributedDataParallel. Gradients accumulate here too.
    gradients = torch.autograd.grad(loss, optimizer.parameters, allow_unused=True, materialize_grads=True)
    for weight, gradient in zip(optimizer.parameters, gradients, strict=True):
        weight.grad = gradient if weight.grad is None else weight.grad + gradient
    optimizer.step()
    return True


@contextmanager
def fitting(what: str) -> Iterator[None]:
    """Give one line for an error in loading a checkpoint's state into `what`."""
    try:
        yield
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise RatelabError(f"the checkpoint does not fit {what}: {last_line(error)}") from None
