"""The answers of a check."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

Status = Literal["skipped", "ok", "warning", "failed"]
_MILDEST_FIRST = get_args(Status)


class Finding(NamedTuple):
    """The answer to one question."""

    question: str
    """One word, as docs/checking.md lists them."""
    status: Status
    message: str
    """What was measured. For a warning or a failure it adds the likely cause, and what to do."""


@dataclass(frozen=True)
class Verdict:
    """What `check` returns. It is true if the codec passed, and prints as the command's lines."""

    name: str
    findings: Sequence[Finding]

    @property
    def passed(self) -> bool:
        """Whether the codec's figures can be trusted. A warning does not change that."""
        return all(finding.status != "failed" for finding in self.findings)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [f"{status:8} {question:12} {message}" for question, status, message in self.findings]
        count = sum(finding.status == "warning" for finding in self.findings)
        passed = "passed" + f", with {count} warning{'s' * (count > 1)}" * bool(count)
        ending = passed if self.passed else "failed: its figures cannot be trusted"
        return "\n".join([*lines, "", f"{self.name} {ending}."])


def worst_of_each(labelled: Iterable[tuple[str, Finding]]) -> list[Finding]:
    """One finding for each question, from those of several points. A problem names its point's label."""
    worst: dict[str, Finding] = {}
    for label, finding in labelled:
        earlier = worst.get(finding.question)
        if earlier is None or _MILDEST_FIRST.index(finding.status) > _MILDEST_FIRST.index(earlier.status):
            named = label and finding.status in ("warning", "failed")
            message = f"at {label}, {finding.message}" if named else finding.message
            worst[finding.question] = finding._replace(message=message)
    return list(worst.values())
