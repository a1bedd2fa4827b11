"""What simulators quote of a halo: its masses and radii at overdensities, its concentrations, v_max and r_max."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from qpfit.cosmology import Universe
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.intervals import Estimate, Intervals, in_units, of_logarithm
from qpfit.fitting.judgement.model_checks import kind_unknown
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.uncertainty import PosteriorDraw
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.overdensity import Overdensity
from qpfit.profiles.mass import CountedMass
from qpfit.profiles.matter import MATTERS
from qpfit.units import LENGTH, MASS, NUMBER, VELOCITY

if TYPE_CHECKING:
    from qpfit.fitting.problem import FitProblem

USUAL = Overdensity("200c")  # of m200, r200 and concentration
STEP, COUNT_STEP = 0.04, 0.004  # in ln r, of smooth masses and of counted ones
REACH = 0.15  # e-folds beyond the last row's radius that its bin still covers
NEARLY = 1.5  # e-folds beyond that radius within which a note says where R200 would be
BARYONS = np.log(50)  # a peak this far inside R200 is that of a galaxy, unless there is no other
AROUND_PEAK = np.log(3)  # the counted v_max is sought this near to the model's, clear of the noise at the centre
LEAST_PROMINENCE = 1e-6  # in the logarithm; a lower peak is the rounding of a flat curve
SMALLEST_CLUSTER = np.log(200)  # kpc; tracers that reach this far are galaxies, and may reach R200
LAW_REACH, LAW_OUTSIDE = 12.0, 0.01  # e-folds around a law's typical radius; and its least share beyond R200 as a halo
MISCOUNT = 0.05  # of the model's mass at an overdensity, which deserves a warning
SUBHALO_DIP = 0.03  # in ln v_circ between two peaks: beyond the noise of a thousand particles
DIMENSIONS = {"m": MASS, "r": LENGTH, "c": NUMBER, "v": VELOCITY}  # by the first letter of an estimate's name

Measure = Callable[[str, float], Estimate]  # an estimate, from its name and its logarithm at the best fit


def names_for(overdensity: Overdensity | None) -> tuple[str, str, str]:
    """Return the names of the mass, the radius and the concentration at an overdensity. None gives the usual ones."""
    if overdensity is None:
        return "m200", "r200", "concentration"
    return f"m{overdensity.name}", f"r{overdensity.name}", f"c{overdensity.name}"


@dataclass(frozen=True, eq=False)
class HaloMasses:
    """All the masses of a fit, of which some may be counts of particles."""

    core: Equilibrium
    assumptions: Assumptions
    universe: Universe
    asked: tuple[Overdensity, ...]
    covered: tuple[float, float]  # the ln r between which the masses are known
    gives_usual: bool  # whether m200 means something for it
    counts: list[CountedMass | None] = field(default_factory=list)  # for each mass

    @cached_property
    def log_r(self) -> Array:
        """The mesh of ln r on which the numbers are found, which reaches beyond where the masses are known."""
        return uniform_mesh(self.covered[0] - 2 * STEP, self.covered[1] + NEARLY, STEP)

    @cached_property
    def _log_limits(self) -> dict[Overdensity | None, float]:
        """ln(M/r³) at each overdensity. Plain numbers have none."""
        definitions = [None, *self.asked] if self.assumptions.units else []
        return {own: float(np.log(self.universe.mass_per_cube(own or USUAL))) for own in definitions}

    def logarithms(self, log_masses: Array, dark: list[int] | None = None) -> dict[str, float]:
        """Return ln of each number from ln M (masses, radii), with the r_scale at which the dark slope is −2."""
        log_r, log_mass, found = self.log_r, np.logaddexp.reduce(log_masses), {}
        for own, limit in self._log_limits.items():
            mass, radius, _ = names_for(own)
            found[radius] = _radius_at(limit, log_r, log_mass)
            found[mass] = limit + 3 * found[radius]
        edge = found["r200"] if self.gives_usual and "r200" in found else np.inf
        dark_mass = np.exp(log_masses[dark or self._dark or slice(None)] - log_mass[-1]).sum(axis=0)
        middles = (log_r[1:] + log_r[:-1]) / 2
        scale, _, has_scale = self._peak(middles, np.log(np.diff(dark_mass).clip(1e-300)) - middles, edge)
        found |= {names_for(own)[2]: found[names_for(own)[1]] - scale for own in self._log_limits}
        found["r_max"], found["v_max"], has_peak = self._peak(log_r, (log_mass - log_r) / 2, edge)
        return found | {"has_scale": has_scale, "has_peak": has_peak}

    @cached_property
    def _dark(self) -> list[int]:
        return self.assumptions.dark_parts(self.core).counted

    def _peak(self, x: Array, y: Array, edge: float) -> tuple[float, float, bool]:
        """Return the place and height of the highest maximum, and whether there is one; or else the higher end.

        One inside the halo's `edge` is preferred.
        """
        end, rises = min(edge, self.covered[1] + REACH), y[1:-1] - np.minimum(y[:-2], y[2:]) > LEAST_PROMINENCE
        peaks = 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]) & rises & (x[1:-1] < self.covered[1]))
        if not len(peaks):
            return *max((float(x[0]), float(y[0])), (end, float(np.interp(end, x, y))), key=lambda end: end[1]), False
        for is_preferred in (lambda x: x < edge, lambda x: x > edge - BARYONS):
            peaks = peaks[is_preferred(x[peaks])] if is_preferred(x[peaks]).any() else peaks
        before, top, after = y[(k := peaks[np.argmax(y[peaks])]) - 1 : k + 2]
        offset = (after - before) / (2 * (2 * top - before - after))
        return float(x[k] + offset * (x[1] - x[0])), float(top + offset * (after - before) / 4), True

    @cached_property
    def _smooth_masses(self) -> Array:
        return np.array([mass(self.log_r) for mass in self.core.well.masses])

    @cached_property
    def smooth(self) -> dict[str, float]:
        """The ln of each number by name, from the best model's smooth masses."""
        return self.logarithms(self._smooth_masses)

    @cached_property
    def best(self) -> dict[str, float]:
        """The ln of each number by name, with the particles' own mass wherever they were counted.

        r_max and the scale radius stay the model's.
        """
        found = dict(self.smooth)
        if not any(self.counts):
            return found
        log_r = uniform_mesh(self.log_r[0], self.log_r[-1], COUNT_STEP)
        each = zip(self.core.well.masses, self.counts, strict=True)
        log_mass = np.logaddexp.reduce(
            [count.instead_of(mass, log_r) if count else mass(log_r) for mass, count in each]
        )
        for own, limit in self._log_limits.items():
            mass, radius, concentration = names_for(own)
            found[radius] = _radius_at(limit, log_r, log_mass)
            found[mass] = limit + 3 * found[radius]
            found[concentration] += found[radius] - self.smooth[radius]
        if found["has_peak"]:
            end = max(found["r200"], found["r_max"] + STEP) if self.gives_usual and "r200" in found else np.inf
            is_near = (np.abs(log_r - found["r_max"]) < AROUND_PEAK) & (log_r < min(end, self.covered[1] + REACH))
            found["v_max"] = float(np.max((log_mass - log_r)[is_near & (log_r > self.covered[0])]) / 2)
        return found

    @cached_property
    def _reached(self) -> list[Overdensity | None]:
        """The definitions whose radius lies where the mass is known."""
        wanted = [own for own in self._log_limits if own or self.gives_usual]
        return [own for own in wanted if self.covered[0] < self.best[names_for(own)[1]] < self.covered[1] + REACH]

    def estimates(self, measure: Measure) -> dict[str, Estimate]:
        """Return the numbers that the known radii reach, in the user's units. `measure` gives each its interval."""
        names = [name for own in self._reached for name in names_for(own)[: 2 + bool(self.best["has_scale"])]]
        names += ["v_max", "r_max"] if self.best["has_peak"] else ["v_max"] * (None in self._reached)
        found = {name: measure(name, self.best[name]) for name in names}
        return {name: in_units(own, DIMENSIONS[name[0]], self.assumptions.units) for name, own in found.items()}

    def check_subhalo(self, fitted_end: float) -> Iterator[Finding]:
        """Yield a warning if the circular speed has a peak of its own, and beyond this ln r climbs to a higher one."""
        log_r, log_speed = self.log_r, (np.logaddexp.reduce(self._smooth_masses) - self.log_r) / 2
        is_inside = log_r < self.best["r_max"]
        if not (self.best["has_peak"] or self._reached) or self.best["r_max"] < fitted_end:
            return
        dip = np.maximum.accumulate(log_speed[is_inside]) - log_speed[is_inside]
        if dip.max() > SUBHALO_DIP and log_r[peak := np.argmax(log_speed[: np.argmax(dip)])] < fitted_end:
            rise = float(np.exp(self.best["v_max"] - log_speed[peak]))
            yield Finding(What.SUBHALO, Severity.WARNING, rise, (_place(log_r[peak]),))

    def findings(self) -> Iterator[Finding]:
        """Yield a note on what the numbers are, and why any is missing or in doubt."""
        for own in (own for own in self.asked if own not in self._reached):
            reason = "the radii that were measured do not reach it" if self._log_limits else "that needs physical units"
            yield Finding(What.NO_OVERDENSITY, Severity.WARNING, details={"name": own.name, "reason": reason})
        if self.gives_usual and self._log_limits and self.covered[1] + REACH <= self.best["r200"] < self.log_r[-1]:
            yield Finding(What.R200_BEYOND, where=(_place(self.best["r200"]),))
        if not self._reached:
            return
        origin = " For particles the masses, their radii and v_max are counted." * any(self.counts)
        yield Finding(What.CRITICAL_DENSITY, details={"universe": self.universe.name, "origin": origin})
        mass, radius, concentration = names_for(self._reached[0])
        ratio = float(np.exp(self.core.well.log_mass(np.array(self.best[radius])) - self.best[mass]))
        if abs(ratio - 1) > MISCOUNT:
            yield Finding(What.MISCOUNTED, Severity.WARNING, ratio, (_place(self.best[radius]),))
        dark = self.assumptions.dark_parts(self.core)
        others = (self.logarithms(self._smooth_masses, places)[concentration] for places in dark.alternatives)
        if self.best["has_scale"] and any(abs(other - self.smooth[concentration]) > MATTERS for other in others):
            yield kind_unknown(dark, self.assumptions, "the concentration")


