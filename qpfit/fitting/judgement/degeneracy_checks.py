"""Whether the best model stands for the others that fit, where mass and anisotropy trade against each other."""

from collections.abc import Iterator

import numpy as np

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.intervals import Intervals, one_sigma
from qpfit.fitting.parameters import Kind
from qpfit.fitting.problem import FitProblem
from qpfit.measurements.series import data_span
from qpfit.model.equilibrium import Equilibrium

PLACES = np.log([0.4, 1, 2.5])  # in half-mass radii
NOTICEABLE, ERRORS = np.log(1.1), 2.0  # a best mass that lies further than both from the posterior's median


def check_best_is_typical(intervals: Intervals, problem: FitProblem, core: Equilibrium) -> Iterator[Finding]:
    known = intervals.uncertainty
    if not (known.is_sampled and problem.parameters.vary(Kind.ANISOTROPY) and problem.dispersions):
        return
    log_r = np.clip(np.log(core.mass.radius_enclosing(0.5)) + PLACES, *data_span(problem.dispersions))
    best, *drawn = map(np.logaddexp.reduce, map(intervals.log_masses(log_r), (intervals.best, *known.draws)))
    offsets = np.array(drawn) - best
    offset, (low, high) = np.median(offsets, axis=0), one_sigma(offsets)
    offset = offset * (np.abs(offset) > np.maximum(NOTICEABLE, ERRORS * (high - low) / 2))
    if offset[worst := np.argmax(np.abs(offset))]:
        radius = float(np.exp(log_r[worst]))
        yield Finding(What.BEST_ATYPICAL, Severity.WARNING, float(np.exp(offset[worst])), ((radius, radius),))
