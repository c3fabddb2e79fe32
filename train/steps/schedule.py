"""The learning rate over a run: warm-up, decay, milestones, and torch's schedulers."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim.lr_scheduler import ReduceLROnPlateau

from ratelab.errors import RatelabError
from ratelab.loading.user_code import load_member, one_line_errors
from ratelab.train.settings import Settings


def lr_scale(settings: Settings, step: int, progress: float, elapsed: int) -> float:
    """The share of the learning rate to use: it rises, drops at each milestone, and falls at the end.

    `step` counts the optimizer's steps. `elapsed` is in the milestones' unit, epochs or steps.
    """
    rise = min((step + 1) / max(settings.warmup, 1), 1)
    fall = min(max(1 - progress, 0) / settings.decay, 1) if settings.decay else 1
    return rise * fall * settings.lr_factor ** sum(elapsed >= milestone for milestone in settings.milestones)


class Scheduler:
    """A torch scheduler, `inner`, which sets the learning rates of the codec's optimizer."""

    def __init__(self, inner: Any, settings: Settings) -> None:
        self.inner, self._settings = inner, settings
        self.needs_loss = isinstance(inner, ReduceLROnPlateau)
        self._first_lr = settings.lr

    @property
    def scale(self) -> float:
        """The factor that applies a resumed run's new `lr`, since a scheduler would overwrite that."""
        return self._settings.lr / self._first_lr

    def after_step(self, steps: int, steps_per_epoch: int, validation_loss: Callable[[], float]) -> None:
        """Step it after each epoch in a run of epochs, and else after each step. A plateau waits longer."""
        period = steps_per_epoch
        if not self._settings.epochs:
            period = (self._settings.valid_every or steps_per_epoch) if self.needs_loss else 1
        if steps % period == 0:
            arguments = [validation_loss()] if self.needs_loss else []
            with one_line_errors("the scheduler"):
                self.inner.step(*arguments)

    def state_dict(self) -> dict[str, Any]:
        return {"first_lr": self._first_lr, "state": self.inner.state_dict()}

    def load(self, state: dict[str, Any]) -> None:
        self._first_lr = float(state["first_lr"])
        self.inner.load_state_dict(state["state"])
        if self._settings.patience is not None:  # a resumed run may change these
            self.inner.patience, self.inner.factor = self._settings.patience, self._settings.lr_factor


def make_scheduler(optimizer: torch.optim.Optimizer, settings: Settings, source: Any) -> Scheduler | None:
    """`source` is the setting, the user's scheduler, or a function that makes it."""
    if settings.patience is not None:
        plateau = ReduceLROnPlateau(optimizer, factor=settings.lr_factor, patience=settings.patience)
        return Scheduler(plateau, settings)
    if not settings.scheduler:
        return None
    source = load_member(source) if isinstance(source, str) else source
    if callable(source):
        with one_line_errors("building the scheduler"):
            source = source(optimizer)
    if not all(hasattr(source, name) for name in ("step", "state_dict", "load_state_dict")):
        kind = type(source).__name__
        raise RatelabError(f"the scheduler must be one of torch.optim.lr_scheduler, not {kind}")
    if getattr(source, "optimizer", optimizer) is not optimizer:
        raise RatelabError("the scheduler belongs to another optimizer; give that one as optimizer=")
    return Scheduler(source, settings)
