"""`fit_system`: read the parts, fit them in one potential, and report."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from qpfit.aliases import Scalar, Seed
from qpfit.api.call_text import system_call_text
from qpfit.api.gravity import read_hosts
from qpfit.api.law_population import LawPopulation
from qpfit.api.observed_laws import at_distance
from qpfit.api.one_potential import OnePotential
from qpfit.api.parts import Parts, Population, about_part, check_parts, check_population_options
from qpfit.api.populations import ReadPopulation, is_exact, read_population
from qpfit.api.sources import READER_OPTIONS, Data
from qpfit.api.system_result import SystemResult
from qpfit.cosmology import distance_for
from qpfit.errors import FitWarning, InputError
from qpfit.fitting.judgement.system_checks import check_system
from qpfit.fitting.outcome import Outcome
from qpfit.model.draw import generator
from qpfit.model.system import Constituent, System, population_part
from qpfit.numerics.blas import serial_blas
from qpfit.options import FitOptions, KernelName
from qpfit.profiles.external import Host, Mass
from qpfit.profiles.matter import kind_named
from qpfit.profiles.softening import Softening, of_pair
from qpfit.report.system import ReportedSystem, is_of_the_whole, report_system
from qpfit.report.worded import report
from qpfit.wording import listing

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

    from qpfit.measurements.stars.sky import SharedCenter

OF_HALOS = ("redshift", "cosmology", "overdensity")  # the options of a system that concern laws too


def fit_system(
    parts: Parts | Data,
    *,
    distance: Scalar | Literal["fit"] | None = None,
    priors: Mapping[str, Any] | None = None,
    redshift: float | None = None,
    cosmology: str | FLRW | None = None,
    overdensity: float | str | Sequence[float | str] | None = None,
    bands: int = 0,
    rng: Seed = 0,
    progress: bool = True,
    **options: Any,
) -> SystemResult:
    """Find a non-negative F(E, L) for every population of a system, in the one potential that all its parts make.

    Args:
        parts: A dict from names to each `Population` and `Mass`. Or a snapshot, whose parts are named by kind: each
            collisionless type gets an F, and gas and black holes add their mass.
        distance, redshift, cosmology, overdensity, bands, rng, progress: As in `fit`.
        priors: As in `fit`, by the names in `estimates`, which begin with the part's: `"stars_mass_scale"`.
        options: Any of a `Population`, for every population that does not give its own.

    >>> parts = {
    ...     "stars": qpfit.Population(qpfit.profiles.Hernquist(1, 1), qpfit.Anisotropy(0, 0.3, r_a=2)),
    ...     "halo": qpfit.Population(qpfit.profiles.Hernquist(20, 10)),
    ...     "hole": qpfit.Mass(qpfit.PointMass(0.001)),
    ... }
    >>> result = qpfit.fit_system(parts)
    >>> result.verdict, result.system["stars"].sigma_los([0.1, 1]).round(2)
    ('good', array([0.38, 0.42]))
    """
    shared: dict[str, Any] = {"distance": distance, "priors": priors, "redshift": redshift, "cosmology": cosmology}
    shared |= {"overdensity": overdensity, "bands": bands, "rng": rng, "progress": progress}
    FitOptions(**shared)
    check_population_options(options)
    call, notes = system_call_text(parts, shared, options), list[str]()
    with serial_blas():
        if not isinstance(parts, Mapping):
            from qpfit.api.snapshot_parts import snapshot_parts  # it loads Astropy

            parts, notes = snapshot_parts(parts, options, progress)
        check_parts(parts)
        reported = _fitted(parts, shared | {"rng": generator(rng)}, options, notes)  # type: ignore[arg-type]
    for text in [reported.message] * (reported.verdict == "failed") + reported.warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return SystemResult(reported, call)


def _fitted(parts: Parts, shared: dict[str, Any], defaults: dict[str, Any], notes: list[str]) -> ReportedSystem:
    """Read the parts, fit them in one potential, and return the report.

    `shared` has the options of the whole system, and `defaults` those for a population that does not give its own.
    """
    given = {name: defaults | part.options for name, part in parts.items() if isinstance(part, Population)}
    if len(given) == len(parts) and not any(own.get("self_gravity", True) for own in given.values()):
        raise InputError("this system has no gravity: every population is a massless tracer, and there is no Mass")
    priors, kernel = _priors_by_part(shared["priors"] or {}, parts), _kernel(given)
    populations = {name: _read(name, parts[name].source, own, shared, kernel) for name, own in given.items()}
    for name, center in _shared_center(populations).items():
        populations[name] = _read(name, parts[name].source, given[name] | {"center": center}, shared, kernel)
    redshifts = [own.options.redshift for own in populations.values() if own.tables and own.options.redshift]
    if redshifts and shared["redshift"] is None and len(populations) > 1:  # that of one list of galaxies holds for all
        notes = [*notes, f"The members' velocities give a redshift of {redshifts[0]:.5g} (--redshift)."]
        return _fitted(parts, shared | {"redshift": redshifts[0]}, defaults, notes)
    _check_units(populations)
    first = next(iter(populations.values()))
    distance = next((own.options.distance for own in populations.values() if own.options.distance is not None), None)
    parts = {name: at_distance(part, distance) for name, part in parts.items()}
    softenings = [own.assumptions.softening for own in populations.values()]
    kernel = next((own.options.softening_kernel for own in populations.values() if own.assumptions.softening), kernel)
    hosts = {name: _hosts(name, part, first, kernel) if isinstance(part, Mass) else [] for name, part in parts.items()}
    hosts |= _of_columns(populations)
    if not (has_data := any(own.tables for own in populations.values())):
        _check_needs_data(shared, hosts)
    _hand_out_priors(priors, populations)

    potential = OnePotential(populations, hosts)
    outcomes = potential.fit()
    fits = {name: report(outcome, populations[name].tables) for name, outcome in outcomes.items()}
    least = min(softenings, key=lambda softening: softening.length if softening else 0.0)
    constituents = {
        name: population_part(fits[name].model) if name in fits else _mass_part(own, least)
        for name, own in potential.hosts.items()
    }
    mismatches = {name: potential.mismatch(name, outcome.fit.core) for name, outcome in outcomes.items()}
    system, lead = System(constituents, first.units), _lead(outcomes)
    findings = check_system(system, mismatches, potential.agreement, has_data)
    if has_data:
        from qpfit.fitting.judgement.list_pairs import check_list_pairs  # it loads Astropy

        findings += check_list_pairs({name: own.tables for name, own in populations.items()}, outcomes)
    of_masses = [f"{host.part}_{name}" for own in hosts.values() for host in own for name in host.free]
    assumptions = next(iter(outcomes.values())).assumptions
    return report_system(system, fits, lead, of_masses, findings, assumptions, notes, max(mismatches.values()))


def _kernel(given: dict[str, dict[str, Any]]) -> KernelName:
    """Return the one softening kernel that the populations' options name, or else Plummer's."""
    kernels = {own["softening_kernel"] for own in given.values() if "softening_kernel" in own}
    if len(kernels) > 1:
        raise InputError("the parts have different softening kernels, but a simulation has one")
    return kernels.pop() if kernels else "plummer"


def _read(name: str, source: Any, own: dict[str, Any], shared: dict[str, Any], kernel: KernelName) -> ReadPopulation:
    """Read the population `name`, with its `own` options and those of the `shared` ones that apply to its source."""
    distance = distance_for(shared["distance"], shared["redshift"], shared["cosmology"])
    reading, source = {key: own.get(key) for key in READER_OPTIONS}, at_distance(source, distance)
    own = {key: value for key, value in own.items() if key not in (*READER_OPTIONS, "softening_kernel")}
    own |= {} if own.get("softening") is None else {"softening_kernel": kernel}
    if is_exact(source, reading) and isinstance(own.get("mass_scale"), str):
        source = [source]  # the law then stands for photometry, whose mass the others' kinematics fit
    own |= {name: shared[name] for name in OF_HALOS} if is_exact(source, reading) else shared | {"priors": None}
    with about_part(name):
        population = read_population(source, FitOptions(other_types=False, **own), reading)
    kind = population.assumptions.kind or kind_named(name)
    population.assumptions = replace(population.assumptions, kind=kind, part=name)
    return population


def _shared_center(populations: dict[str, ReadPopulation]) -> dict[str, SharedCenter]:
    """Return the RA and Dec about which to read again each population whose stars found a centre of their own."""
    if not (owners := {id(table): name for name, own in populations.items() for table in own.tables}):
        return {}
    from qpfit.measurements.stars.sky import SharedCenter, lists_to_move  # it loads Astropy

    best, moved = lists_to_move([table for own in populations.values() for table in own.tables])
    if best is None or not (others := {owners[key] for key in moved} - {owners[id(best)]}):
        return {}
    ra, dec = best.meta["center"]
    return dict.fromkeys(others, SharedCenter(ra, dec, owners[id(best)]))


def _check_units(populations: dict[str, ReadPopulation]) -> None:
    """Refuse a system in which only some of the populations have physical units."""
    physical, plain = ([name for name, own in populations.items() if bool(own.units) == has] for has in (True, False))
    if physical and plain:
        raise InputError(
            f"the part {physical[0]!r} has physical units but {plain[0]!r} has none; give units to all or to none, and "
            "a distance for any radii that are angles"
        )


def _hosts(name: str, mass: Mass, beside: ReadPopulation, kernel: KernelName) -> list[Host]:
    """Return the external masses of the part `name`, in the units of the population `beside` it."""
    with about_part(name):
        hosts = read_hosts(mass, beside.units, kernel)
    return [replace(host, part=name, kind=host.kind or kind_named(name)) for host in hosts]


def _of_columns(populations: dict[str, ReadPopulation]) -> dict[str, list[Host]]:
    """Return a part for each column of `external_mass`."""
    named = {
        f"{name}_external{k}": host for name, own in populations.items() for k, host in enumerate(own.own_hosts, 1)
    }
    return {name: [replace(host, part=name)] for name, host in named.items()}


def _mass_part(hosts: list[Host], least: Softening | None) -> Constituent:
    """Return the system's part for a mass without an F.

    No population feels it with less than the `least` softening of any.
    """
    description = " + ".join(host.name for host in hosts)
    return Constituent(
        hosts[0].kind, description, tuple(host.mass for host in hosts), of_pair(least, hosts[0].softening)
    )


def _lead(outcomes: dict[str, Outcome]) -> str | None:
    """Return the population that supplies the estimates of the whole: a measured one, which has the most of them."""
    measured = [name for name, outcome in outcomes.items() if outcome.density_errors is not None]

    def merit(name: str) -> tuple[int, bool]:
        return sum(map(is_of_the_whole, outcomes[name].estimates)), outcomes[name].assumptions.kind == "dark"

    return max(measured, key=merit, default=None)


def _check_needs_data(shared: dict[str, Any], hosts: dict[str, list[Host]]) -> None:
    """Refuse a distance or a free mass in a system of laws, since both need data."""
    if shared["distance"] is not None:
        raise InputError("distance needs a table of data; it has no meaning for a system of laws")
    for name in (name for name, own in hosts.items() if any(host.free for host in own)):
        raise InputError(f"fitting {name!r} needs a population with velocities")


def _priors_by_part(priors: Mapping[str, Any], parts: Parts) -> dict[str, dict[str, Any]]:
    """Return each population's priors by their own names; and under "" those of the masses and the distance."""
    found: dict[str, dict[str, Any]] = {}
    for key, prior in priors.items():
        owner = max((name for name in parts if key.startswith(f"{name}_")), key=len, default="")
        if not owner and key != "distance":
            raise InputError(
                f"a prior was given for {key!r}, which does not begin with the name of a part, "
                f"{listing(map(repr, parts))}"
            )
        owner = owner if isinstance(parts.get(owner), Population) else ""
        found.setdefault(owner, {})[key.removeprefix(f"{owner}_")] = prior
    return found


def _hand_out_priors(priors: dict[str, dict[str, Any]], populations: dict[str, ReadPopulation]) -> None:
    """Give every measured population its own priors and the shared ones. Refuse any that nobody can take."""
    measured = {name: own for name, own in populations.items() if not isinstance(own, LawPopulation)}
    for owner in (owner for owner in priors if (owner not in measured if owner else not measured)):
        name = "_".join(filter(None, [owner, next(iter(priors[owner]))]))
        raise InputError(f"a prior was given for {name!r}, which this fit does not vary")
    for name, population in measured.items():
        population.options = replace(population.options, priors=priors.get("", {}) | priors.get(name, {}))
