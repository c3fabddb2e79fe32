"""Asking the questions: the first two for `compare` and training, and all of them for `check`."""

import os
import time
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ratelab.codec.interface import Codec
from ratelab.disk.files import PathLike, read_bytes
from ratelab.errors import RatelabError
from ratelab.eval.checking import robustness
from ratelab.eval.checking.coding import RoundTrip, Subject, seeded, subjects_of
from ratelab.eval.checking.decoding import UnfitProcess, ask_decoding, code_images
from ratelab.eval.checking.estimates import ask_estimate
from ratelab.eval.checking.findings import Finding, Status, Verdict, worst_of_each
from ratelab.eval.checking.likelihoods import ask_likelihoods
from ratelab.eval.checking.probes import centre_crop
from ratelab.eval.checking.processes import Fork, Interpreter, ThisProcess
from ratelab.eval.running.candidates import find_candidates
from ratelab.eval.running.ownership import is_ours
from ratelab.eval.running.sources import find_sources
from ratelab.eval.running.tasks import read_original, with_threads
from ratelab.loading.registry import CodecLike
from ratelab.tensors.devices import choose_device, device_of

QUICK_SIDE = 256
_THOROUGH_SIDE = 512
_MOST_IMAGES = 3


def check(
    codec: CodecLike, images: PathLike | Sequence[PathLike] = (), *, device: str | None = None
) -> Verdict:
    """Tell whether a codec's figures can be trusted. docs/checking.md lists the questions and their limits.

    `codec` is a spec, a `Codec`, a module in CompressAI's style, or a list of them as a family. Up to three
    of the `images`, which are files and folders, are coded; by default a sample photograph is. A codec's
    faults are findings in the result. Only a spec or an image that cannot be read raises a `RatelabError`.
    """
    photos = _read_photos([images] if isinstance(images, str | os.PathLike) else images)
    place = None if device is None else choose_device(device)
    with warnings.catch_warnings(action="ignore"):  # the codec's caveats become findings
        candidate = find_candidates({"": codec}, {})[0]
    if candidate.kind == "elsewhere":
        raise RatelabError("precoded holds results made elsewhere, so there is no decoder here to check")
    subjects = subjects_of(candidate.members or [candidate.codec], candidate.sweep)
    with ExitStack() as stack:
        if place is not None:
            stack.callback(candidate.codec.to, device_of(candidate.codec))
            candidate.codec.to(place)
        stack.enter_context(_undisturbed(candidate.codec))
        answers = Inquiry(subjects, candidate.specs, photos, thorough=True).ask()
        doubts = "; and ".join(candidate.doubts())
        labelled = [("", Finding("model", "warning", doubts))] if doubts else []
        for index, answer in answers.items():
            subject, findings = subjects[index], answer.findings
            if answer.trips or subject.codec.rate_is_estimated:
                findings.append(robustness.ask_unusual_images(subject))
            if answer.decodes():
                findings.append(robustness.ask_repeating(subject.codec, answer.trips[0]))
                findings.append(robustness.ask_threads(subject.codec, answer.trips[0]))
            labelled += [(subject.label, finding) for finding in findings]
        if all(answer.decodes() for answer in answers.values()):
            trips = [answer.trips for answer in answers.values()]
            labelled += robustness.ask_processor(subjects, trips, candidate.specs)
    return Verdict(candidate.name, worst_of_each(labelled))


def first_questions(codec: Codec, image: Tensor) -> list[Finding]:
    """Whether files decode from their bytes alone and agree with `forward`, on a crop of one image (C, H, W).

    There are no findings for a codec whose code is all ours. The random generators are left as they were.
    """
    if is_ours(codec):
        return []
    candidate = find_candidates({"": codec}, {})[0]
    subjects = subjects_of(candidate.members or [codec], candidate.sweep)
    with _undisturbed(codec):
        answers = Inquiry(subjects, (), [centre_crop(image.cpu(), QUICK_SIDE)]).ask()
    return worst_of_each((subjects[n].label, finding) for n, a in answers.items() for finding in a.findings)


