"""Running a comparison's tasks: what is cached is read, and the rest goes to the workers."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ratelab.codec.interface import Codec
from ratelab.display.progress import Advance, showing_progress
from ratelab.errors import RatelabError
from ratelab.eval.quality.metric import AnyMetric, SetMetric, image_function
from ratelab.eval.quality.names import METRICS
from ratelab.eval.running.cache import ResultCache
from ratelab.eval.running.candidates import Candidate
from ratelab.eval.running.fingerprint import fingerprint, metric_fingerprint
from ratelab.eval.running.metric_cache import MetricCache
from ratelab.eval.running.precoded import read_precoded
from ratelab.eval.running.sources import Source, content_digest
from ratelab.eval.running.tasks import (
    IDENTITY,
    Cost,
    Outcome,
    Point,
    RunOptions,
    Task,
    TaskInput,
    View,
    failure_in,
    read_original,
)
from ratelab.eval.running.workers import Job, Workers, start_workers
from ratelab.tensors.devices import choose_device, device_of


class Request(NamedTuple):
    """A task whose outcome is cached. Those of a candidate count as the comparison's results."""

    task: Point | View | Cost
    codec: Codec
    source: Source | None = None
    candidate: Candidate | None = None


@dataclass
class Session:
    """What all the image sets of one comparison share: the workers, the cache and the progress."""

    workers: Workers
    cache: ResultCache
    metric_keys: Mapping[str, str]
    """By its name, each further metric's key in an outcome."""
    without_header: bool
    show_progress: Advance

    def __post_init__(self) -> None:
        self.options = options = self.workers.options
        self.outcomes = MetricCache(self.cache, options.metrics)
        self._read = functools.lru_cache(maxsize=1)(Source.read)  # requests come image by image
        self.computed = self.cached = self._done = self._planned = 0
        self._fingerprints = {}
        for codec in self.workers.codecs:
            # A codec without weights computes where it always does.
            place = (options.device or device_of(codec).type) if [*codec.parameters()] else "cpu"
            self._fingerprints[codec] = fingerprint(codec, place.partition(":")[0], options.deep)

    def fingerprint(self, codec: Codec) -> str:
        return self._fingerprints[codec]

    def original(self, source: Source) -> torch.Tensor:
        """The image as the codecs get it."""
        return read_original(self._read(source), self.options.deep).image()

    def run(self, requests: Iterable[Request], count: int) -> Iterator[tuple[Request, Outcome]]:
        """The outcome of each of `count` requests, in any order."""
        self._planned += count
        for request, outcome in self._answers(requests):
            self._done += 1
            self.show_progress(self._done, self._planned)
            # The cache always holds the whole file's rate.
            if self.without_header and (size := outcome.get("bytes_without_header")) is not None:
                bpp = outcome["bpp"] * size / outcome["bytes"]
                outcome = outcome | {"bytes": size, "bpp": bpp, "without_header": True}
            yield request, outcome

    def run_once(self, codecs: Sequence[Codec], task: Task) -> Outcome:
        """Run a task that needs no image, past the cache."""
        ((_, outcome),) = [*self.workers.add(Job(tuple(codecs), task)), *self.workers.finish()]
        return outcome

    def _answers(self, requests: Iterable[Request]) -> Iterator[tuple[Request, Outcome]]:
        for request in requests:
            if isinstance(found := self._look_up(request), Job):
                yield from map(self._store, self.workers.add(found))
            else:
                yield request, found
        yield from map(self._store, self.workers.finish())

    def _look_up(self, request: Request) -> Job | Outcome:
        """The cached outcome, or else the job that computes what the cache lacks."""
        task, codec, source, candidate = request
        prefix, picture, file = self.fingerprint(codec), None, None
        if isinstance(task, Cost):
            key = f"{prefix} {task.key}"
            return self.cache.get(key) or Job((codec,), task, ticket=(request, key, {}))
        assert source is not None
        prefix += f" {source.digest}"
        if candidate is not None and candidate.folders:
            folder = candidate.folders[int(task.setting.value)]
            try:
                picture, file = read_precoded(folder, source.name, candidate.images)
            except RatelabError as error:
                return {"error": str(error)}
            prefix += f" {content_digest(picture)} {len(file)}"
        if earlier := self.outcomes.get(key := f"{prefix} {task.key}", source.name):
            known = earlier | {"file": self.cache.file(key)} if isinstance(task, View) else earlier
            if (lacking := task.lacking(known)) is None:
                self.cached += candidate is not None
                return known
            task = lacking
        if file is None and (earlier or isinstance(task, View)):
            file = self.cache.file(f"{prefix} {Point(task.setting).key}")
        try:
            inputs = TaskInput(self._read(source), file, picture, source.name)
        except RatelabError as error:
            return {"unreadable": str(error)}
        return Job((codec,), task, inputs, (request, key, earlier))

    def _store(self, finished: tuple[Job, Outcome]) -> tuple[Request, Outcome]:
        """Cache an outcome, together with what was known before."""
        job, outcome = finished
        request, key, earlier = job.ticket
        if failure_in(outcome) is not None:
            return request, outcome
        file, errors = outcome.pop("file", None), outcome.pop("metric_errors", [])
        if file is None:  # the job measured a file that it was given, or an estimate
            outcome, file = earlier | outcome, job.inputs.file if job.inputs.picture is None else None
        elif all(earlier.get(field) == outcome.get(field) for field in ("bpp", "mse")):
            outcome |= earlier  # only the file had left the cache, so the first times stay
        self.computed += request.candidate is not None
        outcome = self.outcomes.put(key, job.inputs.name, outcome, file)
        return request, outcome | {"file": file, "metric_errors": errors}


def choose_devices(names: str | None, *, remote: bool) -> list[str]:
    """From `cuda`, or `cuda:0,cuda:1`. A cluster's devices are checked by its workers."""
    listed = [] if names is None else [name.strip() for name in str(names).split(",")]
    if remote and len(listed) > 1:
        raise RatelabError("with a scheduler, name one device, and start one worker for each that there is")
    return listed if remote else list(dict.fromkeys(str(choose_device(name)) for name in listed))


@contextmanager
def started(
    codecs: Sequence[Codec],
    metrics: Mapping[str, AnyMetric],
    cache: ResultCache,
    *,
    devices: Sequence[str] = (),
    jobs: int = 1,
    scheduler: str | None = None,
    deep: bool = False,
    without_header: bool = False,
    progress: bool = False,
) -> Iterator[Session]:
    kind = devices[0].partition(":")[0] if devices else "cpu"
    keys = {
        name: f"metric {metric_fingerprint(m, kind)}" for name, m in metrics.items() if name not in METRICS
    }
    options = RunOptions({key: metrics[name] for name, key in keys.items()}, next(iter(devices), None), deep)
    if any(isinstance(metric, SetMetric) for metric in metrics.values()):
        codecs = [*codecs, IDENTITY]
    with ExitStack() as stack:
        for module in [*codecs, *map(image_function, options.metrics.values())]:
            if devices and isinstance(module, torch.nn.Module):
                stack.callback(module.to, device_of(module))  # the user's objects go back to where they were
        stack.enter_context(closing(cache))
        workers = stack.enter_context(closing(start_workers(codecs, options, jobs, devices, scheduler)))
        advance = stack.enter_context(showing_progress("Measuring", progress))
        session = Session(workers, cache, keys, without_header, advance)
        with closing(session.outcomes):
            yield session
