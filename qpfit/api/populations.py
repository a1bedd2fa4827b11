"""Read one population. `fit` has one, and `fit_system` several."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

from qpfit.api.combinations import Request, refuse_impossible
from qpfit.api.law_population import LawPopulation
from qpfit.api.sources import Source, is_law
from qpfit.options import FitOptions

if TYPE_CHECKING:
    from qpfit.api.data_population import DataPopulation

ReadPopulation: TypeAlias = "LawPopulation | DataPopulation"


def is_exact(source: Source, reading: dict[str, Any]) -> bool:
    """Whether a source is a density law, and so needs no search."""
    return is_law(source) and not reading.get("projected")


def read_population(source: Source, options: FitOptions, reading: dict[str, Any]) -> ReadPopulation:
    refuse_impossible(Request(options, is_exact(source, reading)))
    if is_exact(source, reading):
        return LawPopulation.read(source, options, reading)
    from qpfit.api.data_population import DataPopulation

    return DataPopulation(source, options, reading)