class Answer(NamedTuple):
    findings: list[Finding]
    trips: Sequence[RoundTrip] = ()
    is_final: bool = True
    """False if other images, or more memory, might change it."""

    def decodes(self) -> bool:
        return any(finding[:2] == ("decoding", "ok") for finding in self.findings)


@dataclass(frozen=True)
class Inquiry:
    """The first questions, for all the subjects of one curve with one fresh process."""

    subjects: Sequence[Subject]
    specs: Sequence[str]
    photos: Sequence[Tensor]
    thorough: bool = False
    """Without it, only a leak is a failure. Whatever else is wrong shows in the figures, and is a warning."""

    def ask(self, skip: Collection[int] = ()) -> dict[int, Answer]:
        """The answer for each subject, by its index, up to the first whose files fail."""
        wanted = {index: subject for index, subject in enumerate(self.subjects) if index not in skip}
        answers = {
            index: Answer(self._softened(ask_likelihoods(subject, self.photos[0], thorough=self.thorough)))
            for index, subject in wanted.items()
            if subject.codec.rate_is_estimated
        }
        if with_files := [index for index in wanted if index not in answers]:
            answers |= self._in_some_process(with_files)
        return answers

    def _in_some_process(self, wanted: list[int]) -> dict[int, Answer]:
        reason = ""
        for kind in (Interpreter, Fork) if self.thorough else (Fork, Interpreter):
            try:
                return self._in(kind, wanted)
            except (RatelabError, UnfitProcess, OSError) as error:
                reason = str(error)
        try:
            answers = self._in(ThisProcess, wanted)
        except UnfitProcess as error:
            return {index: self._unanswered(str(error)) for index in wanted}
        doubt = f"its files could be decoded only in the encoder's process, which hides some leaks: {reason}"
        for answer in filter(Answer.decodes, answers.values()):
            answer.findings[0] = Finding("decoding", "warning", doubt)
        return answers

    def _in(self, kind: type[ThisProcess], wanted: list[int]) -> dict[int, Answer]:
        answers, codecs = {}, [subject.codec for subject in self.subjects]
        with ExitStack() as stack:

            def start() -> ThisProcess:
                return stack.enter_context(closing(kind(codecs, self.specs)))

            process, started = start(), time.time()
            for index in wanted:
                try:
                    trips, random, errors = code_images(self.subjects[index], self.photos)
                except RatelabError as error:
                    answers[index] = self._unanswered(str(error))
                    continue
                decoding = ask_decoding(index, trips, random, process, started, start)
                findings = [decoding, ask_estimate(codecs[index], trips[0])]
                for text in errors if self.thorough else ():  # a comparison lists its own failures
                    findings.append(Finding("coding", "failed" if "NaN" in text else "warning", text))
                answers[index] = Answer(findings, trips, not process.is_lost)
                if decoding.status == "failed":
                    break
        return answers

    def _unanswered(self, reason: str) -> Answer:
        finding = Finding("coding", "failed", f"its files could not be checked: {reason}")
        return Answer(self._softened([finding]), is_final=False)

    def _softened(self, findings: list[Finding]) -> list[Finding]:
        worst: Status = "failed" if self.thorough else "warning"
        return [one._replace(status=worst) if one.status == "failed" else one for one in findings]


@contextmanager
def _undisturbed(codec: Codec) -> Iterator[None]:
    """Code on one thread, as `compare` does, and leave no trace in the random generators or the warnings."""
    with with_threads(1), seeded(codec, None), warnings.catch_warnings(action="ignore"):
        yield


def _read_photos(paths: Sequence[PathLike]) -> list[Tensor]:
    sources = find_sources(paths, ())
    count, side = (min(len(sources), _MOST_IMAGES), _THOROUGH_SIDE) if paths else (1, QUICK_SIDE)
    photos = []
    for source in (sources[index] for index in np.linspace(0, len(sources) - 1, count).astype(int)):
        try:
            photos.append(centre_crop(read_original(read_bytes(source.path), False).image(), side))
        except RatelabError as error:
            raise RatelabError(f"{source.path}: {error}") from None
    return photos
