"""What the first process shows and writes: the progress bar, the log, validations and checkpoints."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from statistics import fmean

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from ratelab.disk.files import write_bytes
from ratelab.errors import RatelabError, warn
from ratelab.eval.checking import first_questions
from ratelab.loading.model_files import model_bytes
from ratelab.train.records.checkpoints import checkpoint_bytes
from ratelab.train.records.folder import RunFolder
from ratelab.train.records.validation import Validation
from ratelab.train.settings import Objects, Settings
from ratelab.train.steps.trainer import Trainer

_PLAIN_LINE_SECONDS = 30  # how often a log file gets a line in place of the bar
_VALIDATIONS_A_RUN, _VALIDATION_SECONDS = 5, (30, 1800)
_WORRYING_RISE = 1.1  # of the validation loss, over its best


class Reporter:
    def __init__(
        self,
        trainer: Trainer,
        settings: Settings,
        folder: RunFolder,
        validation: Validation,
        objects: Objects,
        *,
        quiet: bool,
    ) -> None:
        """`settings` are those to record, with their paths as the user wrote them."""
        self.trainer, self.settings, self.folder, self.validation = trainer, settings, folder, validation
        self._objects, self._told_of_options, self._checked = objects, False, not settings.check
        self._console = Console(stderr=True, quiet=quiet, markup=False, highlight=False, soft_wrap=True)
        self._bar = Progress(
            BarColumn(20),
            TaskProgressColumn(),
            TextColumn("{task.description}"),
            console=self._console,
            disable=quiet or not self._console.is_terminal,
            refresh_per_second=2,
        )
        self._task = self._bar.add_task("starting", total=1)
        self._counters = trainer.counters
        self._recent: list[dict[str, float]] = []
        self._waited = 0.0
        self._saved_at = self._printed_at = time.monotonic()
        self._began = trainer.counters.seconds, trainer.progress  # a resumed run may have another pace

    @contextmanager
    def running(self, checkpoint: bytes, images: int, *, cached: bool) -> Iterator[None]:
        trainer, codec, world = self.trainer, self.trainer.codec, self.trainer.world
        self.folder.write_settings(self.settings)
        weights = sum(weight.numel() for weight in trainer.weights)
        loss_weights = sum(weight.numel() for weight in trainer.loss_weights)
        precision = "bf16" if trainer.bf16 else "float32"
        lmbda = codec.trained_lambdas or codec.trained_lambda
        facts = {key: fact for key, fact in (("lmbda", lmbda), ("loss_weights", loss_weights)) if fact}
        machine = {"device": str(world.device), "precision": precision, "processes": world.size}
        self._record("start", **facts, weights=weights, **machine, images=images, cached=cached)
        lambdas = ", ".join(f"{one:g}" for one in codec.trained_lambdas or [lmbda] if one)
        self._console.print(
            f"{codec.name}{f' at λ = {lambdas}' * bool(lambdas)}: {weights:,} weights"
            f"{f' and {loss_weights:,} in the loss' * bool(loss_weights)}, "
            f"{images:,} images {'in memory' if cached else 'streamed'}, "
            f"{world.size} × {world.device} in {precision}, from step {self._counters.step}"
        )
        self.save(checkpoint)  # an unwritable folder shows now, and not after an hour
        with self._bar:
            yield

    def plateau_loss(self) -> float:
        loss = self.validation.estimated_loss()
        self._record("plateau", loss=loss)
        return loss

    def after_step(self, figures: dict[str, float] | None, waited: float) -> None:
        trainer, settings = self.trainer, self.settings
        self._waited += waited
        if figures is None:
            self._record("skip", skipped=self._counters.skipped)
            if self._counters.skipped == 1:
                warn(f"the batch of step {self._counters.step} was not finite; such batches are skipped")
        else:
            self._recent.append(figures)
            if "on_step" in self._objects:
                self._objects["on_step"](trainer.codec, {"step": self._counters.step, **figures})
        if self._counters.step % settings.log_every == 0:
            self._log_steps()
        if self._counters.in_trouble or trainer.progress >= 1:
            return
        improved = self._validation_is_due() and self._validate()
        # A new best is saved at once, or a resumed run could replace it with a worse one.
        if improved or time.monotonic() - self._saved_at >= settings.save_seconds:
            try:
                self.save()
            except RatelabError as error:
                warn(f"{error}; training goes on, and the last good checkpoint is kept")

    def finish(self, *, interrupted: bool) -> None:
        self._log_steps()
        if interrupted and not self._counters.last_step_went_well:
            warn("the last step went badly, so the checkpoint from before it is kept")
        else:
            self.save()
        if not interrupted and self._counters.validated_step != self._counters.step and self._validate():
            self.save()
        self._record("interrupted" if interrupted else "end", skipped=self._counters.skipped)

    def checkpoint_bytes(self) -> bytes:
        settings = {key: list(v) if isinstance(v, tuple) else v for key, v in asdict(self.settings).items()}
        state = {"settings": settings, **self.trainer.state_dict(), "objects": list(self._objects)}
        return checkpoint_bytes(state)

    def save(self, checkpoint: bytes | None = None) -> None:
        self._saved_at = time.monotonic()
        write_bytes(self.folder.checkpoint, checkpoint or self.checkpoint_bytes())
        self._save_model(self.folder.model)

    def _save_model(self, path: Path) -> None:
        data, unsaved = model_bytes(self.trainer.average.codec, metric=self.settings.metric)
        if unsaved and not self._told_of_options:
            options = ", ".join(unsaved)
            warn(f"the model file cannot hold the option {options}; give it again to open the model")
        self._told_of_options = True
        write_bytes(path, data)

    def _log_steps(self) -> None:
        if not self._recent:
            return
        counters, progress = self._counters, min(self.trainer.progress, 1)
        means = {key: fmean(one[key] for one in self._recent if key in one) for key in self._recent[-1]}
        epoch = round(counters.position / counters.steps_per_epoch, 3)
        means |= {"epoch": epoch, "data_seconds": round(self._waited, 4), "skipped": counters.skipped}
        self._record("train", **means)
        self._recent, self._waited = [], 0.0
        pace = (counters.seconds - self._began[0]) / max(progress - self._began[1], 1e-6)
        left = timedelta(seconds=round(pace * (1 - progress)))
        shown = "loss {loss:.3f}  {bpp:.3f} bpp  {psnr:.2f} dB".format(**means)
        place = f"epoch {epoch:.1f}  " * bool(self.settings.epochs) + f"step {counters.step}"
        line = f"{place}  {shown}  {left} left"
        self._bar.update(self._task, completed=progress, description=line)
        if self._bar.disable and time.monotonic() - self._printed_at >= _PLAIN_LINE_SECONDS:
            self._printed_at = time.monotonic()
            self._console.print(line)

    def _validation_is_due(self) -> bool:
        counters, every = self._counters, self.settings.valid_every
        if every is not None:
            return counters.step % every == 0
        length = counters.seconds / max(self.trainer.progress, 1e-9)
        interval = min(max(length / _VALIDATIONS_A_RUN, _VALIDATION_SECONDS[0]), _VALIDATION_SECONDS[1])
        return counters.validated_seconds + interval <= counters.seconds <= length - interval / 2

    def _validate(self) -> bool:
        """Validate, and tell whether the model is the best so far. A failure is only a warning."""
        if not self.validation.images:
            return False
        from ratelab.train.records.figures import plot_progress, plot_samples

        counters, codec = self._counters, self.trainer.average.codec
        before = counters.validated_step, counters.validated_seconds
        counters.validated_step, counters.validated_seconds = counters.step, counters.seconds
        improved, estimated = False, codec.rate_is_estimated
        try:
            sweep = self.validation.run()
            changes = self.validation.rate_changes(sweep.curve)
            if sweep.loss < counters.best_validation_loss:
                self._save_model(self.folder.best)
                counters.best_validation_loss, improved = sweep.loss, True
            # A discriminator raises the distortion on purpose.
            elif sweep.loss > _WORRYING_RISE * counters.best_validation_loss > 0 and not self.settings.gan:
                warn(
                    f"at step {counters.step} the validation loss is "
                    f"{sweep.loss / counters.best_validation_loss - 1:.0%} above its best; the run may be "
                    f"diverging or overfitting, and {self.folder.best.name} keeps the best weights"
                )
            figures = {"loss": sweep.loss, "results": sweep.curve.results, "rate_change": changes}
            figures |= {"best": improved} | ({"estimated": True} if estimated else {})
            self._record("valid", **figures)
            against = "".join(f", {change:+.1f}% bits against {name}" for name, change in changes.items())
            against += " (estimated)" * estimated
            self._console.print(f"step {counters.step}: validation loss {sweep.loss:.4f}{against}")
            baselines, metric = self.validation.baselines, self.validation.metric
            plot_progress(self.folder.plot, self.folder.records(), baselines, metric, estimated=estimated)
            plot_samples(self.folder.samples, self.validation.images, sweep.samples, estimated=estimated)
        except RatelabError as error:
            warn(f"validation failed: {error}")
        except InterruptedError:
            counters.validated_step, counters.validated_seconds = before
        else:
            self._check_files()
            if "on_validation" in self._objects:
                self._objects["on_validation"](codec, {"step": counters.step, **figures})
        return improved

    def _check_files(self) -> None:
        """Ask the first two questions of `ratelab check`, once. A leak ends the run, with its steps saved."""
        if self._checked:
            return
        self._checked, codec = True, self.trainer.average.codec
        for finding in first_questions(codec, self.validation.images[0]):
            self._record("check", question=finding.question, status=finding.status, message=finding.message)
            if finding.status == "warning":
                warn(f"{codec.name}: {finding.message}")
            elif finding.status == "failed":
                self.save()
                raise RatelabError(
                    f"{codec.name} fails its check: {finding.message}; the run is saved at step "
                    f"{self._counters.step}, and --resume --no-check goes on regardless"
                )

    def _record(self, event: str, /, **values: object) -> None:
        values["seconds"] = round(self._counters.seconds, 2)
        self.folder.record(event, self._counters.step, **values)
