"""The numbers that a fit to data reports, each with its interval, in the user's units."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Finding
from qpfit.fitting.judgement.intervals import Estimate, Intervals, from_draws, in_units, of_logarithm
from qpfit.fitting.judgement.model_checks import kind_unknown
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.priors import WIDE_BETA
from qpfit.fitting.problem import FitProblem
from qpfit.fitting.uncertainty import PosteriorDraw
from qpfit.measurements.series import OF_ALL_MASS, data_span
from qpfit.measurements.stars.overall import OverallDispersion
from qpfit.model.dark_matter import GEV2_PER_CM5, density_of, j_factor
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.curves import Curve
from qpfit.profiles.matter import MATTERS
from qpfit.units import DENSITY, MASS

J_ANGLE, CENTRAL_RADIUS = np.radians(0.5), 0.15  # at which dwarfs' J-factors and densities are quoted; in kpc
LIMIT = 95  # the confidence of upper limits, in percent


def _log_own_masses(intervals: Intervals, draw: PosteriorDraw) -> Array:
    """Return ln M on the mesh of all that goes with the tracer, at the distance of the best fit."""
    mesh, log_mass = intervals.fit.objective.grid.mesh, draw.log_mass
    if ratio := intervals.fit.objective.parameters.ratio(draw.values):
        log_mass = ratio.roughly_applied_to(mesh, log_mass)[0]
    return log_mass + np.log(draw.values["model_scale"])


def _log_own_mass(intervals: Intervals, draw: PosteriorDraw, log_r: float) -> float:
    """Return ln of the tracer's mass within the angle that this radius has at the best distance."""
    log_mass = np.interp(log_r, intervals.fit.objective.grid.mesh, _log_own_masses(intervals, draw))
    return float(log_mass + np.log(draw.values["stretch"]))


def _own_mass(intervals: Intervals, draw: PosteriorDraw) -> Function:
    return Curve.through(intervals.fit.objective.grid.mesh, _log_own_masses(intervals, draw)).continued(right=0.0)


def check_dark_kinds(estimates: dict[str, Estimate], assumptions: Assumptions, core: Equilibrium) -> Iterator[Finding]:
    """Warn if a mass of unknown kind would change the dark density at the half-light radius."""
    if "external_density" in estimates:
        dark, log_r = assumptions.dark_parts(core), np.log([core.mass.projected_half_radius()])
        counted, *others = (
            density_of([core.well.masses[i] for i in places], log_r)[0] for places in (dark.counted, *dark.alternatives)
        )
        if any(abs(other / counted - 1) > MATTERS for other in others):
            yield kind_unknown(dark, assumptions, "the dark density and the J-factor")


def _log_size(intervals: Intervals, draw: PosteriorDraw) -> float:
    """Return ln of the tracer's half-mass radius."""
    return float(np.interp(draw.log_mass[-1] - np.log(2), draw.log_mass, intervals.fit.objective.grid.mesh))


def _local_ratios(intervals: Intervals, problem: FitProblem) -> dict[str, Estimate]:
    """Return the estimates of a free mass-to-light ratio at three radii."""
    parameters, places = problem.parameters, list(_beta_places(problem).values())

    def log_ratio(draw: PosteriorDraw, log_r: Array) -> float:
        ratio = parameters.ratio(draw.values)
        assert ratio is not None
        log_mean = ratio.roughly_applied_to(intervals.fit.objective.grid.mesh, draw.log_mass)[1]
        return float(ratio(log_r) - log_mean + np.log(draw.values["mass_scale"]))

    found = {}
    for label, log_r in zip(("inner", "middle", "outer"), places, strict=True):
        where = parameters.assumptions.radius_display.radii(float(np.exp(log_r)), float(np.exp(log_r)))
        found[f"mass_scale_{label}"] = replace(of_logarithm(intervals, partial(log_ratio, log_r=log_r)), at=where)
    return found


