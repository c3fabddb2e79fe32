"""The run's folder: its files, its log, and the rule that nothing in it is overwritten unasked."""

import json
import math
import sys
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ratelab.disk.files import PathLike, read_bytes, write_bytes
from ratelab.errors import RatelabError, first_line, warn
from ratelab.loading.model_files import MEMBER_PREFIX, MODEL_NAME
from ratelab.train.settings import Settings


class RunFolder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.model = self.path / MODEL_NAME
        self.best = self.path / "best.safetensors"
        self.checkpoint = self.path / "checkpoint.safetensors"
        self.settings = self.path / "settings.toml"
        self.paths = self.path / "paths.json"
        self.lock = self.path / ".lock"
        self.log = self.path / "log.jsonl"
        self.plot = self.path / "validation.png"
        self.samples = self.path / "samples.png"
        self.tensorboard = self.path / "tensorboard"
        self._board: Any = None
        self._log_failed = False

    def files(self) -> list[Path]:
        """The run's own files that exist, and its members'. The folder may hold others."""
        saved = (self.checkpoint, self.model, self.best, self.settings, self.paths)
        shown = (self.log, self.plot, self.samples, self.tensorboard)
        found = [path for path in (*saved, *shown) if path.exists()]
        return found + [path for member in self.members() for path in member.files()]

    def holds_a_run(self) -> bool:
        return bool(self.members() or self.files())

    def member(self, lmbda: float) -> "RunFolder":
        """The run of one λ, in a run of several."""
        return RunFolder(self.path / f"{MEMBER_PREFIX}{np.format_float_positional(lmbda, trim='-')}")

    def members(self) -> list["RunFolder"]:
        return [RunFolder(path) for path in sorted(self.path.glob(f"{MEMBER_PREFIX}*")) if path.is_dir()]

    def check_free(self, *, resume: bool, overwrite: bool) -> None:
        if resume and overwrite:
            raise RatelabError("give --resume or --overwrite, not both")
        if self.path.exists() and not self.path.is_dir():
            raise RatelabError(f"{self.path} is a file; name a folder for the run")
        if resume and self.model.exists() and not self.checkpoint.exists():
            raise RatelabError(
                f"{self.path} has no checkpoint; to fine-tune its model, name it as --model with a new --out"
            )
        if not (resume or overwrite) and self.holds_a_run():
            raise RatelabError(
                f"{self.path} already holds a run; add --resume or --overwrite, or change --out"
            )

    def write_settings(self, settings: Settings, only: Container[str] | None = None) -> None:
        write_bytes(self.settings, settings.to_toml(only).encode(errors="replace"))

    @contextmanager
    def logging(self, step: int | None) -> Iterator[None]:
        """Open the log, for a run resumed after `step` or, with None, for a new one."""
        self._forget_after(-1 if step is None else step)
        with suppress(ImportError):
            from torch.utils.tensorboard import SummaryWriter

            self._board = SummaryWriter(self.tensorboard, purge_step=None if step is None else step + 1)
        try:
            yield
        finally:
            if self._board is not None:
                with suppress(OSError):
                    self._board.close()

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = self.lock.open("a")
        except OSError as error:
            raise RatelabError(f"cannot write to {self.path}: {first_line(error)}") from None
        with lock:
            try:
                _lock(lock.fileno())
            except (BlockingIOError, PermissionError):
                raise RatelabError(f"another process is training in {self.path}") from None
            except OSError:
                pass  # some network file systems have no locks
            yield

    def record(self, event: str, step: int, /, **values: Any) -> None:
        """Add a line to the log. Losing one is no reason to stop training."""
        values = {
            key: None if value in (math.inf, -math.inf) or value != value else value
            for key, value in values.items()
            if key not in ("event", "step")  # a loss may call its terms anything
        }
        try:
            with self.log.open("a", encoding="utf-8") as file:
                file.write(json.dumps({"event": event, "step": step, **values}) + "\n")
            if self._board is not None and event in ("train", "valid"):
                for key, value in values.items():
                    if isinstance(value, int | float):
                        self._board.add_scalar(f"{event}/{key}", value, step)
        except OSError as error:
            if not self._log_failed:
                warn(f"cannot write {self.log}: {first_line(error)}")
            self._log_failed = True

    def records(self) -> list[dict[str, Any]]:
        """The log's whole lines."""
        found = []
        for line in read_bytes(self.log).splitlines() if self.log.exists() else []:
            with suppress(ValueError):
                record = json.loads(line)
                if isinstance(record, dict) and "event" in record and type(record.get("step")) is int:
                    found.append(record)
        return found

    def _forget_after(self, step: int) -> None:
        for leftover in self.path.glob(".ratelab-*.tmp"):  # of a write that was killed
            leftover.unlink()
        kept = (json.dumps(record) + "\n" for record in self.records() if record["step"] <= step)
        write_bytes(self.log, "".join(kept).encode())


def _lock(descriptor: int) -> None:
    """Take a lock that ends with the file or the process, without waiting for it."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike flock's, this lock is not inherited by loaders, which outlive a SIGKILL briefly.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
