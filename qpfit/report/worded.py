"""From what a fit hands back to what is reported: its findings ranked and worded."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from qpfit.fitting.judgement.findings import Finding, rank
from qpfit.fitting.outcome import Outcome
from qpfit.fitting.weights.weighted import NON_NEGATIVE
from qpfit.model.contents import Contents
from qpfit.model.model import Model
from qpfit.report.findings import with_causes
from qpfit.report.reported import Details, Reported
from qpfit.report.sentences import in_words, reason_and_advice
from qpfit.report.summary import collect
from qpfit.report.tables import ecsv, members_table
from qpfit.report.views import OrbitMaps, StarView

if TYPE_CHECKING:
    from astropy.table import Table


def report(outcome: Outcome, inputs: list[Table]) -> Reported:
    """Rank and word a fit's findings, and return its report with the finished `Model` and any refits."""
    assumptions, ranking = outcome.assumptions, rank(outcome.findings)

    def worded(findings: list[Finding]) -> list[str]:
        return [in_words(finding, assumptions) for finding in findings]

    units = assumptions.units
    (reason, advice), warnings = reason_and_advice(ranking.headline, assumptions), worded(ranking.warnings)
    record = assumptions.record(outcome.source, outcome.fit.positivity)
    record = replace(record, verdict=ranking.verdict, message=reason + advice, fitted_range=outcome.fitted_range)
    refit = assumptions.record(f"a refit of {outcome.source}", NON_NEGATIVE)
    model = Model(Contents(outcome.fit.core, units, record))
    found = [*ranking.ordered, outcome.extrapolation]
    findings = [reported for finding in found for reported in with_causes(finding, assumptions)]
    texts = {
        "advice": advice,
        "warnings": warnings,
        "findings": list(map(asdict, findings)),
        "inputs": list(map(_describe, inputs)),
        "notes": outcome.notes + worded(ranking.notes),
    }
    return Reported(
        model,
        warnings,
        findings,
        outcome.density_rms,
        outcome.mass_scale,
        outcome.estimates,
        outcome.priors,
        outcome.comparisons,
        assumptions.radius_display,
        partial(_details, outcome, model, texts),
        [Model(Contents(core, units, refit)) for core in outcome.refits],
        StarView.of_lists(outcome.stars, outcome.membership),
        outcome.bounds,
        outcome.search_end,
    )


def _details(outcome: Outcome, model: Model, texts: dict[str, Any]) -> Details:
    """Work out the slow parts of a report: the summary, any maps of orbits and any list of members."""
    return Details(
        collect(outcome, model, texts),
        OrbitMaps.of(outcome.orbits, outcome.fit.core.well) if outcome.orbits else None,
        ecsv(members_table(outcome.stars, outcome.membership)) if outcome.stars else "",
    )


def _describe(table: Table) -> dict[str, Any]:
    """Return the summary's entry for one input: its source, kind, columns and notes."""
    origins = table.meta.get("columns", {})
    columns = {
        name: {"from": str(origins.get(name, name)), "unit": str(table[name].unit or "")}
        for name in table.colnames
        if name in origins or not table.meta.get("stars")
    }
    snapshot = {}
    if "counted" in table.meta and "center" in table.meta:
        redshift = table.meta.get("cosmology", {}).get("redshift")
        snapshot["snapshot"] = {
            "time": table.meta.get("time"),
            "redshift": redshift,
            "center": list(table.meta["center"]),
        }
    return snapshot | {
        "source": str(table.meta.get("source", "table")),
        "kind": next((kind for kind in ("stars", "particles", "law") if table.meta.get(kind)), "table"),
        "rows": len(table),
        "columns": columns,
        "notes": list(table.meta.get("notes", [])),
    }
