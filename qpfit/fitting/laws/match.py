"""Find the weights that match an exactly known density, or come closest to it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from qpfit.errors import InputError, SolverError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.laws.feasibility import Feasibility
from qpfit.fitting.laws.spline_layout import SMOOTHING, KnotLayout, lay_out
from qpfit.fitting.weights.paper_components import fit_library, fit_self_consistently, largest_error, library
from qpfit.fitting.weights.rows import DensityTarget
from qpfit.fitting.weights.self_consistency import ACCEPTABLE, CONVERGED, STAGES, settle
from qpfit.fitting.weights.solve import solve_weights
from qpfit.fitting.weights.weighted import NON_NEGATIVE, Weighted
from qpfit.numerics.arrays import Array
from qpfit.numerics.bsplines import centres
from qpfit.numerics.quadrature import log_cumulative, subdivide, uniform_mesh
from qpfit.profiles.mass import Law
from qpfit.profiles.well import Well

TOLERANCE = 1e-4  # the largest relative error of ρ in a good fit
EXACT = 2e-6  # below this the model is the law, and takes the law's own M(r) and potential
CHECK_STEP = 0.047  # in t; finer than the QP's rows, so that the check falls between them
# As `STAGES`, for signed weights: their rounds are slow, and non-negative weights come nearly as close.
SIGNED_STAGES = ((12, 1.0, 20),)
MOST_KNOTS = 220  # no more knots are halved once there are this many splines
CLOSEST_SMOOTHING = 5e-3  # keeps the closest model to an impossible request free of spikes


@dataclass(frozen=True, eq=False)
class LawMatch:
    """The model that matches a law or comes closest, with its range and its error in Poisson's equation."""

    fit: Weighted
    span: tuple[float, float]  # the range of t over which it must follow the law
    inconsistency: float
    blocked: bool = False  # whether F ≥ 0 stood in its way


def match_law(law: Law, assumptions: Assumptions, r_range: tuple[float, float]) -> LawMatch:
    """Return the model with F ≥ 0 that matches the law within `r_range`, or comes closest to it."""
    layout = lay_out(law, assumptions.setting(law.mass))
    if assumptions.basis != "analytic":
        best = _best_attempt(law, layout)
        return _spline(law, assumptions, best, r_range)
    span = _analytic_span(law, layout, assumptions.signed) if r_range == (0.0, np.inf) else layout.checked
    span = within_range(law, span, r_range)
    target = _analytic_target(law, layout, span)
    fit, inconsistency = fit_self_consistently(law.log_density_at, target, assumptions, law.mass, span, EXACT)
    return LawMatch(fit, span, inconsistency)


def within_range(law: Law, span: tuple[float, float], r_range: tuple[float, float]) -> tuple[float, float]:
    """Return the part of a span of the radial coordinate t that lies within `r_range`."""
    with np.errstate(divide="ignore"):
        limits = np.where(np.array(r_range) < law.axis.edge, law.axis.t(np.log(r_range)), np.inf)
    low, high = max(span[0], limits[0]), min(span[1], limits[1])
    if not high > low + 0.1:
        raise InputError("r_range leaves too little of the density law to fit")
    return low, high


def bulk_span(law: Law, inner: float, outer: float, reach: float) -> tuple[float, float]:
    """Return the range of t between two mass fractions, within a factor `reach` of the scale radius."""
    mass, centre = law.mass, np.log(law.scales[0])
    low, high = centre - np.log(reach), centre + np.log(reach)
    if mass.total == np.inf:
        return low, high
    first, last = np.interp(np.log(np.array([inner, outer]) * mass.total), mass.log_mass, mass.mesh)
    return max(low, min(first, centre - 2)), last if last < low + 4 else min(high, last)


@dataclass(frozen=True, eq=False)
class _Attempt:
    """The spline fit in the law's own potential."""

    layout: KnotLayout
    fit: Weighted
    error: float

    @classmethod
    def of(cls, law: Law, layout: KnotLayout, signed: bool = False, solver: str = "auto") -> "_Attempt":
        """Fit the weights on this layout, and measure the largest error of ln ρ."""
        target = layout.target.for_model_on(layout.basis.mesh(np.ones(layout.basis.size)))
        problem = target.problem(layout.basis, layout.penalty(SMOOTHING))
        fit = solve_weights(problem, layout.basis, layout.basis.breaks, signed, solver)
        t = uniform_mesh(*layout.checked, CHECK_STEP)
        return cls(layout, fit, float(np.abs(fit.core.log_density(t) - law.log_density_at(t)).max()))

    @property
    def is_blocked(self) -> bool:
        """Whether the law is missed while a constraint on the weights is active."""
        return self.fit.solution.constrained and self.error > EXACT


