"""From the best fit to measurements: solve for its weights, find its uncertainty, and judge it."""

from dataclasses import replace

import numpy as np

from qpfit.errors import SolverError
from qpfit.fitting.complete.bounds import Bounds, Limit
from qpfit.fitting.complete.match_data import FreeFit, fit_freely
from qpfit.fitting.distance import stretched
from qpfit.fitting.judgement.estimates import check_dark_kinds, free_estimates, list_estimates
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.halo_checks import check_debris, check_halo, relaxation, with_tides_as_cause
from qpfit.fitting.judgement.halo_numbers import halo_of_data
from qpfit.fitting.judgement.intervals import Estimate, Intervals, in_units
from qpfit.fitting.judgement.model_checks import check_model
from qpfit.fitting.judgement.prior_checks import (
    blaming_priors,
    check_best_is_typical,
    check_priors,
    check_undetected_masses,
)
from qpfit.fitting.judgement.sanity import (
    check_flat_tail,
    check_flow,
    check_is_profile,
    check_scatter,
    check_tables_agree,
)
from qpfit.fitting.judgement.star_checks import check_lists
from qpfit.fitting.judgement.table_checks import (
    TableChecks,
    check_half_light,
    check_search,
    check_unseen_mass,
    data_extrapolation,
)
from qpfit.fitting.judgement.varying_ratio import check_free_ratio
from qpfit.fitting.likelihood.particles import ParticleOrbits
from qpfit.fitting.outcome import Outcome
from qpfit.fitting.posterior.draws import sampled_uncertainties
from qpfit.fitting.posterior.inference import Ended, Inference
from qpfit.fitting.priors import Prior
from qpfit.fitting.problem import FitProblem
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.search.refits import refits
from qpfit.fitting.solution import BestFit
from qpfit.fitting.uncertainty import PosteriorDraw, SearchEnd, Uncertainty
from qpfit.fitting.weights.weighted import Weighted
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.measurements.series import OF_ALL_MASS, data_span
from qpfit.measurements.snapshot_facts import HaloFacts
from qpfit.model.draw import generator
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.options import FitOptions
from qpfit.units import MASS


class SolvedFit:
    """A best fit with its full model. The posterior needs to know which rows that misses."""

    def __init__(self, solution: BestFit, particles: PhaseSpace | None, options: FitOptions) -> None:
        self.solution, self.options = solution, options
        self.orbits = ParticleOrbits(particles, options.is_free) if particles else None
        self.problem = replace(solution.problem, compared=[*solution.problem.compared, *filter(None, [self.orbits])])
        full = FullModel(solution.fit)
        self.free, self.weighted, self.remarks = _weights(full, self.problem, particles, options)
        self.full = self.free.base if self.free else full
        self.checks = TableChecks(self.full, self.weighted[0].core, self.problem, options.is_free)
        self.searched = solution.fit.allowing_for(self.checks.excess_chi2())

    @property
    def ended(self) -> Ended:
        """The population and where its search ended, from which the posterior is made."""
        return self.solution.inference, SearchEnd.of(self.searched)


