"""Where tasks run: in this process, in local processes, or on a Dask cluster.

Each kind keeps only a few jobs in flight, so memory does not grow with the images.
"""

import itertools
import multiprocessing
import os
import queue
import signal
import sys
import threading
import weakref
from collections.abc import Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, nullcontext, suppress
from multiprocessing import connection
from types import ModuleType
from typing import Any, NamedTuple

import torch

from ratelab.codec.interface import Codec
from ratelab.errors import RatelabError, first_line
from ratelab.eval.running.fingerprint import installation
from ratelab.eval.running.ownership import is_ours
from ratelab.eval.running.packing import pack, unpack
from ratelab.eval.running.tasks import Outcome, RunOptions, Task, TaskInput, perform
from ratelab.loading.user_code import cause
from ratelab.tensors.devices import device_of

_LOOK_AHEAD = 64  # jobs. They share their images' bytes.
_CONNECT_SECONDS = 10
_WORKER_WAIT_SECONDS = 120
_MOST_ON_WINDOWS = 61  # the limit of its wait on processes


class Job(NamedTuple):
    codecs: tuple[Codec, ...]
    """Some of the codecs that the workers were started with."""
    task: Task
    inputs: TaskInput = TaskInput()
    ticket: Any = None
    """Whatever the caller needs to know the job by. It stays in this process."""


Finished = Iterator[tuple[Job, Outcome]]


class Workers:
    """Runs jobs in this process."""

    def __init__(self, codecs: Sequence[Codec], options: RunOptions) -> None:
        self.codecs, self.options = codecs, options

    def add(self, job: Job) -> Finished:
        """Take a job. While too many are in flight, wait, and yield those that finish."""
        yield job, perform(job.codecs, job.task, job.inputs, self.options)

    def finish(self) -> Finished:
        """Wait for all the other jobs."""
        yield from ()

    def close(self) -> None:
        pass


def start_workers(
    codecs: Sequence[Codec], options: RunOptions, jobs: int, devices: Sequence[str], scheduler: str | None
) -> Workers:
    if scheduler is not None:
        return _Cluster(codecs, options, scheduler)
    return _Processes(codecs, options, jobs, devices) if jobs > 1 else Workers(codecs, options)


def job_count(jobs: int, devices: Sequence[str], codecs: Sequence[Codec]) -> int:
    """One job a device, so that times are not shared. On the CPU, 0 means one a core."""
    if accelerators := [device for device in devices if device != "cpu"]:
        return len(devices) if len(accelerators) == len(devices) else 1
    if not devices and any(device_of(codec).type != "cpu" for codec in codecs):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(jobs or cores, _MOST_ON_WINDOWS if sys.platform == "win32" else sys.maxsize)


