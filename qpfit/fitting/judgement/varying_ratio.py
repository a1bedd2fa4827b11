"""Whether a fit calls for a mass-to-light ratio that varies, and what to say of one that does."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qpfit.fitting.fast_model.fields import FastModel, FixedFields
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.likelihood.tabulated import trades_with_beta
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.priors import USUAL_VARIATION
from qpfit.fitting.search.gauss_newton import Search
from qpfit.measurements.series import data_span
from qpfit.model.equilibrium import Equilibrium
from qpfit.profiles.mass_ratio import MassRatio, RatioModes

NUDGE = 1e-4  # the share of a mode's usual amplitude that is taken for a finite difference
CALLED_FOR = 8.0  # twice the ln of the odds from which a free ratio is advised
STEEP = 2.5  # globular clusters whose ratio rose by more came out far heavier than their multimass models
UNMEASURED = 0.25  # the share of the mass beyond the dispersions that deserves a warning


def check_free_ratio(fit: Search, core: Equilibrium, span: tuple[float, float]) -> Iterator[Finding]:
    """Yield a note on a free mass-to-light ratio, and warnings if it trades with β, rises steeply or is extrapolated.

    `span` is the range of ln r that the dispersions cover.
    """
    parameters, own, where = fit.objective.parameters, core.well.masses[0], ((np.exp(span[0]), np.exp(span[1])),)
    ratio, (inner, outer) = parameters.ratio(fit.values), parameters.variations
    assert ratio is not None
    yield Finding(What.FREE_RATIO, where=where, details={"inner": inner, "outer": outer})
    if trades_with_beta(parameters, fit.objective.terms):
        yield Finding(What.RATIO_OR_BETA, Severity.WARNING)
    logs = ratio(np.linspace(*span, 30))
    if (rise := float(np.exp(logs[-1] - logs.min()))) > STEEP:
        yield Finding(What.RATIO_RISES, Severity.WARNING, rise)
    if (beyond := 1 - float(np.exp(own(np.array(span[1])))) / own.total) > UNMEASURED:
        yield Finding(What.RATIO_CONTINUED, Severity.WARNING, beyond, where)


def calls_for_free_ratio(fit: Search, is_missed: bool) -> bool:
    """Return whether the dispersions favour a mass-to-light ratio that varies with radius.

    The test is the evidence for the ratio's modes in the Jeans equation, with all that was fitted free to follow.
    """
    fit = fit.with_stated_errors() if is_missed else fit  # or they have grown to hide the miss
    objective, fast = fit.objective, fit.trial.fast
    speeds = [series for term in objective.terms for series in term.dispersions]
    physics = fast.environment.physics
    if (
        not objective.parameters.vary(ParameterKind.MASS_SCALE)
        or physics.ratio
        or not any(s.is_projected for s in speeds)
    ):
        return False
    modes, here = RatioModes.over(data_span(speeds)), objective.data_residuals(fast, fit.trial.x)
    matrix, residuals = fit.system
    effects = np.zeros((len(residuals), len(modes)))
    for k, amplitudes in enumerate(NUDGE * USUAL_VARIATION * np.eye(len(modes))):
        moved = FastModel(FixedFields(fast.grid, replace(physics, ratio=MassRatio(modes, amplitudes))), fast.y)
        effects[: len(here), k] = fit.evaluation.weights * (objective.data_residuals(moved, fit.trial.x) - here) / NUDGE
    effects -= matrix @ np.linalg.lstsq(matrix, effects)[0]
    pull, curvature = effects.T @ residuals, np.eye(len(modes)) + effects.T @ effects
    return bool(pull @ np.linalg.solve(curvature, pull) - np.linalg.slogdet(curvature)[1] > CALLED_FOR)
