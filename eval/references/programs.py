"""Running another program, without a shell and within a time limit."""

import os
import signal
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from ratelab.errors import RatelabError, first_line


def output_of(arguments: list[str], output: Path, timeout: float | None) -> bytes:
    """The file that a program writes. It runs in that file's folder."""
    status, said = run(arguments, output.parent, timeout)
    if status or not output.is_file():
        cause = f"ended with status {status}" if status else "wrote no file"
        raise RatelabError(f"{arguments[0]} {cause}" + (f": {said.splitlines()[-1][:200]}" if said else ""))
    return output.read_bytes()


def run(arguments: list[str], folder: Path, timeout: float | None) -> tuple[int, str]:
    """The exit status, and what the program printed."""
    with tempfile.TemporaryFile() as log:  # not a pipe, which a program's children could hold open
        try:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            raise RatelabError(f"cannot run {arguments[0]}: {first_line(error)}") from None
        # Popen.wait with a timeout polls, which would add up to 50 ms to the measured time.
        with ThreadPoolExecutor(1) as waiter:
            try:
                status = waiter.submit(process.wait).result(timeout)
            except TimeoutError:
                raise RatelabError(f"{arguments[0]} took more than {timeout:g} s") from None
            finally:
                if process.returncode is None:
                    _kill_with_children(process)
        log.seek(max(log.seek(0, os.SEEK_END) - (1 << 16), 0))
        return status, log.read().decode(errors="replace").strip()


def _kill_with_children(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
