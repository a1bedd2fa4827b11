"""Solve the QP: with non-negative weights, or with signed ones under the constraint F ≥ 0."""

from dataclasses import replace

import numpy as np
import scipy

from qpfit import qp
from qpfit.components.basis import Basis
from qpfit.components.energy import EnergyFunction, distribution
from qpfit.components.spline import SplineBasis
from qpfit.errors import SolverError
from qpfit.fitting.weights.weighted import IN_THE_PLANE, NON_NEGATIVE, ON_THE_LINE, Weighted
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.orbits import circular_orbit
from qpfit.model.part import Part
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import subdivide

SPLINE_FLOOR = 1e-10  # of the envelope; keeps ln ρ finite where the fit would rather have nothing
MARGIN = 1e-5  # constraints hold h or F this far above zero, relative to its expected size, so that the rounds end
CANCELLATION_MARGIN = 1e-9  # and this far relative to the sum of the terms' sizes, which sets the rounding error
ROUNDS = 40  # the most times that constraints are added and the QP is solved again
MOST_NEW_ORBITS = 150  # of the grid's orbits with F < 0, that become constraints in one round
# The values of L/L_circ at which F ≥ 0 is checked.
CIRCULARITIES = np.concatenate([[1e-8, 1e-5, 1e-3, 0.01, 0.03], np.linspace(0.07, 1.0001, 14)])


def solve_weights(problem: qp.Problem, basis: Basis, knots: Array, signed: bool, solver: str) -> Weighted:
    """Return the model with F ≥ 0 whose weights solve the QP. `knots` span the energies that matter."""
    spline = isinstance(basis, SplineBasis)
    if signed:
        return solve_signed(problem, basis, knots, np.ones(basis.size) if spline else qp.solve(problem).x, solver)
    solution = qp.solve(replace(problem, floor=SPLINE_FLOOR * spline), solver)
    return Weighted(Equilibrium.of(basis, solution.x), solution, NON_NEGATIVE)


def solve_signed(problem: qp.Problem, basis: Basis, knots: Array, reference: Array, solver: str) -> Weighted:
    """Return the best model with signed weights, adding constraints until F ≥ 0 everywhere.

    `knots` span the energies that matter, and the non-negative weights `reference` give the energy function h its
    expected size.
    """
    solution = qp.solve(replace(problem, constraints=np.empty((0, basis.size)), floor=np.empty(0)), "nnls")
    core = Equilibrium.of(basis, solution.x)
    h = core.only_part.h
    inside, outside = _energies(h, knots)
    if solver in ("auto", "nnls") and is_non_negative_on_the_line(core.only_part, knots):
        return Weighted(core, solution, ON_THE_LINE)
    # h ≥ 0 is exactly F ≥ 0 unless β falls. Then it is kept only in the tails, beyond the orbits that are checked.
    plane = (
        OrbitPlane(basis, knots, reference) if basis.setting.anisotropy.is_falling and not h.is_non_negative else None
    )
    t = np.append(inside, outside) if plane is None else outside[(outside < plane.t[1]) | (outside > plane.t[-2])]
    orbits = np.empty((0, basis.size))
    columns: list[EnergyFunction] = []
    for attempt in range(ROUNDS):
        caution = 1.5 ** max(attempt - 5, 0)
        rows = basis.h_columns(t)
        floor = rows @ (MARGIN * reference + CANCELLATION_MARGIN * np.abs(solution.x) * (attempt > 0))
        floor = np.append(floor, np.full(len(orbits), 100 * MARGIN)) * caution
        solution = qp.solve(replace(problem, constraints=np.vstack([rows, orbits]), floor=floor), solver)
        core = Equilibrium.of(basis, solution.x)
        h = core.only_part.h
        if h.is_non_negative:
            return Weighted(core, solution, ON_THE_LINE)
        suspects = _negative_minima(h) if plane is None else plane.negative_tails(h)
        if plane is not None:
            violations = plane.violations(h)
            if len(violations[0]):
                columns = columns or [basis.energy_function(unit) for unit in np.eye(basis.size)]
                orbits = np.vstack([orbits, plane.ratios(columns, *violations).T])
            elif not len(suspects):
                return Weighted(core, solution, plane.proof)
        t = np.union1d(t, suspects)
    raise SolverError('signed weights could not be brought to F >= 0; use weights="nonnegative"')