def _best_attempt(law: Law, layout: KnotLayout) -> _Attempt:
    """Return the best of several layouts: with a rough core, finer knots, a recentred envelope, or split knots."""
    best, setting, rough_core = _Attempt.of(law, layout), layout.basis.setting, False
    if best.error > EXACT / 4 and layout.basis.slopes[0] > 0.01:
        rough = _Attempt.of(law, lay_out(law, setting, rough_core=True))
        is_core = rough.layout.basis.slopes[0] > -1  # where f has a maximum, the slope found is meaningless
        best, rough_core = (rough, True) if is_core and rough.error < best.error / 1.5 else (best, False)
    if EXACT / 2 < best.error < 1e-2:
        finer = _Attempt.of(law, lay_out(law, setting, 1.6, rough_core))
        best = finer if finer.error < best.error / 2 else best
    weights = best.fit.core.only_part.weights
    if not best.fit.solution.constrained and weights.max() > 20 * weights.min():
        centred = _Attempt.of(law, best.layout.recentred(weights))
        best = centred if centred.error < max(best.error, EXACT / 4) else best
    return _sharpened(law, best) if EXACT < best.error < 1e-2 else best


def _sharpened(law: Law, attempt: _Attempt) -> _Attempt:
    """Add knots where the law is missed, for as long as that helps: at a jump in its curvature, or a sudden end."""

    def errors(trial: _Attempt) -> tuple[Array, Array]:
        t = subdivide(trial.layout.basis.breaks, 5)
        t = t[(t >= trial.layout.checked[0]) & (t <= trial.layout.checked[1])]
        return t, np.abs(trial.fit.core.log_density(t) - law.log_density_at(t))

    best, (t, error) = attempt, errors(attempt)
    least, idle = float(error.max()), 0
    while least > EXACT / 2 and idle < 2 and attempt.layout.basis.size < MOST_KNOTS:
        attempt = _Attempt.of(law, attempt.layout.split_at(law, t[error > error.max() / 5]))
        t, error = errors(attempt)
        idle += 1
        if error.max() < least / 1.5:
            least, idle = float(error.max()), 0
            best = replace(attempt, error=max(attempt.error, least))
    return best


def _spline(law: Law, assumptions: Assumptions, best: _Attempt, r_range: tuple[float, float]) -> LawMatch:
    """Return the match in the spline basis: the best attempt if it is close enough, or else the closest model."""
    signed, is_falling = assumptions.signed, assumptions.anisotropy.is_falling
    if signed and best.is_blocked and is_falling:
        # Constraints on the whole plane of orbits are costly, and are kept for a request that they can meet.
        signed = Feasibility(law, assumptions).plane_allows(best.layout)
        if signed:
            best = _signed_attempt(law, best.layout.with_inner_spares(), assumptions.solver) or best
            signed = best.fit.positivity != NON_NEGATIVE
    elif (signed and best.error < 1e-3) or (not best.is_blocked and (signed or assumptions.solver != "auto")):
        best = _Attempt.of(law, best.layout, signed, assumptions.solver)
    span = within_range(law, best.layout.checked, r_range)
    in_law_s_potential = replace(best.fit, core=best.fit.core.with_mass(law.mass))
    if best.error < EXACT:
        return LawMatch(in_law_s_potential, span, best.error * assumptions.self_gravity)
    if signed and is_falling and (error := _mass_error(law, best.fit, best.layout.checked)) < ACCEPTABLE:
        return LawMatch(in_law_s_potential, span, error * assumptions.self_gravity, best.is_blocked)
    fit, inconsistency = _closest(law, assumptions, signed, best, span)
    dropped = assumptions.signed and fit.positivity == NON_NEGATIVE
    return LawMatch(replace(fit, signs_dropped=dropped), span, inconsistency, best.is_blocked)


def _signed_attempt(law: Law, layout: KnotLayout, solver: str) -> _Attempt | None:
    try:
        return _Attempt.of(law, layout, True, solver)
    except SolverError:
        return None


def _mass_error(law: Law, fit: Weighted, span: tuple[float, float]) -> float:
    """Return the largest difference of ln M between the model and the law that arises within the span."""
    t = uniform_mesh(*span, CHECK_STEP)
    wanted = law.mass.at(t)
    made = log_cumulative(lambda x: fit.core.log_density(x) + law.axis.log_volume(x), t, start=wanted[0])
    return float(np.abs(made - wanted).max())


