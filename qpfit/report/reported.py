"""A fit with its findings ranked and worded: what the summary, the figure and the files are made from."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qpfit.errors import SolverError
from qpfit.fitting.judgement.findings import Finding, rank
from qpfit.fitting.outcome import Outcome
from qpfit.fitting.weights.weighted import NON_NEGATIVE
from qpfit.model.contents import Contents, Record
from qpfit.model.model import Model
from qpfit.numerics.blas import serial_blas
from qpfit.report import tables
from qpfit.report.sentences import in_words
from qpfit.thread_safety import one_at_a_time
from qpfit.units import LENGTH, attach

if TYPE_CHECKING:
    from astropy.table import Table


class Reported:
    def __init__(self, outcome: Outcome, inputs: list[Table]) -> None:
        assumptions, ranking = outcome.assumptions, rank(outcome.findings)

        def worded(findings: list[Finding]) -> list[str]:
            return [in_words(finding, assumptions) for finding in findings]

        self.outcome, self.core, self.units = outcome, outcome.fit.core, assumptions.units
        self.inputs = [_describe(table) for table in inputs]
        self.warnings, self.notes = worded(ranking.warnings), outcome.notes + worded(ranking.notes)
        self.extrapolation = in_words(outcome.extrapolation, assumptions)
        gravity = assumptions.self_gravity, assumptions.external_names
        self.verdict, message = ranking.verdict, in_words(ranking.headline, assumptions)
        self.record = Record(
            outcome.source, outcome.fit.positivity, self.verdict, message, outcome.fitted_range, *gravity
        )
        self.contents = Contents(self.core, self.units, self.record)
        self.model = Model(self.contents)
        refit = Record(f"a refit of {outcome.source}", NON_NEGATIVE, self_gravity=gravity[0], external=gravity[1])
        self.refits = [Model(Contents(core, self.units, refit)) for core in outcome.refits]

    @property
    def df_caveat(self) -> str:
        """What bands on F leave out. They must not look like its whole uncertainty."""
        outcome = self.outcome
        if not self.inputs or (outcome.orbits and self.core.has_free_beta):
            return ""
        if outcome.orbits:
            return "One β(r) fixes the form of F.\nAny bands show noise only."
        return "ρ and β do not fix F: others fit too.\nAny bands understate its error."

    @cached_property
    def kurtosis_bounds(self) -> dict[str, float] | None:
        """For a free fit to tables: an example of what they leave open."""
        outcome = self.outcome
        if not (outcome.is_free and outcome.bounds) or outcome.orbits:
            return None
        radius = float(np.clip(self.core.mass.projected_half_radius(), *np.multiply(outcome.fitted_range, [2, 0.5])))
        try:
            with serial_blas():
                low, high = outcome.bounds.kurtosis_los(np.log(radius))
        except SolverError:
            return None  # the library cannot meet the rows as the model does
        shown = attach(radius, LENGTH, self.units)
        return {
            "radius": float(np.asarray(shown)),
            "value": float(self.model.kurtosis_los(shown)),
            "low": low,
            "high": high,
        }

    # The figure and the files share these two tables, each of which evaluates every refit.

    @cached_property
    def profile_columns(self) -> tables.Columns:
        radii = tables.display_radii(self.contents, self.outcome.comparisons)
        return tables.profile_columns(self.model, self.refits, radii)

    @cached_property
    def df_columns(self) -> tables.Columns:
        caution = self.df_caveat.replace("\n", " ").replace("ρ", "rho").replace("β", "beta")
        return tables.df_columns(self.contents, self.refits, caution)

    @cached_property
    @one_at_a_time()
    def posterior(self) -> Table:
        from astropy.table import Column, Table

        columns = [
            Column(
                e.draws,
                name,
                unit=None if e.unit.startswith(("10^", "dex")) else e.unit or None,
                description=e.at or None,
            )
            for name, e in self.outcome.estimates.items()
            if e.draws is not None and len(e.draws) == len(self.refits)
        ]
        return Table(columns, meta={"method": self.outcome.interval_method})


def _describe(table: Table) -> dict[str, Any]:
    origins = table.meta.get("columns", {})
    columns = {
        name: {"from": str(origins.get(name, name)), "unit": str(table[name].unit or "")}
        for name in table.colnames
        if name in origins or not table.meta.get("stars")
    }
    return {
        "source": str(table.meta.get("source", "table")),
        "kind": next((kind for kind in ("stars", "particles", "law") if table.meta.get(kind)), "table"),
        "rows": len(table),
        "columns": columns,
        "notes": list(table.meta.get("notes", [])),
    }