class _Processes(Workers):
    def __init__(
        self, codecs: Sequence[Codec], options: RunOptions, count: int, devices: Sequence[str]
    ) -> None:
        super().__init__(codecs, options)
        self._count = count
        self._devices: list[str | None] = [*devices] or [None]
        self._pool: futures.ProcessPoolExecutor | None = None
        self._waiting: list[Job] = []
        self._running: dict[futures.Future[Outcome], Job] = {}
        self._compiled: set[tuple[Codec, ...]] = set()

    def add(self, job: Job) -> Finished:
        self._waiting.append(job)
        while len(self._waiting) >= max(_LOOK_AHEAD, 2 * self._count):
            yield from self._step()

    def finish(self) -> Finished:
        while self._waiting or self._running:
            yield from self._step()

    def close(self) -> None:
        if self._pool is not None:
            if self._running:  # as after Ctrl-C. An encoder may take an hour, and nobody waits for it now.
                self._stopper.send(None)
            self._pool.shutdown(cancel_futures=True)
            self._pool = None

    def _step(self) -> Finished:
        """Give out jobs, and wait until some have finished."""
        while (job := self._take()) is not None:
            self._running[self._submit(job)] = job
        done = list(futures.wait(self._running, return_when=futures.FIRST_COMPLETED).done)
        if crashed := any(isinstance(future.exception(), futures.BrokenExecutor) for future in done):
            # A dead process takes the pool with it. Each lost job then runs alone, to find the one at fault.
            self.close()
            done = list(self._running)
        for future in done:
            is_lost = crashed and (not future.done() or future.cancelled() or future.exception())
            outcome = self._alone(self._running[future]) if is_lost else future.result()
            self._compiled.add(self._running[future].codecs)
            yield self._running.pop(future), outcome

    def _take(self) -> Job | None:
        """A codec's first job may compile its kernels. Others wait for those, unless a process would idle."""
        if not self._waiting or len(self._running) >= 2 * self._count:
            return None
        compiling = {job.codecs for job in self._running.values()} - self._compiled
        place = next((place for place, job in enumerate(self._waiting) if job.codecs not in compiling), None)
        return None if place is None and len(self._running) >= self._count else self._waiting.pop(place or 0)

    def _alone(self, job: Job) -> Outcome:
        try:
            return self._submit(job).result()
        except futures.BrokenExecutor:
            self.close()
            return {"error": "its process crashed or ran out of memory"}

    def _submit(self, job: Job) -> futures.Future[Outcome]:
        pool, places = self._pool or self._start(), list(map(self.codecs.index, job.codecs))
        try:
            with _without_main() if self._method == "spawn" else nullcontext():
                return pool.submit(_perform_in_process, places, job.task, job.inputs)
        except futures.BrokenExecutor as error:
            failed: futures.Future[Outcome] = futures.Future()
            failed.set_exception(error)
            return failed

    def _start(self) -> futures.ProcessPoolExecutor:
        """A fork saves each worker the import of PyTorch, and takes objects that cannot be pickled."""
        if not (_may_fork() and set(self._devices) <= {None, "cpu"}):
            return self._open("spawn")
        # A model of the user's may call CUDA wherever its weights are, if only to time itself.
        if (self.options.metrics or not all(map(is_ours, self.codecs))) and _fork_loses_cuda():
            with suppress(Exception):
                pool = self._open("spawn")
                with _without_main():
                    pool.submit(_load_all).result()
                return pool
            self.close()
        return self._open("fork")

    def _open(self, method: str) -> futures.ProcessPoolExecutor:
        parts: list[Any] = [*self.codecs, self.options]
        parts = parts if method == "fork" else list(map(_Parcel, parts))
        context: Any = multiprocessing.get_context(method)
        self._method = method
        self._stop, self._stopper = multiprocessing.Pipe(duplex=False)
        arguments = parts, self._devices, context.Value("i", 0), self._stop
        self._pool = futures.ProcessPoolExecutor(self._count, context, _start_process, arguments)
        return self._pool


