"""Choose a library of the paper's components for a target, and fit it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import qr

from qpfit import qp
from qpfit.components.basis import Setting
from qpfit.components.paper import AnalyticBasis, Component, is_non_negative, log_derivatives
from qpfit.components.power_sum import DEEPEST
from qpfit.errors import InputError, SolverError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.weights.rows import DensityTarget
from qpfit.fitting.weights.self_consistency import ACCEPTABLE, settle
from qpfit.fitting.weights.solve import CANCELLATION_MARGIN, MARGIN, is_non_negative_on_the_line, solve_weights
from qpfit.fitting.weights.weighted import ON_THE_LINE, Weighted
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import graded_mesh
from qpfit.profiles.mass import MassCurve
from qpfit.profiles.well import Well

# The finest step of the grid on which h ≥ 0 is imposed, and its outer end, in z = ln[ψ/(ψ₀ − ψ)].
STEP, REACH = 0.05, 45.0
FAR = np.geomspace(0.25, 1000, 30)  # beyond the reach, as far as any power law can still take over
FIRST_STRIDE, MOST_NEW = 40, 60  # the QP starts with one constraint in so many, and gains at most so many in a round
# Added to the tail's own exponent p, in the components ψ^p (1 − ψ^s)^q.
P_STEPS = (0, 0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 27, 40, 60)
Q_SHARES = (1, 0.9, 0.75, 0.5, 0.25, 0)  # of the cusp's own exponent q
S_VALUES = (0.25, 0.5, 1, 2, 4)  # of the exponent s, beside 2δ
STEEPEST_TAIL = 6.0  # a law that ends more steeply than this slope gets a library that starts from it
NEGLIGIBLE = 1e-8  # a component that never supplies this share of the density is dropped
FEW = 4  # the most components with which an exact match is sought
INDEPENDENT = 1e-7  # signed weights use columns that are at least this far from the span of the others

Iterate = Callable[[Callable[[Well, str], Weighted]], tuple[Weighted, float]]


class FixedConstraints:
    """Linear constraints that keep the energy function h of the paper's components positive in any potential.

    The non-negative weights `reference` give h its expected size.
    """

    def __init__(self, basis: AnalyticBasis, problem: qp.Problem, reference: Array) -> None:
        z = np.arange(-REACH, DEEPEST, STEP)
        z = graded_mesh(z, STEP * np.minimum(1 + (z / 8) ** 2, 8))
        logs = log_derivatives(basis.components, basis.setting.order, np.append(z, -REACH - FAR))
        columns, norms = np.exp(logs - logs.max(axis=1, keepdims=True)), np.linalg.norm(problem.matrix, axis=0)
        columns /= (columns @ (1 / norms))[:, None]
        pieces = [Curve.through(z, column[: len(z)]).control[1:].T.ravel() for column in columns.T]
        self.rows = np.vstack([np.transpose(pieces), columns[len(z) :]])
        self.floor = MARGIN * np.maximum(self.rows @ reference, 0)
        self.watched = np.arange(0, len(self.rows), FIRST_STRIDE)
        self.floor += CANCELLATION_MARGIN * np.abs(self.rows) @ np.abs(self.solve(problem, "nnls").x)

    def solve(self, problem: qp.Problem, solver: str) -> qp.Solution:
        """Return the QP's solution under all the constraints.

        Only those that have been broken, here or in an earlier problem, are added to the few that the solver starts
        with.
        """
        while True:
            watched = replace(problem, constraints=self.rows[self.watched], floor=self.floor[self.watched])
            solution = qp.solve(watched, solver)
            broken = np.setdiff1d(np.flatnonzero(self.rows @ solution.x < self.floor), self.watched)
            if not len(broken):
                return solution
            self.watched = np.append(self.watched, broken[:: len(broken) // MOST_NEW + 1])


def library(log_density: Function, setting: Setting, target: DensityTarget, signed: bool) -> AnalyticBasis:
    """Return components that include the density's own power laws at both ends, and none that would overshoot them.

    Only those whose own F is non-negative enter.
    """
    well, anisotropy = setting.well, setting.anisotropy
    if not well.is_finite:
        raise InputError(
            "the paper's components need a potential well of finite depth, and this one has none "
            '(a black hole, or a cusp as steep as r^-2); use basis="spline"'
        )

    def exponent(t: float, log_variable: Function) -> float:
        ends = t + np.array([-0.5, 0.5])
        return float(np.diff(log_density(ends) - setting.log_g(ends))[0] / np.diff(log_variable(ends))[0])

    q = min(_tidy(exponent(well.mesh[0] + 2, well.log_depth)), 0.0)
    if well.axis.edge < np.inf:
        p = _tidy(exponent(np.log(well.axis.edge) + 12, well.log_height))
    else:
        far = well.mesh[-1] - np.array([2.5, 1.5])
        slope = _tidy(-float(np.diff(log_density(far))[0]))
        shallow = _tidy(exponent(far.mean(), well.log_height)) if slope < 3 else slope - 2 * anisotropy.beta_inf
        p = shallow if 0 < slope < STEEPEST_TAIL else STEEPEST_TAIL - 2 - 2 * anisotropy.beta_inf
    p = max(p, 0.1)
    powers = sorted({*S_VALUES, round(2 * anisotropy.delta, 10)})
    cusps = sorted({q * share for share in Q_SHARES} | {min(q + step, 0.0) for step in (0.5, 1)})
    grid = product(P_STEPS, cusps, powers)
    components = {
        Component(round(p + step, 10), round(cusp, 10) + 0.0, s if cusp else 1): None for step, cusp, s in grid
    }
    basis = AnalyticBasis(setting, tuple(c for c in components if is_non_negative(c, setting.b)))
    if not basis.size:
        raise InputError('none of the paper\'s components has F >= 0 for this anisotropy; use basis="spline"')
    return _pruned(basis, target) if signed else basis


def _tidy(exponent: float) -> float:
    """Remove the numerical error from an exponent that is a round number."""
    return round(exponent, 3) if abs(exponent - round(exponent, 3)) < 2e-5 else round(exponent, 6)


def _subset(basis: AnalyticBasis, chosen: Array) -> AnalyticBasis:
    return replace(basis, components=tuple(basis.components[i] for i in np.arange(basis.size)[chosen]))


def _pruned(basis: AnalyticBasis, target: DensityTarget) -> AnalyticBasis:
    """Return a well-conditioned subset that spans the library, and holds the best non-negative sum."""
    problem = target.problem(basis)
    columns = problem.matrix / np.linalg.norm(problem.matrix, axis=0)
    chosen = np.flatnonzero(qp.solve(problem).x > 0)
    span = np.linalg.qr(columns[:, chosen])[0]
    triangle, order = qr(columns - span @ (span.T @ columns), mode="r", pivoting=True)
    return _subset(basis, np.union1d(chosen, order[: np.sum(np.abs(np.diag(triangle)) > INDEPENDENT)]))


def _with_ridge(problem: qp.Problem) -> qp.Problem:
    ridge = np.diag(1e-3 * INDEPENDENT * np.linalg.norm(problem.matrix, axis=0))
    return qp.Problem(np.vstack([problem.matrix, ridge]), np.append(problem.target, np.zeros(len(ridge))))


def fit_library(basis: AnalyticBasis, target: DensityTarget, signed: bool, solver: str) -> Weighted:
    """Return the best sum of these components, in a fixed potential. Non-negative fits drop the unused ones."""
    if signed:
        return solve_weights(_with_ridge(target.problem(basis)), basis, target.knots, True, solver)
    fit = solve_weights(target.problem(basis), basis, target.knots, False, solver)
    weights = fit.core.only_part.weights
    used = (target.relative_columns(basis) * weights).max(axis=0) > NEGLIGIBLE
    return replace(fit, core=Equilibrium.of(_subset(basis, used), weights[used]))


def largest_error(fit: Weighted, target: DensityTarget) -> float:
    """Return the largest difference of ln ρ between the model and the target, on the target's mesh."""
    return float(np.abs(fit.core.log_density(target.mesh) - target.log_density).max())


