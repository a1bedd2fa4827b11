"""Particles counted in fine cells of energy and L/L_circ, and the count that each weight expects there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from qpfit.components.local import LocalBasis
from qpfit.components.local_moments import OrbitSpeeds
from qpfit.errors import InputError
from qpfit.fitting.complete.library import CompleteLibrary, over_envelope
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.model.orbits import orbit_labels
from qpfit.model.part import Part
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import log_cumulative, panel_rule, subdivide

CELLS = 2  # the number of cells between two breaks, along each axis
# Quadrature nodes: in each cell's energy and circularity, and along the radii that an energy reaches.
ENERGY_NODES, STRIPS, RADII = 3, 3, 160
DEEPEST = 6.0  # e-folds inside an energy's largest radius, within which its orbits spend no time
STRAY = 1e-3  # particles expected in any cell, so that one on an orbit that the model lacks cannot bend it


@dataclass(frozen=True, eq=False)
class OrbitCounts:
    """Poisson's −ln L for the counts in cells, each of which expects matrix·weights."""

    matrix: "scipy.sparse.csr_array"
    counts: Array
    expected_of: Callable[[Part], Array]  # for a model with one β(r)

    def cost(self, weights: Array) -> float:
        """Return −ln L for these weights, up to a constant."""
        return self.cost_of(self.matrix @ weights)

    def cost_of(self, expected: Array) -> float:
        """Return −ln L for these expected counts in the cells, up to a constant."""
        return float(expected.sum() - self.counts @ np.log(expected + STRAY))

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """Return the cost's gradient (weights,) and Fisher's information (weights, weights)."""
        expected = self.matrix @ weights + STRAY
        information = self.matrix.T @ self.matrix.multiply(1 / expected[:, None])
        return (1 - self.counts / expected) @ self.matrix, information.toarray()


@dataclass(frozen=True, eq=False)
class Strips:
    """Quadrature nodes in cells of energy and circularity, and the mass at each for an F equal to the envelope."""

    basis: LocalBasis
    t: Array  # (cells × ENERGY_NODES,)
    circularity: Array  # (cells × STRIPS,)
    masses: Array  # (t, circularity)

    def of_components(self) -> Array:
        """Return each weight's mass in each cell, (energy cells, circularity cells, weights)."""
        across = self.basis.circularities(self.circularity).reshape(-1, STRIPS, self.basis.shape[1])
        along = self.basis.energies(self.t).reshape(-1, ENERGY_NODES, self.basis.shape[0])
        masses = self.masses.reshape(len(along), ENERGY_NODES, len(across), STRIPS)
        by_circularity = np.einsum("recs,csj->recj", masses, across)
        return np.einsum("rei,recj->rcij", along, by_circularity, optimize=True).reshape(len(along), len(across), -1)

    def of_part(self, part: Part) -> Array:
        """Return a part's mass in each cell, (energy cells, circularity cells). It must be in the same potential."""
        masses = self.masses * over_envelope(part, self.basis, self.t, self.circularity)
        return masses.reshape(len(self.t) // ENERGY_NODES, ENERGY_NODES, -1, STRIPS).sum(axis=(1, 3))


def strips_within(basis: LocalBasis, t_edges: Array, c_edges: Array, within: tuple[float, float]) -> Strips:
    """Return the nodes and masses of the cells between these edges, in the energy's label t and in circularity.

    Only the mass that lies `within` a range of ln r counts.
    """
    t, dt = (array.reshape(-1, 1) for array in panel_rule(t_edges, ENERGY_NODES))
    strips = subdivide(c_edges, STRIPS)
    # The radii crowd towards the largest, where the orbits turn: ln r = t − u².
    ends = np.sqrt(np.maximum(t - np.array(within), 0))
    low, high = ends[:, 1:], np.minimum(ends[:, :1], np.sqrt(ends[:, 1:] ** 2 + DEEPEST))
    u = low + (high - low) * (np.arange(RADII) + 0.5) / RADII
    speeds = OrbitSpeeds.at(basis, t - u**2, t)
    shells = 16 * np.pi**2 * np.sqrt(speeds.square) * np.exp(3 * (t - u**2) + speeds.log_measure)
    shells *= 2 * u * (high - low) / RADII * dt
    # Of all directions, a share 1 − √(1 − c²/κ²) lies below the circularity c.
    ratio = np.minimum((strips / (speeds.reach[..., None] + 1e-100)) ** 2, 1)
    masses = np.diff((shells[:, None] @ (ratio / (1 + np.sqrt(1 - ratio))))[:, 0])
    return Strips(basis, t[:, 0], 2 / 3 * np.diff(strips**3) / np.diff(strips**2), masses)


def orbit_counts(library: CompleteLibrary, particles: PhaseSpace) -> OrbitCounts:
    """Return the bound particles' counts in cells, against the model's mass within their range of radii."""
    basis, (low, high) = library.basis, np.log(particles.r_range)
    t_edges = subdivide(np.array(basis.energies.breaks), CELLS)
    t_edges = np.concatenate([[low], t_edges[t_edges > low + 0.02], t_edges[-1] + np.arange(0.5, 4, 0.5)])
    edges = t_edges, subdivide(np.array(basis.circularities.breaks), CELLS)
    labels = orbit_labels(library.well, particles.r, particles.v_r, particles.v_t)
    mass, square = (np.histogram2d(*labels, edges, weights=w)[0] for w in (particles.masses, particles.square_masses))
    if not mass.any():
        raise InputError("no particle is bound in the model's potential: check the units, and add any external mass")
    # Particles of unequal mass count as fewer of one typical mass, which may change with energy.
    filled = np.flatnonzero(mass.any(axis=1))
    typical = square.sum(axis=1)[filled] / mass.sum(axis=1)[filled]
    typical = np.interp(np.arange(len(mass)), filled, typical)[:, None]
    shells = np.linspace(low, high, 50)
    enclosed = log_cumulative(lambda t: library.log_density(t) + basis.well.axis.log_volume(t), shells, start=-np.inf)
    strips, per_mass = strips_within(basis, *edges, (low, high)), mass.sum() / np.exp(enclosed[-1]) / typical
    expected = strips.of_components() * per_mass[..., None]
    seen = expected.any(axis=2)
    matrix = scipy.sparse.csr_array(expected[seen])
    return OrbitCounts(matrix, (mass / typical)[seen], lambda part: (strips.of_part(part) * per_mass)[seen])
