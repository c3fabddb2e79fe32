"""`--overwrite`: the old run is set aside, and is deleted only when the new one has ended."""

import itertools
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ratelab.errors import RatelabError, first_line, warn
from ratelab.train.records.checkpoints import read_checkpoint
from ratelab.train.records.folder import RunFolder
from ratelab.train.records.paths import Paths

_ASIDE = ".replaced"


@contextmanager
def set_aside(folder: RunFolder, paths: Paths) -> Iterator[None]:
    """Move the folder's run out of the way. It comes back if the new one fails before it has saved a step."""
    if not folder.holds_a_run():
        yield
        return
    places = (folder.path / _ASIDE / str(number) for number in itertools.count(1))
    old = RunFolder(next(place for place in places if not place.exists()))
    with ExitStack() as stack:
        for member in folder.members():
            stack.enter_context(member.locked())
        try:
            _move(folder, old)
        except BaseException:
            _move(old, folder)
            raise
    _remove_empty(folder)
    paths.follow(folder.path, old.path)
    try:
        yield
    except BaseException:
        if any(map(_has_steps, (folder, *folder.members()))):
            warn(f"the run that was in {folder.path} before is kept in {old.path}")
        else:
            for path in folder.files():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            _move(old, folder)
            _remove_empty(folder)
        raise


def discard_replaced(folder: RunFolder, paths: Paths) -> None:
    """Delete the runs that were set aside, except one that this run started from: resuming needs it."""
    for old in map(RunFolder, (folder.path / _ASIDE).glob("*")):
        if not paths.lead_into(old.path):
            shutil.rmtree(old.path, ignore_errors=True)
    with suppress(OSError):
        (folder.path / _ASIDE).rmdir()


def _move(source: RunFolder, destination: RunFolder) -> None:
    """Only a run's own files move. Whatever else its folder holds stays."""
    try:
        for path in source.files():
            target = destination.path / path.relative_to(source.path)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
    except OSError as error:
        raise RatelabError(f"cannot move {source.path} to {destination.path}: {first_line(error)}") from None


def _remove_empty(folder: RunFolder) -> None:
    aside: Path = folder.path / _ASIDE
    members = [member for member in folder.members() if not member.files()]
    for member in members:
        member.lock.unlink(missing_ok=True)
    for path in (*(member.path for member in members), *aside.glob("*/*/"), *aside.glob("*"), aside):
        with suppress(OSError):
            path.rmdir()


def _has_steps(folder: RunFolder) -> bool:
    with suppress(RatelabError):
        return read_checkpoint(folder.checkpoint)["counters"]["step"] > 0
    return False