def _sparsest(basis: AnalyticBasis, target: DensityTarget) -> AnalyticBasis:
    """Return a few components that match the target exactly, if greedy choice finds some; or else all of them.

    Many sums may be exact.
    """
    problem = target.problem(basis)
    columns, residual, chosen = problem.matrix / np.linalg.norm(problem.matrix, axis=0), problem.target, []
    for _ in range(FEW):
        chosen.append(int(np.argmax(residual @ columns)))
        weights = qp.solve(qp.Problem(columns[:, chosen], problem.target)).x
        residual = problem.target - columns[:, chosen] @ weights
        if np.abs(residual).max() < NEGLIGIBLE:
            return _subset(basis, np.array(chosen)[weights > 0])
    return basis


def _settle_signed(basis: AnalyticBasis, target: DensityTarget, iterate: Iterate) -> tuple[Weighted, float] | None:
    """Return a self-consistent fit with signed weights and its error, under constraints that are set up once.

    It is None unless the answer passes the usual check of h ≥ 0.
    """
    first = _with_ridge(target.problem(basis))
    constraints = FixedConstraints(basis, first, qp.solve(first).x)

    def fit_in(well: Well, solver: str) -> Weighted:
        moved = basis.moved_to(well)
        solution = constraints.solve(_with_ridge(target.problem(moved)), "nnls" if solver == "auto" else solver)
        return Weighted(Equilibrium.of(moved, solution.x), solution, ON_THE_LINE)

    fit, inconsistency = iterate(fit_in)
    return (fit, inconsistency) if is_non_negative_on_the_line(fit.core.only_part, target.knots) else None


