"""What simulators quote of a halo, and whether it is the sphere in equilibrium that the model assumes."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from qpfit.fitting.judgement.findings import FIRST, Finding, Severity, What
from qpfit.fitting.judgement.intervals import Estimate, Intervals, in_units, of_logarithm
from qpfit.fitting.judgement.model_checks import kind_unknown
from qpfit.fitting.problem import FitProblem
from qpfit.fitting.uncertainty import PosteriorDraw
from qpfit.measurements.snapshot_facts import HaloFacts
from qpfit.measurements.splashback import splashback_radius
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.matter import MATTERS
from qpfit.units import LENGTH, MASS, NUMBER, VELOCITY

OVERDENSITY, STEP = 200.0, 0.04
REACH = 0.15  # e-folds beyond the last row's radius that its bin still covers
NEARLY = 1.5  # and within which a note says where R200 would be
BARYONS = np.log(50)  # a peak this far inside R200 is that of a galaxy, unless there is no other
SMALLEST_CLUSTER = np.log(200)  # kpc; tracers that reach this far are galaxies, and may reach R200
NAMES = {"m200": MASS, "r200": LENGTH, "concentration": NUMBER, "v_max": VELOCITY}
FLATTENED, ROTATING = 0.65, 0.4  # c/a and v/σ that make a fit approximate, if they are passed by two errors


def halo_estimates(
    intervals: Intervals, problem: FitProblem, core: Equilibrium, facts: HaloFacts
) -> tuple[dict[str, Estimate], list[Finding]]:
    """With a note on what they are, or on why a halo has none."""
    shape = {name: Estimate(*numbers) for name, numbers in facts.shape.items()}
    assumptions = problem.parameters.assumptions
    has_mass = assumptions.self_gravity or any(host.errors and host.kind == "dark" for host in assumptions.hosts)
    is_simulated = has_mass and not problem.structure[0].series.is_projected and not problem.star_lists
    is_cluster = problem.fits_stars and problem.span[1] > SMALLEST_CLUSTER
    if not (assumptions.units and (is_simulated or is_cluster)):
        return shape, []
    # The particles of another type may reach further.
    spans = [problem.span, *(host.errors.covered for host in assumptions.hosts if host.errors and host.kind == "dark")]
    first, last, hubble_rate = (
        min(span[0] for span in spans),
        max(span[1] for span in spans),
        facts.universe.hubble_rate,
    )
    log_r, dark = uniform_mesh(first - 2 * STEP, last + NEARLY, STEP), assumptions.dark_parts(core)
    best = np.array([mass(log_r) for mass in core.well.masses])
    exact = _logarithms(log_r, best, dark.counted, hubble_rate)
    if not first < exact["r200"] < last + REACH:
        is_near, radius = last < exact["r200"] < log_r[-1], float(np.exp(exact["r200"]))
        return shape, [Finding(What.R200_BEYOND, where=((radius, radius),))] if is_near else []
    log_masses = intervals.log_masses(log_r)

    @cache
    def numbers(draw: PosteriorDraw) -> dict[str, float]:
        return _logarithms(log_r, log_masses(draw), dark.counted, hubble_rate)

    found = {}
    for name, dimension in NAMES.items():
        if name != "concentration" or exact["has_peak"]:
            estimate = of_logarithm(intervals, lambda draw, name=name: numbers(draw)[name], exact[name])  # type: ignore[misc]
            found[name] = estimate if dimension is NUMBER else in_units(estimate, dimension, assumptions.units)
    findings = [Finding(What.CRITICAL_DENSITY, details={"universe": facts.universe.name})]
    others = (_logarithms(log_r, best, places, hubble_rate)["concentration"] for places in dark.alternatives)
    if "concentration" in found and any(abs(other - exact["concentration"]) > MATTERS for other in others):
        findings.append(kind_unknown(dark, assumptions, "the concentration"))
    return found | shape, findings


def _logarithms(log_r: Array, log_masses: Array, dark: list[int], hubble_rate: float) -> dict[str, float]:
    """Return ln of a halo's numbers, from ln M (masses, radii). With G = 1, R200 is where M = 100 H² r³."""
    log_limit, log_mass = np.log(OVERDENSITY / 2 * hubble_rate**2), np.logaddexp.reduce(log_masses)
    log_r200 = float(np.interp(0, np.maximum.accumulate(log_limit + 3 * log_r - log_mass), log_r))
    middles = (log_r[1:] + log_r[:-1]) / 2
    dark_mass = np.exp(log_masses[dark or slice(None)] - log_mass[-1]).sum(axis=0)
    log_r2_density = np.log(np.diff(dark_mass).clip(1e-300)) - middles
    scale, _, has_peak = _peak(middles, log_r2_density, log_r200)
    log_speed = _peak(log_r, (log_mass - log_r) / 2, log_r200)[1]
    found = {"m200": log_limit + 3 * log_r200, "r200": log_r200, "concentration": log_r200 - scale, "v_max": log_speed}
    return found | {"has_peak": has_peak}


def _peak(x: Array, y: Array, end: float) -> tuple[float, float, bool]:
    """The place and height of the highest maximum before `end`, and whether there is one. If not, the higher end."""
    peaks = 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]) & (x[1:-1] < end))
    if not len(peaks):
        return *max((float(x[0]), float(y[0])), (end, float(np.interp(end, x, y))), key=lambda point: point[1]), False
    peaks = peaks[x[peaks] > end - BARYONS] if x[peaks[-1]] > end - BARYONS else peaks
    before, top, after = y[(k := peaks[np.argmax(y[peaks])]) - 1 : k + 2]
    offset = (after - before) / (2 * (2 * top - before - after))
    return float(x[k] + offset * (x[1] - x[0])), float(top + offset * (after - before) / 4), True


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
