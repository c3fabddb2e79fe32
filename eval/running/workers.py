"""Where tasks run: in this process, in local processes, or on a Dask cluster.

Each kind draws jobs lazily and keeps only a few in flight, so memory does not grow with the images.
"""

import functools
import itertools
import multiprocessing
import os
import queue
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
import torch

from ratelab.codec import Codec
from ratelab.errors import RatelabError, first_line
from ratelab.eval.running.fingerprint import installation, is_own_code
from ratelab.eval.running.tasks import Outcome, Task, perform

_CONNECT_SECONDS = 10
_WORKER_WAIT_SECONDS = 120


class Job(NamedTuple):
    codec: int
    image: int
    task: Task
    data: bytes


class Workers:
    """Runs jobs in this process."""

    def __init__(self, codecs: Sequence[Codec]) -> None:
        self.codecs = codecs

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Outcome]]:
        """Each job with its outcome, in any order."""
        for job in jobs:
            yield job, perform(self.codecs[job.codec], job.data, job.task)

    def close(self) -> None:
        pass


def start_workers(codecs: Sequence[Codec], jobs: int, scheduler: str | None) -> Workers:
    if scheduler is not None:
        return _Cluster(codecs, scheduler)
    return _Processes(codecs, jobs) if jobs > 1 else Workers(codecs)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Processes(Workers):
    def __init__(self, codecs: Sequence[Codec], count: int) -> None:
        super().__init__(codecs)
        self._count = count
        self._pool: futures.ProcessPoolExecutor | None = None

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Outcome]]:
        jobs = iter(jobs)
        running: dict[futures.Future[Outcome], Job] = {}
        while True:
            for job in itertools.islice(jobs, 2 * self._count - len(running)):
                running[self._submit(job)] = job
            if not running:
                return
            done = futures.wait(running, return_when=futures.FIRST_COMPLETED).done
            if any(isinstance(future.exception(), futures.BrokenExecutor) for future in done):
                # A dead process takes the pool with it. Run alone, the guilty job shows itself.
                self.close()
                for future, job in running.items():
                    survived = future.done() and not future.cancelled() and not future.exception()
                    yield job, future.result() if survived else self._alone(job)
                running.clear()
            else:
                for future in done:
                    yield running.pop(future), future.result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None

    def _alone(self, job: Job) -> Outcome:
        try:
            return self._submit(job).result()
        except futures.BrokenExecutor:
            self.close()
            return {"error": "its process crashed or ran out of memory"}

    def _submit(self, job: Job) -> futures.Future[Outcome]:
        if self._pool is None:
            # Forking saves each process the import of torch. It is unsafe on macOS, and once CUDA is up.
            fork = sys.platform == "linux" and not torch.cuda.is_initialized()
            codecs = list(self.codecs) if fork else [_pack(codec) for codec in self.codecs]
            context = multiprocessing.get_context("fork" if fork else "spawn")
            self._pool = futures.ProcessPoolExecutor(self._count, context, _start_process, (codecs,))
        try:
            return self._pool.submit(_perform_in_process, job)
        except futures.BrokenExecutor as error:
            failed: futures.Future[Outcome] = futures.Future()
            failed.set_exception(error)
            return failed


_process_codecs: list[Codec] = []


def _start_process(codecs: list[Any]) -> None:
    torch.set_num_threads(1)  # at once: the parent's thread pool did not survive the fork
    signal.signal(signal.SIGINT, lambda *_: os._exit(1))  # the parent reports an interruption
    threading.Thread(target=_follow_parent, daemon=True).start()
    _process_codecs[:] = [cloudpickle.loads(codec) if isinstance(codec, bytes) else codec for codec in codecs]


def _follow_parent() -> None:
    """A killed parent must not leave its workers waiting for ever."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _perform_in_process(job: Job) -> Outcome:
    return perform(_process_codecs[job.codec], job.data, job.task)


def _pack(codec: Codec) -> bytes:
    """The codec with its weights, and with the user's own code, which a worker has no file of."""
    own = [
        module
        for name, module in list(sys.modules.items())
        if "." not in name and name not in ("ratelab", "__main__") and is_own_code(name)
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(codec)
    except Exception as error:
        raise RatelabError(f"{codec.name} cannot be sent to a worker: {first_line(error)}") from None
    finally:
        for module in own:
            with suppress(ValueError):  # known under two names
                cloudpickle.unregister_pickle_by_value(module)


class _Cluster(Workers):
    """Images and codecs travel inside tasks, so Dask can rebuild whatever a lost worker held."""

    def __init__(self, codecs: Sequence[Codec], address: str) -> None:
        super().__init__(codecs)
        try:
            import distributed
        except ImportError:
            raise RatelabError("a scheduler needs Dask: pip install 'ratelab[dask]'") from None
        packed = [(_pack(codec), installation(codec)) for codec in codecs]
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, TypeError, ValueError) as error:
            raise RatelabError(f"cannot reach the scheduler {address}: {first_line(error)}") from None
        self._packed = [self._client.submit(_keep, *parts, pure=False) for parts in packed]

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Outcome]]:
        import distributed

        jobs = iter(jobs)
        running: dict[Any, Job] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        order = itertools.count()
        while True:
            for job in itertools.islice(jobs, max(3 * self._threads() - len(running), 0)):
                arguments = (self._packed[job.codec], job.data, job.task)
                future = self._client.submit(_perform_remotely, *arguments, pure=False, priority=-next(order))
                running[future] = job
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=5)
                outcome = future.result(timeout=5)
            except queue.Empty:  # wake now and then to count the workers again
                continue
            except TimeoutError:  # lost with its worker just now, and being computed again
                future.add_done_callback(finished.put)
                continue
            except distributed.KilledWorker:
                outcome = {"error": "it crashed every worker that ran it"}
            except Exception as error:
                raise RatelabError(f"the cluster failed: {first_line(error)}") from None
            yield running.pop(future), outcome

    def close(self) -> None:
        self._client.close()

    def _threads(self) -> int:
        try:
            if not (count := sum(self._client.nthreads().values())):
                self._client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
        except Exception as error:
            raise RatelabError(f"the cluster has no workers, or is gone: {first_line(error)}") from None
        return max(count, 1)


def _keep(packed: bytes, expected: str) -> tuple[bytes, str]:
    return packed, expected


_one_at_a_time = threading.Lock()  # a worker's threads would share the codec, and spoil each other's times


def _perform_remotely(codec: tuple[bytes, str], image: bytes, task: Task) -> Outcome:
    with _one_at_a_time:
        try:
            return perform(_unpack(*codec), image, task)
        except Exception as error:
            return {"error": f"a worker cannot load it: {first_line(error)}"}


@functools.lru_cache(maxsize=32)
def _unpack(packed: bytes, expected: str) -> Codec:
    codec: Codec = cloudpickle.loads(packed)
    if installation(codec) != expected:  # its results would be cached as if they were this machine's
        raise RatelabError("ratelab, a library or the codec's program has another version there")
    return codec
