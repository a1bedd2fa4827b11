"""68% intervals, from whatever is known of a fit's uncertainty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qpfit.fitting.marginals import square_root
from qpfit.fitting.parameters import Parameter
from qpfit.fitting.search.gauss_newton import ON_BOUND, Search
from qpfit.fitting.uncertainty import PosteriorDraw, Uncertainty
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix
from qpfit.units import Dimension, Units, attach

NUDGE = 1e-5  # the step of a finite difference, in standard deviations
FEWEST_DRAWS = 10  # the percentiles of fewer are too rough to leave the best fit outside


@dataclass(frozen=True)
class Estimate:
    """A fitted number with its 68% interval."""

    value: float
    low: float
    high: float
    constrained: bool = True
    unit: str = ""
    at: str = ""  # the radius, for a value of a profile
    upper_limit: float | None = None  # 95%, of a mass that the data do not need
    at_bound: bool = False  # the value is the last that the fit may try
    draws: Array | None = field(default=None, repr=False, compare=False)

    @classmethod
    def exactly(cls, value: float) -> "Estimate":
        """Return an estimate without an error, such as a count or a number of a law."""
        return cls(float(value), float(value), float(value))

    @property
    def median(self) -> float | None:
        """The median of the draws, or None without any. `value` is the best fit."""
        return None if self.draws is None else float(np.median(self.draws))

    def mapped(self, rising: Callable[[Array], Array]) -> "Estimate":
        """Return the estimate of a rising function of this number, with its interval, limit and draws."""
        value, low, high = map(float, rising(np.array([self.value, self.low, self.high])))
        limit = None if self.upper_limit is None else float(rising(np.array(self.upper_limit)))
        draws = None if self.draws is None else rising(self.draws)
        return replace(self, value=value, low=low, high=high, upper_limit=limit, draws=draws)

    def scaled(self, factor: float, unit: str) -> "Estimate":
        """Return the estimate times a positive factor, labelled with this unit."""
        return replace(self.mapped(lambda value: factor * value), unit=unit)


def one_sigma(draws: Sequence[Array | float] | Array) -> Array:
    """Return the ends of the draws' central 68%, along the first axis.

    By Weibull's rule a further draw has that chance of falling inside, however few there are.
    """
    with np.errstate(invalid="ignore"):
        return np.percentile(np.asarray(draws), (15.865, 84.135), axis=0, method="weibull")


def from_draws(best: float, draws: Array, holds_best: bool = True) -> Estimate:
    """Return the central 68% of the draws; with `holds_best`, widened to the best fit if that lies outside."""
    ends = [*one_sigma(draws), *[best] * holds_best]
    return Estimate(best, float(min(ends)), float(max(ends)), draws=draws)


class Intervals:
    """The source of a fit's 68% intervals: its draws if it has any, or else the curvature at its best fit."""

    def __init__(self, fit: Search, uncertainty: Uncertainty, model: Equilibrium | None = None) -> None:
        """Keep a fit with its uncertainty. `model` is the best fit, if that is not the search's own."""
        self.fit, self.uncertainty, mesh = fit, uncertainty, fit.objective.grid.mesh
        self.best = (
            PosteriorDraw.of_model(fit.values, model, mesh)
            if model
            else PosteriorDraw(fit.values, fit.trial.fast.log_mass)
        )

    def of(self, quantity: Callable[[PosteriorDraw], float]) -> Estimate:
        """Return the estimate of any quantity. Without draws, it should be nearly linear within the errors."""
        best, known = quantity(self.best), self.uncertainty
        if known.draws:
            has_posterior = known.is_sampled and len(known.models) >= FEWEST_DRAWS
            return from_draws(best, np.array(list(map(quantity, known.draws))), holds_best=not has_posterior)
        shift, *changes = ((quantity(draw) - best) / nudge for draw, nudge in self._neighbours)
        middle, width = best + shift, float(np.linalg.norm(changes))
        return Estimate(best, min(middle - width, best), max(middle + width, best))

    def log_masses(self, log_r: Array) -> Callable[[PosteriorDraw], Array]:
        """Return what gives ln M (masses, radii) of each mass that gravitates, at the distance of the best fit."""
        mesh, parameters = self.fit.objective.grid.mesh, self.fit.objective.parameters
        to_radii = interpolation_matrix(mesh, np.clip(log_r, mesh[0], mesh[-1]))

        def log_masses(draw: PosteriorDraw) -> Array:
            masses = [mass(log_r) for mass in parameters.fast_external(draw.values)]
            if parameters.assumptions.self_gravity:
                ratio = parameters.ratio(draw.values)
                own = ratio.roughly_applied_to(mesh, draw.log_mass)[0] if ratio else draw.log_mass
                masses.insert(0, to_radii @ own + np.log(draw.values["model_scale"]))
            return np.array(masses)

        return log_masses

    @cached_property
    def _neighbours(self) -> list[tuple[PosteriorDraw, float]]:
        """The best fit, nudged towards the posterior's mean and then along each of its axes; with the share of each."""
        fit, trial, marginals = self.fit, self.fit.trial, self.fit.marginals
        assert fit.linear is not None
        parameters, size = fit.objective.parameters, len(trial.c)
        steps = np.vstack([marginals.mean - np.append(trial.c, trial.x), square_root(marginals.covariance).T])
        # A nudge may pass a prior's bound, but not the largest possible value.
        largest = [parameter.limits[1] for parameter in parameters.free]
        nudges = np.where(np.any(trial.x + NUDGE * steps[:, size:] > largest, axis=1), -NUDGE, NUDGE)
        steps *= nudges[:, None]
        log_masses = trial.fast.log_mass + steps @ (trial.fast.derivative("mass") @ fit.linear.y).T
        values = map(parameters.values, np.minimum(trial.x + steps[:, size:], largest))
        of_hosts = [
            (replace(self.best, values=self.best.values | {name: NUDGE}), NUDGE)
            for names in parameters.host_errors.values()
            for name in names
        ]
        return [*zip(map(PosteriorDraw, values, log_masses), nudges, strict=True), *of_hosts]

    def of_parameter(self, k: int) -> Estimate:
        """Return the estimate of free parameter k, in internal units, with any upper limit."""
        parameter, best = self.fit.objective.parameters.free[k], float(self.fit.trial.x[k])
        found = Estimate(best, best, best)
        if self.uncertainty.draws:
            found = replace(self.of(lambda draw: parameter.coordinate(draw.values[parameter.name])), value=best)
        if found.high - found.low < 1e-12:  # there are no draws, or they are refits that all ended on one bound
            low, high = self.fit.marginals.intervals[len(self.fit.trial.c) + k]
            found = replace(found, low=min(low, best), high=max(high, best))
        prior, need = parameter.prior, self.uncertainty.needs.get(parameter.name)
        low, high = np.clip([found.low, found.high], max(prior.low, -500), min(prior.high, 500))
        at_bound = min(best - prior.low, prior.high - best) < ON_BOUND
        found = replace(
            found, low=low, high=high, constrained=bool(high - low < 2 * parameter.widest), at_bound=bool(at_bound)
        )
        if need and not need.is_needed and _reaches_zero(parameter):
            found = replace(found, constrained=False, upper_limit=need.upper_limit)
        return found.mapped(np.vectorize(parameter.value))


def in_units(estimate: Estimate, dimension: Dimension, units: Units | None) -> Estimate:
    """Return an estimate in the user's units, from internal ones."""
    factor = attach(1.0, dimension, units)
    return estimate.scaled(float(np.asarray(factor)), str(getattr(factor, "unit", "")))


def of_logarithm(
    intervals: Intervals, logarithm: Callable[[PosteriorDraw], float], exact: float | None = None
) -> Estimate:
    """Return the estimate of a positive quantity, from a function that gives its logarithm for a draw.

    `exact` replaces the search's own logarithm at the best fit.
    """
    found = intervals.of(logarithm)
    shift = 0.0 if exact is None else exact - found.value
    return replace(found, constrained=found.high - found.low < 2).mapped(lambda value: np.exp(value + shift))


def _reaches_zero(parameter: Parameter) -> bool:
    """Return whether the prior lets a mass be negligible. If the user's does not, the data cannot show that it is."""
    return not parameter.prior.text or parameter.prior.high - parameter.prior.low > np.log(100)
