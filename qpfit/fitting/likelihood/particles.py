"""The orbits of a snapshot's particles, counted in cells of E and L.

Their shells are `Tabulated`, and are what the search fits. A free fit also fits the cells, in `complete/`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import xlogy

from qpfit.fitting.judgement.findings import Finding
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.judgement.orbit_checks import DRAWN, OrbitComparison, check_orbits
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.optimiser import Misfit
from qpfit.fitting.parameters import ParameterValues
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.model.equilibrium import Equilibrium


@dataclass(frozen=True, eq=False)
class ParticleOrbits(Measurement):
    """The distribution of a snapshot's particles over energy and circularity, as a measurement."""

    particles: PhaseSpace
    is_fitted: bool = False
    _latest: dict[Equilibrium, OrbitComparison] = field(default_factory=dict, init=False)

    def beside(self, model: Equilibrium) -> OrbitComparison:
        """Return the particles' orbits beside a sample of this model's. The latest comparison is cached."""
        if model not in self._latest:
            self._latest.clear()
            self._latest[model] = OrbitComparison.of(model, self.particles)
        return self._latest[model]

    def misfit(self, model: Equilibrium, values: ParameterValues) -> Misfit:
        """Return Poisson's deviance of the cells' shares.

        The model's own are sampled, which lowers the effective count.
        """
        found, count = self.beside(model), 1 / (1 / self.particles.effective_count + 1 / DRAWN)
        seen, expected = (count * found.shares(orbits).ravel() for orbits in (found.particles, found.model))
        expected = np.maximum(expected, count / DRAWN / 2)
        deviance = 2 * (expected - seen + xlogy(seen, seen / expected))
        return Misfit.of_residuals(np.sign(expected - seen) * np.sqrt(np.abs(deviance)))

    def residuals(self, model: Equilibrium, values: ParameterValues) -> list[Residuals]:
        """Return no rows: only `findings` judges the orbits."""
        return []  # cells have no order in radius

    def findings(self, model: Equilibrium, values: ParameterValues) -> Iterator[Finding]:
        """Yield any finding on mass that lies on the wrong orbits, or is unbound."""
        return check_orbits(self.beside(model), self.is_fitted)
