"""Findings as users get them: a stable code, a severity and the words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Finding, Severity
from qpfit.report.sentences import in_words

SeverityName: TypeAlias = Literal["note", "warning", "approximate", "failure"]

SEVERITY_NAMES: dict[Severity, SeverityName] = {
    Severity.NOTE: "note",
    Severity.SUMMARY: "note",
    Severity.WARNING: "warning",
    Severity.APPROXIMATE: "approximate",
    Severity.FAILURE: "failure",
}


@dataclass(frozen=True)
class ReportedFinding:
    """One thing that the checks found. `code` stays from release to release, while `text` may be reworded."""

    code: str
    severity: SeverityName
    text: str


def with_causes(finding: Finding, assumptions: Assumptions) -> Iterator[ReportedFinding]:
    """Yield the finding in words, and then each of its causes, with the severity of what it explains."""
    link: Finding | None = finding
    while link:
        yield ReportedFinding(link.what.value, SEVERITY_NAMES[finding.severity], in_words(link, assumptions))
        link = link.cause