def list_estimates(intervals: Intervals, problem: FitProblem, core: Equilibrium) -> dict[str, Estimate]:
    """Return a fit's estimates by name: its parameters, masses, dark matter, β at three radii, and stars' motions."""
    parameters, units = problem.parameters, problem.parameters.assumptions.units
    estimates = _parameters(intervals, problem)
    own = core.well.masses[0] if parameters.ratio_modes else core.mass
    if parameters.ratio_modes:
        estimates |= _local_ratios(intervals, problem)
    for name, log_r in (("mass", np.inf), ("mass_within_data", problem.fitted_span[1])):
        exact = float(np.log(own.total) if name == "mass" else own(np.array(log_r)))
        found = of_logarithm(intervals, lambda draw, t=log_r: _log_own_mass(intervals, draw, t), exact)  # type: ignore[misc]
        estimates[name] = in_units(found, MASS, units)
    if problem.fitted_span[1] < problem.span[1]:  # more of the mass was counted
        last = float(np.exp(problem.fitted_span[1]))
        where = parameters.assumptions.radius_display.radii(last, last)
        estimates["mass_within_data"] = replace(estimates["mass_within_data"], at=where)
    if problem.fits_stars or parameters.ratio_modes or parameters.vary(ParameterKind.EXTERNAL):
        estimates |= _dark_matter(intervals, problem, core)
    if parameters.vary(ParameterKind.ANISOTROPY):
        for label, place in _beta_places(problem).items():

            def beta(draw: PosteriorDraw, log_r: Array = place) -> float:
                return float(1 - parameters.anisotropy(draw.values).one_minus_beta(log_r))

            found = intervals.of(beta)
            where = parameters.assumptions.radius_display.radii(float(np.exp(place)), float(np.exp(place)))
            constrained = found.high - found.low < 2 * WIDE_BETA
            estimates[label] = replace(found, high=min(found.high, 1.0), constrained=constrained, at=where)
    return estimates | _of_stars(problem, intervals.best.values.get("error_scale", 1.0))


def _of_stars(problem: FitProblem, error_scale: float) -> dict[str, Estimate]:
    """Return the dispersion and the systemic motion that the stars' velocities show without a model."""
    estimates = {}
    if overall := OverallDispersion.of([sample.with_errors_times(error_scale) for sample in problem.star_lists], "los"):
        shown = next(m.display for sample in problem.star_lists for m in sample.motions if m.direction == "los")
        low, high, limit = map(float, overall.quantile(np.array([0.15865, 0.84135, LIMIT / 100])))
        found = Estimate(overall.best, min(low, overall.best), max(high, overall.best), overall.is_resolved)
        found = found if overall.is_resolved else replace(found, upper_limit=limit)
        estimates["sigma_los"] = found.scaled(1 / shown.factor, shown.unit)
    for number, sample in enumerate(problem.star_lists, 1):
        for role, (value, error, display) in sample.systemic.items():
            found = Estimate(value, value - error, value + error).scaled(1 / display.factor, display.unit)
            estimates[f"systemic_{role}{number if len(problem.star_lists) > 1 else ''}"] = found
    return estimates


def _parameters(intervals: Intervals, problem: FitProblem) -> dict[str, Estimate]:
    return {
        p.public_name: intervals.of_parameter(k).scaled(1 / p.display.factor, p.display.unit)
        for k, p in enumerate(problem.parameters.free)
        if p.kind is not ParameterKind.RATIO_MODE
    }


