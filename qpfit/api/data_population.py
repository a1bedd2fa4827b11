"""A population that tables, stars or particles describe. It loads Astropy, which a law does without."""

from dataclasses import replace
from typing import Any

from qpfit.api.combinations import FitRequest, refuse_impossible
from qpfit.api.gravity import (
    assumptions_of,
    is_softened,
    softening_note,
    with_gravity,
    with_host_checks,
    with_own_softening,
)
from qpfit.api.observed_laws import at_distance
from qpfit.api.other_types import advising_other_types
from qpfit.api.redshifts import check_distance, check_redshift, distance_note, redshift_of_members, rough_redshift
from qpfit.api.sources import Source, read_sources
from qpfit.cosmology import distance_for
from qpfit.fitting.distance import solve_with_distance
from qpfit.fitting.fit_tables import SolvedFit, fit_tables
from qpfit.fitting.judgement.input_checks import check_curve_is_own, check_tables_read
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.outcome import Outcome
from qpfit.fitting.problem import FitProblem, pose_problem, speeds_in
from qpfit.fitting.solution import BestFit, solve
from qpfit.fitting.uncertainty import Uncertainty
from qpfit.io.tables.roles import ON_THE_SKY
from qpfit.measurements.gathered import GatheredData, StarOptions, gather
from qpfit.measurements.series import Series
from qpfit.measurements.snapshot_facts import HaloFacts
from qpfit.measurements.stars.sky import has_velocities, is_star_list
from qpfit.measurements.unit_system import UnitSystem, leading_table, unit_of, unit_system_of
from qpfit.options import FitOptions, wants_fit
from qpfit.profiles.base import Profile, require_mass
from qpfit.profiles.external import Host
from qpfit.profiles.matter import Matter
from qpfit.profiles.softening import Softening


