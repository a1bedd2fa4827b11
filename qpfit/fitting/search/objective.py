"""The residuals of data and prior for one trial model, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from qpfit.components.fractional import FractionalSum
from qpfit.fitting.fast_model.fields import FastModel, FixedFields, KnotGrid
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.parameters import Parameter, ParameterKind, Parameters
from qpfit.fitting.search.smoothing import Smoothing
from qpfit.numerics.arrays import Array, Function, Mask
from qpfit.numerics.interpolation import interpolation_matrix

HARMLESS_CUSP = -1.3  # a black hole or radial orbits may need this slope inside the data
STEEPENING = 0.1  # a slope this much steeper, for one e-fold, costs one unit of χ²
DIFFERENCE = 1e-6  # the step of a parameter's coordinate in a finite difference


@dataclass(frozen=True, eq=False)
class Tuning:
    """The smoothing and the noise levels, which the evidence chooses and the search holds fixed during a step."""

    roughness: float  # the rms third derivative of ln W
    scales: Array  # a factor on the errors of each term


@dataclass(frozen=True, eq=False)
class SearchTrial:
    """A self-consistent model that the search tries."""

    c: Array  # the spline coefficients of ln W
    x: Array  # the free parameters
    fast: FastModel
    terms: FractionalSum  # of the density


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A trial's cost and weighted residuals, with the pieces from which their derivatives are assembled."""

    cost: float
    residuals: Array  # weighted: data, roughness, extrapolation, parameters, steepening
    weights: Array  # of the data rows
    extrapolation_by_c: Array
    steepening_by_y: Array
    prior_slopes: Array


@dataclass(frozen=True, eq=False)
class Linearised:
    """A trial's derivatives by the unknowns (c, then x), with the potential following the density."""

    data: Array  # of the unscaled residuals
    data_by_y: Array  # of the same by ln ρ on the mesh, (rows, mesh)
    y: Array  # of ln ρ on the mesh, (mesh, unknowns)
    relax: Function  # applies (1 − ∂Φ/∂y)⁻¹


