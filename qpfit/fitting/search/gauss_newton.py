"""The search through tables: exact derivatives, and the smoothing and noise level of most marginal likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri

from qpfit.errors import SolverError
from qpfit.fitting.likelihood.tabulated import Tabulated, trades_with_beta
from qpfit.fitting.marginals import Marginals, square_root
from qpfit.fitting.optimiser import DONE, minimise
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.priors import UNTESTED_VARIATION, variation_prior
from qpfit.fitting.search.objective import Evaluation, Linearised, Objective, SearchTrial, Tuning
from qpfit.measurements.noise import FLOOR
from qpfit.numerics.arrays import Array
from qpfit.profiles.mass import DensityErrors
from qpfit.qp.solve import triangular_form

# The median and the width of a log-normal hyperprior on the roughness; Hernquist has 0.2 and Plummer 1.5.
TYPICAL_ROUGHNESS, ROUGHNESS_SPREAD = 0.5, 1.0
ROUGHNESS_FACTORS = np.exp(np.linspace(-1.2, 1.2, 121))  # the changes of the roughness that one retuning tries
LONGEST_STEP = 2.0  # of one Gauss–Newton step, in ln W
RETUNE = 0.05  # smaller relative changes of the roughness or the errors are not worth another step
MAIN_ERRORS = 12  # the modes of a fit's uncertainty that are kept for each series that it predicts
ERRORS_REACH = 1.5  # e-folds beyond the data, from which an error of the density no longer grows
ON_BOUND = 1e-4  # a coordinate this near its bound rests on it
DEGENERATE = 0.6  # the share of a mass's variance that comes from the anisotropy
SHARED_VARIATION = 0.35  # a free ratio that changes in one half of the radii changes by this share of that in the other


@dataclass(frozen=True, eq=False)
class Search:
    """Where a search stands: a `SearchPoint` of the optimiser.

    Its coordinates are c, the spline coefficients of the envelope's logarithm ln W, and then x, those of the free
    parameters.
    """

    objective: Objective
    trial: SearchTrial
    tuning: Tuning
    linear: Linearised | None = None
    converged: bool = False
    spreads: Array | None = None  # for each term, a factor on its errors in the intervals, which allows for a miss
    at_wall: bool = False  # F ≥ 0 is in the way of the kinematics, so the density's rows have a say in x after all
    discount: float = 0.0  # the part of the last step's cost that came from the smoothing's pull on x

    @property
    def values(self) -> dict[str, float]:
        """Every parameter's value by name, at the trial."""
        return self.objective.parameters.values(self.trial.x)

    @cached_property
    def evaluation(self) -> Evaluation:
        """The trial's residuals and cost, under the present tuning."""
        return self.objective.evaluate(self.trial, self.tuning)

    @property
    def far_slopes(self) -> Array:
        """The slopes of ln W in ln r, far inside and far outside the data."""
        return self.objective.smoothing.far_slopes(self.trial.c, self.trial.fast.environment.physics)

    @cached_property
    def _matrix_and_pull(self) -> tuple[Array, Array]:
        """The residuals' derivatives by (c, x), and the part of them from `Objective.pull_on_parameters`."""
        assert self.linear is not None
        matrix = self.objective.matrix(self.evaluation, self.linear, self.tuning)
        return matrix, self.objective.pull_on_parameters(matrix)

    @cached_property
    def system(self) -> tuple[Array, Array]:
        """The matrix and the residuals of the linearised problem."""
        matrix, pull = self._matrix_and_pull
        return matrix if self.objective.smoothing_pulls else matrix - pull, self.evaluation.residuals

    @property
    def chi2(self) -> float:
        """The cost that the optimiser compares, less any `discount`."""
        return self.evaluation.cost - self.discount

    @property
    def kinematic_chi2(self) -> float:
        """The χ² of the kinematic rows and of the priors of the dynamical parameters."""
        residuals = self.evaluation.residuals
        return float(np.sum(residuals[self.objective.dynamical_rows(len(residuals))] ** 2))

    @property
    def data_chi2(self) -> float:
        """The χ² of all the data's rows, without the smoothing and the priors."""
        return float(np.sum(self.evaluation.residuals[: len(self.objective.term_of_row)] ** 2))

    @property
    def room(self) -> tuple[Array, Array]:
        """The least and the greatest step in (c, x). Only x has bounds."""
        (low, high), free = self.objective.parameters.bounds, np.full(len(self.trial.c), np.inf)
        return np.append(-free, low - self.trial.x), np.append(free, high - self.trial.x)

    @property
    def stiffness(self) -> Array:
        """How strongly damping holds each of (c, x): the parameters most, and the splines beyond the data least."""
        return np.append(np.where(self.objective.smoothing.inside, 1.0, 0.1), np.full(len(self.trial.x), 3.0))

    def linearised(self) -> "Search":
        """Return the search with the derivatives at its trial, computed only if it lacks them."""
        return self if self.linear else replace(self, linear=self.objective.linearise(self.trial), discount=0.0)

    def moved(self, step: Array) -> "Search | None":
        """Return the search one step in (c, x) away; None if the step is too long, or has no self-consistent model."""
        objective, trial, linear, size = self.objective, self.trial, self.linear, len(self.trial.c)
        assert linear is not None
        if np.abs(step[:size] * np.where(objective.smoothing.inside, 1.0, 0.2)).max() >= LONGEST_STEP:
            return None
        # Self-consistency is pursued to well below the smallest error in the data.
        sensitivity = np.abs(linear.data_by_y.sum(axis=1) / self.tuning.scales[objective.term_of_row]).max()
        x, expected_y = np.clip(trial.x + step[size:], *objective.parameters.bounds), trial.fast.y + linear.y @ step
        moved = objective.settle(trial.c + step[:size], x, expected_y, 3e-3 / max(sensitivity, 30), linear.relax)
        if moved is None:
            return None
        pulled = self._matrix_and_pull[1] @ step * (not objective.smoothing_pulls)
        discount = float(pulled @ (2 * self.evaluation.residuals + pulled))
        return Search(objective, moved, self.tuning, at_wall=self.at_wall, discount=discount)

    def with_stated_errors(self) -> "Search":
        """Return the search with the errors of the kinematics as they were given, if they were."""
        is_stated = [term.series.stated_errors and term.series.is_kinematic for term in self.objective.terms]
        return replace(self, tuning=replace(self.tuning, scales=np.where(is_stated, 1.0, self.tuning.scales)))

    def spread_of(self, index: int) -> float:
        """Return the factor that widens one term's errors in the intervals, to allow for a miss."""
        return 1.0 if self.spreads is None else float(self.spreads[index])

    @property
    def row_spreads(self) -> Array:
        """The factor of `spread_of` for every residual; 1 for those of the smoothing and the priors."""
        spreads = np.ones(len(self.evaluation.residuals))
        if self.spreads is not None:
            spreads[: len(self.objective.term_of_row)] = self.spreads[self.objective.term_of_row]
        return spreads

    @cached_property
    def _response(self) -> tuple[Array, Array]:
        """How (c, x) follow each residual, and how much of its own noise each residual's fit takes up."""
        orthogonal, triangle = np.linalg.qr(self.system[0])
        return solve_triangular(triangle, orthogonal.T), np.sum(orthogonal**2, axis=1)

    @property
    def parameter_response(self) -> Array:
        """How the parameters' coordinates follow a shift of each residual by its noise, (parameters, residuals)."""
        return self._response[0][len(self.trial.c) :] * self.row_spreads

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the coordinates (c, x), in the Gaussian approximation."""
        response = self._response[0] * self.row_spreads
        return response @ response.T

    @property
    def blocked_step(self) -> Array:
        """The step in (c, x) that only the bounds on x prevent. It is zero unless x rests on one."""
        (least, greatest), response = self.room, self._response[0]
        step = -response @ self.evaluation.residuals
        # The rest of that step is one that the search has tried, and found to gain nothing.
        is_held = (step < least) & (least > -ON_BOUND) | (step > greatest) & (greatest < ON_BOUND)
        shared = response @ response[is_held].T
        return shared @ np.linalg.solve(shared[is_held], step[is_held])

    @cached_property
    def marginals(self) -> Marginals:
        """The posterior of (c, x), with the exact priors."""
        size, step = len(self.trial.c), self.blocked_step * (not self.at_wall)
        priors = {size + k: parameter.prior for k, parameter in enumerate(self.objective.parameters.free)}
        return Marginals.near(np.append(self.trial.c, self.trial.x), step, self.covariance, priors)

    def density_errors(self) -> DensityErrors:
        """Return the errors of the density, at a given mass scale."""
        assert self.linear is not None
        root, (low, high) = square_root(self.covariance), self.objective.smoothing.span
        # Far beyond the data the linear response is too large to stand for a draw.
        mesh = self.objective.grid.mesh
        near = (mesh > low - ERRORS_REACH) & (mesh < high + ERRORS_REACH)
        return DensityErrors(mesh[near], self.linear.y[near] @ root, (low, high))

    @property
    def is_degenerate(self) -> bool:
        """Whether a mass is known far worse than it would be at a given anisotropy. Such a ridge is curved."""
        parameters, size = self.objective.parameters, len(self.trial.c)
        masses, shape = (
            size + np.array(parameters.places(kind), int) for kind in (ParameterKind.MASS, ParameterKind.ANISOTROPY)
        )
        shared = self.covariance[np.ix_(shape, masses)]
        explained = np.sum(shared * np.linalg.lstsq(self.covariance[np.ix_(shape, shape)], shared)[0], axis=0)
        return bool(np.any(explained > DEGENERATE * self.covariance[masses, masses]))

    @property
    def rests_on_given_bound(self) -> bool:
        """Whether a user's prior holds a dynamical parameter back. The curvature there is then a poor guide."""
        return any(
            p.prior.text and p.kind in ParameterKind.DYNAMICAL and min(x - p.prior.low, p.prior.high - x) < ON_BOUND
            for p, x in zip(self.objective.parameters.free, self.trial.x, strict=True)
        )

    def allowing_for(self, excess_chi2: list[float]) -> "Search":
        """Return the search with spreads that make each term's band as wide as its miss.

        A miss does not average away as noise does.
        """
        rows = self.objective.term_of_row
        freedom = np.maximum(np.bincount(rows, self._response[1][: len(rows)]), 2)
        return replace(
            self,
            spreads=np.maximum(np.sqrt(1 + np.array(excess_chi2) / freedom) / np.maximum(self.tuning.scales, 1), 1),
        )

    def prediction_errors(self, terms: list[Tabulated]) -> list[Array]:
        """Return how the fit's main uncertainties move the residuals of series that were not fitted.

        Each series gets an array (rows, modes).
        """
        if not terms:
            return []
        other = replace(self.objective, terms=tuple(terms))
        moves, found = other.linearise(self.trial).data @ self._response[0], []
        for k in range(len(terms)):
            axes, sizes, _ = np.linalg.svd(moves[other.term_of_row == k], full_matrices=False)
            found.append((axes * sizes)[:, :MAIN_ERRORS])
        return found


