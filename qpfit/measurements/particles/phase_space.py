"""Particles' radii and velocities, kept in bounded memory so that their orbits can be found in any potential."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qpfit.numerics.arrays import Array

if TYPE_CHECKING:  # it imports Astropy, which a fit to a law does without
    from qpfit.measurements.particles.shell_sums import SphericalChunk

MOST_KEPT = 200_000  # more particles than this are merged in cells
CELLS = (128, 96, 24)  # the numbers of those cells in ln r, speed and direction


@dataclass(frozen=True, eq=False)
class PhaseSpace:
    """Radii, velocities and masses (n,) of points that each stand for one particle, or a few that are nearly alike."""

    r: Array
    v_r: Array
    v_t: Array
    masses: Array  # they sum to 1
    square_masses: Array  # Σ m² over the particles of each point
    r_range: tuple[float, float]

    @property
    def effective_count(self) -> float:
        """The number of equal particles that would be as noisy."""
        return 1 / float(self.square_masses.sum())


@dataclass(frozen=True, eq=False)
class SpeedSample:
    """Some of the particles at all radii, from the centre outwards."""

    r: Array
    positions: Array  # (n, 3), from the centre
    speed: Array
    masses: Array  # they sum to 1


class PhaseSpaceCollector:
    """A watcher of a pass over the particles, which keeps their radii and velocities in bounded memory.

    For each point it holds Σm, Σm², Σm ln r, Σm v² and Σm (v_T/v)².
    """

    def __init__(self) -> None:
        self.kept: list[Array] = []
        self.cells: Array | None = None
        self.log_range, self.typical_speed = (0.0, 0.0), 0.0

    def __call__(self, chunk: SphericalChunk, edges: Array) -> None:
        """Add the particles of a chunk that lie between the first and the last edge."""
        self.log_range = np.log(edges[0]), np.log(edges[-1])
        r, v_r, v_t2, m = (values[(chunk.r > edges[0]) & (chunk.r < edges[-1])] for values in chunk)
        v2 = v_r**2 + v_t2
        self.kept.append(np.array([m, m * m, m * np.log(r), m * v2, m * v_t2 / np.where(v2 > 0, v2, 1)]))
        if self.cells is not None or sum(sums.shape[1] for sums in self.kept) > MOST_KEPT:
            self._merge()

    def _merge(self) -> None:
        """Add the particles kept so far into the CELLS, and forget them as individuals."""
        sums, self.kept = np.hstack(self.kept), []
        log_r, speed, sine = sums[2] / sums[0], np.sqrt(sums[3] / sums[0]), np.sqrt(sums[4] / sums[0])
        if self.cells is None:
            self.cells, self.typical_speed = np.zeros((len(sums), np.prod(CELLS))), float(speed.mean()) or 1.0
        low, high = self.log_range
        places = (log_r - low) / (high - low), speed / (speed + self.typical_speed), sine
        index = np.ravel_multi_index(
            [(place * size).astype(int) for place, size in zip(places, CELLS, strict=True)], CELLS, "clip"
        )
        for total, values in zip(self.cells, sums, strict=True):
            total += np.bincount(index, values, len(total))

    def within(self, r_min: float, r_max: float) -> PhaseSpace | None:
        """Return the collected points between two radii; None if there were no velocities."""
        if self.cells is None and not self.kept:
            return None
        sums = np.hstack(self.kept) if self.cells is None else self.cells[:, self.cells[0] > 0]
        r = np.exp(sums[2] / sums[0])
        inside = (r > r_min) & (r < r_max)
        mass, square, _, v2, sin2 = sums[:, inside]
        v2, sin2 = v2 / mass, np.minimum(sin2 / mass, 1)
        total = mass.sum()
        return PhaseSpace(
            r[inside], np.sqrt(v2 * (1 - sin2)), np.sqrt(v2 * sin2), mass / total, square / total**2, (r_min, r_max)
        )
