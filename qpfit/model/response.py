"""Kalnajs's matrix: how strongly a model answers an ℓ = 2 potential that grows as exp(γt). See docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.model.equilibrium import Equilibrium
from qpfit.model.orbit_angles import EnergyRows, HalfOrbits
from qpfit.numerics.arrays import Array, softplus
from qpfit.numerics.bsplines import design_matrix

# (2π)³ (2/5) |Y₂ⁿ(π/2, 0)|² for each azimuthal harmonic n₂. That of 2 stands for −2 as well.
COUPLING = {0: np.pi**2, 2: 3 * np.pi**2}
F_TOLERANCE = 1e-2  # a bound; F is usually a hundred times better
CROWDING = 2.5  # L/L_circ is this power of a uniform variable, since radial orbits drive the mode
MARGIN = 5.0  # e-folds beyond the splines, over which the potentials die away
ORBITS_AT_ONCE = 64  # their harmonics stay in the processor's cache


@dataclass(frozen=True)
class ResponseResolution:
    """The fineness of the grid of orbits, their harmonics and the splines behind a response matrix."""

    energy_step: float  # in t
    circularities: int
    harmonics: int  # the largest |n₁|
    nodes: int  # along each orbit
    knot_step: float  # in ln r

    def times(self, factor: float) -> "ResponseResolution":
        """Return a resolution that is `factor` times as fine in every respect."""
        circularities, harmonics, nodes = (round(factor * n) for n in (self.circularities, self.harmonics, self.nodes))
        return ResponseResolution(self.energy_step / factor, circularities, harmonics, nodes, self.knot_step / factor)


@dataclass(frozen=True, eq=False)
class PerturbationBasis:
    """Radial functions u(r) of the perturbation: splines in ln r that go as r² inside and r⁻³ outside.

    They are combined so that ∫ |∇(u Y₂ᵐ)|² dV/4π is the unit matrix, which stands for a biorthogonal basis.
    """

    log_r: Array
    values: Array  # (radii, functions)
    slopes: Array

    @classmethod
    def over(cls, low: float, high: float, knot_step: float) -> "PerturbationBasis":
        """Return the orthonormal functions, with breaks at most `knot_step` apart from ln r = `low` to `high`."""
        breaks = np.linspace(low, high, int(np.ceil((high - low) / knot_step)) + 1)
        log_r = np.arange(low - MARGIN, high + MARGIN, knot_step / 24)
        envelope = np.exp(-softplus(2 * (low - log_r)) - 1.5 * softplus(2 * (log_r - high)))
        values = design_matrix(breaks, log_r) * envelope[:, None]
        slopes = np.gradient(values, log_r[1] - log_r[0], axis=0)
        weights = np.exp(log_r)[:, None] * (log_r[1] - log_r[0]) / (4 * np.pi)
        gram = slopes.T @ (weights * slopes) + 6 * values.T @ (weights * values)
        to_orthonormal = np.linalg.inv(np.linalg.cholesky(gram)).T
        return cls(log_r, values @ to_orthonormal, slopes @ to_orthonormal)

    @cached_property
    def _table(self) -> Array:
        return np.array([self.values[:-1], np.diff(self.values, axis=0)], np.float32)

    def __call__(self, log_r: Array) -> Array:
        """Return each radial function at each ln r, (*log_r.shape, functions), in single precision."""
        place = np.clip((log_r - self.log_r[0]) / (self.log_r[1] - self.log_r[0]), 0, len(self.log_r) - 1.001)
        row = place.astype(int)
        return self._table[0].take(row, 0) + self._table[1].take(row, 0) * (place - row).astype(np.float32)[..., None]

    def log_size(self, coefficients: Array) -> float:
        """ln of the radius that holds half of the energy in this potential's field."""
        energy = np.cumsum(
            np.exp(self.log_r) * ((self.slopes @ coefficients) ** 2 + 6 * (self.values @ coefficients) ** 2)
        )
        return float(np.interp(energy[-1] / 2, energy, self.log_r))


def _gradients_in_cells(model: Equilibrium, energies: EnergyRows, circularity: Array) -> tuple[Array, Array]:
    """∫∫ ∂F/∂E and ∫∫ ∂F/∂L over each cell, with E the binding energy. Both axes alternate edges and middles.

    They are differences of F across the cell, so a jump or an integrable spike of F counts in full.
    """
    height, depth, largest = energies.height[:, None], energies.depth[:, None], energies.largest_L[:, None]

    def df(rows: slice, columns: slice) -> Array:
        E, D, L = np.broadcast_arrays(height[rows], depth[rows], largest[rows] * circularity[columns])
        return model.df(E.flatten(), D.flatten(), L.flatten(), F_TOLERANCE).reshape(L.shape)

    edges, middles = slice(0, None, 2), slice(1, None, 2)
    along_E, along_L = -np.diff(df(slice(0, -1, 2), middles), axis=0, append=0), np.diff(df(middles, edges), axis=1)
    widths = np.where(
        depth[2::2] < height[2::2], np.diff(np.minimum(depth[edges], 1e300), axis=0), -np.diff(height[edges], axis=0)
    )
    # A line of one circularity slants across L.
    slant = along_L * circularity[middles] * np.diff(largest[edges], axis=0)
    return along_E * largest[middles] * np.diff(circularity[edges]) + slant, along_L * widths


