"""The particles inside and beyond the fitted radii. Their mass is fitted, and only their enclosed mass is judged."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import ParameterValues
from qpfit.model.equilibrium import Equilibrium

MISCOUNT, NOISES = 0.05, 4.0  # an error of M(<r) beyond this share, and so many sigma of noise, deserves a warning


@dataclass(frozen=True, eq=False)
class CountedShells(Tabulated):
    """The shells in which particles were only counted, inside or beyond the fitted radii."""

    def miscount(self, model: Equilibrium, values: ParameterValues) -> tuple[float, float]:
        """Return the largest relative error of M(<r) that these shells add beyond their noise, and its radius."""
        series = self.series
        assert series.edges is not None and series.count_unit is not None
        volume = 4 * np.pi / 3 * np.diff(series.edges**3, axis=0)[0] * values["model_scale"]
        excess = np.cumsum((self.residuals(model, values)[0].predicted - series.value) * volume)
        noise = np.sqrt(np.cumsum(np.maximum(series.value, series.count_unit) * series.count_unit * volume**2))
        errors = excess / (np.exp(model.mass(np.log(series.edges[1]))) - excess) * (np.abs(excess) > NOISES * noise)
        worst = np.argmax(np.abs(errors))
        return float(errors[worst]), float(series.edges[1, worst])

    def findings(self, model: Equilibrium, values: ParameterValues) -> Iterator[Finding]:
        """Yield a warning if the model's enclosed mass departs from the count by more than `MISCOUNT`."""
        error, radius = self.miscount(model, values)
        if abs(error) > MISCOUNT:
            yield Finding(What.MISCOUNTED, Severity.WARNING, 1 + error, ((radius, radius),))