def start(objective: Objective, c: Array, x: Array, y: Array, tuning: Tuning) -> Search:
    """Return a search at the self-consistent model for the coefficients c of ln W and the coordinates x.

    y is a guess at its ln ρ on the mesh.
    """
    trial = objective.settle(c, x, y, 1e-4, None)
    if trial is None:
        raise SolverError("no self-consistent potential was found for the first guess at this density")
    return Search(objective, trial, tuning)


def _evidence(whitened: Array, remaining: Array, factors: Array) -> Array:
    """Return −2 ln of the marginal likelihood, if the prior of these rows were wider by each factor."""
    shares, vectors = np.linalg.eigh(whitened @ whitened.T)
    extra, shares = factors[:, None] ** -2 - 1, np.minimum(shares, 1)
    cost = (extra * (remaining @ vectors) ** 2 / (1 + extra * shares) + np.log1p(extra * shares)).sum(axis=1)
    return cost + 2 * len(shares) * np.log(factors)


def _whitened(fit: Search) -> tuple[Array, Array]:
    """Return the system's matrix with orthonormal columns, and the residuals that its best step leaves."""
    matrix, residuals = fit.system
    triangle, projected = triangular_form(matrix, residuals)
    whitened = matrix @ dtrtri(triangle)[0]
    return whitened, residuals - whitened @ projected