def _closest(
    law: Law, assumptions: Assumptions, signed: bool, best: _Attempt, span: tuple[float, float]
) -> tuple[Weighted, float]:
    """Return the model that comes closest to a law that it cannot match, and its error in Poisson's equation.

    It lies in its own potential, or in the law's if it has none.
    """
    layout = best.layout
    # The closest model is judged where the mass is, or a forced cusp at tiny radii would decide everything.
    mesh = layout.target.mesh
    log_shell = law.log_density_at(mesh) + law.axis.log_volume(mesh)
    log_weight = (log_shell + layout.basis.setting.well.log_slope(mesh) / 4) / 2
    peak = np.argmax(log_weight)
    rows = np.maximum(np.exp(log_weight - log_weight[peak]), np.where(mesh > mesh[peak], 1e-3, 1e-12))
    if span != layout.checked:
        rows = np.where((mesh >= span[0]) & (mesh <= span[1]), 1.0, 1e-4 * rows)
    rows = layout.target.rows * (rows if best.is_blocked else 1.0)
    smoothing = np.clip(best.error / 10, SMOOTHING, CLOSEST_SMOOTHING)
    target = replace(layout.target, rows=rows).for_model_on(best.fit.core.mesh)
    penalty = layout.penalty(smoothing * np.interp(centres(layout.basis.breaks), mesh, rows))

    def fit_in(well: Well, solver: str) -> Weighted:
        basis = layout.basis.moved_to(well)
        return solve_weights(target.problem(basis, penalty), basis, basis.breaks, signed, solver)

    costly = signed and assumptions.anisotropy.is_falling
    with suppress(SolverError):
        fit, inconsistency = settle(
            fit_in,
            replace(assumptions, signed=signed),
            law.mass,
            span,
            converged=ACCEPTABLE / 2 if costly else CONVERGED,
            stages=SIGNED_STAGES if signed else STAGES,
        )
        if _has_finite_centre(fit) and (inconsistency < ACCEPTABLE or not signed):
            return fit, inconsistency
    if signed:
        uncut = replace(layout, basis=replace(layout.basis, innermost=-np.inf))
        return _closest(law, assumptions, False, _Attempt.of(law, uncut), span)
    fit = fit_in(layout.basis.setting.well, assumptions.solver)
    if not (_has_finite_centre(fit) or fit.core.well.is_finite):
        raise _infinite_cusp(law, assumptions, layout)
    return fit, float(np.abs(fit.core.mass.at(mesh) - law.mass.at(mesh)).max()) * assumptions.self_gravity


def _has_finite_centre(fit: Weighted) -> bool:
    return fit.core.only_part.log_density.left_slope > -2.99


def _infinite_cusp(law: Law, assumptions: Assumptions, layout: KnotLayout) -> InputError:
    """Return the error, with a remedy, for a request whose every model has an infinite central mass.

    In a well with no bottom, h ≥ 0 makes ρ/g rise at least as ψ^(ν − 1), and a low β∞ makes ν large.
    """
    feasibility, anisotropy = Feasibility(law, assumptions), assumptions.anisotropy
    if not assumptions.signed and feasibility.plane_allows(layout):
        remedy = 'A DF exists, which signed weights can reach: use weights="signed" (--weights signed)'
    elif nearest := feasibility.nearest(anisotropy):
        remedy = f"The nearest anisotropy found to work: {nearest.in_units(assumptions.units)}"
    else:
        remedy = "Lower beta0 or raise beta_inf"
    return InputError(
        f"in this potential, every model with non-negative weights and {anisotropy.in_units(assumptions.units)} has a "
        f"cusp of r^-3 or steeper, and so an infinite central mass. {remedy}."
    )


def _analytic_target(law: Law, layout: KnotLayout, span: tuple[float, float]) -> DensityTarget:
    mesh = uniform_mesh(*span, min(0.08, (span[1] - span[0]) / 100))
    return DensityTarget(mesh, law.log_density_at(mesh), np.ones(len(mesh)), layout.basis.breaks)


def _analytic_span(law: Law, layout: KnotLayout, signed: bool) -> tuple[float, float]:
    """Return the range of t to fit: a wide one if the paper's components can follow the law there, or else its bulk."""
    wide = bulk_span(law, 1e-7, 1 - 1e-4, 1e4)
    with suppress(SolverError):
        target = _analytic_target(law, layout, wide)
        fit = fit_library(library(law.log_density_at, layout.basis.setting, target, signed), target, signed, "nnls")
        if largest_error(fit, target) < (TOLERANCE if signed else 0.1):
            return wide
    return bulk_span(law, 1e-4, 0.99, 100)
