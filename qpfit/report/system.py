"""A system's fit as it is reported: each population's, and what concerns the whole."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, get_args

from qpfit.aliases import Verdict
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Finding, Severity
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.priors import Prior
from qpfit.model.model import Model, contents_of
from qpfit.model.system import VERDICTS, Constituent, System, parts_of, units_of
from qpfit.overdensity import OVERDENSITY_ESTIMATE
from qpfit.report.findings import ReportedFinding, SeverityName, with_causes
from qpfit.report.reported import Reported
from qpfit.report.sentences import in_words
from qpfit.report.summary import estimate_as_dict, number, prior_as_dict
from qpfit.report.tables import draws_table
from qpfit.units import LENGTH, MASS, attach
from qpfit.version import __version__

if TYPE_CHECKING:
    from astropy.table import Table

# The estimates that concern the whole system, beside the parameters of each Mass. The lead population supplies them.
OF_THE_WHOLE = (
    "distance", "m200", "r200", "concentration", "v_max", "r_max", "dynamical_mass", "external_density",
    "external_slope", "external_density_150pc", "log10_j_factor",
)  # fmt: skip
SEVERITIES: tuple[SeverityName, ...] = get_args(SeverityName)


def is_of_the_whole(name: str) -> bool:
    """Return whether an estimate is in OF_THE_WHOLE, or is a mass, radius or concentration at an overdensity."""
    return name in OF_THE_WHOLE or bool(re.fullmatch(OVERDENSITY_ESTIMATE, name))


@dataclass(eq=False)
class ReportedSystem:
    """A system's finished fit: each population's report, and the findings that concern the whole."""

    system: System
    populations: dict[str, Reported]
    lead: str | None  # the population whose draws hold every part's mass; None in a system of laws
    of_masses: list[str]  # the names of the fitted parameters of each Mass
    own_findings: list[ReportedFinding]  # of the whole
    own_warnings: list[str]
    notes: list[str]
    self_consistency: float  # the largest error of ln M in any population's potential

    @cached_property
    def findings(self) -> list[ReportedFinding]:
        """The findings of the populations and of the whole, the worst first. A population's begin with its name."""
        by_text: dict[ReportedFinding, list[str]] = {}
        for name, reported in self.populations.items():
            for finding in reported.findings:
                by_text.setdefault(finding, []).append(name)
        named = [replace(finding, text=_named(names, finding.text)) for finding, names in by_text.items()]
        return sorted(named + self.own_findings, key=lambda finding: -SEVERITIES.index(finding.severity))

    @property
    def verdict(self) -> Verdict:
        """The worst of the populations' verdicts and that of the whole."""
        return max(self.system.verdict, self._own_verdict, key=VERDICTS.index)

    @property
    def _own_verdict(self) -> Verdict:
        """The verdict from the findings of the whole alone."""
        severities = {finding.severity for finding in self.own_findings}
        return "failed" if "failure" in severities else "approximate" if "approximate" in severities else "good"

    @property
    def _worst(self) -> list[str]:
        """The populations that decide a verdict other than good, unless a finding of the whole does."""
        deciding = [name for name, own in self.populations.items() if own.model.verdict == self.verdict]
        return [] if self._own_verdict == self.verdict else deciding

    @property
    def message(self) -> str:
        """The text that explains the verdict, from the population or the finding that decides it."""
        if worst := self._worst:
            return _named(worst[:1], self.populations[worst[0]].contents.record.message)
        if self.verdict != "good":
            return max(self.own_findings, key=lambda finding: SEVERITIES.index(finding.severity)).text
        return f"Every population is matched with F >= 0, in the one potential of {', '.join(self.system)}."

    @cached_property
    def warnings(self) -> list[str]:
        """All the warnings, with the failures that `message` does not give. A population's begin with its name."""
        by_text: dict[str, list[str]] = {}
        for name, own in self.populations.items():
            is_other_failure = not own.contents.record.ok and [name] != self._worst[:1]
            for text in [own.contents.record.message] * is_other_failure + own.warnings:
                by_text.setdefault(text, []).append(name)
        own_warnings = [text for text in self.own_warnings if text != self.message or self.verdict != "failed"]
        return [_named(names, text) for text, names in by_text.items()] + own_warnings

    def name_in_system(self, population: str, name: str) -> str:
        """Return what the system calls an estimate or a parameter of a population."""
        return name if is_of_the_whole(name) or name in self.of_masses else f"{population}_{name}"

    def _gathered(self, attribute: str) -> dict[str, Any]:
        """Return the populations' "estimates" or "priors" by their names in the system. The lead's take precedence."""
        found: dict[str, Any] = {}
        for population in sorted(self.populations, key=lambda name: name != self.lead):
            is_exact = not self.populations[population].summary["inputs"]
            for name, value in getattr(self.populations[population], attribute).items():
                if is_exact and self.lead:  # a law's numbers would lack the errors of the measured parts
                    continue
                found.setdefault(self.name_in_system(population, name), value)
        return found

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """Every estimate by its name in the system, with each population's dynamical mass if several have one."""
        each = {
            f"{name}_dynamical_mass": fit.estimates["dynamical_mass"]
            for name, fit in self.populations.items()
            if "dynamical_mass" in fit.estimates
        }
        return self._gathered("estimates") | (each if len(each) > 1 else {})

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The prior of every fitted parameter, by its name in the system."""
        return self._gathered("priors")

    @cached_property
    def draws(self) -> list[System]:
        """The masses of every part in each draw, without their F."""
        lead = self.lead
        return [masses_around(self.system, lead, model) for model in self.populations[lead].refits] if lead else []

    @cached_property
    def posterior(self) -> Table:
        """The draws of the estimates, with one row for each of `draws`."""
        return draws_table(self.estimates, len(self.draws), self.summary["interval_method"])

    def _part_as_dict(self, part: Constituent) -> dict[str, Any]:
        units = units_of(self.system)
        return {
            "kind": part.kind,
            "description": part.description,
            "verdict": part.model and part.model.verdict,
            "mass": number(attach(sum(mass.total for mass in part.masses), MASS, units)),
            "softening": part.softening and number(attach(part.softening.length, LENGTH, units)),
        }

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The contents of the system's summary.json, with each population's own under "populations"."""
        each = {name: reported.summary for name, reported in self.populations.items()}
        lead = each[self.lead or next(iter(each))]
        return {
            "ok": self.verdict != "failed",
            "verdict": self.verdict,
            "message": self.message,
            "advice": each[self._worst[0]]["advice"] if self._worst else "",
            "warnings": self.warnings,
            "findings": list(map(asdict, self.findings)),
            "units": next(iter(each.values()))["units"],
            "parts": {name: self._part_as_dict(part) for name, part in parts_of(self.system).items()},
            "self_consistency": self.self_consistency,
            "estimates": {name: estimate_as_dict(estimate) for name, estimate in self.estimates.items()},
            "priors": {name: prior_as_dict(prior) for name, prior in self.priors.items()},
            "interval_method": lead["interval_method"],
            "refits": len(self.draws),
            "notes": self.notes + [finding.text for finding in self.own_findings if finding.severity == "note"],
            "populations": each,
            "qpfit_version": __version__,
        }


def masses_around(system: System, population: str, model: Model) -> System:
    """Return the system, without any F, whose masses make the potential of another model of one population."""
    contents, parts = contents_of(model), {}
    others = iter(contents.external)
    for name, part in parts_of(system).items():
        source = iter(contents.core.well.masses) if name == population else others
        parts[name] = replace(part, masses=tuple(islice(source, len(part.masses))), model=None)
    return System(parts, units_of(system))


def _named(names: Iterable[str], text: str) -> str:
    """Return the text with the names of its populations in front."""
    return f"{', '.join(names)}: {text}"


def report_system(
    system: System,
    populations: dict[str, Reported],
    lead: str | None,
    of_masses: list[str],
    findings: list[Finding],
    assumptions: Assumptions,
    notes: list[str],
    self_consistency: float,
) -> ReportedSystem:
    """Put the findings of the whole into words, and return the system's report.

    `assumptions` are any population's, for the units in which the findings are worded.
    """
    worded = [reported for finding in findings for reported in with_causes(finding, assumptions)]
    warnings = [in_words(finding, assumptions) for finding in findings if finding.severity >= Severity.WARNING]
    return ReportedSystem(system, populations, lead, of_masses, worded, warnings, notes, self_consistency)
