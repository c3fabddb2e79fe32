"""Progress on standard error: a bar in a terminal, and a line now and then in a log file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from time import monotonic
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

Advance = Callable[[int, int], None]
"""Takes how much is done, and how much is planned so far."""
LINE_SECONDS = 30
_BAR_SECONDS = 0.2


@contextmanager
def showing_progress(title: str, shown: bool = True) -> Iterator[Advance]:
    console = Console(stderr=True, markup=False, highlight=False)
    columns = (title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    # No refresh thread, and no redirected output: worker processes are forked from this one.
    quiet: dict[str, Any] = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
    began = drawn = monotonic()
    bar = Progress(*columns, console=console, **quiet)
    task = bar.add_task("", total=None)

    def advance(done: int, planned: int) -> None:
        nonlocal drawn
        if shown and console.is_terminal and (monotonic() - drawn > _BAR_SECONDS or done == planned):
            bar.start()
            bar.update(task, completed=done, total=planned, refresh=True)
            drawn = monotonic()
        elif shown and monotonic() - drawn > LINE_SECONDS:
            elapsed = timedelta(seconds=round(monotonic() - began))
            console.print(f"{title}: {done} of {planned} after {elapsed}")
            drawn = monotonic()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