def _negative_minima(h: EnergyFunction) -> Array:
    """Return the radial coordinate t of every minimum of the energy function h that lies below zero."""
    minima = h.shape.lowest_points()
    return minima[h.shape(minima) < 0]


def is_non_negative_on_the_line(part: Part, knots: Array) -> bool:
    """Return whether a part's energy function h is non-negative at all energies, far tails included."""
    outside = _energies(part.h, knots)[1]
    return part.h.is_non_negative and bool(np.all(part.basis.h_columns(outside) @ part.weights >= 0))


def _energies(h: EnergyFunction, knots: Array) -> tuple[Array, Array]:
    """Return the energies' labels t at which h ≥ 0 is first imposed.

    One set lies among the knots, and one outside them, as far as any power law can still take over.
    """
    table, (low, high) = h.shape.breaks, knots[[0, -1]]
    inside, far = subdivide(knots, 3), max(table[-1], high) + np.geomspace(0.25, 1000, 30)
    inner = np.append(table[table < low][::2], low - 20 if table[0] >= low else [])
    return inside[inside >= table[0]], np.concatenate([inner, table[table > high][::-2], far])


class OrbitPlane:
    """A check of F ≥ 0 over the orbits that exist, for a falling β, which may allow a negative energy function h.

    F is taken relative to its expected size. An orbit is (t, L/L_circ), with t the radial coordinate at which ψ = E.
    """

    def __init__(self, basis: Basis, knots: Array, reference: Array) -> None:
        self.setting, self.expected = basis.setting, basis.energy_function(reference)
        outward = np.arange(0.5, 12, 0.5)
        self.t = np.concatenate([knots[0] - outward[::-1], subdivide(knots, 3), knots[-1] + outward])

    @property
    def proof(self) -> str:
        """The sentence that says how F ≥ 0 was checked."""
        return IN_THE_PLANE.format(len(self.t) * len(CIRCULARITIES))

    def ratios(self, functions: list[EnergyFunction], t: Array, circularity: Array) -> Array:
        """Return each energy function's F over the expected F on these orbits, (functions, *orbits)."""
        well, kernel, anisotropy = self.setting.well, self.setting.kernel, self.setting.anisotropy
        height, depth = well.height_and_depth(t)
        L = circularity * circular_orbit(well, height, depth)[1]
        orbits = [np.broadcast_to(x, L.shape).flatten() for x in (height, depth, L)]
        values = np.array([distribution(h, kernel, anisotropy, *orbits) for h in (self.expected, *functions)])
        return np.divide(values[1:], values[0], out=np.ones_like(values[1:]), where=values[0] > 0).reshape(-1, *L.shape)

    def negative_tails(self, h: EnergyFunction) -> Array:
        """Return the t of the negative minima of h that lie beyond the energies of this plane."""
        minima = _negative_minima(h)
        return minima[(minima < self.t[0]) | (minima > self.t[-1])]

    def violations(self, h: EnergyFunction) -> tuple[Array, Array]:
        """Return t and L/L_circ of orbits with F < 0: the worst on the grid, and local minima between its points."""
        grid = self.ratios([h], self.t[:, None], CIRCULARITIES)[0]
        rows, columns = np.nonzero((grid == scipy.ndimage.minimum_filter(grid, 3, mode="nearest")) & (grid < 0.2))
        place, step, offsets = np.array([rows, columns], float), 0.5, np.mgrid[-1:2, -1:2].reshape(2, 1, 9)
        lowest = grid[rows, columns]
        for _ in range(7 if len(rows) else 0):
            trials = place[..., None] + step * offsets
            values = self.ratios([h], *self._orbit(trials))[0]
            place, lowest, step = trials[:, np.arange(len(rows)), values.argmin(axis=1)], values.min(axis=1), step / 2
        negative = np.flatnonzero(grid.min(axis=1) < 0)
        negative = negative[:: len(negative) // MOST_NEW_ORBITS + 1]
        return self._orbit(np.hstack([place[:, lowest < 0], [negative, grid[negative].argmin(axis=1)]]))

    def _orbit(self, index: Array) -> tuple[Array, Array]:
        """Return t and L/L_circ at fractional indices (2, ...) of the grid."""
        t, circularity = (
            np.interp(i, np.arange(len(x)), x) for i, x in zip(index, (self.t, CIRCULARITIES), strict=True)
        )
        return t, circularity
