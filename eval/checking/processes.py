"""A `Decoder` in another process, which is started before any image is encoded.

A fork starts at once and takes any object, but some models cannot run in one. A new interpreter takes
seconds, and needs a spec or a model that pickles. A check tries one and then the other.
Each kind takes the codec of every subject, and any specs that build those anew.
"""

import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any

import torch

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError
from ratelab.eval.checking.decoder import Decoder, Reply, weights_of
from ratelab.eval.running.packing import pack
from ratelab.tensors.devices import device_of

_LOADING_SECONDS = 600
# The answers get a descriptor of their own before anything is imported, since models print.
_START = """
import os, pickle, sys
answers = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = pickle.load(sys.stdin.buffer)
from ratelab.eval.checking.processes import serve
serve([], sys.stdin.buffer, answers)
"""


class ThisProcess:
    """The last resort. It shows only the leaks that encoding another image overwrites."""

    where = "after another image was encoded"
    is_lost = False
    """Whether it has crashed, or gave no answer in time."""

    def __init__(self, codecs: Sequence[Codec], specs: Sequence[str] = ()) -> None:
        self._decoder = Decoder(codecs)

    def call(self, method: str, *arguments: Any, seconds: float = _LOADING_SECONDS) -> Any:
        """Call a method of the `Decoder`. Whatever goes wrong in it is raised as a `RatelabError`."""
        error, result = self._exchange((method, arguments), seconds)
        if error is not None:
            raise RatelabError(error)
        return result

    def close(self) -> None:
        pass

    def _exchange(self, request: tuple[str, Any], seconds: float) -> Reply:
        return self._decoder.reply(*request)


class _OtherProcess(ThisProcess):
    where = "in a fresh process"
    _requests: IO[bytes]
    _answers: IO[bytes]

    def close(self) -> None:
        self._kill()
        for pipe in (self._requests, self._answers):
            with suppress(OSError):
                pipe.close()

    def _exchange(self, request: tuple[str, Any], seconds: float) -> Reply:
        def exchange() -> Reply:
            _send(self._requests, request)
            return pickle.load(self._answers)

        with ThreadPoolExecutor(1) as waiter:
            try:
                return waiter.submit(exchange).result(seconds)
            except BaseException as stop:
                self.is_lost = True
                self._kill()
                if not isinstance(stop, Exception):
                    raise
                late = isinstance(stop, TimeoutError)
                return f"it took over {seconds:.0f} s" if late else "its process crashed", None

    def _kill(self) -> None:
        raise NotImplementedError


class Fork(_OtherProcess):
    def __init__(self, codecs: Sequence[Codec], specs: Sequence[str]) -> None:
        if sys.platform != "linux" or any(device_of(codec).type != "cpu" for codec in codecs):
            raise RatelabError("this process cannot be forked")
        (requests, to_child), (from_child, answers) = os.pipe(), os.pipe()
        self._pid = os.fork()
        if not self._pid:
            try:
                os.close(to_child)
                os.close(from_child)
                sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
                serve(codecs, os.fdopen(requests, "rb"), os.fdopen(answers, "wb"))
            finally:
                os._exit(0)
        os.close(requests)
        os.close(answers)
        self._requests, self._answers = os.fdopen(to_child, "wb"), os.fdopen(from_child, "rb")
        if specs:
            self.call("rebuild", specs, weights_of(codecs))

    def _kill(self) -> None:
        if self._pid:
            with suppress(OSError):
                os.kill(self._pid, signal.SIGKILL)
                os.waitpid(self._pid, 0)
            self._pid = 0


class Interpreter(_OtherProcess):
    """It runs on the codecs' device, or with an `environment` on the CPU."""

    def __init__(
        self, codecs: Sequence[Codec], specs: Sequence[str], environment: Mapping[str, str] = {}
    ) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, **environment},
        )
        assert self._process.stdin and self._process.stdout
        self._requests, self._answers = self._process.stdin, self._process.stdout
        try:
            _send(self._requests, sys.path)
            if not (specs and self.call("rebuild", specs, weights_of(codecs))):
                self.call("receive", pack(list(codecs), codecs[0].name))
            self.instruction_set = self.call("place", "cpu" if environment else str(device_of(codecs[0])))
        except BaseException:
            self.close()
            raise

    def _kill(self) -> None:
        self._process.kill()
        self._process.wait()


def serve(codecs: Sequence[Codec], requests: IO[bytes], answers: IO[bytes]) -> None:
    """Answer calls until the other end is closed, as it is when the caller dies."""
    torch.set_num_threads(1)  # at once: a fork has none of its parent's threads
    warnings.simplefilter("ignore")
    decoder = Decoder(codecs)
    sys.addaudithook(decoder.guard.audit)
    with suppress(EOFError):
        while True:
            _send(answers, decoder.reply(*pickle.load(requests)))


def _send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe)
    pipe.flush()