@dataclass(frozen=True, eq=False)
class Objective:
    """The function that the search minimises: the χ² of the tables, the smoothing and the priors.

    Throughout, c holds the spline coefficients of the envelope's logarithm ln W, x the free parameters' coordinates,
    and y is ln ρ on the mesh. Φ is the ln ρ that c gives in the potential of y.
    """

    grid: KnotGrid
    smoothing: Smoothing
    terms: tuple[Tabulated, ...]
    parameters: Parameters
    perturbation: Array | None = None  # added to every residual, data and prior alike, to draw from the posterior
    spread: Array | float = 1.0  # the size of the perturbation of each data row
    smoothing_pulls: bool = False  # on the parameters; at a wall that stands in for F ≥ 0

    @cached_property
    def term_of_row(self) -> Array:
        """The index of the term that each row of the data belongs to."""
        return np.repeat(np.arange(len(self.terms)), [len(term.series) for term in self.terms])

    @cached_property
    def _thresholds(self) -> Array:
        return np.array([term.huber for term in self.terms])[self.term_of_row]

    def sharing_errors(self, k: int) -> list[int]:
        """Return the terms whose errors grow with term k's: enlarging one dispersion of a table alone would tilt β."""
        fits_beta = self.parameters.vary(ParameterKind.ANISOTROPY)

        def group(index: int) -> object:
            series = self.terms[index].series
            return series.source if fits_beta and series.is_dispersion and series.stated_errors else index

        return [other for other in range(len(self.terms)) if group(other) == group(k)]

    @cached_property
    def _inner_slopes(self) -> tuple[Array, Array, Array]:
        """Rows that take y to its slopes inside the data and over their first e-fold, and the former's weights."""
        mesh, low = self.grid.mesh, self.smoothing.span[0]
        inside = mesh[1:] < low
        slopes = (np.diff(np.eye(len(mesh)), axis=0) / np.diff(mesh)[:, None])[inside]
        first = np.diff(interpolation_matrix(mesh, np.array([low, low + 1])), axis=0)[0]
        return slopes, first, np.sqrt(np.diff(mesh)[inside]) / STEEPENING

    def _steepening(self, y: Array) -> tuple[Array, Array]:
        """Return residuals against a cusp that steepens inside the first row, and their derivative by y = ln ρ.

        No row sees that mass, so the search could use it to make W smoother elsewhere.
        """
        slopes, first, weights = self._inner_slopes
        limit, follows = min(first @ y, HARMLESS_CUSP), first @ y < HARMLESS_CUSP
        excess = np.maximum(limit - slopes @ y, 0) * weights
        return excess, (follows * first - slopes) * (weights * (excess > 0))[:, None]

    def fast(self, x: Array, y: Array) -> FastModel:
        """Return the fast model of the density y = ln ρ, at the parameters' coordinates x."""
        return FastModel(_environment(self.grid, self.parameters, np.asarray(x, float).tobytes()), y)

    def image(self, fast: FastModel, c: Array) -> tuple[Array, FractionalSum]:
        """Return Φ, the ln ρ that the coefficients c of ln W give in this model's potential, and its terms."""
        return fast.image(c, self.smoothing.far_slopes(c, fast.environment.physics)[1])

    def settle(self, c: Array, x: Array, y: Array, tolerance: float, relax: Function | None) -> SearchTrial | None:
        """Return the self-consistent model for (c, x), from the guess y = ln ρ; None if that does not converge.

        It uses Newton's method, and borrows the derivative `relax` for as long as that works.
        """
        fast, last = self.fast(x, y), np.inf
        for _ in range(25):
            image, terms = self.image(fast, c)
            change = float(np.abs(image - fast.y).max())
            if not np.isfinite(change):
                return None
            if change < tolerance or not self.parameters.assumptions.self_gravity:
                return SearchTrial(c, x, FastModel(fast.environment, image), terms)
            if relax is None or change > 0.3 * last:
                relax = fast.relaxation(terms)
            step = relax(image - fast.y) if change < 1.5 else image - fast.y
            fast, last = FastModel(fast.environment, fast.y + step), change
        return None

    def data_residuals(self, fast: FastModel, x: Array) -> Array:
        """Return (model − data)/error for the rows of all terms, before any factor on their errors."""
        values = self.parameters.values(x)
        return np.concatenate([term.residual(fast, values)[0] for term in self.terms])

    def evaluate(self, trial: SearchTrial, tuning: Tuning) -> Evaluation:
        """Return a trial's cost and all its residuals, with outlying rows weighted down by Huber's rule."""
        scales, rows = tuning.scales[self.term_of_row], len(self.term_of_row)
        parts = [
            self.data_residuals(trial.fast, trial.x) / scales,
            self.smoothing.roughness @ (trial.c - self.smoothing.trend) / tuning.roughness,
        ]
        beyond, beyond_by_c = self.smoothing.extrapolation(trial.c, trial.fast.environment.physics)
        steepening, steepening_by_y = self._steepening(trial.fast.y)
        parts += [beyond, self.parameters.prior_residuals(trial.x)]
        residuals = np.concatenate(parts)
        if self.perturbation is not None:
            residuals += self.perturbation[: len(residuals)]
        residuals = np.concatenate([residuals, steepening])
        # A perturbation is not part of the data's own misfit, so it widens the threshold.
        threshold = self._thresholds if self.perturbation is None else self._thresholds * np.hypot(1, self.spread)
        excess = np.maximum(np.abs(residuals[:rows]) - threshold, 0)
        cost, weights = float(residuals @ residuals - excess @ excess), (1 + excess / threshold) ** -0.5
        residuals[:rows] *= weights
        slopes = self.parameters.prior_slopes(trial.x)
        return Evaluation(cost, residuals, weights / scales, beyond_by_c, steepening_by_y, slopes)

    def matrix(self, found: Evaluation, linear: Linearised, tuning: Tuning) -> Array:
        """Return the derivatives of the residuals `found` by (c, x), as (residuals, unknowns)."""
        spline = np.concatenate([self.smoothing.roughness / tuning.roughness, found.extrapolation_by_c])
        rows, size = spline.shape
        priors = np.zeros((rows + len(self.parameters), size + len(self.parameters)))
        priors[:rows, :size], priors[rows:, size:] = spline, np.diag(found.prior_slopes)
        return np.concatenate([linear.data * found.weights[:, None], priors, found.steepening_by_y @ linear.y])

    def dynamical_rows(self, count: int) -> Mask:
        """Return which of the `count` residuals are kinematic rows, or priors of dynamical parameters."""
        found, last = np.zeros(count, bool), count - len(self._inner_slopes[0])
        found[: len(self.term_of_row)] = np.array([term.series.is_kinematic for term in self.terms])[self.term_of_row]
        found[last - len(self.parameters) : last] = self.parameters.are(ParameterKind.DYNAMICAL)
        return found

    def pull_on_parameters(self, matrix: Array) -> Array:
        """Return the part of `matrix` by which the density's rows and the smoothing would choose β and the masses.

        The same density has a rougher W for one β than for another, which is no evidence for either. Without this part
        the smoothing is a prior on the density at given parameters, and only the kinematics decide those.
        """
        pull, is_dynamical = np.zeros_like(matrix), self.parameters.are(ParameterKind.DYNAMICAL)
        if is_dynamical.any():
            rows = ~self.dynamical_rows(len(matrix))
            columns = np.append(np.zeros(matrix.shape[1] - len(is_dynamical), bool), is_dynamical)
            by_density, by_parameters = np.linalg.qr(matrix[rows][:, ~columns])[0], matrix[rows][:, columns]
            pull[np.ix_(rows, columns)] = by_parameters - by_density @ (by_density.T @ by_parameters)
        return pull

    def linearise(self, trial: SearchTrial) -> Linearised:
        """Return the derivatives of a trial's rows and density: exact by c, and from finite differences by x."""
        fast, x, values = trial.fast, trial.x, self.parameters.values(trial.x)
        by_c, relax = self._response(trial)
        parts = [term.residual(fast, values, True) for term in self.terms]
        data, by_y = np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])
        images = [by_c]
        direct = np.zeros((len(data), len(trial.c) + len(x)))
        image_change = self._image_changes(trial)
        for k, parameter in enumerate(self.parameters.free):
            step = self._step(parameter, x[k], fast)
            moved = x + step * np.eye(len(x))[k]
            other, change = fast, np.zeros(len(fast.y))
            if parameter.kind in ParameterKind.DYNAMICAL:
                other = self.fast(moved, fast.y)
                if parameter.kind is not ParameterKind.MASS_SCALE or self.parameters.assumptions.external:
                    change = image_change(other, parameter.kind) / step
            images.append(change[:, None])
            direct[:, len(trial.c) + k] = (self.data_residuals(other, moved) - data) / step
        y = relax(np.hstack(images))
        return Linearised(by_y @ y + direct, by_y, y, relax)

    def _response(self, trial: SearchTrial) -> tuple[Array, Function]:
        """Return ∂Φ/∂c, (mesh, splines), and the function that applies (1 − ∂Φ/∂y)⁻¹."""
        relax = trial.fast.relaxation(trial.terms) if self.parameters.assumptions.self_gravity else np.asarray
        return trial.terms.columns() / trial.terms.total[:, None], relax

    def _image_changes(self, trial: SearchTrial) -> Callable[[FastModel, ParameterKind], Array]:
        """Return a function for the change of Φ in a model that differs slightly from the trial's, in one parameter."""
        fast, terms, c = trial.fast, trial.terms, trial.c
        base = cache(lambda: self.image(fast, c)[0])

        def log_measure(model: FastModel) -> Array:
            return model.log_measure(c, self.smoothing.far_slopes(c, model.environment.physics)[1])

        def change(other: FastModel, kind: ParameterKind) -> Array:
            if (
                kind not in ParameterKind.ANISOTROPY
                or other.environment.physics.order != fast.environment.physics.order
            ):
                return self.image(other, c)[0] - base()
            # Only h and g have changed, so the terms serve again.
            mean = terms.summed(log_measure(other) - log_measure(fast)) / terms.total
            return mean + other.environment.log_g_mesh - fast.environment.log_g_mesh

        return change

    def _step(self, parameter: Parameter, x: float, fast: FastModel) -> float:
        """Return a finite-difference step that stays in bounds, and on one side of β₀ = β∞, where b jumps.

        b is the exponent of L in the kernel's mixture, and x is the parameter's coordinate.
        """
        falling = fast.environment.physics.anisotropy.is_falling
        step = DIFFERENCE * {"beta0": 1 if falling else -1, "beta_inf": -1 if falling else 1}.get(parameter.name, -1)
        return step if x + step <= parameter.prior.high else -step


@lru_cache(maxsize=1)  # a search through the density alone stays in one
def _environment(grid: KnotGrid, parameters: Parameters, x: bytes) -> FixedFields:
    return FixedFields(grid, parameters.physics(parameters.values(np.frombuffer(x))))
