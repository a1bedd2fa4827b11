"""A population whose density is a law."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from qpfit.anisotropy import Anisotropy
from qpfit.api.gravity import assumptions_of, is_softened, softening_note, with_gravity, with_host_checks
from qpfit.api.prescribed_beta import read_beta
from qpfit.api.sources import Source, read_law
from qpfit.cosmology import Universe
from qpfit.errors import InputError
from qpfit.fitting.fit_law import fit_law, fit_law_and_beta
from qpfit.fitting.judgement.halo_numbers import halo_of_law
from qpfit.fitting.outcome import Outcome
from qpfit.options import FitOptions
from qpfit.overdensity import Overdensity
from qpfit.profiles.base import Profile, require_mass
from qpfit.profiles.external import Host
from qpfit.profiles.mass import Law
from qpfit.profiles.softening import Softening
from qpfit.profiles.steep_tracer import with_finite_centre
from qpfit.ranges import model_range
from qpfit.units import LENGTH, Units, positive

if TYPE_CHECKING:
    from astropy.table import Table


class LawPopulation:
    """A population with an exactly known density. It is read once, and can then be fitted among any masses."""

    @classmethod
    def read(cls, source: Source, options: FitOptions, reading: dict[str, Any]) -> LawPopulation:
        """Return the population of a density law, and refuse the options that need a table or a snapshot."""
        for name in (name for name, value in reading.items() if value is not None and value is not False):
            raise InputError(f"{name} needs a table of data; it has no meaning for a density law")
        for name in options.binning:
            raise InputError(f"{name} needs a snapshot; it has no meaning for a density law")
        if isinstance(source, Profile) and options.self_gravity:
            require_mass(source)
        return cls(*read_law(source, options.mass_scale), options)

    def __init__(self, law: Law, units: Units | None, options: FitOptions) -> None:
        self.law, self.units, self.options = law, units, options
        self.tables: list[Table] = []
        self.own_hosts: list[Host] = []
        self.r_range = model_range(options.r_range, self.units)
        if not options.self_gravity and self.r_range[0] > 0:
            self.law = with_finite_centre(self.law, self.r_range[0], self.units)
        self.assumptions = assumptions_of(options)
        self.universe = Universe.of(options.redshift, options.cosmology, None)
        self.overdensities = Overdensity.read_all(options.overdensity)
        if units is None and (options.redshift is not None or options.cosmology is not None or self.overdensities):
            raise InputError("a redshift, a cosmology or an overdensity needs a law with physical units")
        if is_softened(options.softening):
            length = positive(options.softening, "softening", LENGTH, self.units)
            self.assumptions = replace(self.assumptions, softening=Softening(length, options.softening_kernel))

    def fit_in(self, hosts: list[Host]) -> Outcome:
        """Fit an F to the law among these external masses, and judge it."""
        options, law, units = self.options, self.law, self.units
        assumptions = with_gravity(self.assumptions, hosts, units, max(law.scales))
        if options.prescribes_beta:
            outcome = fit_law_and_beta(law, read_beta(options.anisotropy, units), assumptions, self.r_range)
        else:
            given = options.anisotropy
            anisotropy = given if isinstance(given, Anisotropy) else Anisotropy(**options.fixed or {})
            outcome = fit_law(law, replace(assumptions, anisotropy=anisotropy.in_internal(units)), self.r_range)
        outcome.estimates, findings = halo_of_law(outcome.fit.core, assumptions, self.universe, self.overdensities)
        outcome.findings += findings
        outcome.notes += softening_note(assumptions)
        return with_host_checks(outcome, hosts)
