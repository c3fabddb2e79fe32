"""How metrics' results are kept: values in an image's entry of the cache, and features beside that entry."""

import hashlib
import os
import tempfile
from collections.abc import Mapping, Sequence
from typing import IO, NamedTuple

import safetensors.torch
from torch import Tensor

from ratelab.errors import RatelabError, first_line
from ratelab.eval.quality.metric import AnyMetric, SetMetric
from ratelab.eval.quality.scoring import distance_of
from ratelab.eval.running.cache import ResultCache
from ratelab.eval.running.fingerprint import function_fingerprint
from ratelab.eval.running.tasks import Outcome


class Stored(NamedTuple):
    """Where one image's features lie in the run's temporary file."""

    offset: int
    size: int
    digest: bytes


class MetricCache:
    """The result cache as outcomes need it. `metrics` has each metric under its key in an outcome.

    Features come from a worker as bytes, and go on as `Stored`. Those of a whole study can fill the memory,
    and the cache may be off or full, so they wait in a temporary file.
    """

    def __init__(self, cache: ResultCache, metrics: Mapping[str, AnyMetric]) -> None:
        self._results = cache
        self._features = [key for key, metric in metrics.items() if isinstance(metric, SetMetric)]
        self._by_name = {
            key: metric for key, metric in metrics.items() if getattr(metric, "needs_names", False)
        }
        self._file: IO[bytes] | None = None

    def get(self, entry: str, image_name: str) -> Outcome:
        """It is empty if nothing is cached."""
        if (outcome := self._results.get(entry)) is None:
            return {}
        for key in self._by_name:
            if f"{key} {image_name}" in outcome:
                outcome[key] = outcome[f"{key} {image_name}"]
        for key in self._features:
            if (data := self._results.file(f"{entry} {key}")) is not None:
                outcome[key] = self._stored(data)
        return outcome

    def put(self, entry: str, image_name: str | None, outcome: Outcome, file: bytes | None) -> Outcome:
        """Cache an outcome, and return it as `get` would."""
        outcome = dict(outcome)
        for key in self._features:
            if isinstance(data := outcome.get(key), bytes):
                self._results.put(f"{entry} {key}", {}, data)
                outcome[key] = self._stored(data)
        figures = {
            key: value for key, value in outcome.items() if key not in (*self._features, *self._by_name)
        }
        # Two copies of an image may have different labels, so such a value is kept under the image's name.
        # Only a metric's `prepare` can tell that its labels changed, so without one nothing is kept.
        for key, metric in self._by_name.items():
            if key in outcome and metric.prepare is not str:
                figures[f"{key} {image_name}"] = outcome[key]
        self._results.put(entry, figures, file)
        return outcome

    def samples(self, stored: Stored) -> Tensor:
        assert self._file is not None
        self._file.seek(stored.offset)
        return safetensors.torch.load(self._file.read(stored.size))["samples"]

    def distance(self, metric: SetMetric, originals: Sequence[Stored], decoded: Sequence[Stored]) -> float:
        content = hashlib.sha256(b"".join(stored.digest for stored in (*originals, *decoded))).hexdigest()
        entry = f"distance {function_fingerprint(metric.distance)} {content}"
        if (outcome := self._results.get(entry)) is None:
            sets = ([self.samples(stored) for stored in images] for images in (originals, decoded))
            self._results.put(entry, outcome := {"value": distance_of(metric, *sets)})
        return outcome["value"]

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _stored(self, data: bytes) -> Stored:
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (`close` ends it)
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise RatelabError(
                f"cannot keep the images' features in {tempfile.gettempdir()} ({first_line(error)}); set "
                "TMPDIR to a folder with more room"
            ) from None
        return Stored(offset, len(data), hashlib.sha256(data).digest())
