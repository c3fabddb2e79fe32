"""Running the sweeps: what is cached is read, the rest is computed, and failures are set aside."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratelab.errors import RatelabError
from ratelab.eval.rd.bjontegaard import Range
from ratelab.eval.rd.curves import METRICS, TIMES, Average, mean_over_images
from ratelab.eval.running.cache import ResultCache
from ratelab.eval.running.fingerprint import fingerprint
from ratelab.eval.running.inputs import Entrant, Source, content_digest, printable
from ratelab.eval.running.sweeps import Setting, next_values, reach, shared_window
from ratelab.eval.running.tasks import Outcome, Point, Task
from ratelab.eval.running.workers import Job, Workers
from ratelab.files import read_bytes

FIELDS = ("bytes", "bpp", *METRICS, *TIMES, "rate_raised")
ROW = np.dtype([(name, float) for name in FIELDS])
Request = tuple[int, int, Task]  # codec, image, task
Progress = Callable[[int, int], None]
_MAX_ROUNDS = 8


class Failure(NamedTuple):
    """What could not be measured. `codec` and `setting` are empty where the image itself is at fault."""

    image: str
    codec: str
    setting: str
    cause: str

    def __str__(self) -> str:
        return f"{self.image}: " + (f"{self.codec} at {self.setting}: " if self.codec else "") + self.cause


@dataclass(frozen=True, slots=True)
class ImageFacts:
    shape: tuple[int, int, int]
    changes: tuple[str, ...]


class Harness:
    """Holds, for each codec and setting, a row of numbers for each image: NaN until it is measured."""

    def __init__(
        self,
        sources: Sequence[Source],
        entrants: Sequence[Entrant],
        workers: Workers,
        cache: ResultCache,
        progress: Progress,
    ) -> None:
        self.sources, self.entrants = sources, entrants
        self.rows: dict[str, dict[Setting, np.ndarray]] = {entrant.name: {} for entrant in entrants}
        self.facts: dict[int, ImageFacts] = {}
        self.failures: list[Failure] = []
        self.unreadable: set[int] = set()
        self.fingerprints = [fingerprint(entrant.codec) for entrant in entrants]
        self.computed = self.cached = 0
        self._workers, self._cache, self._progress = workers, cache, progress
        self._done = self._planned = 0

    def sweep(
        self, *, structural: bool, average: Average, windows: Callable[["Harness"], dict[str, Range]]
    ) -> None:
        """Measure in rounds. After each, `windows` says what PSNRs each adaptive sweep still has to cover."""
        pending = [set(entrant.sweep.values) for entrant in self.entrants]
        for _ in range(_MAX_ROUNDS):
            self._measure(pending, structural)
            wanted = windows(self)
            pending = [
                next_values(e.sweep.kind, self.psnr_at(e.name, average), wanted[e.name])
                if e.sweep.adaptive
                else set()
                for e in self.entrants
            ]
            by_rate = [i for i, e in enumerate(self.entrants) if e.sweep.adaptive and e.sweep.kind == "bpp"]
            shared = set().union(*(pending[index] for index in by_rate))  # these stay at equal rates
            pending = [shared if index in by_rate else values for index, values in enumerate(pending)]
            if not any(pending):
                break

    def psnr_at(self, name: str, average: Average) -> dict[float, float]:
        """A codec's mean PSNR at each setting, from its own results alone, so that it stays cached."""
        settings = self.rows[name]
        psnr = np.stack([rows["psnr-rgb"] for rows in settings.values()], 1)
        means = np.where(np.isinf(psnr).any(0), np.inf, np.nan)
        usable = np.isfinite(psnr).any(0)
        images = np.isfinite(psnr[:, usable]).all(1)
        if images.any():
            means[usable] = mean_over_images(psnr[images][:, usable], "psnr-rgb", average)
        return {setting.value: mean for setting, mean in zip(settings, means.tolist(), strict=True)}

    def reach(self, entrant: Entrant, average: Average) -> Range:
        psnr_at = self.psnr_at(entrant.name, average)
        if entrant.sweep.adaptive:
            return reach(entrant.sweep.kind, psnr_at)
        finite = list(filter(math.isfinite, psnr_at.values()))
        return min(finite, default=-math.inf), max(finite, default=math.inf)

    def run(self, requests: Iterable[Request], count: int) -> Iterator[tuple[Request, Outcome]]:
        """The outcome of each request, in any order. Those that the cache lacks are computed and added."""
        self._planned += count
        hits: list[tuple[Request, Outcome]] = []
        requests = iter(requests)
        # Cached outcomes pile up while a job is looked for. Taking the requests in parts bounds them.
        while part := list(itertools.islice(requests, 2000)):
            for job, outcome in self._workers.run(self._jobs(part, hits)):
                request = job.codec, job.image, job.task
                if not outcome.keys() & {"error", "unreadable"}:
                    self._cache.put(self._key(*request), outcome)
                    self.computed += 1
                self._advance()
                yield request, outcome
            yield from hits
            hits.clear()

    def _jobs(self, requests: list[Request], hits: list[tuple[Request, Outcome]]) -> Iterator[Job]:
        loaded, data = -1, b""
        for request in requests:
            codec, image, task = request
            outcome = self._cache.get(self._key(*request))
            if outcome is not None and task.answered_by(outcome):
                self.cached += 1
            else:
                try:
                    if image != loaded:
                        data, loaded = self._read(self.sources[image]), image
                except RatelabError as error:
                    outcome = {"unreadable": str(error)}
                else:
                    yield Job(codec, image, task, data)
                    continue
            hits.append((request, outcome))
            self._advance()

    def _measure(self, pending: list[set[float]], structural: bool) -> None:
        # Codecs take turns, so that two processes do not both start by compiling the same one.
        turns = itertools.zip_longest(*(sorted(values) for values in pending))
        points = [
            (
                codec,
                Point(Setting(entrant.sweep.kind, value), structural and entrant.sweep.kind != "lossless"),
            )
            for turn in turns
            for codec, (entrant, value) in enumerate(zip(self.entrants, turn, strict=True))
            if value is not None
        ]
        for codec, point in points:
            self.rows[self.entrants[codec].name][point.setting] = np.full(len(self.sources), np.nan, ROW)
        images = [image for image in range(len(self.sources)) if image not in self.unreadable]
        requests = ((codec, image, point) for image in images for codec, point in points)
        for (codec, image, task), outcome in self.run(requests, len(images) * len(points)):
            assert isinstance(task, Point)
            self._record(self.entrants[codec].name, image, task.setting, outcome)

    def _record(self, codec: str, image: int, setting: Setting, outcome: Outcome) -> None:
        name = self.sources[image].name
        if "unreadable" in outcome:
            if image not in self.unreadable:
                self.unreadable.add(image)
                self.failures.append(Failure(name, "", "", printable(outcome["unreadable"])))
        elif "error" in outcome:
            self.failures.append(Failure(name, codec, str(setting), printable(outcome["error"])))
        else:
            self.rows[codec][setting][image] = tuple(outcome.get(key, math.nan) for key in FIELDS)
            self.facts[image] = ImageFacts(tuple(outcome["shape"]), tuple(outcome["changes"]))

    def _key(self, codec: int, image: int, task: Task) -> str:
        return f"{self.sources[image].digest} {self.fingerprints[codec]} {task.key}"

    def _advance(self) -> None:
        self._done += 1
        self._progress(self._done, self._planned)

    @staticmethod
    def _read(source: Source) -> bytes:
        data = read_bytes(source.path)
        if content_digest(data) != source.digest:
            raise RatelabError("the file changed during the run")
        return data


def overlap_windows(
    harness: Harness, wanted: Range, anchor: str | None, anchor_reach: Range | None, average: Average
) -> dict[str, Range]:
    """For each codec, the PSNRs at which it can meet the anchor. The anchor has to cover them all."""
    reaches = {e.name: harness.reach(e, average) for e in harness.entrants if e.sweep.kind != "lossless"}
    if anchor_reach is None:
        anchor_reach = reaches.get(anchor or "", (-math.inf, math.inf))
    windows = {name: shared_window(wanted, own, anchor_reach) for name, own in reaches.items()}
    if anchor in windows:
        windows[anchor] = min(low for low, _ in windows.values()), max(high for _, high in windows.values())
    return windows