def _place(log_r: float) -> tuple[float, float]:
    return float(np.exp(log_r)), float(np.exp(log_r))


def _radius_at(log_limit: float, log_r: Array, log_mass: Array) -> float:
    """Return the ln r at which M/r³ first falls below the limit, beyond any empty centre."""
    deficit = log_limit + 3 * log_r - log_mass
    densest = np.argmin(deficit)
    return float(np.interp(0, np.maximum.accumulate(deficit[densest:]), log_r[densest:]))


def _counts(assumptions: Assumptions, own: CountedMass | None) -> list[CountedMass | None]:
    return [own] * assumptions.self_gravity + [host.counted for host in assumptions.hosts]


def halo_of_law(
    core: Equilibrium, assumptions: Assumptions, universe: Universe, asked: tuple[Overdensity, ...]
) -> tuple[dict[str, Estimate], list[Finding]]:
    """Return the halo's numbers for a law, which have no errors, and the findings on them.

    A star cluster or a galaxy lies within R200, and has none.
    """
    if not (assumptions.self_gravity or asked):
        return {}, []
    halo = HaloMasses(core, assumptions, universe, asked, (core.centre - LAW_REACH, core.centre + LAW_REACH), True)
    if assumptions.units:
        total = sum(mass.total for mass in core.well.masses)
        is_dark = bool(assumptions.dark_parts(core).counted)
        halo = replace(halo, gives_usual=is_dark and np.exp(halo.smooth["m200"]) < (1 - LAW_OUTSIDE) * total)
    return halo.estimates(lambda _, log: Estimate.exactly(np.exp(log))), list(halo.findings())


