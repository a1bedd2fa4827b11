"""Whether a simulated halo is the isolated sphere in equilibrium that the model assumes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qpfit.fitting.judgement.findings import FIRST, Finding, Severity, What
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.problem import FitProblem
from qpfit.measurements.particles.binding import MOST_ROUNDS, potential_at
from qpfit.measurements.snapshot_facts import HaloFacts
from qpfit.measurements.splashback import splashback_radius
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array

FLATTENED, ROTATING = 0.65, 0.4  # c/a and v/σ that make a fit approximate, if they are passed by two errors
# Of a relaxed halo (Neto et al. 2007): its centre of mass's offset over its radius, and 2T/|U|.
MOST_OFFSET, MOST_KINETIC = 0.07, 1.35
MUCH_DEBRIS = 0.05  # the unbound share of the mass that is reported; the escapers of merger remnants hold less
ALL_AROUND = 0.1  # the excess of the mean squared cosine along one axis; a stream has 0.2 to 0.67
BOUND_CORE, FEWEST_BOUND = 0.8, 50  # without such a share and number of the inner particles, the mass is simply wrong


def check_halo(problem: FitProblem, facts: HaloFacts) -> Iterator[Finding]:
    """Yield a finding if the particles are flattened or rotate, or if the rows reach beyond the splashback radius."""
    ratio, _, highest = facts.shape.get("axis_ratio", (1.0, 1.0, 1.0))
    if 2 * highest - ratio < FLATTENED:
        yield Finding(What.FLATTENED, Severity.APPROXIMATE, ratio, weight=(1 - ratio) / 0.6)
    rotation, lowest, _ = facts.shape.get("rotation", (0.0, 0.0, 0.0))
    if 2 * lowest - rotation > ROTATING:
        yield Finding(What.SPINS, Severity.APPROXIMATE, rotation, weight=rotation / 2)
    if facts.bound_mass and facts.counted and (end := float(np.exp(facts.counted.reach))) < np.inf:
        yield Finding(What.BOUND_CUT, Severity.APPROXIMATE, where=((end, end),), weight=FIRST)
    lead = problem.structure[0].series
    ends = any(table.series.is_outside and table.series.value[-1] == 0 for table in problem.structure)
    if lead.role == "density" and not ends and (radius := splashback_radius(lead)):
        yield Finding(
            What.OUTSKIRT, Severity.APPROXIMATE, where=((radius, radius),), weight=FIRST, details={"radius": radius}
        )


def relaxation(core: Equilibrium, facts: HaloFacts, radius: float) -> tuple[dict[str, Estimate], list[Finding]]:
    """Return the offset of the centre of mass and 2T/|U| within this radius, and a note if either is too large."""
    sample = facts.speeds
    if sample is None or np.count_nonzero(kept := (sample.r > 0) & (sample.r < radius)) < FEWEST_BOUND:
        return {}, []
    x, shares = sample.positions[kept] / radius, sample.masses[kept] / sample.masses[kept].sum()
    # Noise alone moves the centre of mass, and adds to any true offset in quadrature.
    noise = float(np.sqrt(shares**2 @ np.sum(x**2, axis=1)))
    offset, spread = np.sqrt(max(np.sum((shares @ x) ** 2) - noise**2, 0)), noise / np.sqrt(3)
    kinetic, pull = sample.speed[kept] ** 2, np.exp(core.well.log_vc2(np.log(sample.r[kept])))
    ratio = float(shares @ kinetic / (shares @ pull))
    error = float(np.linalg.norm(shares * (kinetic - ratio * pull)) / (shares @ pull))
    found = {
        "center_offset": Estimate(float(offset), float(max(offset - spread, 0)), float(offset + spread)),
        "kinetic_ratio": Estimate(ratio, ratio - error, ratio + error),
    }
    details = {"ratio": ratio, "most_offset": MOST_OFFSET, "most_ratio": MOST_KINETIC}
    note = Finding(What.UNRELAXED, size=float(offset), where=((radius, radius),), details=details)
    return found, [note] * bool(offset > MOST_OFFSET or ratio > MOST_KINETIC)


def _surround(x: Array) -> bool:
    """Return whether these offsets (n, 3) point in all directions alike, as a stream's do not."""
    directions, noise = x / np.linalg.norm(x, axis=1, keepdims=True), 1 / np.sqrt(len(x))
    elongation = np.linalg.eigvalsh(directions.T @ directions / len(x))[-1] - 1 / 3
    return bool(max(elongation, np.linalg.norm(directions.mean(axis=0)) / 2) < ALL_AROUND + noise)


def with_tides_as_cause(finding: Finding) -> Finding:
    """Return a finding on bound particles. All their mass was counted, so none that is unseen can be its cause."""
    is_blamed = finding.cause and finding.cause.what in (What.UNSEEN_HALO, What.UNSEEN_HOLE, What.DISPERSIONS_OFFSET)
    return replace(finding, cause=Finding(What.DISTURBED)) if is_blamed else finding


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
    if any(finding.cause for finding in others) and _surround(sample.positions[kept][~is_bound]):
        return []  # unseen mass makes the outskirts look unbound too
    severity = max(Severity.APPROXIMATE, *(finding.severity for finding in others))
    return [Finding(What.DEBRIS, severity, share, weight=FIRST)]
