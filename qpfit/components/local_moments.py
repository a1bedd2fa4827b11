"""The velocity moments of the complete library.

With the direction integrated out by `direction_means`, one integral over the energy's label t' remains:

    μ_{2n,2m}(t) = 4π ∫ v^(1+2n+2m) |dψ/dt'| F_env(t') Σ a_ij B_i(t') J_j(r v/L_circ) dt',     t' > t.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.components.local import SHARE_ROWS, LocalBasis, direction_means
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import gauss, panel_rule, widening_offsets

POINTS, NEAREST_POINTS = 4, 20  # Gauss nodes in each panel, and in the first one beyond each radius
TAIL = 24.0  # the integral runs beyond the mesh until its integrand has fallen by this many e-folds


@dataclass(frozen=True, eq=False)
class OrbitSpeeds:
    """The orbits of several energies at each of several radii. All arrays broadcast to (radii, energies)."""

    t: Array  # the energies' labels
    square: Array  # v², or 0 for an energy that does not reach the radius
    reach: Array  # κ = r v/L_circ
    log_measure: Array  # ln(|dψ/dt'| F_env)

    @classmethod
    def at(cls, basis: LocalBasis, log_r: Array, t: Array) -> "OrbitSpeeds":
        """Return the speeds at each ln r of the orbits with the energies ψ(t). The two arrays broadcast."""
        well = basis.well
        (local_height, local_depth), (height, depth) = well.height_and_depth(log_r), well.height_and_depth(t)
        with np.errstate(invalid="ignore"):  # a well without a bottom has no depths
            gap = np.where(depth < height, depth - local_depth, local_height - height)
        square = 2 * np.maximum(gap, 0)
        reach = np.minimum(np.sqrt(square) * np.exp(np.minimum(log_r - well.log_circular_momentum(t), 300)), 1)
        return cls(t, square, reach, well.log_slope(t) + basis.log_envelope(t))

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """Return each orbit's row in a table of `direction_means`, and its fraction of the way to the next."""
        place = np.sqrt(self.reach) * SHARE_ROWS
        row = np.minimum(place.astype(int), SHARE_ROWS - 1)
        return row, place - row

    def each_spline(self, means: Array) -> Array:
        """Return a table of `direction_means` interpolated at each orbit, (radii, energies, circularities)."""
        row, share = self._places
        return means[row] + share[..., None] * np.diff(means, axis=0)[row]

    def summed(self, means: Array, coefficients: Array) -> Array:
        """Return the sum of `each_spline` over the circularities, (radii, energies).

        Each energy has its own coefficients, (..., energies, circularities).
        """
        if coefficients.ndim > 2:
            return np.einsum("...j,...j", self.each_spline(means), coefficients)
        # Only the rows that are met are summed: a table for each energy would have thousands.
        values, used = np.zeros(self.reach.shape), self.square > 0
        row, share = (place[used] for place in self._places)
        own = coefficients[np.nonzero(used)[1]]
        values[used] = (
            np.einsum("nj,nj->n", means[row], own) * (1 - share) + np.einsum("nj,nj->n", means[row + 1], own) * share
        )
        return values


class MomentRule:
    """The quadrature over energy that gives the velocity moments at every point of a mesh.

    Its Gauss panels lie between those points. The first after each point has its own nodes, for the root in v.
    """

    def __init__(self, basis: LocalBasis, mesh: Array) -> None:
        self.basis, decay = basis, max(-basis.isotropic.slopes[1] - 0.5, 1.0)
        edges = np.append(mesh, mesh[-1] + widening_offsets(mesh[-1] - mesh[-2], TAIL / decay, 1.2))
        t, dt = (array.ravel() for array in panel_rule(edges, POINTS))
        (nodes, weights), width = gauss(NEAREST_POINTS), np.diff(edges)[: len(mesh), None]
        self.far = OrbitSpeeds.at(basis, mesh[:, None], t)
        self.near = OrbitSpeeds.at(basis, mesh[:, None], mesh[:, None] + width * nodes**2)
        is_far = t > edges[1 : len(mesh) + 1, None]
        logs = np.where(is_far, self.far.log_measure, -np.inf), self.near.log_measure
        peak = np.maximum(logs[0].max(axis=1), logs[1].max(axis=1))
        self.log_scale = peak + np.log(4 * np.pi)
        steps = dt, 2 * width * nodes * weights
        self._weights = [np.exp(own - peak[:, None]) * step for own, step in zip(logs, steps, strict=True)]

    def _weights_of(self, order: int) -> list[Array]:
        """Return the weights of the far and of the near nodes, times v^(1 + 2·order)."""
        return [
            weights * np.sqrt(speeds.square) * speeds.square**order
            for weights, speeds in zip(self._weights, (self.far, self.near), strict=True)
        ]

    def columns(self, n: int, m: int) -> Array:
        """Return each component's moment μ_{2n,2m} over exp(log_scale), (mesh, energies, circularities)."""
        means = direction_means(self.basis.circularities, n, m)
        far, near = (
            np.swapaxes(self.basis.energies(speeds.t), -1, -2) @ (weights[..., None] * speeds.each_spline(means))
            for weights, speeds in zip(self._weights_of(n + m), (self.far, self.near), strict=True)
        )
        return far + near

    def terms(self, n: int, m: int, coefficients: Array) -> tuple[Array, Array]:
        """What each far and each near node adds to the moment of a sum of components, over exp(log_scale)."""
        means = direction_means(self.basis.circularities, n, m)
        far, near = (
            weights * speeds.summed(means, self.basis.energies(speeds.t) @ coefficients)
            for weights, speeds in zip(self._weights_of(n + m), (self.far, self.near), strict=True)
        )
        return far, near

    def log_moment(self, n: int, m: int, coefficients: Array) -> Array:
        """Return ln μ_{2n,2m} on the mesh, for the sum with these coefficients (energies, circularities)."""
        far, near = self.terms(n, m, coefficients)
        return self.log_scale + np.log(far.sum(axis=1) + near.sum(axis=1) + 1e-300)
