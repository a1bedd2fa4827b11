"""Fit measurements: search for a smooth physical model, solve for its weights, and judge it."""

from dataclasses import replace

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES
from qpfit.fitting.judgement.estimates import free_estimates, list_estimates
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.intervals import Intervals
from qpfit.fitting.judgement.model_checks import check_model
from qpfit.fitting.judgement.orbit_checks import OrbitComparison, check_orbits
from qpfit.fitting.judgement.sanity import check_flat_tail, check_flow, check_is_profile, check_scatter
from qpfit.fitting.judgement.star_checks import check_stars
from qpfit.fitting.judgement.table_checks import (
    TableChecks,
    check_estimates,
    check_half_light,
    check_search,
    check_unseen_mass,
    data_extrapolation,
)
from qpfit.fitting.ladder.match_data import fit_ladder, needs_ladder
from qpfit.fitting.outcome import Outcome
from qpfit.fitting.search.best_fit import best_fit
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.problem import SearchProblem, has_valley
from qpfit.fitting.search.refits import refits
from qpfit.fitting.uncertainty import Draw, Uncertainty
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.merging import MERGED_ROWS, MOST_ROWS, merged
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.model.draw import generator
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.options import FitOptions


def fit_tables(problem: SearchProblem, particles: PhaseSpace | None, notes: list[str], options: FitOptions) -> Outcome:
    fitted, rng = problem.structure + problem.kinematics, generator(options.rng)
    if any(len(series) > MOST_ROWS for series in fitted):
        notes.append(f"Neighbouring rows were averaged into at most {MERGED_ROWS} bins for the fit.")
    structure, kinematics = list(map(merged, problem.structure)), list(map(merged, problem.kinematics))
    masses = None
    if has_valley(problem):
        from qpfit.fitting.dynamics.masses import Masses  # it loads Numba

        masses = Masses(problem, structure, kinematics)
    fit, held_back = masses.best_fit() if masses else best_fit(structure, kinematics, problem.parameters, problem.span)
    full = FullModel(fit)
    ladder = fit_ladder(full, particles) if options.is_free and (particles or needs_ladder(full)) else None
    final, inconsistency = (ladder or full).final()
    checks = TableChecks(full, final.core, problem.compared, options.is_free)
    fit = fit.allowing_for(checks.excess_chi2())
    count = int(options.bands)
    drawn = refits(fit, count, rng, options.progress) if ladder or not masses else []
    uncertainty = masses.uncertainty(fit, count, rng, options.progress) if masses else _of_refits(drawn, bool(ladder))

    core, fitted_range = final.core, (float(np.exp(problem.span[0])), float(np.exp(problem.span[1])))
    scales = np.minimum(fit.tuning.scales, 1) if ladder else fit.tuning.scales
    comparisons = _compare(problem, full, core, scales)
    orbits = OrbitComparison.of(core, particles) if particles else None
    rms = _rms(comparisons[: len(structure)])
    estimates = list_estimates(Intervals(fit, uncertainty), problem, core)
    models = uncertainty.models
    if ladder:
        orbit_spread = max(orbits.misplaced / orbits.noise, 1.0) if orbits else 1.0
        models = ladder.refits([FullModel(other) for other in drawn], rng, orbit_spread, options.progress)
        estimates = free_estimates(estimates, problem, core, models)
    matched = What.STARS_MATCHED if problem.stars else What.DATA_MATCHED
    findings = [
        Finding(matched, Severity.SUMMARY, rms, details={"quantity": structure[0].role.replace("_", " ")}),
        *check_is_profile(structure[0]),
        *(check_flat_tail(structure[0], core) if structure[0].is_projected and "background0" not in fit.values else ()),
        *check_flow(structure[0]),
        *check_scatter(structure[0], rms),
        *checks.findings(),
        *check_search(
            fit.converged or checks.is_exact or bool(ladder), held_back and not ladder, options.bands, len(models)
        ),
        *(check_orbits(orbits, options.is_free) if orbits else [Finding(What.F_NOT_FIXED)]),
        *(check_unseen_mass(core, fitted_range) if full.assumptions.self_gravity else ()),
        *(check_half_light(core, fitted_range) if "dynamical_mass" in estimates else ()),
        *check_estimates(estimates, uncertainty),
        *(finding for sample in problem.star_lists for finding in check_stars(sample)),
        *check_model(final, inconsistency, full.assumptions),
    ]
    if options.is_free and not ladder:
        findings.append(Finding(What.ONE_LIBRARY))
    if ladder and set(problem.parameters.dynamical) - set(ANISOTROPY_NAMES):
        findings.append(Finding(What.MASSES_HELD))
    return Outcome(
        source=", ".join(dict.fromkeys(series.source for series in structure)),
        assumptions=full.assumptions,
        fit=final,
        fitted_range=fitted_range,
        comparisons=comparisons,
        density_rms=rms,
        self_consistency=inconsistency,
        findings=findings,
        extrapolation=data_extrapolation(core, fitted_range),
        notes=notes,
        estimates=estimates,
        mass_scale=fit.values["mass_scale"],
        refits=models,
        orbits=orbits,
        stars=problem.star_lists,
        interval_method=uncertainty.method,
    )


def _of_refits(drawn: list[Search], is_ladder: bool) -> Uncertainty:
    if not drawn:
        return Uncertainty()
    models = [] if is_ladder else [FullModel(other).equilibrium() for other in drawn]
    draws = [Draw(other.values, other.trial.light.log_mass) for other in drawn]
    return Uncertainty(draws, models, method=f"percentiles of {len(drawn)} refits")


def _compare(problem: SearchProblem, full: FullModel, core: Equilibrium, scales: Array) -> list[Comparison]:
    comparisons = []
    for k, (series, scale) in enumerate(zip(problem.structure + problem.kinematics, scales, strict=True)):
        if not series.stated_errors and series.error is not None:
            series = replace(series, error=series.error * scale)
        comparisons.append(full.compare(series, k, core))
    return comparisons + [
        full.compare(series, -1, core, fitted=series in problem.star_bins) for series in problem.compared
    ]


def _rms(comparisons: list[Comparison]) -> float:
    """Of ln(model/data)."""
    ratios = np.concatenate([c.predicted[c.value > 0] / c.value[c.value > 0] for c in comparisons])
    return float(np.sqrt(np.mean(np.log(ratios[ratios > 0]) ** 2)))