@contextmanager
def _without_main() -> Iterator[None]:
    """Keep a new process from running the user's script again. What it needs of that is in the pickles."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _may_fork() -> bool:
    """A fork is unsafe on macOS, and once CUDA has started."""
    return sys.platform == "linux" and not torch.cuda.is_initialized()


def _fork_loses_cuda() -> bool:
    """A fork cannot use CUDA once anything has called `torch.cuda.is_available()`. Only a fork can tell."""
    if not torch.backends.cuda.is_built():
        return False
    if not (child := os.fork()):
        os._exit(bool(getattr(torch.cuda, "_is_in_bad_fork", lambda: True)()))
    return os.waitpid(child, 0)[1] != 0


_process_parts: list[Any] = []  # the codecs, then the options


def _start_process(parts: list[Any], devices: list[str | None], started: Any, stop: Any) -> None:
    torch.set_num_threads(1)  # at once: the parent's thread pool did not survive the fork
    signal.signal(signal.SIGINT, lambda *_: os._exit(1))  # the parent reports an interruption
    threading.Thread(target=_follow_parent, args=[stop], daemon=True).start()
    with started.get_lock():
        device, started.value = devices[started.value % len(devices)], started.value + 1
    _process_parts[:] = *parts[:-1], _opened(parts[-1])._replace(device=device)


def _load_all() -> None:
    for part in _process_parts:
        _opened(part)


def _follow_parent(stop: Any) -> None:
    """End this worker when its parent dies, or says stop."""
    if (parent := multiprocessing.parent_process()) is not None:
        connection.wait([parent.sentinel, stop])
        os._exit(1)


def _perform_in_process(places: list[int], task: Task, inputs: TaskInput) -> Outcome:
    return _perform_remotely([_process_parts[place] for place in places], _process_parts[-1], task, *inputs)


class _Cluster(Workers):
    """Images and codecs travel inside tasks, so Dask can rebuild whatever a lost worker held."""

    def __init__(self, codecs: Sequence[Codec], options: RunOptions, address: str) -> None:
        super().__init__(codecs, options)
        try:
            import distributed
        except ImportError:
            raise RatelabError("a scheduler needs Dask: pip install 'ratelab[dask]'") from None
        parcels = [_Parcel(part, _versions_of(part)) for part in (*codecs, options)]
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, TypeError, ValueError) as error:
            raise RatelabError(f"cannot reach the scheduler {address}: {first_line(error)}") from None
        self._parts = [self._client.submit(_keep, parcel, pure=False) for parcel in parcels]
        self._running: dict[Any, Job] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._priorities = itertools.count(0, -1)

    def add(self, job: Job) -> Finished:
        codecs = [self._parts[self.codecs.index(codec)] for codec in job.codecs]
        arguments = codecs, self._parts[-1], job.task, *job.inputs
        future = self._client.submit(
            _perform_remotely, *arguments, pure=False, priority=next(self._priorities)
        )
        self._running[future] = job
        future.add_done_callback(self._finished.put)
        while len(self._running) >= 3 * self._threads():
            yield from self._step()

    def finish(self) -> Finished:
        while self._running and self._threads():
            yield from self._step()

    def close(self) -> None:
        self._client.close()

    def _step(self) -> Finished:
        """Wait for one job, but only so long that the workers are counted again now and then."""
        import distributed

        try:
            future = self._finished.get(timeout=5)
            outcome = future.result(timeout=5)
        except queue.Empty:
            return
        except TimeoutError:  # it was lost with its worker just now, and is being computed again
            future.add_done_callback(self._finished.put)
            return
        except distributed.KilledWorker:
            outcome = {"error": "it crashed every worker that ran it"}
        except Exception as error:
            raise RatelabError(f"the cluster failed: {first_line(error)}") from None
        yield self._running.pop(future), outcome

    def _threads(self) -> int:
        try:
            if not (count := sum(self._client.nthreads().values())):
                self._client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
        except Exception as error:
            raise RatelabError(f"the cluster has no workers, or is gone: {first_line(error)}") from None
        return max(count, 1)


class _Parcel:
    """A codec or the options, for another process. Dask would look into a tuple or a dataclass."""

    def __init__(self, part: Any, versions: str | None = None) -> None:
        self.packed, self.versions = pack(part, getattr(part, "name", "a metric")), versions


_unpacked: weakref.WeakKeyDictionary[_Parcel, Any] = weakref.WeakKeyDictionary()
_one_at_a_time = threading.Lock()  # a worker's threads would share the codec, and spoil each other's times


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


def _versions_of(part: Any) -> str:
    if isinstance(part, RunOptions):
        return repr([metric.prepare() for metric in part.metrics.values()])
    return installation(part)


def _opened(part: Any) -> Any:
    if not isinstance(part, _Parcel):  # a fork has the object itself
        return part
    if part not in _unpacked:
        value = unpack(part.packed)
        # Another version's results would be cached as if they were the sender's.
        if part.versions is not None and _versions_of(value) != part.versions:
            raise RatelabError("ratelab, a library or the codec's program has another version there")
        _unpacked[part] = value
    return _unpacked[part]


def _perform_remotely(codecs: list[Any], options: Any, task: Task, *inputs: Any) -> Outcome:
    with _one_at_a_time:
        try:
            return perform(list(map(_opened, codecs)), task, TaskInput(*inputs), _opened(options))
        except Exception as error:
            return {"error": f"a worker cannot load it: {cause(error)}"}
