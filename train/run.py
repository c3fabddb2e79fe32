"""A whole run, from its settings to its last checkpoint."""

import functools
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from ratelab.codec import Codec
from ratelab.errors import RatelabError, warn
from ratelab.files import PathLike
from ratelab.train.checkpoints import read_checkpoint
from ratelab.train.data import Batches, Transform
from ratelab.train.folder import RunFolder
from ratelab.train.hardware import Team, denormals_flushed, joined
from ratelab.train.learner import Learner, seed_everything
from ratelab.train.models import check_trainable, starting_codec
from ratelab.train.reporter import Reporter
from ratelab.train.settings import DEFAULT_MINUTES, Settings, merge, read_toml
from ratelab.train.validation import Validation, split_images

# With another value of one of these, the saved weights, optimizer or best loss would mean something else.
_FIXED_FOR_A_RUN = ("model", "optimizer", "seed", "metric", "quality", "balance")


@dataclass(frozen=True)
class TrainingResult:
    codec: Codec
    """The trained codec, with the averaged weights, on the CPU and in evaluation mode."""
    model: Path
    """The same on disk."""
    steps: int
    seconds: float
    skipped: int
    """How many batches were not finite."""
    interrupted: bool
    """Whether Ctrl-C or SIGTERM ended the run early."""


def train(
    data: PathLike | Sequence[PathLike] | None = None,
    *,
    model: Codec | PathLike | None = None,
    out: PathLike,
    config: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    transform: Transform | None = None,
    quiet: bool = False,
    **settings: Any,
) -> TrainingResult:
    """Train `model`, a spec or a codec, on the images below `data`, and keep the run in the folder `out`.

    Keywords are the fields of `Settings`. They override the TOML file `config`, which overrides a resumed
    run's settings or the codec's `recipe`. `transform`, such as one of torchvision's, gets each image as
    uint8 (3, H, W) before it is cropped. A codec given as an object is trained in place.
    """
    codec = model if isinstance(model, Codec) else None
    named = {"data": data or None, "model": model if codec is None else None}
    given = merge({} if config is None else read_toml(config), settings, named)
    asked = Settings(**given)
    folder = RunFolder(out)
    with joined(asked.device) as team, denormals_flushed():
        state = _saved_state(folder, team, resume=resume, overwrite=overwrite)
        if state is not None:
            given = _resumed_settings(state, given)
        elif resume and folder.settings.exists():  # killed before its first checkpoint
            given = merge(read_toml(folder.settings), given)
        asked = Settings(**given)
        if not asked.data or not (asked.model or codec is not None):
            raise RatelabError(
                "name the images and the model, as in: ratelab train photos/ --model cnn --out run"
            )
        seed_everything(torch.device("cpu"), asked.seed)
        codec = starting_codec(asked.model) if codec is None else codec
        check_trainable(codec)
        chosen = Settings(**merge({"minutes": DEFAULT_MINUTES}, codec.recipe, given))
        learner = Learner(codec, chosen, team, state)
        interrupted = _run(learner, folder, transform, resumed=state is not None, quiet=quiet)
    counters = learner.counters
    return TrainingResult(
        learner.trained_codec(), folder.model, counters.step, counters.seconds, counters.skipped, interrupted
    )


def _saved_state(folder: RunFolder, team: Team, *, resume: bool, overwrite: bool) -> Any:
    """The first process reads the folder for all, so the machines need no shared disk."""
    found: object = None
    if team.leads:
        try:
            folder.check_free(resume=resume, overwrite=overwrite)
            found = read_checkpoint(folder.checkpoint) if resume and folder.checkpoint.exists() else None
        except RatelabError as error:
            found = error
    if isinstance(found := team.share(found), RatelabError):
        raise found
    return found


def _resumed_settings(state: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(state.get("settings"), dict):
        raise RatelabError("cannot resume: the checkpoint is damaged")
    before, now = (asdict(Settings(**merge(state["settings"], layer))) for layer in ({}, given))
    for key in _FIXED_FOR_A_RUN:
        if before[key] != now[key]:
            raise RatelabError(
                f"this run has {key} {before[key]!r}, not {now[key]!r}; to change it, name the run as "
                "--model and give a new --out"
            )
    return now


def _run(
    learner: Learner, folder: RunFolder, transform: Transform | None, *, resumed: bool, quiet: bool
) -> bool:
    """Train to the end or to a signal, and tell whether it was a signal."""
    settings, team, counters = learner.settings, learner.team, learner.counters
    paths, valid_paths = split_images(settings, ignored=(folder.plot, folder.samples))

    @functools.cache  # once for each file
    def on_unreadable(error: str) -> None:
        warn(f"{error}; skipped")

    validation = (
        Validation(valid_paths, settings, on_unreadable) if team.leads and settings.validate else None
    )
    batches = Batches(
        paths,
        settings,
        on_unreadable=on_unreadable if team.leads else lambda _: None,
        rank=team.rank,
        processes=team.size,
        transform=transform,
    )
    with ExitStack() as stack:
        stop = stack.enter_context(_stop_requests())
        stream = stack.enter_context(closing(batches.starting_at(counters.step)))
        reporter = Reporter(learner, folder, validation, quiet=quiet) if team.leads else None
        if reporter is not None:
            stack.enter_context(folder.opened(counters.step if resumed else None))
            stack.enter_context(reporter.running(images=len(paths), cached=batches.cache is not None))
        began, stopping = time.monotonic() - counters.seconds, 0.0
        while learner.progress < 1 and not stopping:
            asked_at = time.monotonic()
            batch = next(stream)
            waited = time.monotonic() - asked_at
            figures = learner.step(batch)
            # All processes must agree on the schedule, and on the step at which to stop.
            counters.seconds, stopping = team.mean([time.monotonic() - began, float(stop.is_set())])
            if reporter is not None:
                reporter.after_step(figures, waited)
            learner.check_divergence()
        if reporter is not None:
            reporter.finish(interrupted=learner.progress < 1)
    return learner.progress < 1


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
