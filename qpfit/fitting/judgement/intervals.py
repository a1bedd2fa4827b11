"""Intervals for the fitted numbers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.light_twin import LightModel
from qpfit.fitting.search.problem import SearchProblem
from qpfit.measurements.series import data_span
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.units import LENGTH, MASS, Dimension, attach

PRIOR_SHARE = 0.55  # a parameter whose interval is still this share of its prior's has learnt little from the data
WIDE_BETA = 0.2  # a half-width of β above this cannot tell radial from tangential orbits

Quantity = Callable[[dict[str, float], Array], float]  # of the parameters' values and of y


@dataclass(frozen=True)
class Estimate:
    """A fitted number with its 68% interval."""

    value: float
    low: float
    high: float
    constrained: bool = True
    unit: str = ""
    at: str = ""  # the radius, for a value of β(r)


def one_sigma(draws: Sequence[Array | float]) -> Array:
    """The central 68%. By Weibull's rule a further draw has that chance of falling inside, however few there are."""
    with np.errstate(invalid="ignore"):
        return np.percentile(np.asarray(draws), (15.865, 84.135), axis=0, method="weibull")


class Intervals:
    """68% intervals: percentiles of the refits if there are any, or else from the curvature at the best fit."""

    def __init__(self, fit: Search, drawn: list[Search]) -> None:
        self.fit, self.drawn = fit, drawn
        self.covariance = fit.covariance()

    def of(self, quantity: Quantity) -> tuple[float, float, float]:
        """The value and interval of something whose errors are roughly Gaussian."""
        fit, trial = self.fit, self.fit.trial
        assert fit.linear is not None
        best = quantity(fit.values, trial.light.y)
        if self.drawn:
            low, high = one_sigma([quantity(other.values, other.trial.light.y) for other in self.drawn])
            return best, float(min(low, best)), float(max(high, best))
        parameters, size = fit.objective.parameters, len(trial.c)
        variances, axes = np.linalg.eigh(self.covariance)
        steps = 1e-5 * (axes * np.sqrt(np.abs(variances))).T
        changes = []
        for step in steps:
            step = -step if np.any(trial.x + step[size:] > parameters.column("high")) else step
            x = np.minimum(trial.x + step[size:], parameters.column("high"))
            changes.append(quantity(parameters.values(x), trial.light.y + fit.linear.y @ step) - best)
        width = float(np.linalg.norm(changes)) / 1e-5
        return best, best - width, best + width

    def of_parameter(self, k: int) -> Estimate:
        parameter, best = self.fit.objective.parameters.free[k], self.fit.trial.x[k]
        width = np.sqrt(self.covariance.diagonal()[len(self.fit.trial.c) + k])
        low, high = best - width, best + width
        if self.drawn:
            low, high = one_sigma([other.trial.x[k] for other in self.drawn])
        limit = WIDE_BETA if parameter.name.startswith("beta") else min(PRIOR_SHARE * parameter.width, 1.0)
        constrained = max(width, (high - low) / 2) < limit or parameter.name.startswith("background")
        low, high = np.clip([min(low, best), max(high, best)], max(parameter.low, -500), min(parameter.high, 500))
        return Estimate(parameter.value(best), parameter.value(low), parameter.value(high), bool(constrained))


def list_estimates(
    intervals: Intervals, problem: SearchProblem, assumptions: Assumptions, core: Equilibrium
) -> dict[str, Estimate]:
    """Every fitted number and the masses, in the user's units."""
    fit, units, estimates = intervals.fit, assumptions.units, {}
    parameters, objective = fit.objective.parameters, fit.objective

    def shown(estimate: Estimate, factor: float, unit: str) -> Estimate:
        return replace(
            estimate, value=estimate.value * factor, low=estimate.low * factor, high=estimate.high * factor, unit=unit
        )

    def in_units(estimate: Estimate, dimension: Dimension) -> Estimate:
        return shown(
            estimate, float(np.asarray(attach(1.0, dimension, units))), str(units.of(dimension)) if units else ""
        )

    for k, name in enumerate(parameters.names):
        estimate = intervals.of_parameter(k)
        if name == "r_a":
            estimate = in_units(estimate, LENGTH)
        elif name.startswith("background"):
            display = problem.structure[int(name.removeprefix("background"))].value_display
            estimate = shown(
                estimate, 1 / display.factor, "10^(-0.4 mag) / arcsec2" if display.magnitudes else display.unit
            )
        elif name.startswith("external"):
            number, what = name.removeprefix("external").split("_")
            size = assumptions.external_sizes[int(number)][what]
            estimate = in_units(shown(estimate, size, ""), MASS if what == "mass" else LENGTH)
        if not name.startswith("gain"):
            # Users count tables and external masses from 1.
            label = re.sub(r"\d+", lambda match: str(int(match[0]) + 1), name) if name != "beta0" else name
            estimates["background" if name == "background0" else label] = estimate

    for name, log_r in (("mass", np.inf), ("mass_within_data", problem.span[1])):

        def log_mass(values: dict[str, float], y: Array, log_r: float = log_r) -> float:
            enclosed = LightModel(fit.trial.light.environment, y).log_mass
            return float(np.interp(log_r, objective.grid.mesh, enclosed) + np.log(values["mass_scale"]))

        best, low, high = intervals.of(log_mass)
        mass = core.mass.total if name == "mass" else float(np.exp(core.mass(np.array(log_r))))
        estimates[name] = in_units(
            Estimate(mass, mass * np.exp(low - best), mass * np.exp(high - best), high - low < 2), MASS
        )
    if set(ANISOTROPY_NAMES) & set(parameters.names):
        for label, place in _beta_places(problem).items():

            def beta(values: dict[str, float], y: Array, log_r: Array = place) -> float:
                return float(1 - parameters.physics(values).anisotropy.one_minus_beta(log_r))

            best, low, high = intervals.of(beta)
            where = assumptions.radius_display.radii(float(np.exp(place)), float(np.exp(place)))
            estimates[label] = Estimate(best, low, min(high, 1.0), high - low < 2 * WIDE_BETA, at=where)
    return estimates


def _beta_places(problem: SearchProblem) -> dict[str, Array]:
    log_r = np.linspace(*data_span(problem.kinematics), 7)[1::2]
    return dict(zip(("beta_inner", "beta_middle", "beta_outer"), log_r, strict=True))


def free_estimates(
    estimates: dict[str, Estimate], problem: SearchProblem, core: Equilibrium, refits: list[Equilibrium]
) -> dict[str, Estimate]:
    """The search's estimates that hold for a ladder too, and β from the ladder's own refits if there are any."""
    places = _beta_places(problem)
    kept = {name: estimate for name, estimate in estimates.items() if name not in (*ANISOTROPY_NAMES, *places)}
    for name, log_r in places.items() if refits else ():
        best, *others = (float(1 - model.one_minus_beta(log_r)) for model in (core, *refits))
        low, high = one_sigma(others)
        kept[name] = Estimate(best, min(low, best), max(high, best), high - low < 2 * WIDE_BETA, at=estimates[name].at)
    return kept
