"""Tell the kinds of input apart, and read the ones that are tables or particles."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, Union

import numpy as np

from qpfit.aliases import Column, RadialRange, Scalar, Values
from qpfit.errors import InputError
from qpfit.profiles.base import Profile, law_of
from qpfit.profiles.callables import law_from_callable
from qpfit.profiles.external import Host, is_foreign
from qpfit.profiles.foreign_density import law_of_foreign
from qpfit.profiles.mass import Law
from qpfit.ranges import range_ends
from qpfit.units import LENGTH, SURFACE_DENSITY, Units, attach, has_unit, positive

if TYPE_CHECKING:
    from astropy.table import Table

    from qpfit.measurements.particles.phase_space import PhaseSpace
    from qpfit.measurements.particles.profile import BinnedParticles

READER_OPTIONS = ("columns", "units", "projected", "select", "group", "covariance")


class HasParticles(Protocol):
    """Any object with positions (n, 3), and beside them velocities (n, 3) and masses (n,) if there are any."""

    @property
    def positions(self) -> Column:
        """The Cartesian positions, (n, 3)."""


Data: TypeAlias = Union[str, os.PathLike[str], Mapping[str, Values], "Table", np.ndarray, HasParticles]
Source: TypeAlias = Profile | Callable[[Any], Values] | Data | Sequence[Data | Profile]


@dataclass(frozen=True, eq=False)
class ReadInput:
    """One table that was read, with any particles and external masses that came with it."""

    table: Table
    particles: PhaseSpace | None = None  # those behind the table, if it was binned here and they have velocities
    hosts: tuple[Host, ...] = ()  # the other particles of the snapshot, if their gravity was asked for
    binned: BinnedParticles | None = None

    @property
    def is_binned(self) -> bool:
        """Whether qpfit made the table itself, from particles."""
        return self.binned is not None


@dataclass(frozen=True)
class StarFile:
    """A path, or one object's rows of a catalogue, that is to be read as a list of stars."""

    source: Any


def is_law(source: object) -> bool:
    """Return whether a source is a function of radius, such as a profile, or an object of galpy, gala or AGAMA."""
    return (callable(source) and not hasattr(source, "colnames")) or is_foreign(source)


@dataclass(frozen=True, eq=False)
class ParticleArrays:
    """Particles that were given as separate arrays: positions and velocities (n, 3), and any masses."""

    positions: Values
    velocities: Values
    masses: Values | None = None


def with_particle_arrays_joined(source: Any) -> Any:
    """Join (positions, velocities), which masses may follow, into one source; return any other source as it is.

    Two tables may have that shape too, so the arrays must look like particles.
    """
    if not (isinstance(source, list | tuple) and len(source) in (2, 3)):
        return source
    if not all(isinstance(part, np.ndarray) and part.ndim == 2 and 3 in part.shape for part in source[:2]):
        return source
    from qpfit.io.snapshots import is_snapshot
    from qpfit.io.snapshots.list_columns import may_be_tidal_debris

    positions, velocities = (part if part.shape[1] == 3 else part.T for part in source[:2])
    is_paired = positions.shape == velocities.shape
    is_signed = is_paired and all(np.all(np.min(own, axis=0, initial=0) < 0) for own in (positions, velocities))
    if not (
        is_signed  # no table's radii are, so even too few particles are recognised
        or is_snapshot(positions)
        or (
            is_paired
            and may_be_tidal_debris(np.hstack([np.array(own[:1000], float) for own in (positions, velocities)]))
        )
    ):
        return source
    if len(source) == 3 and np.ndim(source[2]) > 1:
        raise InputError("after positions and velocities may come the masses, as one number or one for each particle")
    return ParticleArrays(positions, velocities, *source[2:])


