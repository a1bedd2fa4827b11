"""Whether a fit to data misses systematically, and why."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.errors import InputError
from qpfit.fitting.judgement.findings import Finding, Remedy, Severity, What
from qpfit.fitting.judgement.impossible import explained
from qpfit.fitting.laws.feasibility import Feasibility
from qpfit.fitting.search.best_fit import best_fit
from qpfit.fitting.search.full_model import FullModel
from qpfit.measurements.series import Series
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array

SIGNIFICANT = 5.0  # standard errors of the mean over a stretch of rows
BEYOND_SCATTER = 1.5  # the stretch must also be off by this many times the scatter of single rows
SMALLEST_MISS = 1e-3  # no table is held to more than this
NARROW, EXTENDED = 2.0, 5.0  # a bump over less than this factor in radius is substructure; over the second it is not
# Real systems wander about any equilibrium. A wide miss is more than that if it is this large, or this many scatters
# and the smaller size, or if the table has no noise to speak of.
LARGE, MANY_SCATTERS, NOTICEABLE, NOISELESS = 0.4, 4.0, 0.12, 3e-3
RELIEVED = 0.6  # a milder anisotropy that cuts χ² to this share shows that the anisotropy was the cause


@dataclass(frozen=True)
class Miss:
    low: float
    high: float
    size: float  # the mean of data/model − 1
    in_scatters: float

    def finding(self, what: What, severity: Severity) -> Finding:
        return Finding(what, severity, self.size, ((self.low, self.high),), details={"scatters": self.in_scatters})

    def exceeds_substructure(self) -> bool:
        size = abs(np.log1p(max(self.size, -0.99)))
        if self.high > EXTENDED * self.low and self.in_scatters > MANY_SCATTERS / 2:
            return True
        beyond_noise = self.in_scatters > MANY_SCATTERS
        return size > LARGE or (beyond_noise and (size > NOTICEABLE or size / self.in_scatters < NOISELESS))


def worst_miss(series: Series, predicted: Array, skip_narrow: bool) -> Miss | None:
    """The stretch of rows that is most significantly off to one side, if any is."""
    residual, excess = series.residual(predicted)[0], series.value / predicted - 1
    # A capped residual keeps one wild row from making its neighbours look systematic.
    cap = max(3 * np.median(np.abs(residual)), 8.0)
    sums = np.append(0, np.cumsum(residual.clip(-cap, cap)))
    excesses = np.append(0, np.cumsum(excess.clip(-1, max(3 * np.median(np.abs(excess)), 2))))
    first, last = np.triu_indices(len(series), 2)
    rows = last - first + 1
    mean, size = (sums[last + 1] - sums[first]) / rows, (excesses[last + 1] - excesses[first]) / rows
    score = np.abs(mean) * np.sqrt(rows)
    found = (score > SIGNIFICANT) & (np.abs(mean) > BEYOND_SCATTER) & (np.abs(size) > SMALLEST_MISS)
    if skip_narrow:
        found &= series.radius[last] > NARROW * series.radius[first]
    if not found.any():
        return None
    k = np.argmax(np.where(found, score, 0))
    return Miss(series.radius[first[k]], series.radius[last[k]], float(size[k]), float(abs(mean[k])))


def check_structure(structure: list[Series], full: FullModel, core: Equilibrium) -> Iterator[Finding]:
    """Any substructure, and the first systematic miss with its cause."""
    for k, series in enumerate(structure):
        if not series.stated_errors and series.error is not None:
            series = replace(series, error=series.error * min(full.fit.tuning.scales[k], 1.0))
        predicted = full.compare(series, k, core).predicted
        if (miss := worst_miss(series, predicted, False)) is None:
            continue
        wide = worst_miss(series, predicted, True)
        systematic = (wide or miss).finding(What.SYSTEMATIC_MISS, Severity.FAILURE)
        failure = None if core.is_sum else _blame_request(systematic, structure, series, k, full)
        if failure is None and wide and wide.exceeds_substructure():
            failure = replace(systematic, remedy=Remedy.CUT_RADII)
        if failure:
            yield failure
            return
        yield miss.finding(What.SUBSTRUCTURE, Severity.WARNING)
    # The rows cannot see the mass inside the first, which the paper's components may make anything.
    middle = np.array(sum(full.fit.objective.prior.span) / 2)
    if not core.is_sum and abs(change := float(core.mass(middle) - full.mass(middle))) > NOTICEABLE:
        yield Finding(What.INNER_MASS, Severity.FAILURE, np.exp(change))


def _blame_request(miss: Finding, structure: list[Series], series: Series, k: int, full: FullModel) -> Finding | None:
    """The miss with its cause, if the basis or the anisotropy and not the data is to blame."""
    assumptions, anisotropy, objective = full.assumptions, full.assumptions.anisotropy, full.fit.objective

    def predicted(by: FullModel) -> Array:
        return by.compare(series, k, by.equilibrium()).predicted

    if assumptions.basis == "analytic" and not worst_miss(series, predicted(full), False):
        return replace(miss, remedy=Remedy.SPLINE_BASIS)
    # The mildest constant anisotropy that leaves room for a core, even around a black hole.
    mild = Anisotropy(-0.6 if assumptions.external else 0.0, r_a=anisotropy.r_a)
    if anisotropy.is_constant and anisotropy.beta0 == mild.beta0:
        return None
    parameters = objective.parameters.holding(objective.parameters.dynamical, full.fit.trial.x)
    parameters = replace(parameters, given=parameters.given | {name: getattr(mild, name) for name in ANISOTROPY_NAMES})
    try:
        free = FullModel(best_fit(structure, [], parameters, objective.prior.span)[0])
        relaxed, strict = (float(np.sum(series.residual(predicted(by))[0] ** 2)) for by in (free, full))
        if relaxed > RELIEVED * strict:
            return None
        return explained(miss, Feasibility(free.law(), assumptions, objective.prior.span))
    except InputError:
        return None