def fit_tables(solved: SolvedFit, facts: HaloFacts, sampled: Uncertainty | None = None) -> Outcome:
    """Return the outcome of a fit to data: the model, its estimates with their intervals, and its findings.

    `sampled` is this population's share of the draws, if it was fitted jointly with others.
    """
    problem, options, orbits, free, full = solved.problem, solved.options, solved.orbits, solved.free, solved.full
    (final, inconsistency), checks, searched = solved.weighted, solved.checks, solved.searched
    core, fit, held_back = final.core, full.fit.allowing_for(checks.excess_chi2()), solved.solution.held_back
    uncertainty = _uncertainty(solved, sampled)
    intervals = Intervals(fit, uncertainty, core if free and uncertainty.models else None)
    estimates = list_estimates(intervals, problem, core)
    if free:
        estimates = free_estimates(estimates, problem, core, uncertainty.models)
    halo, beyond = halo_of_data(intervals, problem, core, facts.universe, facts.overdensities, facts.counted)
    estimates |= halo | {name: Estimate(*numbers) for name, numbers in facts.shape.items()}
    # Estimates of particles are in kpc or in plain numbers, as the internal radii are.
    relaxed, unrelaxed = relaxation(
        core, facts, halo["r200"].value if "r200" in halo else _radii(problem.fitted_span)[1]
    )
    estimates |= relaxed
    if facts.bound_mass:
        estimates["bound_mass"] = in_units(Estimate.exactly(facts.bound_mass), MASS, full.assumptions.units)
    if not uncertainty.models:  # any draws only gave the intervals
        estimates = {name: replace(estimate, draws=None) for name, estimate in estimates.items()}

    comparisons, fitted_range, counted_range = checks.comparisons(), _radii(problem.fitted_span), _radii(problem.span)
    densities = [table.series for table in problem.structure if not table.series.is_outside]
    lead, rms = densities[0], _rms(comparisons[: len(densities)])
    matched = What.STARS_MATCHED if problem.fits_stars else What.DATA_MATCHED
    reported = [parameter for parameter in problem.parameters.free if parameter.public_name in estimates]
    findings = [
        Finding(matched, Severity.SUMMARY, rms, details={"quantity": lead.role.replace("_", " ")}),
        *check_is_profile(lead),
        *(check_flat_tail(lead, core) if lead.is_projected and "background0" not in fit.values else ()),
        *check_flow(lead),
        *beyond,
        *unrelaxed,
        *check_dark_kinds(estimates, full.assumptions, core),
        *check_halo(problem, facts),
        *check_lists(problem.measured, core, facts.universe.hubble_rate if full.assumptions.units else None),
        *([Finding(What.UNRESOLVED, Severity.WARNING)] if problem.unresolved else []),
        *check_scatter(lead, rms),
        *checks.findings(),
        *check_search(
            fit.converged or checks.is_exact or bool(free), held_back and not free, options.bands, uncertainty
        ),
        *([] if orbits else [Finding(What.F_NOT_FIXED)]),
        *(check_unseen_mass(core, counted_range) if full.assumptions.self_gravity else ()),
        *(check_half_light(core, counted_range) if "dynamical_mass" in estimates else ()),
        *check_best_is_typical(intervals, problem, core),
        *check_priors(reported, fit.values, estimates),
        *check_undetected_masses(problem.parameters, problem.kinematics, estimates),
        *solved.remarks,
        *check_model(final, inconsistency, full.assumptions),
    ]
    findings[:0] = check_debris(problem, core, facts, findings)
    if facts.bound_mass:
        findings = list(map(with_tides_as_cause, findings))
    findings += list(check_tables_agree(comparisons, findings))
    if options.has_free_ratio:
        findings += check_free_ratio(fit, core, data_span(problem.dispersions or [lead]))
    if free and free.freedom.size and not options.bands:
        findings.append(Finding(What.MONOTONIC_ERRORS))
    return Outcome(
        source=", ".join(dict.fromkeys(table.series.source for table in problem.structure)),
        assumptions=full.assumptions,
        fit=final,
        fitted_range=fitted_range,
        comparisons=comparisons,
        density_rms=rms,
        self_consistency=inconsistency,
        findings=blaming_priors(findings),
        extrapolation=data_extrapolation(core, counted_range),
        notes=problem.notes,
        estimates=estimates,
        priors={parameter.public_name: Prior.of(parameter) for parameter in reported},
        mass_scale=fit.values["mass_scale"],
        refits=[
            stretched(model, draw.values["stretch"])
            for draw, model in zip(uncertainty.draws, uncertainty.models, strict=False)
        ],
        orbits=orbits.beside(core) if orbits else None,
        stars=problem.star_lists,
        membership=[own.membership(core, full.values) for own in problem.star_measurements],
        bounds=_bounds(checks, fit.objective.grid.breaks),
        is_free=options.is_free,
        density_errors=fit.density_errors(),
        interval_method=uncertainty.method,
        search_end=None if free or not len(fit.trial.x) else (Inference(problem.for_keeping()), SearchEnd.of(searched)),
    )


