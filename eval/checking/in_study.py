"""The first questions in a comparison: asked on a worker, once for each model, and cached."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from ratelab.codec.interface import Codec
from ratelab.disk.files import read_bytes
from ratelab.disk.names import printable
from ratelab.errors import RatelabError
from ratelab.eval.checking.coding import subjects_of
from ratelab.eval.checking.findings import Finding, worst_of_each
from ratelab.eval.checking.probes import centre_crop
from ratelab.eval.checking.questions import QUICK_SIDE, Inquiry
from ratelab.eval.running.candidates import Candidate, Trust
from ratelab.eval.running.fingerprint import code_fingerprint
from ratelab.eval.running.ownership import is_ours
from ratelab.eval.running.session import Session
from ratelab.eval.running.sources import Source
from ratelab.eval.running.sweeps import Sweep
from ratelab.eval.running.tasks import Outcome, read_original

_CLAUSES = {
    "decoding": "its files decode to the same pictures in a fresh process",
    "estimate": "their sizes and pictures agree with its own estimate",
    "likelihoods": "its likelihoods lie between 0 and 1",
    "bottleneck": "its picture depends on the image only through quantized latents",
}


@dataclass(frozen=True)
class _Task:
    specs: Sequence[str]
    sweep: Sweep
    photo: np.ndarray
    """Not a tensor, which would travel to a worker through shared memory."""
    answered: frozenset[int]

    def run(self, *codecs: Codec) -> Outcome:
        inquiry = Inquiry(subjects_of(codecs, self.sweep), self.specs, [torch.tensor(self.photo)])
        answers = inquiry.ask(self.answered)
        return {"answers": {index: answer._replace(trips=()) for index, answer in answers.items()}}


def checked(candidate: Candidate, sources: Iterable[Source], session: Session) -> Candidate:
    """The candidate with what is known of its figures. The answer holds for any images."""
    doubts, ours = candidate.doubts(), all(map(is_ours, candidate.codecs()))
    if ours or candidate.kind == "elsewhere":
        return replace(candidate, trust=Trust(doubts, standalone=candidate.kind == "measured"))
    findings = _findings(candidate, sources, session)
    problems = {
        status: tuple(printable(finding.message) for finding in findings if finding.status == status)
        for status in ("warning", "failed")
    }
    passed = {finding.question: _CLAUSES[finding.question] for finding in findings if finding.status == "ok"}
    warnings, rejected = doubts + problems["warning"], "; ".join(problems["failed"])
    return replace(candidate, trust=Trust(warnings, tuple(passed.values()), "decoding" in passed, rejected))


def _findings(candidate: Candidate, sources: Iterable[Source], session: Session) -> list[Finding]:
    models = candidate.members or [candidate.codec]
    subjects = subjects_of(models, candidate.sweep)
    prefix = f"check {code_fingerprint(__name__)} {bool(candidate.specs)}"
    if candidate.members:  # each by itself, so that a new checkpoint costs only its own check
        keys = [f"{prefix} {session.fingerprint(s.codec)} {s.setting.value}" for s in subjects]
    else:
        keys = [f"{prefix} {session.fingerprint(models[0])} {s.setting.kind} {s.label}" for s in subjects]
    known = {
        index: [Finding(*row) for row in entry["findings"]]
        for index, entry in enumerate(map(session.cache.get, keys))
        if entry is not None
    }
    has_failed = any(finding.status == "failed" for findings in known.values() for finding in findings)
    if len(known) < len(subjects) and not has_failed and (photo := _first_photo(sources)) is not None:
        task = _Task(candidate.specs, candidate.sweep, photo, frozenset(known))
        outcome = session.run_once(models, task)
        if "error" in outcome:
            return [Finding("coding", "warning", f"its files could not be checked: {outcome['error']}")]
        for index, answer in outcome["answers"].items():
            known[index] = answer.findings
            if answer.is_final:
                session.cache.put(keys[index], {"findings": answer.findings})
    return worst_of_each((subjects[n].label, finding) for n in sorted(known) for finding in known[n])


def _first_photo(sources: Iterable[Source]) -> np.ndarray | None:
    for source in sources:
        with suppress(RatelabError, MemoryError):
            return centre_crop(read_original(read_bytes(source.path), False).image(), QUICK_SIDE).numpy()
    return None