def _best_variations(fit: Search) -> Array:
    """Return the inner and the outer rms slope of any free ln(M/L), each averaged over the evidence.

    The ratio gets the first chance to explain a miss, before the errors are enlarged to hide that.
    """
    objective, variations = fit.objective, fit.objective.parameters.variations
    if not len(variations):
        return variations
    (whitened, remaining), (values, chances) = _whitened(fit.with_stated_errors()), variation_prior()
    first = len(objective.term_of_row) + len(objective.smoothing.roughness) + len(fit.evaluation.extrapolation_by_c)
    for k, modes in enumerate(objective.parameters.ratio_halves):
        cost = _evidence(whitened[first + modes], remaining[first + modes], values / variations[k])
        # The evidence is broad, so its peak would make the bands too narrow.
        variations[k] = np.average(values, weights=chances * np.exp((cost.min() - cost) / 2))
    variations = np.maximum(variations, SHARED_VARIATION * variations.max())
    # Where β can stand in for the ratio, a good fit with a constant one is no evidence for that.
    return np.maximum(variations, UNTESTED_VARIATION * trades_with_beta(objective.parameters, objective.terms))


def _best_tuning(fit: Search, largest_scales: Array) -> Tuning:
    """Return the roughness of most marginal likelihood, and the factor on each term's errors that its scatter asks."""
    objective, tuning, (whitened, remaining) = fit.objective, fit.tuning, _whitened(fit)
    rows = len(objective.term_of_row)

    smooth = slice(rows, rows + len(objective.smoothing.roughness))
    cost = _evidence(whitened[smooth], remaining[smooth], ROUGHNESS_FACTORS)
    cost += (np.log(tuning.roughness * ROUGHNESS_FACTORS / TYPICAL_ROUGHNESS) / ROUGHNESS_SPREAD) ** 2
    roughness = tuning.roughness * ROUGHNESS_FACTORS[np.argmin(cost)]

    scales = tuning.scales.copy()
    for k, term in enumerate(objective.terms):
        if term.series.is_taken_as_stated:
            continue
        own, series = (objective.term_of_row[:, None] == objective.sharing_errors(k)).any(axis=1), term.series
        freedom = max(own.sum() - np.sum(whitened[:rows][own] ** 2), 0.0)
        # Two rows' worth of trust in the errors as they stand keeps a short series from setting its own to zero.
        chi2 = np.sum((remaining[:rows] * tuning.scales[objective.term_of_row])[own] ** 2)
        variance = (chi2 + 2 * min(scales[k], 1) ** 2) / (freedom + 2)
        if series.stated_errors:
            variance = max(variance - 2 * np.sqrt(2 / (freedom + 2)), 1.0)  # only a significant excess counts
        smallest = min(FLOOR / term.relative_error, 1.0)
        scales[k] = min(max(np.sqrt(variance), smallest, scales[k] / 4), largest_scales[k])
    return Tuning(float(roughness), scales)