def read_law(source: Any, mass_scale: Scalar = 1) -> tuple[Law, Units | None]:
    """Return a profile, a function ρ(r) or another code's object as a `Law` times `mass_scale`, and its units."""
    if isinstance(source, type):
        raise InputError(f"give an instance, such as {source.__name__}(), not the class")
    reader = law_of if isinstance(source, Profile) else law_of_foreign if is_foreign(source) else law_from_callable
    law, units = reader(source)
    if (scale := positive(mass_scale, "mass_scale")) != 1:
        unscaled = law.log_density
        law = replace(law, log_density=lambda log_r: unscaled(log_r) + np.log(scale), name=f"{scale:g} x {law.name}")
    return law, units


def tabulate_surface_density(function: Callable[[Any], Values]) -> dict[str, Any]:
    """An exact Σ(R) as a table, over the radii that hold all but a trace of it."""
    law, units = law_from_callable(function, SURFACE_DENSITY)
    t = np.log(law.scales[0]) + np.arange(-7.5, 9.5, 0.1)
    t = t[t < np.log(law.axis.edge) + 3]
    log_R, log_sigma = law.axis.log_r(t), law.log_density_at(t)
    kept = log_sigma + 2 * log_R > np.maximum.accumulate(log_sigma + 2 * log_R) - 18
    return {
        "radius": attach(np.exp(log_R[kept]), LENGTH, units),
        "surface_density": attach(np.exp(log_sigma[kept]), SURFACE_DENSITY, units),
    }


def read_sources(
    source: Source,
    options: dict[str, Any],
    r_range: RadialRange,
    distance: Scalar | None,
    progress: bool = False,
    binning: dict[str, Any] | None = None,
    adds_other_types: bool = False,
) -> list[ReadInput]:
    """Read every table, list of stars and snapshot in the input.

    An option may be a list with one entry for each source. `binning` is for snapshots.
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("the list of tables is empty")
    each = []
    if isinstance(options.get("psf"), list | tuple) and len(options["psf"]) == len(sources):
        source, options = sources, options | {"psf": list(options["psf"])}
    options = options | {"covariance": _covariance_of_each(options.get("covariance"), sources)}
    for i in range(len(sources)):
        own = {}
        for name, value in options.items():
            if isinstance(value, list) and (isinstance(source, list | tuple) or name == "covariance"):
                if len(value) != len(sources):
                    raise InputError(f"{name} is a list of {len(value)}, but there are {len(sources)} tables")
                value = value[i]
            own[name] = value
        each.append(own)
    r_range = None if r_range is None else range_ends(r_range)

    snapshots = (binning or {}) | {"other_types": adds_other_types}
    psfs = [own.pop("psf", None) for own in each]

    def read_all(limits: RadialRange) -> list[ReadInput]:
        read = [
            _read(item, own, limits, distance, progress, snapshots) for item, own in zip(sources, each, strict=True)
        ]
        _attach_psfs(read, psfs, is_shared=not isinstance(options.get("psf"), list))
        return [found for of_source in read for found in of_source]

    inputs = read_all(r_range)
    _check_law_is_tracer([found.table for found in inputs])
    has_stars = any(found.table.meta.get("stars") for found in inputs)
    unused = [name for name in binning or {} if not (name == "center" and has_stars)]
    if unused and not any(found.is_binned for found in inputs):
        name = unused[0]
        raise InputError(f"{name} (--{name.replace('_', '-')}) is for a snapshot, and this input was read as a table")
    tables = [found.table for found in inputs]
    if "other_types" in (binning or {}) and not any(table.meta.get("other_types") for table in tables):
        raise InputError("other_types (--other-types) was given, but the snapshot has no other particles")
    radius_units = [table["radius"].unit for table in tables]
    if r_range is not None and len(set(map(str, radius_units))) > 1 and None not in radius_units:
        # A plain limit is in the unit of the density's table, not in each table's own.
        from qpfit.measurements.unit_system import leading_table

        unit = leading_table(tables)["radius"].unit
        inputs = read_all([end if end is None or has_unit(end) else end * unit for end in r_range])
    return _about_one_center(inputs) if has_stars else inputs


def _covariance_of_each(given: Any, sources: list[Any]) -> list[Any] | None:
    """Return the `covariance` option as a list with an entry for each source, or None.

    One that is not given for each source belongs to the only table. A list of rows is one matrix.
    """
    is_matrix = isinstance(given, list) and all(np.ndim(row) == 1 for row in given)
    if given is None or (isinstance(given, list) and not is_matrix):
        return given
    are_tables = [not (is_law(source) or _holds_stars(source, {})) for source in sources]
    if sum(are_tables) != 1:
        raise InputError("give covariance as a list with an entry for each source, and None for those that have none")
    return [given if is_table else None for is_table in are_tables]


def _check_law_is_tracer(tables: list[Table]) -> None:
    """Refuse a law beside another law, a table of density or photometry: it must be the only density."""
    from qpfit.measurements.stars.sky import has_velocities, is_star_list
    from qpfit.measurements.unit_system import has_density

    densities = [table for table in tables if has_density(table) or (is_star_list(table) and not has_velocities(table))]
    if sum(bool(table.meta.get("law")) for table in tables) > 1:
        raise InputError(
            "fit one law at a time, and give the others as external=; or give their sum as a function rho(r)"
        )
    if any(table.meta.get("law") for table in tables) and len(densities) > 1:
        raise InputError(
            "a density law cannot be combined with tables of density, or with photometry: give either tables or "
            "--profile, not both, or use qpfit.Likelihood to compare the law with data"
        )


def _attach_psfs(read: list[list[ReadInput]], psfs: list[Any], is_shared: bool) -> None:
    """Put each source's PSF in the meta of its tables that are on the sky, and refuse one that none can use."""
    from qpfit.io.tables.roles import ON_THE_SKY

    unused = []
    for inputs, psf in zip(read, psfs, strict=True):
        tables = [found.table for found in inputs if not found.table.meta.get("stars")]
        tables = [table for table in tables if not ON_THE_SKY.isdisjoint(table.colnames)]
        unused.append(psf is not None and not tables)
        for table in tables if psf is not None else ():
            if table.meta.get("deconvolved"):
                table.meta["notes"].append("The PSF was not applied to it: an expansion is deconvolved already.")
            else:
                table.meta["psf"] = psf
    if (all if is_shared else any)(unused):
        raise InputError("a PSF applies to projected data; if the table is projected, say so with --projected")


