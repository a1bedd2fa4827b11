"""Read one population. `fit` has one, and `fit_system` several."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING, Any, TypeAlias

from qpfit.api.combinations import FitRequest, refuse_impossible
from qpfit.api.law_population import LawPopulation
from qpfit.api.sources import Source, is_law
from qpfit.options import FitOptions
from qpfit.profiles.foreign_density import NotALawError, table_of_foreign
from qpfit.ranges import range_ends

if TYPE_CHECKING:
    from qpfit.api.data_population import DataPopulation

ReadPopulation: TypeAlias = "LawPopulation | DataPopulation"


def is_exact(source: Source, reading: dict[str, Any]) -> bool:
    """Whether a source is a density law, and so needs no search."""
    return is_law(source) and not reading.get("projected")


def read_population(source: Source, options: FitOptions, reading: dict[str, Any]) -> ReadPopulation:
    """Read a source as an exact law if it is one, and otherwise as data."""
    refuse_impossible(FitRequest(options, is_exact(source, reading)))
    if is_exact(source, reading):
        try:
            return LawPopulation.read(source, options, reading)
        except NotALawError:  # an expansion or a spline of another code, with artefacts far in or out
            if any(end is None or not 0 < getattr(end, "value", end) < inf for end in range_ends(options.r_range)):
                raise
            source, options = table_of_foreign(source, options.r_range), replace(options, r_range=None)
    from qpfit.api.data_population import DataPopulation

    return DataPopulation(source, options, reading)