def _dark_matter(intervals: Intervals, problem: FitProblem, core: Equilibrium) -> dict[str, Estimate]:
    """Return the mass within the projected half-light radius, and the density and J-factor of any dark matter."""
    parameters, assumptions = problem.parameters, problem.parameters.assumptions
    units, half_light = assumptions.units, core.mass.projected_half_radius()
    external, log_r = parameters.fast_external, np.array(np.log(half_light))
    places, first = assumptions.dark_parts(core).counted, int(assumptions.self_gravity)

    def log_mass(draw: PosteriorDraw) -> float:
        shift = np.log(draw.values["stretch"])
        own = [_log_own_mass(intervals, draw, float(log_r))] if assumptions.self_gravity else []
        return float(np.logaddexp.reduce(own + [mass(log_r) + shift for mass in external(draw.values)]))

    def dark(draw: PosteriorDraw) -> list[Function]:
        masses = external(draw.values)
        return [masses[i - first] if i >= first else _own_mass(intervals, draw) for i in places]

    def log_density(draw: PosteriorDraw, at: Array = log_r) -> float:
        return float(np.log(density_of(dark(draw), at) / draw.values["stretch"] ** 2 + 1e-300))

    def slope_at_own_half_light(draw: PosteriorDraw) -> float:
        at = log_r + _log_size(intervals, draw) - _log_size(intervals, intervals.best)
        return (log_density(draw, at + 0.05) - log_density(draw, at - 0.05)) / 0.1

    found = {"dynamical_mass": in_units(of_logarithm(intervals, log_mass), MASS, units)}
    is_extended = density_of(dark(intervals.best), log_r) > 0
    if is_extended:
        found["external_density"] = in_units(of_logarithm(intervals, log_density), DENSITY, units)
        slope = intervals.of(slope_at_own_half_light)
        is_fitted = parameters.vary(
            ParameterKind.EXTERNAL_SCALE | ParameterKind.EXTERNAL_SHAPE
        )  # or else the user's law has set it
        found["external_slope"] = replace(slope, constrained=is_fitted and slope.high - slope.low < 1)
    where = f"R_half, {assumptions.radius_display.radii(half_light, half_light)}"
    found = {name: replace(estimate, at=where) for name, estimate in found.items()}
    if is_extended and units and problem.fits_stars:
        central = of_logarithm(
            intervals, lambda draw: log_density(draw, np.log(CENTRAL_RADIUS / draw.values["stretch"]))
        )
        found["external_density_150pc"] = in_units(central, DENSITY, units)
    if (
        is_extended
        and (distance := problem.distance)
        and np.isfinite(j_factor(dark(intervals.best), J_ANGLE, distance))
    ):

        def log_j(draw: PosteriorDraw) -> float:
            j = j_factor(dark(draw), J_ANGLE, distance) / draw.values["stretch"] ** 3
            return float(np.log10(GEV2_PER_CM5 * j))

        j = intervals.of(log_j)
        found["log10_j_factor"] = replace(j, constrained=j.high - j.low < 1, unit="dex(GeV2 / cm5)", at="0.5 degrees")
    if problem.unresolved:
        outside = [
            np.logaddexp.reduce([-np.inf] + [m(log_r) for m in external(d.values)]) for d in intervals.uncertainty.draws
        ]
        shares = np.exp(np.subtract(outside, list(map(log_mass, intervals.uncertainty.draws))))
        is_own_held = assumptions.self_gravity and not parameters.vary(ParameterKind.MASS_SCALE)
        found |= _limits(
            found, problem.unresolved, intervals.uncertainty.draws, shares if is_own_held else 1 + 0 * shares
        )
    return found


def _limits(
    found: dict[str, Estimate], overall: OverallDispersion, draws: list[PosteriorDraw], free_shares: Array
) -> dict[str, Estimate]:
    """Return the estimates with upper limits, for stars whose dispersion is unresolved.

    Each draw gives a shape, whose free mass is scaled to each dispersion that the stars allow. The draws' own masses,
    which the floor of their prior sets, drop out. `free_shares` are of M(<R_half).
    """
    sigma = overall.quantile(np.linspace(0.0025, 0.9975, 200))[:, None]
    total = (sigma / np.array([draw.dispersion for draw in draws])) ** 2
    free = np.maximum(1 + (total - 1) / free_shares, 1e-9)
    limited = {}
    for name, estimate in found.items():
        if name != "external_slope" and (values := estimate.draws) is not None:
            scaled = (
                values + 2 * np.log10(free)
                if name == "log10_j_factor"
                else values * (1 + (free - 1) * free_shares if name == "dynamical_mass" else free)
            )
            limit = max(float(np.nanpercentile(scaled, LIMIT)), estimate.value)
            limited[name] = replace(estimate, upper_limit=limit, constrained=False)
    return limited


def _beta_places(problem: FitProblem) -> dict[str, Array]:
    """Return the three ln r at which β is quoted, by name: the middles of the thirds of the kinematics' range."""
    of_orbits = [table.series for table in problem.kinematics if table.series.role not in OF_ALL_MASS]
    of_orbits += [series for measurement in problem.others for series in measurement.dispersions]
    log_r = np.linspace(*data_span(of_orbits or [problem.structure[0].series]), 7)[1::2]
    return dict(zip(("beta_inner", "beta_middle", "beta_outer"), log_r, strict=True))


def free_estimates(
    estimates: dict[str, Estimate], problem: FitProblem, core: Equilibrium, refits: list[Equilibrium]
) -> dict[str, Estimate]:
    """Return the search's estimates that hold for a free fit too, and β from its own refits if there are any."""
    places = _beta_places(problem)
    kept = {name: estimate for name, estimate in estimates.items() if name not in (*ANISOTROPY_NAMES, *places)}
    for name, log_r in places.items() if refits else ():
        best, *others = (float(1 - model.one_minus_beta(log_r)) for model in (core, *refits))
        found = from_draws(best, np.array(others))
        kept[name] = replace(found, constrained=found.high - found.low < 2 * WIDE_BETA, at=estimates[name].at)
    return kept