def halo_of_data(
    intervals: Intervals,
    problem: "FitProblem",
    core: Equilibrium,
    universe: Universe,
    asked: tuple[Overdensity, ...],
    counted: CountedMass | None,
) -> tuple[dict[str, Estimate], list[Finding]]:
    """Return the halo's numbers with their intervals, and the findings on them.

    `counted` is the population's own mass, if it is of particles.
    """
    assumptions = problem.parameters.assumptions
    measured_hosts = [host.errors for host in assumptions.hosts if host.errors and host.kind == "dark"]
    has_mass = assumptions.self_gravity or bool(measured_hosts)
    is_simulated = has_mass and not problem.structure[0].series.is_projected and not problem.star_lists
    is_cluster = problem.fits_stars and problem.span[1] > SMALLEST_CLUSTER
    if not (is_simulated or is_cluster or asked or problem.parameters.vary(ParameterKind.MASS)):
        return {}, []
    # The particles of another type may reach further. Beyond the last one of a whole system the mass is known too.
    spans = [problem.span, *(errors.covered for errors in measured_hosts)]
    last = max(span[1] for span in spans)
    if counted and (counted.reach < np.inf or asked):
        last = max(last, min(counted.reach - REACH, last + LAW_REACH / 2))
    covered, counts = (min(span[0] for span in spans), last), _counts(assumptions, counted)
    halo = HaloMasses(core, assumptions, universe, asked, covered, is_simulated or is_cluster, counts)
    log_masses = intervals.log_masses(halo.log_r)

    @cache
    def logarithms(draw: PosteriorDraw) -> dict[str, float]:
        found = halo.logarithms(log_masses(draw))
        return found | {"r_max": found["r_max"] + np.log(draw.values["stretch"])}

    found = halo.estimates(lambda name, log: of_logarithm(intervals, lambda draw: logarithms(draw)[name], log))
    return found, [*halo.findings(), *(halo.check_subhalo(problem.fitted_span[1]) if counted else ())]
