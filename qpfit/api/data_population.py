"""A population that tables, stars or particles describe. It loads Astropy, which a law does without."""

from dataclasses import replace
from typing import Any

from qpfit.api.angular_laws import at_distance
from qpfit.api.combinations import Request, refuse_impossible
from qpfit.api.gravity import (
    assumptions_of,
    is_softened,
    softening_note,
    with_gravity,
    with_host_checks,
    with_own_softening,
)
from qpfit.api.other_types import advising_other_types
from qpfit.api.sources import Source, read_sources
from qpfit.fitting.distance import solve_with_distance
from qpfit.fitting.fit_tables import Solved, fit_tables
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.outcome import Outcome
from qpfit.fitting.problem import FitProblem, pose_problem, speeds_in
from qpfit.fitting.solution import BestFit, solve
from qpfit.fitting.uncertainty import Uncertainty
from qpfit.io.quoting import listing
from qpfit.io.tables.roles import ON_THE_SKY
from qpfit.measurements.gathered import Measured, StarOptions, gather
from qpfit.measurements.series import Series
from qpfit.measurements.snapshot_facts import HaloFacts
from qpfit.measurements.stars.sky import has_velocities, is_star_list
from qpfit.measurements.unit_system import UnitSystem, unit_system_of
from qpfit.options import FitOptions, wants_fit
from qpfit.profiles.base import Profile, require_mass
from qpfit.profiles.external import Host
from qpfit.profiles.matter import Matter
from qpfit.profiles.softening import Softening


class DataPopulation:
    """It is read once, and can then be fitted among any other masses."""

    def __init__(self, source: Source, options: FitOptions, reading: dict[str, Any]) -> None:
        self.ready = [item for item in source if isinstance(item, Measurement)] if isinstance(source, list) else []
        if self.ready:
            source = [item for item in source if not isinstance(item, Measurement)]  # type: ignore[union-attr]
        distance, reading = None if wants_fit(options.distance) else options.distance, reading | {"psf": options.psf}
        source = at_distance(source, options.distance)
        self.inputs = read_sources(
            source, reading, options.r_range, distance, options.progress, options.binning, options.adds_other_types
        )
        self.tables = tables = [found.table for found in self.inputs]
        has_stars = any(is_star_list(table) and has_velocities(table) for table in tables)
        refuse_impossible(Request(options, is_law=False, has_stars=has_stars))
        if options.self_gravity and not options.fits_mass_scale and isinstance(source, list | tuple):
            for profile in (item for item in source if isinstance(item, Profile)):
                require_mass(profile)
        self.unit_system = unit_system_of(tables, options.distance, options.solar_magnitude)
        self.units = self.unit_system.units
        self._measured: dict[float | None, tuple[Measured, UnitSystem]] = {}
        self.facts = HaloFacts.of(tables[0].meta, options.redshift, options.cosmology)
        self.own_hosts = [host for found in self.inputs for host in found.hosts]
        if options.softening is not None:  # it replaces that of every type in the snapshot
            self.own_hosts = [replace(host, softening=None) for host in self.own_hosts]
        self.options = options = with_own_softening(options, tables[0], self.unit_system.notes)
        self.assumptions = replace(assumptions_of(options), kind=options.kind or self._evident_kind())
        if is_softened(options.softening):
            softening = Softening(self.unit_system.radius(options.softening, "softening"), options.softening_kernel)
            self.assumptions = replace(self.assumptions, softening=softening)

    def _evident_kind(self) -> Matter | None:
        """Return the kind of a snapshot's particles; "star" for what is seen on the sky, or lies in a fitted halo."""
        if self.inputs[0].is_binned:
            return self.tables[0].meta.get("kind")
        is_seen = any(is_star_list(table) or not ON_THE_SKY.isdisjoint(table.colnames) for table in self.tables)
        return "star" if is_seen or self.options.halo else None

    def _measured_at(self, kpc: float | None) -> tuple[Measured, UnitSystem]:
        """Finding a list's members takes a while, so what was measured at the last distance is kept."""
        if kpc not in self._measured:
            options, system = self.options, replace(self.unit_system, distance=kpc, notes=list(self.unit_system.notes))
            stars = StarOptions(
                options.systemic_velocity,
                options.complete,
                has_background=options.background is not None,
                has_field=options.members != "all",
                error_scale=1.0 if isinstance(options.error_scale, str) else options.error_scale,
            )
            self._measured = {kpc: (gather(self.tables, system, stars), system)}
        measured, system = self._measured[kpc]
        return measured, replace(system, notes=list(system.notes))

    def speeds(self, kpc: float | None) -> list[Series]:
        return speeds_in(self._measured_at(kpc)[0], self.ready)

    def pose(self, hosts: list[Host], kpc: float | None, all_speeds: list[Series] | None = None) -> FitProblem:
        """Return the problem among these masses, at this distance. `all_speeds` makes it part of a joint fit."""
        measured, system = self._measured_at(kpc)
        size = max((series.radius.max(initial=0) for series in all_speeds or measured.series), default=1.0)
        assumptions = with_gravity(self.assumptions, hosts, system.units, size)
        return pose_problem(measured, self.ready, system, assumptions, self.options, all_speeds)

    def solve_in(self, hosts: list[Host]) -> BestFit:
        problem = self.pose(hosts, self.unit_system.distance)
        if wants_fit(self.options.distance):
            return solve_with_distance(lambda kpc: self.pose(hosts, kpc), problem)
        return solve(problem)

    def solved(self, solution: BestFit) -> Solved:
        return Solved(solution, self.inputs[0].particles if len(self.inputs) == 1 else None, self.options)

    def finish(self, solved: Solved, sampled: Uncertainty | None = None) -> Outcome:
        """Return the full model with its uncertainty and its verdict."""
        outcome = fit_tables(solved, self.facts, sampled)
        hosts = list(solved.problem.parameters.assumptions.hosts)
        if self.inputs[0].is_binned and self.tables[0].meta["other_types"] and not hosts:
            outcome.findings = list(map(advising_other_types, outcome.findings))
        for table in (table for table in self.tables if table.meta.get("unused")):
            details = {"names": listing(map(repr, table.meta["unused"])), "source": str(table.meta["source"])}
            outcome.findings.append(Finding(What.NOT_USED, Severity.WARNING, details=details))
        outcome.notes += softening_note(outcome.assumptions)
        return with_host_checks(outcome, hosts)

    def fit_in(self, hosts: list[Host]) -> Outcome:
        return self.finish(self.solved(self.solve_in(hosts)))