class DataPopulation:
    """A population measured by tables, stars or particles. It is read once, and can be fitted among any masses."""

    options: FitOptions  # with the redshift and the distance that the data imply
    unit_system: UnitSystem

    def __init__(self, source: Source, options: FitOptions, reading: dict[str, Any]) -> None:
        self.ready = [item for item in source if isinstance(item, Measurement)] if isinstance(source, list) else []
        if self.ready:
            source = [item for item in source if not isinstance(item, Measurement)]  # type: ignore[union-attr]
        distance = distance_for(options.distance, options.redshift, options.cosmology)
        source, reading = at_distance(source, distance), reading | {"psf": options.psf}
        distance = None if wants_fit(distance) else distance
        self.inputs = read_sources(
            source, reading, options.r_range, distance, options.progress, options.binning, options.adds_other_types
        )
        self.tables = tables = [found.table for found in self.inputs]
        has_stars = any(is_star_list(table) and has_velocities(table) for table in tables)
        has_h4 = any("h4" in table.colnames for table in tables)
        refuse_impossible(FitRequest(options, is_law=False, has_stars=has_stars, has_h4=has_h4))
        if options.self_gravity and not options.fits_mass_scale and isinstance(source, list | tuple):
            for profile in (item for item in source if isinstance(item, Profile)):
                require_mass(profile)
        self._measured: dict[float | None, tuple[GatheredData, UnitSystem]] = {}
        self._given_distance = options.distance
        self._settle_redshift(options)
        options, self.units = self.options, self.unit_system.units
        self.facts = HaloFacts.of(tables[0], options, self.inputs[0].binned if len(tables) == 1 else None)
        self.own_hosts = [host for found in self.inputs for host in found.hosts]
        if options.softening is not None:  # it replaces that of every type in the snapshot
            self.own_hosts = [replace(host, softening=None) for host in self.own_hosts]
        self.options = options = with_own_softening(options, tables[0], self.unit_system.notes)
        self.assumptions = replace(assumptions_of(options), kind=options.kind or self._evident_kind())
        if is_softened(options.softening):
            softening = Softening(self.unit_system.radius(options.softening, "softening"), options.softening_kernel)
            self.assumptions = replace(self.assumptions, softening=softening)

    def _settle_redshift(self, given: FitOptions) -> None:
        """Set the redshift, and with it the options and the unit system.

        Unless it is given, that of a cluster is that of its members, which are first sought at the distance of a guess.
        """
        guess = rough_redshift(self.tables) if given.redshift is None else None
        self._set_redshift(given, guess or given.redshift)
        if guess:
            redshift = redshift_of_members(self._measured_at(self.unit_system.distance)[0].stars)
            self._set_redshift(given, redshift)
            if redshift:
                self.unit_system.notes.append(
                    f"The members' velocities give a redshift of {redshift:.5g} (--redshift)."
                )

    def _set_redshift(self, given: FitOptions, redshift: float | None) -> None:
        """Set the options and the unit system for this redshift. Only what is seen on the sky gets a distance."""
        unit = unit_of(leading_table(self.tables), "radius")
        is_seen = unit is not None and (self._is_seen or unit.is_equivalent("rad"))
        distance = distance_for(given.distance, redshift, given.cosmology) if is_seen else given.distance
        self.options, self._measured = replace(given, redshift=redshift, distance=distance), {}
        self.unit_system = unit_system_of(self.tables, distance, given.solar_magnitude, redshift)
        if redshift and distance is not given.distance:
            self.unit_system.notes.append(distance_note(distance, redshift, given.cosmology))

    @property
    def _is_seen(self) -> bool:
        """Whether any of the data were observed in projection on the sky."""
        roles = {*ON_THE_SKY, "projected_mass"}
        return any(is_star_list(table) or not roles.isdisjoint(table.colnames) for table in self.tables)

    def _evident_kind(self) -> Matter | None:
        """Return the kind of a snapshot's particles; "star" for what is seen on the sky, or lies in a fitted halo."""
        if self.inputs[0].is_binned:
            return self.tables[0].meta.get("kind")
        return "star" if self._is_seen or self.options.halo else None

    def _measured_at(self, kpc: float | None) -> tuple[GatheredData, UnitSystem]:
        """Return the data in internal numbers at a distance in kpc, and a copy of their unit system.

        Finding a list's members takes a while, so what was measured at the last distance is kept.
        """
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
        """Return the dispersions that the data show or imply without a model, at a distance in kpc."""
        return speeds_in(self._measured_at(kpc)[0], self.ready)

    def pose(self, hosts: list[Host], kpc: float | None, all_speeds: list[Series] | None = None) -> FitProblem:
        """Return the problem among these masses, at this distance. `all_speeds` makes it part of a joint fit."""
        measured, system = self._measured_at(kpc)
        size = max((series.radius.max(initial=0) for series in all_speeds or measured.series), default=1.0)
        assumptions = with_gravity(self.assumptions, hosts, system.units, size)
        return pose_problem(measured, self.ready, system, assumptions, self.options, all_speeds)

    def solve_in(self, hosts: list[Host]) -> BestFit:
        """Search for the best fit among these external masses, and for the distance if that is free."""
        problem = self.pose(hosts, self.unit_system.distance)
        if wants_fit(self.options.distance):
            return solve_with_distance(lambda kpc: self.pose(hosts, kpc), problem)
        return solve(problem)

    def solved(self, solution: BestFit) -> SolvedFit:
        """Return the best fit together with the options, and with the particles if they are the only source."""
        return SolvedFit(solution, self.inputs[0].particles if len(self.inputs) == 1 else None, self.options)

    def finish(self, solved: SolvedFit, sampled: Uncertainty | None = None) -> Outcome:
        """Return the full model with its uncertainty and its verdict."""
        outcome = fit_tables(solved, self.facts, sampled)
        hosts = list(solved.problem.parameters.assumptions.hosts)
        if self.inputs[0].is_binned and self.tables[0].meta["other_types"] and not hosts:
            outcome.findings = list(map(advising_other_types, outcome.findings))
        outcome.findings += check_tables_read(self.tables, self.unit_system)
        outcome.findings += check_curve_is_own(solved.problem)
        outcome.findings += check_distance(self._given_distance, self.options.redshift, self.options.cosmology)
        outcome.findings += check_redshift(self.options.redshift, solved.problem.star_lists)
        outcome.notes += softening_note(outcome.assumptions)
        return with_host_checks(outcome, hosts)

    def fit_in(self, hosts: list[Host]) -> Outcome:
        """Run the whole fit among these external masses: the search, the full model and the verdict."""
        return self.finish(self.solved(self.solve_in(hosts)))