class Response:
    """The response matrix of all the populations together. Its largest eigenvalue is 1 at the γ of a mode."""

    def __init__(self, models: Sequence[Equilibrium], log_radii: tuple[float, float], fine: ResponseResolution) -> None:
        """Follow each population's orbits at the resolution `fine`, to seek a mode between `log_radii`."""
        self.potentials = PerturbationBasis.over(*log_radii, fine.knot_step)
        self._populations = [OrbitResponse(model, self.potentials, log_radii, fine) for model in models]

    def matrix(self, rate: float) -> Array:
        """Return the symmetric matrix (functions, functions) for a perturbation with the growth rate γ = `rate`."""
        return np.sum([population.matrix(rate) for population in self._populations], axis=0)

    def gains(self, rate: float) -> Array:
        """Return the matrix's eigenvalues at this growth rate, from the largest."""
        return np.linalg.eigvalsh(self.matrix(rate))[::-1]

    def log_size(self, rate: float, k: int) -> float:
        """Return ln of the radius that holds half of the energy in the field with the k-th largest gain."""
        return self.potentials.log_size(np.linalg.eigh(self.matrix(rate))[1][:, -1 - k])


class OrbitResponse:
    """What one population's orbits add to the matrix."""

    def __init__(
        self,
        model: Equilibrium,
        potentials: PerturbationBasis,
        log_radii: tuple[float, float],
        fine: ResponseResolution,
    ) -> None:
        axis = model.well.axis
        outermost = min(log_radii[1], np.log(axis.edge) - 0.05)
        span = float(axis.t(np.array(log_radii[0] - 1.5))), float(axis.t(np.array(outermost))) + 2  # of the energies' t
        cells = int(np.ceil((span[1] - span[0]) / fine.energy_step))
        energies = EnergyRows.at(model.well, np.linspace(*span, 2 * cells + 1))
        # F may be infinite at L = 0, so the first edge lies just off it.
        circularity = (np.maximum(np.arange(2 * fine.circularities + 1), 0.5) / (2 * fine.circularities)) ** CROWDING
        by_E, by_L = (x.ravel() for x in _gradients_in_cells(model, energies, circularity))
        used = (by_E != 0) | (by_L != 0)
        peri, apo = energies.turning_points(slice(1, None, 2), circularity[1::2]).reshape(2, -1)[:, used]
        orbits = HalfOrbits.between(model.well, peri, apo, fine.nodes)
        by_E, by_L = (x[used] * orbits.L / orbits.radial_frequency for x in (by_E, by_L))

        radial = np.arange(fine.harmonics + 1)
        n1 = np.concatenate([radial, -radial[:0:-1], radial])
        n2 = np.where(np.arange(len(n1)) < len(radial), 0, 2)
        coupling = np.where(n2 == 0, COUPLING[0] * np.where(n1 == 0, 1, 2), COUPLING[2])
        self.frequencies = orbits.radial_frequency[:, None] * n1 + orbits.azimuthal_frequency[:, None] * n2
        self._by_E, self._by_L = by_E[:, None] * coupling, by_L[:, None] * coupling * n2
        size = potentials.values.shape[1]
        self._harmonics = np.empty((len(peri), len(n1), size), np.float32)
        self._mean_products = np.empty((len(peri), size, size), np.float32)
        self._orbits_by_E, self._next_frequency = by_E, orbits.radial_frequency * (fine.harmonics + 1)
        orders = np.array([n1, n2], np.float32).T
        for start in range(0, len(peri), ORBITS_AT_ONCE):
            rows = slice(start, start + ORBITS_AT_ONCE)
            along = potentials(orbits.log_r[rows])
            weighted = along * orbits.time_share[rows, :, None].astype(np.float32)
            angles = np.stack([orbits.radial_angle[rows], orbits.lag[rows]], axis=1).astype(np.float32)
            self._harmonics[rows] = np.cos(orders @ angles) @ weighted
            self._mean_products[rows] = weighted.swapaxes(1, 2) @ along

    def matrix(self, rate: float) -> Array:
        """Return this population's matrix (functions, functions) at the growth rate γ = `rate`.

        The harmonics that were left out count in the ∂F/∂E term, since all of them sum to an orbit's mean of u_p u_q.
        """
        rest = self._next_frequency**2 / (self._next_frequency**2 + rate**2)
        weights = (self._by_E * self.frequencies - self._by_L) * self.frequencies / (self.frequencies**2 + rate**2)
        weights = (weights - self._by_E * rest[:, None]).astype(np.float32).ravel()
        of_means = (sum(COUPLING.values()) * self._orbits_by_E * rest).astype(np.float32)
        harmonics = self._harmonics.reshape(weights.size, -1)
        return (np.tensordot(of_means, self._mean_products, 1) + (harmonics.T * weights) @ harmonics).astype(float)
