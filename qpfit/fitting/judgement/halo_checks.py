"""Whether a simulated halo is the isolated sphere in equilibrium that the model assumes."""

from collections.abc import Iterator

import numpy as np

from qpfit.fitting.judgement.findings import FIRST, Finding, Severity, What
from qpfit.fitting.problem import FitProblem
from qpfit.measurements.particles.binding import MOST_ROUNDS, potential_at
from qpfit.measurements.snapshot_facts import HaloFacts
from qpfit.measurements.splashback import splashback_radius
from qpfit.model.equilibrium import Equilibrium

FLATTENED, ROTATING = 0.65, 0.4  # c/a and v/σ that make a fit approximate, if they are passed by two errors
MUCH_DEBRIS = 0.05  # of the mass; the escapers of merger remnants hold less
BOUND_CORE, FEWEST_BOUND = 0.8, 50  # without such a share and number of the inner particles, the mass is simply wrong


def check_halo(problem: FitProblem, facts: HaloFacts) -> Iterator[Finding]:
    ratio, _, highest = facts.shape.get("axis_ratio", (1.0, 1.0, 1.0))
    if 2 * highest - ratio < FLATTENED:
        yield Finding(What.FLATTENED, Severity.APPROXIMATE, ratio, weight=(1 - ratio) / 0.6)
    rotation, lowest, _ = facts.shape.get("rotation", (0.0, 0.0, 0.0))
    if 2 * lowest - rotation > ROTATING:
        yield Finding(What.SPINS, Severity.APPROXIMATE, rotation, weight=rotation / 2)
    lead = problem.structure[0].series
    ends = any(table.series.is_outside and table.series.value[-1] == 0 for table in problem.structure)
    if lead.role == "density" and not ends and (radius := splashback_radius(lead)):
        yield Finding(
            What.OUTSKIRT, Severity.APPROXIMATE, where=((radius, radius),), weight=FIRST, details={"radius": radius}
        )


def check_debris(problem: FitProblem, core: Equilibrium, facts: HaloFacts, others: list[Finding]) -> list[Finding]:
    """Return a finding if much of the mass that the model counts is unbound. It then explains any other miss."""
    sample = facts.speeds
    if not (sample and facts.counted and problem.parameters.assumptions.self_gravity) or facts.bound_mass:
        return []
    kept = (sample.r > 0) & (sample.r < np.exp(problem.span[1]))
    r, kinetic, masses = sample.r[kept], sample.speed[kept] ** 2 / 2, sample.masses[kept] * facts.counted.mass[-1]
    psi, is_bound = core.well.psi(np.log(r)), np.ones(len(r), bool)
    for _ in range(MOST_ROUNDS):  # what is unbound no longer pulls
        was_bound, is_bound = is_bound, is_bound & (kinetic < psi - potential_at(r, masses * ~is_bound))
        if np.array_equal(was_bound, is_bound):
            break
    share, count = masses[~is_bound].sum() / masses.sum(), np.count_nonzero(is_bound)
    if share < MUCH_DEBRIS or count < FEWEST_BOUND or is_bound[: count // 2].mean() < BOUND_CORE:
        return []
    severity = max(Severity.APPROXIMATE, *(finding.severity for finding in others))
    return [Finding(What.DEBRIS, severity, share, weight=FIRST)]
