"""68% intervals, from whatever is known of a fit's uncertainty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qpfit.fitting.parameters import Kind, Parameter
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.uncertainty import ONE_SIDED_95, ONE_SIGMA, Draw, Uncertainty
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix
from qpfit.units import Dimension, Units, attach

NUDGE = 1e-5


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

    def mapped(self, rising: Callable[[Array], Array]) -> "Estimate":
        value, low, high = map(float, rising(np.array([self.value, self.low, self.high])))
        limit = None if self.upper_limit is None else float(rising(np.array(self.upper_limit)))
        draws = None if self.draws is None else rising(self.draws)
        return replace(self, value=value, low=low, high=high, upper_limit=limit, draws=draws)

    def scaled(self, factor: float, unit: str) -> "Estimate":
        return replace(self.mapped(lambda value: factor * value), unit=unit)


def one_sigma(draws: Sequence[Array | float] | Array) -> Array:
    """The central 68%. By Weibull's rule a further draw has that chance of falling inside, however few there are."""
    with np.errstate(invalid="ignore"):
        return np.percentile(np.asarray(draws), (15.865, 84.135), axis=0, method="weibull")


def from_draws(best: float, draws: Array) -> Estimate:
    low, high = one_sigma(draws)
    return Estimate(best, float(min(low, best)), float(max(high, best)), draws=draws)


class Intervals:
    def __init__(self, fit: Search, uncertainty: Uncertainty, model: Equilibrium | None = None) -> None:
        """`model` is the best fit, if that is not the search's own."""
        self.fit, self.uncertainty, mesh = fit, uncertainty, fit.objective.grid.mesh
        self.best = Draw.of_model(fit.values, model, mesh) if model else Draw(fit.values, fit.trial.light.log_mass)

    def of(self, quantity: Callable[[Draw], float]) -> Estimate:
        """Without draws, its errors should be roughly Gaussian."""
        best, known = quantity(self.best), self.uncertainty
        if known.draws:
            found = from_draws(best, np.array([quantity(draw) for draw in known.draws]))
        else:
            width = float(np.linalg.norm([quantity(draw) - best for draw in self._neighbours])) / NUDGE
            found = Estimate(best, best - width, best + width)
        ends = [found.low, found.high, *map(quantity, known.valley)]
        return replace(found, low=min(ends), high=max(ends))

    def log_dynamical_mass(self, log_r: Array) -> Callable[[Draw], Array]:
        """What gives ln of all the mass that gravitates within these radii, at the distance of the best fit."""
        mesh, parameters = self.fit.objective.grid.mesh, self.fit.objective.parameters
        to_radii = interpolation_matrix(mesh, np.clip(log_r, mesh[0], mesh[-1]))

        def log_mass(draw: Draw) -> Array:
            masses, ratio = (
                [mass(log_r) for mass in parameters.light_external(draw.values)],
                parameters.ratio(draw.values),
            )
            if parameters.assumptions.self_gravity:
                own = ratio.roughly_applied_to(mesh, draw.log_mass)[0] if ratio else draw.log_mass
                masses.append(to_radii @ own + np.log(draw.values["model_scale"]))
            return np.logaddexp.reduce(masses)

        return log_mass

    @cached_property
    def _neighbours(self) -> list[Draw]:
        """The best fit moved by NUDGE standard deviations along each axis of its covariance."""
        fit, trial = self.fit, self.fit.trial
        assert fit.linear is not None
        parameters, size = fit.objective.parameters, len(trial.c)
        (low, high), steps = parameters.bounds, NUDGE * fit.covariance_root().T
        steps[np.any(trial.x + steps[:, size:] > high, axis=1)] *= -1
        log_masses = trial.light.log_mass + steps @ (trial.light.derivative("mass") @ fit.linear.y).T
        return list(map(Draw, map(parameters.values, np.clip(trial.x + steps[:, size:], low, high)), log_masses))

    def of_parameter(self, k: int) -> Estimate:
        parameter, best, known = self.fit.objective.parameters.free[k], float(self.fit.trial.x[k]), self.uncertainty
        width = float(np.sqrt(self.fit.covariance.diagonal()[len(self.fit.trial.c) + k]))
        found = Estimate(best, best - width, best + width)
        if known.draws:
            found = from_draws(
                best, np.array([parameter.coordinate(draw.values[parameter.name]) for draw in known.draws])
            )
        ends = [found.low, found.high, *(parameter.coordinate(draw.values[parameter.name]) for draw in known.valley)]
        sides = known.profiles.get(parameter.name)
        if sides and not known.models:
            ends = [best, *(side.where(ONE_SIGMA) for side in sides), *ends[2:]]
        half = (max(ends) - min(ends)) / 2
        # Refits stay near their start, so the curvature has a say too.
        constrained = max(half, 0 if known.profiles else width) < parameter.widest
        if sides and parameter.logarithmic and not parameter.prior.text:
            constrained = constrained and all(side.closes for side in sides)
        low, high = np.clip([min(ends), max(ends)], max(parameter.prior.low, -500), min(parameter.prior.high, 500))
        at_bound = min(best - parameter.prior.low, parameter.prior.high - best) < 1e-4
        found = replace(found, low=low, high=high, constrained=bool(constrained), at_bound=bool(at_bound))
        if sides and parameter.kind is Kind.EXTERNAL_MASS and not sides[0].closes and _reaches_zero(parameter):
            limit = sides[1].where(ONE_SIDED_95) if sides[1].rises[-1] > ONE_SIDED_95 else None
            found = replace(found, upper_limit=limit)
        return found.mapped(np.vectorize(parameter.value))


def in_units(estimate: Estimate, dimension: Dimension, units: Units | None) -> Estimate:
    factor = attach(1.0, dimension, units)
    return estimate.scaled(float(np.asarray(factor)), str(getattr(factor, "unit", "")))


def of_logarithm(intervals: Intervals, logarithm: Callable[[Draw], float], exact: float | None = None) -> Estimate:
    """`exact` replaces the search's own value at the best fit."""
    found = intervals.of(logarithm)
    shift = 0.0 if exact is None else exact - found.value
    return replace(found, constrained=found.high - found.low < 2).mapped(lambda value: np.exp(value + shift))


def _reaches_zero(parameter: Parameter) -> bool:
    """Whether the prior lets a mass be negligible. If the user's does not, the data cannot show that it is."""
    return not parameter.prior.text or parameter.prior.high - parameter.prior.low > np.log(100)
