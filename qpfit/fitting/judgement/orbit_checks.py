"""A model against the orbits of the particles that it was fitted to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.fitting.judgement.findings import Finding, Remedy, Severity, What
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.orbits import orbit_labels
from qpfit.model.sampler import Sampler
from qpfit.numerics.arrays import Array

ENERGY_CELLS, CIRCULARITY_CELLS = 8, 5  # of the grid on which the particles and the model are compared
DRAWN = 300_000  # model particles; their own noise adds 0.5% in quadrature
NOTICEABLE, LARGE = 0.03, 0.3  # misplaced mass, beyond its noise, that is a miss and that fails a fit
MANY_UNBOUND = 0.01  # a larger unbound share of the mass gets a warning, and not only a note


@dataclass(frozen=True, eq=False)
class Orbits:
    """The energy's label t, the circularity L/L_circ and the mass of each of some particles."""

    t: Array  # at which ψ = E; ∞ if unbound
    circularity: Array
    masses: Array  # they sum to 1


@dataclass(frozen=True, eq=False)
class OrbitComparison:
    """The particles and a sample of the model, both within the particles' range of radii."""

    particles: Orbits
    model: Orbits
    effective_count: float

    @classmethod
    def of(cls, core: Equilibrium, particles: PhaseSpace) -> "OrbitComparison":
        """Return the particles' orbits in the model's potential, beside a sample of the model with a fixed seed."""
        seen = orbit_labels(core.well, particles.r, particles.v_r, particles.v_t)
        drawn = orbit_labels(core.well, *Sampler(core, *particles.r_range).draw(np.random.default_rng(0), DRAWN))
        return cls(
            Orbits(*seen, particles.masses), Orbits(*drawn, np.full(DRAWN, 1 / DRAWN)), particles.effective_count
        )

    @cached_property
    def energy_edges(self) -> Array:
        """The edges, in the energy's label t, between cells that the particles fill equally."""
        return _equal_edges(self.particles.t, self.particles.masses, ENERGY_CELLS)

    @cached_property
    def circularity_edges(self) -> list[Array]:
        """The edges in L/L_circ between cells that the particles fill equally, for each cell of energy."""
        seen = self.particles
        rows = [self.energy_edges.searchsorted(seen.t) == row for row in range(ENERGY_CELLS)]
        return [_equal_edges(seen.circularity[row], seen.masses[row], CIRCULARITY_CELLS) for row in rows]

    def shares(self, orbits: Orbits) -> Array:
        """Return each cell's share of the mass, (energies, circularities), from the most bound and the most radial."""
        row = self.energy_edges.searchsorted(orbits.t)
        column = (orbits.circularity[:, None] > np.array(self.circularity_edges)[row]).sum(axis=1)
        shares = np.bincount(row * CIRCULARITY_CELLS + column, orbits.masses, ENERGY_CELLS * CIRCULARITY_CELLS)
        return shares.reshape(ENERGY_CELLS, CIRCULARITY_CELLS)

    @cached_property
    def misplaced(self) -> float:
        """The share of the mass on wrong orbits: half the summed difference between the two sets of shares."""
        return float(np.abs(self.shares(self.particles) - self.shares(self.model)).sum() / 2)

    @property
    def noise(self) -> float:
        """The misplaced mass that a perfect model would show, on average."""
        cells = ENERGY_CELLS * CIRCULARITY_CELLS
        return float(np.sqrt((cells - 1) * (1 / self.effective_count + 1 / DRAWN) / (2 * np.pi)))

    @property
    def unbound(self) -> float:
        """The share of the particles' mass that is unbound in the model's potential."""
        return float(self.particles.masses[self.particles.t == np.inf].sum())


def _equal_edges(values: Array, masses: Array, cells: int) -> Array:
    if not len(values):
        return np.ones(cells - 1)
    return np.quantile(values, np.arange(1, cells) / cells, weights=masses, method="inverted_cdf")


def check_orbits(orbits: OrbitComparison, is_free: bool) -> Iterator[Finding]:
    """Yield a finding if more mass is on wrong orbits than noise explains, and one if any is unbound."""
    details = {"noise_share": orbits.noise}
    excess = np.sqrt(max(orbits.misplaced**2 - (1.4 * orbits.noise) ** 2, 0))
    if excess > NOTICEABLE:
        severity = Severity.FAILURE if excess > LARGE else Severity.APPROXIMATE
        remedy = Remedy.SETTLED_RADII if is_free else Remedy.FREE_ANISOTROPY
        yield Finding(
            What.MASS_MISPLACED, severity, orbits.misplaced, remedy=remedy, weight=excess / LARGE, details=details
        )
    if orbits.unbound > 0:
        yield Finding(
            What.UNBOUND, Severity.WARNING if orbits.unbound > MANY_UNBOUND else Severity.NOTE, orbits.unbound
        )
