"""The velocities of the complete library: drawn at a radius, and summed along a line of sight."""

from functools import lru_cache
from math import factorial

import numpy as np
import scipy

from qpfit.components.local import CUBIC, Splines, direction_means
from qpfit.components.local_moments import OrbitSpeeds
from qpfit.model.local_part import LocalPart
from qpfit.model.velocities import inverse_table, row_curve
from qpfit.numerics.arrays import Array, Inverse
from qpfit.numerics.quadrature import gauss, graded_mesh

# An energy is labelled by how far its t lies beyond the radius. The root of that offset is ROOT_SCALE sinh w.
ROOT_SCALE, WIDEST = 0.5, 3.2  # w runs from 0 to WIDEST
# The sampler's tables: the step in t between rows, the cells of energy, the rows in √(r v/L_circ), and the cells of
# angle. Each resolution biases σ by about 1e-4 or less.
ROW_STEP, ENERGY_CELLS, REACH_ROWS, ANGLE_CELLS = 0.025, 256, 256, 128
LINE_NODES, TURNS = 64, 96  # for a line profile: nodes in energy, and azimuths on each ring of directions


class LocalSampler:
    """The sampler of a `LocalPart`'s velocities.

    It draws the energy from a table for each radius, and then the direction.
    """

    def __init__(self, part: LocalPart, mesh: Array, rarity: Array) -> None:
        from qpfit.model.local_loops import sum_over_splines

        self.part, well, t = part, part.well, graded_mesh(mesh, ROW_STEP * rarity)
        roots = ROOT_SCALE * np.sinh(np.linspace(0, WIDEST, ENERGY_CELLS + 1))
        middles = (roots[1:] + roots[:-1]) / 2
        speeds = OrbitSpeeds.at(part.basis, t[:, None], t[:, None] + middles**2)
        means, shares = direction_means(part.basis.circularities, 0, 0), np.empty(speeds.t.shape)
        sum_over_splines(part.energy_table, means, speeds.t.ravel(), speeds.reach.ravel(), shares.ravel())
        measure = np.exp(speeds.log_measure - speeds.log_measure.max(axis=1, keepdims=True))
        self.offsets = inverse_table(measure * np.sqrt(speeds.square) * shares * np.diff(roots**2) + 1e-300, roots)
        self.curves = row_curve(t), well.log_height.packed, well.log_depth.packed, well.log_circular_momentum.packed
        self.bottom = float(well.t_of_z(0.0)) if well.is_finite else -np.inf

    def fill(self, rng: np.random.Generator, members: Array, t: Array, r: Array, v_r: Array, v_t: Array) -> None:
        """Draw v_r and v_T in place for the particles with the indices `members`, at the radial coordinates t."""
        from qpfit.model.local_loops import draw_directions, draw_energies

        uniform, velocities = rng.random((6, len(members))), np.empty((2, len(members)))
        draw_energies(self.offsets, self.curves, self.bottom, t[members], uniform)
        draw_directions(self.part.energy_table, *_angle_tables(self.part.basis.circularities), uniform, *velocities)
        v_r[members], v_t[members] = velocities


@lru_cache(maxsize=2)
def _angle_tables(splines: Splines) -> tuple[Array, Inverse]:
    """Each spline's mean over directions (rows, splines), uniformly in √κ, and its distribution of the angle."""
    edges = np.pi / 2 * np.linspace(0, 1, ANGLE_CELLS + 1) ** 1.5
    circularity = np.linspace(0, 1, REACH_ROWS + 1)[:, None] ** 2 * np.sin((edges[1:] + edges[:-1]) / 2)
    masses = np.swapaxes(splines(circularity), 1, 2) * -np.diff(np.cos(edges))
    return masses.sum(axis=2), inverse_table(masses.reshape(-1, ANGLE_CELLS) + 1e-300, edges)


class LocalProfile:
    """A `LocalPart`'s contribution to a line profile.

    At each node of the line it is ∫∫ F dE dφ, over the other two velocities.
    """

    def __init__(self, part: LocalPart, column: Array, log_r: Array, sin2: Array, cos2: Array) -> None:
        self.part, self.log_r, self.sin, self.cos = part, log_r, np.sqrt(sin2), np.sqrt(cos2)
        self.log_weight = np.log(2 * np.pi * column) - part.log_density(log_r)
        self.height, self.depth = part.well.height_and_depth(log_r)
        self.escape = float(np.sqrt(2 * self.height.max()))

    def add_to(self, density: Array, speeds: Array) -> None:
        """Add the part's probability density at each of the `speeds` |v| to `density`, in place."""
        from qpfit.model.local_loops import ring_means

        part, kinetic, (nodes, weights) = self.part, speeds**2 / 2, gauss(LINE_NODES)
        node, speed = np.nonzero(self.height[:, None] > kinetic)
        first = part.well.t_of_energy(self.height[node] - kinetic[speed], self.depth[node] + kinetic[speed])
        steps = ROOT_SCALE**2 * np.sinh(2 * WIDEST * nodes) * WIDEST * weights
        orbits = OrbitSpeeds.at(
            part.basis, self.log_r[node, None], first[:, None] + (ROOT_SCALE * np.sinh(WIDEST * nodes)) ** 2
        )
        cosine = np.minimum(speeds[speed, None] / np.sqrt(orbits.square + 1e-300), 1)
        ring = cosine * self.cos[node, None], np.sqrt(1 - cosine**2) * self.sin[node, None]
        flat = (array.ravel() for array in (orbits.t, orbits.reach, *ring))
        means = ring_means(part.energy_table, *_polynomials(part.basis.circularities), *flat, TURNS)
        terms = np.exp(orbits.log_measure + self.log_weight[node, None]) * means.reshape(cosine.shape)
        density += np.bincount(speed, terms @ steps, len(speeds))


@lru_cache(maxsize=2)
def _polynomials(splines: Splines) -> tuple[Array, Array]:
    """Return the breaks, and the splines' cubic coefficients (intervals, 4, splines), highest power first."""
    breaks, each = np.array(splines.breaks), scipy.interpolate.BSpline(splines.knots, np.eye(len(splines)), CUBIC)
    return breaks, np.stack([each(breaks[:-1], k) / factorial(k) for k in range(CUBIC, -1, -1)], axis=1)
