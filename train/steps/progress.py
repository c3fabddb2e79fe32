"""How far a run is, and whether its loss is diverging."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

from ratelab.errors import RatelabError

_MOST_SKIPS_IN_A_ROW = 25
_BLOW_UP_FACTOR, _MOST_BLOWN_UP_STEPS = 20, 200


@dataclass
class Counters:
    """A checkpoint holds these fields by name."""

    step: int = 0
    seconds: float = 0.0
    steps_per_epoch: int = 1
    position_offset: int = 0
    optimizer_began: int = 0
    skipped: int = 0
    skipped_in_a_row: int = 0
    blown_up_in_a_row: int = 0
    smooth_loss: float = math.inf
    lowest_smooth_loss: float = math.inf
    best_validation_loss: float = math.inf
    validated_step: int = 0
    validated_seconds: float = 0.0

    @classmethod
    def of(cls, state: dict[str, Any] | None, steps_per_epoch: int) -> Self:
        """A checkpoint's, or a new run's. A resumed run of epochs keeps its epoch if their length changes."""
        if state is None:
            return cls(steps_per_epoch=steps_per_epoch)
        try:
            kinds: dict[str, Any] = {field.name: field.type for field in fields(cls)}
            counters = cls(**{key: kinds[key](value) for key, value in state["counters"].items()})
            if state["settings"].get("epochs"):
                position = counters.position * steps_per_epoch // counters.steps_per_epoch
                counters.position_offset = position - counters.step
        except (AttributeError, ArithmeticError, KeyError, TypeError, ValueError):
            raise RatelabError("cannot resume: the checkpoint is damaged") from None
        counters.steps_per_epoch = steps_per_epoch
        return counters

    @property
    def position(self) -> int:
        """The place in the order of the data, in batches of the present size."""
        return self.step + self.position_offset

    @property
    def in_trouble(self) -> bool:
        """Whether the present weights may be diverging, and so should not replace a checkpoint."""
        return max(self.skipped_in_a_row, self.blown_up_in_a_row) > 1

    @property
    def last_step_went_well(self) -> bool:
        return not (self.skipped_in_a_row or self.blown_up_in_a_row)

    def count_skip(self) -> None:
        self.step += 1
        self.skipped += 1
        self.skipped_in_a_row += 1

    def count_update(self, loss: float) -> None:
        self.step += 1
        self.skipped_in_a_row = 0
        blown_up = loss > _BLOW_UP_FACTOR * self.lowest_smooth_loss > 0
        self.blown_up_in_a_row = self.blown_up_in_a_row + 1 if blown_up else 0
        self.smooth_loss = loss if math.isinf(self.smooth_loss) else 0.95 * self.smooth_loss + 0.05 * loss
        if self.step - self.skipped >= 20:  # before that, one flat batch could set the mark
            self.lowest_smooth_loss = min(self.lowest_smooth_loss, self.smooth_loss)

    def divergence(self, *, at_the_end: bool) -> str | None:
        """What shows that the run has diverged, if it has."""
        if self.skipped_in_a_row >= _MOST_SKIPS_IN_A_ROW:
            return f"{_MOST_SKIPS_IN_A_ROW} batches in a row were not finite"
        if at_the_end and self.skipped == self.step:
            return "no batch was finite"
        if self.blown_up_in_a_row >= _MOST_BLOWN_UP_STEPS:
            return f"the loss was over {_BLOW_UP_FACTOR} times its lowest for {_MOST_BLOWN_UP_STEPS} steps"
        return None
