"""The training loop of one model, from its data to its last checkpoint."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError
from ratelab.train.data.splits import load_data
from ratelab.train.records.folder import RunFolder
from ratelab.train.records.paths import Paths
from ratelab.train.records.reporter import Reporter
from ratelab.train.records.validation import Validation
from ratelab.train.settings import Objects, Settings
from ratelab.train.steps.devices import World
from ratelab.train.steps.freezing import frozen
from ratelab.train.steps.objective import Objective
from ratelab.train.steps.progress import Counters
from ratelab.train.steps.trainer import Trainer, fitting


@dataclass(frozen=True)
class TrainingResult:
    """What `train` returns."""

    codec: Codec
    """The trained codec, with the averaged weights, on the CPU and in evaluation mode.

    After several λ it is a `Family`, and the steps and seconds are those of all its members.
    """
    model: Path
    """The same on disk: a codec spec."""
    steps: int
    seconds: float
    skipped: int
    """How many batches were not finite."""
    interrupted: bool
    """Whether Ctrl-C or SIGTERM ended the run, or its last validation, early."""


@dataclass(frozen=True)
class Job:
    """What all the models of one call of `train` share."""

    objects: Objects
    paths: Paths
    world: World
    resume: bool
    quiet: bool
    claim: Callable[[RunFolder], None]
    """Takes a model's folder for writing. The first process calls it once every input has been checked."""


def run_steps(
    codec: Codec, written: Settings, folder: RunFolder, state: dict[str, Any] | None, job: Job
) -> TrainingResult:
    """Train to the end or to a signal. `written` has the user's own paths, and `state` is a checkpoint's."""
    settings, objects, world = job.paths.located(written), job.objects, job.world
    if state is not None:  # first, since weights may reshape the codec that they are loaded into
        with fitting(codec.name):
            codec.load_state_dict(state["weights"])
    objective = Objective(codec, settings, objects, world.device)
    with ExitStack() as stack:
        stack.enter_context(frozen(settings.freeze, codec.to(world.device).train(), objective.losses))
        batches, held_out = load_data(settings, objects, codec.image_channels, world.rank, world.size)
        stop = stack.enter_context(_stop_requests())
        counters = Counters.of(state, batches.sampler.steps_per_epoch)
        stream = batches.stream(counters.position, ahead=world.device.type != "cpu")
        batch, first_step = next(stack.enter_context(closing(stream))), counters.step
        trainer = Trainer(codec, settings, objects, objective, world, counters, batch)
        if state is not None:
            trainer.load(state)
        if trainer.scheduler and trainer.scheduler.needs_loss and not settings.validate:
            raise RatelabError("a plateau is judged by the validation loss, so it needs validation")
        validation = Validation(held_out, trainer, stop.is_set)
        reporter = Reporter(trainer, written, folder, validation, objects, quiet=job.quiet)

        def begin() -> None:
            checkpoint = reporter.checkpoint_bytes()  # this may fail, so it comes before any writing
            job.claim(folder)
            stack.enter_context(folder.logging(None if state is None else counters.step))
            cached = getattr(batches, "cache", None) is not None
            stack.enter_context(reporter.running(checkpoint, batches.sampler.count, cached=cached))

        world.on_main(begin)
        began, stopping = time.monotonic() - counters.seconds, 0.0
        while trainer.progress < 1 and not stopping:
            asked_at = time.monotonic()
            batch = batch if counters.step == first_step else next(stream)
            waited = time.monotonic() - asked_at
            figures = trainer.step(batch)
            # All processes must agree on the schedule, and on the step at which to stop.
            (counters.seconds,) = world.mean([time.monotonic() - began])
            trainer.advance_scheduler(partial(world.on_main, reporter.plateau_loss))
            world.on_main(partial(reporter.after_step, figures, waited))
            trainer.check_divergence()
            (stopping,) = world.mean([float(stop.is_set())])
        world.on_main(partial(reporter.finish, interrupted=trainer.progress < 1))
        # A signal after the last step counts too: it cuts the validation short, and more λ may follow.
        (signalled,) = world.mean([float(stop.is_set())])
    interrupted = trainer.progress < 1 or bool(signalled)
    return TrainingResult(
        trainer.trained_codec(), folder.model, counters.step, counters.seconds, counters.skipped, interrupted
    )


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a request to stop after this step. A second Ctrl-C stops at once."""
    stop = threading.Event()

    def request(number: int, _: object) -> None:
        # torchrun passes a Ctrl-C on to processes that have already had it from the terminal.
        if stop.is_set() and number == signal.SIGINT and not torch.distributed.is_torchelastic_launched():
            raise KeyboardInterrupt
        stop.set()

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, request) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