def fit_self_consistently(
    log_density: Function,
    target: DensityTarget,
    assumptions: Assumptions,
    mass: MassCurve,
    span: tuple[float, float],
    exact: float = 0,
    line_suffices: bool = False,
) -> tuple[Weighted, float]:
    """Return a fit in the potential of the model's own density, and its error in Poisson's equation.

    A fit within `exact` of the target keeps the target's potential. `line_suffices` says that the target needs no
    negative energy function h, which a falling β would allow at a great cost in time.
    """
    basis = library(log_density, assumptions.setting(mass), target, assumptions.signed)

    def fit_in(well: Well, solver: str) -> Weighted:
        return fit_library(basis.moved_to(well), target, assumptions.signed, solver)

    try:
        if exact and largest_error(fit_in(basis.setting.well, "nnls"), target) < exact:
            basis = _sparsest(basis, target)
            fit = fit_in(basis.setting.well, assumptions.solver)
            return replace(fit, core=fit.core.with_mass(mass)), largest_error(fit, target) * assumptions.self_gravity
        # Towards the centre, ρ ∝ (ψ₀ − ψ)^q answers a change of the potential |q| times over.
        steepest = min(component.q for component in basis.components)
        iterate = partial(settle, assumptions=assumptions, start=mass, span=span, damping=1 / (1 - steepest / 2))
        on_the_line = assumptions.signed and (line_suffices or not assumptions.anisotropy.is_falling)
        fit, inconsistency = (on_the_line and _settle_signed(basis, target, iterate)) or iterate(fit_in)
        if inconsistency < ACCEPTABLE or not assumptions.signed:
            return fit, inconsistency
    except SolverError:
        if not assumptions.signed:
            raise
    fit, inconsistency = fit_self_consistently(
        log_density, target, replace(assumptions, signed=False), mass, span, exact
    )
    return replace(fit, signs_dropped=True), inconsistency
