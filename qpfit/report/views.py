"""What the panels show of particles and of stars, as plain arrays that can be saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qpfit.fitting.judgement.orbit_checks import OrbitComparison, Orbits
from qpfit.measurements.display import Display
from qpfit.numerics.arrays import Array
from qpfit.profiles.well import Well

if TYPE_CHECKING:
    from qpfit.measurements.stars.sample import StarSample


@dataclass(frozen=True, eq=False)
class OrbitMaps:
    """Shares of the mass in cells of E and L/L_circ. Energies are internal."""

    energy_edges: Array
    particles: Array  # (energies, circularities), whose edges are evenly spaced
    model: Array
    coarse_energy_edges: Array  # of the cells that the misplaced mass is summed over, from the most bound
    coarse_circularity_edges: Array  # (energies, inner edges)
    ratios: Array  # of the model to the particles in those
    misplaced: float
    noise: float

    @classmethod
    def of(cls, orbits: OrbitComparison, well: Well) -> OrbitMaps:
        """Bin the orbits of the particles and of the model, on a grid that is finer for more particles."""

        def energy(t: Array) -> Array:  # unbound particles are shown at the edge of the well
            return well.floor + well.height_and_depth(np.minimum(t, well.mesh[-1]))[0]

        E, cells = energy(orbits.particles.t), int(np.clip(np.sqrt(orbits.effective_count / 25), 8, 40))
        edges = [np.linspace(E.min(), np.quantile(E, 0.999), cells + 1), np.linspace(0, 1, 2 * cells // 3 + 1)]

        def shares(own: Orbits) -> Array:
            return np.histogram2d(energy(own.t), own.circularity, edges, weights=own.masses)[0]

        return cls(
            edges[0],
            shares(orbits.particles),
            shares(orbits.model),
            np.concatenate([edges[0][-1:], energy(orbits.energy_edges), edges[0][:1]]),
            np.array(orbits.circularity_edges),
            (orbits.shares(orbits.model) + 1e-9) / (orbits.shares(orbits.particles) + 1e-9),
            orbits.misplaced,
            orbits.noise,
        )


@dataclass(frozen=True, eq=False)
class StarView:
    """One list of stars, with the velocity that most stars of the longest list have. Numbers are internal."""

    R: Array
    membership: Array
    v: Array  # about the systemic one; NaN for a star that lacks it
    error: Array
    offsets: Array | None  # (2, n), on the sky
    direction: str
    systemic: float  # along the line of sight
    rival: float | None  # another systemic velocity that is about as likely
    spread: float
    covered: Array  # the radii that hold 10% and 90% of the members
    radius_display: Display
    velocity_display: Display

    @classmethod
    def of_lists(cls, samples: list[StarSample], memberships: list[Array]) -> list[StarView]:
        """Return a view of each list, all of the same component of velocity."""
        if not samples:
            return []
        longest = max(samples, key=lambda sample: len(sample.R))
        direction = max(longest.motions, key=lambda motion: len(motion.v)).direction
        return [cls._of(*pair, direction) for pair in zip(samples, memberships, strict=True)]

    @classmethod
    def _of(cls, sample: StarSample, membership: Array, direction: str) -> StarView:
        """Return the view of one list. Its velocities are all NaN if it lacks this direction."""
        (v, error), mixture, rival = np.full((2, len(sample.R)), np.nan), sample.mixture, sample.found.rival
        motion = next((motion for motion in sample.motions if motion.direction == direction), sample.motions[0])
        if motion.direction == direction:
            v[motion.stars], error[motion.stars] = motion.v, motion.error
        return cls(
            sample.R,
            membership,
            v,
            error,
            None if sample.offsets is None else sample.offsets * sample.radius_display.factor,
            direction,
            float(mixture.systemic[0]),
            float(rival.systemic[0]) if rival else None,
            sample.spread(motion),
            mixture.stars.radius_holding(np.array([0.1, 0.9]), mixture.membership),
            sample.radius_display,
            motion.display,
        )
