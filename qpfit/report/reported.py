"""A fit as it is reported: what the result, the figure and the files are made from, whether fresh or reopened."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.priors import Prior
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.display import Display
from qpfit.model.contents import Contents
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.model import Model, contents_of
from qpfit.numerics.arrays import Array
from qpfit.report import tables
from qpfit.report.earlier_findings import with_findings
from qpfit.report.findings import ReportedFinding
from qpfit.report.views import OrbitMaps, StarView
from qpfit.units import Units

if TYPE_CHECKING:
    from astropy.table import Table

    from qpfit.fitting.complete.bounds import Bounds
    from qpfit.fitting.posterior.inference import Inference
    from qpfit.fitting.uncertainty import SearchEnd

TABLES = {"profiles.ecsv": "profile_columns", "df.ecsv": "df_columns"}  # each file, and the attribute that fills it


@dataclass(frozen=True, eq=False)
class Details:
    """The parts of a report that take too long to work out for a fit in a loop, and so are made on first use."""

    summary: dict[str, Any]
    orbits: OrbitMaps | None = None
    members: str = ""  # the text of members.ecsv


@dataclass(eq=False)
class Reported:
    """One population's finished fit, fresh or reopened, from which its result, figure and files are made."""

    model: Model
    warnings: list[str]
    findings: list[ReportedFinding]
    density_rms: float
    mass_scale: float
    estimates: dict[str, Estimate]
    priors: dict[str, Prior]
    comparisons: list[Comparison]  # the leading density first
    radius_display: Display
    find_details: Callable[[], Details]
    refits: list[Model] = field(default_factory=list)
    stars: list[StarView] = field(default_factory=list)
    bounds: Bounds | None = None
    search_end: tuple[Inference, SearchEnd] | None = None  # of a fresh fit that varies a parameter
    lacks: str = ""  # why it is not whole, if an earlier release saved it

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "findings" not in state:  # pickled by version 0.3
            self.details = replace(self.details, summary=with_findings(self.summary))
            self.findings = [ReportedFinding(**finding) for finding in self.summary["findings"]]

    @property
    def contents(self) -> Contents:
        """The model's equilibrium, its units and its record."""
        return contents_of(self.model)

    @property
    def core(self) -> Equilibrium:
        """The model as arrays in internal numbers."""
        return self.contents.core

    @property
    def units(self) -> Units | None:
        """The model's units; None for plain numbers."""
        return self.contents.units

    @cached_property
    def details(self) -> Details:
        """The summary, the maps of orbits and the list of members, worked out on first use."""
        return self.find_details()

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return self.details.summary

    def is_measured(self, c: Comparison) -> bool:
        """Return whether the rows of a comparison c are data, and not the values of a law."""
        laws = [table["source"] for table in self.summary["inputs"] if table["kind"] == "law"]
        return c.error is not None and c.source not in laws

    def span_of(self, comparisons: list[Comparison]) -> Array:
        """Return the least and the greatest radius of the comparisons and of any stars.

        The stars count by themselves, since few of them make only one bin.
        """
        radii = np.concatenate([*(c.radius for c in comparisons), *(view.covered for view in self.stars)])
        return np.array([radii.min(), radii.max()])

    @property
    def df_caveat(self) -> str:
        """A caution on what the bands on F leave out, or "". They must not look like its whole uncertainty."""
        if not self.summary["inputs"] or (self.summary["orbits"] and self.core.has_free_beta):
            return ""
        if self.summary["orbits"]:
            return "One β(r) fixes the form of F.\nAny bands show noise only."
        return "ρ and β do not fix F: others fit too.\nAny bands understate its error."

    # The figure and the files share these two tables, each of which evaluates every refit.

    @cached_property
    def profile_columns(self) -> tables.TableColumns:
        """The columns of profiles.ecsv, with any bands."""
        return tables.profile_columns(self.model, self.refits, tables.display_radii(self.contents, self.comparisons))

    @cached_property
    def df_columns(self) -> tables.TableColumns:
        """The columns of df.ecsv, with any bands."""
        caution = self.df_caveat.replace("\n", " ").replace("ρ", "rho").replace("β", "beta")
        return tables.df_columns(self.contents, self.refits, caution)

    @cached_property
    def posterior(self) -> Table:
        """The draws of the estimates, with one row for each refit."""
        return tables.draws_table(self.estimates, len(self.refits), self.summary["interval_method"])