def with_kinematic_errors_tuned(fit: Search) -> Search:
    """Return the fit with the factors on the kinematics' errors that a search would choose, but without any step."""
    is_kinematic = [term.series.is_kinematic for term in fit.objective.terms]
    scales = np.where(is_kinematic, _best_tuning(fit, np.full(len(is_kinematic), np.inf)).scales, fit.tuning.scales)
    return replace(fit, tuning=replace(fit.tuning, scales=scales))


def search(
    fit: Search, *, retune: bool = True, largest_scales: Array | None = None, most: int = 60, done: float = DONE
) -> Search:
    """Return the nearest best fit, by at most `most` Gauss–Newton steps.

    Without `retune` the smoothing and the errors stay as they are, and no final derivative is taken.
    """
    largest = np.full(len(fit.objective.terms), np.inf) if largest_scales is None else largest_scales

    def retuned(fit: Search) -> Search | None:
        old, new, variations, objective = fit.tuning, _best_tuning(fit, largest), _best_variations(fit), fit.objective
        changes = [
            new.roughness / old.roughness,
            *(new.scales / old.scales),
            *(variations / objective.parameters.variations),
        ]
        if np.abs(np.log(changes)).max() <= RETUNE:
            return None
        if len(variations):
            objective = replace(objective, parameters=objective.parameters.with_variations(variations))
        return replace(fit, objective=objective, tuning=new)

    fit, converged = minimise(fit, most, done, retuned if retune else None)
    return replace(fit.linearised() if retune else fit, converged=converged)