def _about_one_center(inputs: list[ReadInput]) -> list[ReadInput]:
    """Return the inputs with their lists of stars about one common centre on the sky."""
    from qpfit.measurements.stars.sky import with_one_center

    tables = with_one_center([found.table for found in inputs])
    return [replace(found, table=table) for found, table in zip(inputs, tables, strict=True)]


def _read(
    source: Any,
    options: dict[str, Any],
    r_range: RadialRange,
    distance: Scalar | None,
    progress: bool,
    binning: dict[str, Any],
) -> list[ReadInput]:
    """Read one source, as a law, a list of stars, a snapshot, or one or more tables."""

    if options.get("covariance") is not None and (
        is_law(source) or _holds_stars(source, options) or _holds_particles(source, options)
    ):
        raise InputError("a covariance belongs to the rows of a table; with several sources, give a list with None")
    if is_law(source):
        if not options.get("projected"):
            from qpfit.api.observed_laws import table_of_law

            return [ReadInput(table_of_law(*read_law(source)))]
        source, options = tabulate_surface_density(source), {}
    if _holds_stars(source, options):
        return [ReadInput(_read_stars(source, options, r_range, distance, binning.get("center", "auto")))]
    if _holds_particles(source, options) or (binning.get("bound") and not _names_profile(options)):
        return [_read_snapshot(source, options, r_range, progress, binning)]
    if isinstance(options.get("columns"), Mapping) and "external_mass" in options["columns"]:
        from qpfit.api.host_tables import hosts_in, without_host_columns

        own, names = without_host_columns(options)
        first, *others = _read_tables(source, own, r_range, distance)
        return [ReadInput(first, hosts=hosts_in(source, options, names, first)), *map(ReadInput, others)]
    return [ReadInput(table) for table in _read_tables(source, options, r_range, distance)]