def _bounds(checks: TableChecks, breaks: Array) -> Bounds | None:
    """Return what finds bounds by linear programming, or None unless the rows are linear in F.

    The potential is held, so rows of the total mass say nothing.
    """
    problem, tables = checks.problem, [rows for rows in checks.tables if rows.series.role not in OF_ALL_MASS]
    if problem.star_lists or any(rows.series.is_gauss_hermite for rows in tables):
        return None
    return Bounds(checks.core, list(map(Limit.of, tables)), breaks, problem.span)


def _weights(
    full: FullModel, problem: FitProblem, particles: PhaseSpace | None, options: FitOptions
) -> tuple[FreeFit | None, tuple[Weighted, float], list[Finding]]:
    """Solve for the final weights.

    Return any free fit; the model with its error in Poisson's equation; and why a free fit was not kept.
    """
    if not options.is_free:
        return None, full.final(), []
    try:
        if free := fit_freely(full, particles, problem.fitted_span, moves_masses=not problem.others):
            return free, free.final(), []
    except SolverError:
        return None, full.final(), [Finding(What.FREE_FIT_FAILED, Severity.APPROXIMATE, weight=0.0)]
    return None, full.final(), [Finding(What.ONE_LIBRARY)]


def _uncertainty(solved: SolvedFit, known: Uncertainty | None) -> Uncertainty:
    """Return the fit's uncertainty, from the posterior or from refits where the curvature will not do.

    Draw i always belongs to model i.
    """
    fit, free, options = solved.searched, solved.free, solved.options
    count, rng = int(options.bands), generator(options.rng)
    if known is None:
        is_curved = solved.problem.needs_many_starts or fit.is_degenerate or fit.rests_on_given_bound
        # A free β(r) has its own refits, and takes only the masses from here.
        is_sampled = is_curved or (not free and len(fit.trial.x) and (count or fit.at_wall))
        known = sampled_uncertainties([solved.ended], count, rng, options.progress)[0] if is_sampled else Uncertainty()
    if free:
        known = known.moved(fit.objective.parameters, free.base.fit.trial.x - fit.trial.x)
    if not count or known.models:
        return known
    held = [draw.values for draw in known.draws] if known.is_sampled else None
    bases = [FullModel(other) for other in refits(fit, len(held) if held else count, rng, options.progress, held)]
    if free:
        orbits = solved.orbits and solved.orbits.beside(solved.weighted[0].core)
        orbit_spread = max(orbits.misplaced / orbits.noise, 1.0) if orbits else 1.0
        found = free.refits(bases, rng, orbit_spread, options.progress)
        pairs = [(PosteriorDraw.of_model(values, model, fit.objective.grid.mesh), model) for values, model in found]
    else:
        pairs = [(PosteriorDraw(base.values, base.fit.trial.fast.log_mass), base.equilibrium()) for base in bases]
    models: list[Equilibrium] = [model for _, model in pairs]
    method = known.method if held or not pairs else f"percentiles of {len(pairs)} refits"
    return replace(known, draws=[draw for draw, _ in pairs], models=models, method=method)


def _radii(span: tuple[float, float]) -> tuple[float, float]:
    return float(np.exp(span[0])), float(np.exp(span[1]))


def _rms(comparisons: list[Comparison]) -> float:
    """Return the rms of ln(model/data), over the rows in which both are positive."""
    ratios = np.concatenate([c.predicted[c.value > 0] / c.value[c.value > 0] for c in comparisons])
    return float(np.sqrt(np.mean(np.log(ratios[ratios > 0]) ** 2)))