def _holds_stars(source: Any, options: dict[str, Any]) -> bool:
    """Return whether a source is a list of single stars, by its marking or by the names of its columns."""
    from qpfit.io.tables import RawTable
    from qpfit.io.tables.star_columns import names_stars

    names = source.names if isinstance(source, RawTable) else getattr(source, "columns", ())
    names = source if isinstance(source, Mapping) else names
    is_marked = isinstance(source, StarFile) or (hasattr(source, "colnames") and source.meta.get("stars"))
    return bool(is_marked) or names_stars(names) or "v_los" in (options.get("columns") or {})


def _read_stars(
    source: Any, options: dict[str, Any], r_range: RadialRange, distance: Scalar | None, center: Any
) -> Table:
    """Read a list of stars, and keep those within `r_range`, whose ends may be lengths or angles."""
    from qpfit.io.tables.stars import read_stars, within

    reading = {name: options.get(name) for name in ("columns", "units", "select", "group")}
    stars = read_stars(source.source if isinstance(source, StarFile) else source, **reading, center=center)
    unit = stars["radius"].unit
    ends = [
        _other_kind(end, distance) if has_unit(end) and unit and not end.unit.is_equivalent(unit) else end
        for end in r_range or (None, None)
    ]
    return within(stars, *ends)


def _holds_particles(source: Any, options: dict[str, Any]) -> bool:
    from qpfit.io.snapshots import is_snapshot

    return not _names_profile(options) and ("x" in (options.get("columns") or {}) or is_snapshot(source))


def _names_profile(options: dict[str, Any]) -> bool:
    """Return whether the options say that the source is a radial profile, and so is not particles."""
    return "radius" in (options.get("columns") or {}) or bool(options.get("projected"))


def _read_snapshot(
    source: Any, options: dict[str, Any], r_range: RadialRange, progress: bool, binning: dict[str, Any]
) -> ReadInput:
    """Bin a snapshot into a table, and keep its particles' orbits and any gravity of its other types."""
    from qpfit.api.other_types import other_hosts
    from qpfit.io.snapshots import bin_particles
    from qpfit.io.tables import read_table
    from qpfit.measurements.particles.outside import without_infall
    from qpfit.measurements.particles.phase_space import PhaseSpaceCollector

    for name in ("select", "group"):
        if options.get(name) is not None:
            raise InputError(f"{name} (--{name}) is for tables; in a snapshot, particle_type (--particle-type) chooses")
    reading: dict[str, Any] = {name: options.get(name) for name in ("columns", "units")}
    collector = PhaseSpaceCollector()
    shells = {name: value for name, value in binning.items() if name != "other_types"}
    binned = bin_particles(source, **reading, **shells, r_range=r_range, progress=progress, watch=collector)
    hosts = other_hosts(source, binned, reading) if binning["other_types"] else ()
    profile = binned.table
    if (r_range is None or r_range[1] is None) and np.ndim(binning.get("bins", 0)) == 0:
        profile = without_infall(profile)
    table = read_table(profile, projected=False)
    table.meta |= {"source": profile.meta["source"], "particles": True, "unused": []}
    orbits = collector.within(float(profile["r_inner"][0]), float(profile["r_outer"][-1])) if binned.speeds else None
    return ReadInput(table, orbits, hosts, binned)


def _read_tables(source: Any, options: dict[str, Any], r_range: RadialRange, distance: Scalar | None) -> list[Table]:
    """Read a source's tables. If that fails, try `r_range` converted between angles and lengths at the distance."""
    from qpfit.io.tables import read_tables

    try:
        return read_tables(source, **options, r_range=r_range)
    except InputError as error:
        if distance is None or r_range is None or not any(map(has_unit, r_range)):
            raise
        try:
            return read_tables(source, **options, r_range=[_other_kind(end, distance) for end in r_range])
        except InputError:
            raise error from None


def _other_kind(end: Any, distance: Any) -> Scalar | None:
    """An angle as a length at the distance, or the reverse."""
    from astropy import units as u

    if not has_unit(end) or not has_unit(distance):
        return end
    return end.to_value(u.rad) * distance if end.unit.is_equivalent(u.rad) else (end / distance).decompose() * u.rad
