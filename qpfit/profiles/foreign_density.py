"""A potential of galpy, gala or AGAMA as a density law."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from qpfit.aliases import RadialRange
from qpfit.errors import InputError
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.callables import law_from_callable
from qpfit.profiles.external import UNBOUNDED, Host, as_list, code_of, host_of
from qpfit.profiles.foreign import (
    ForeignField,
    UnsoundForceError,
    agama_units,
    direction,
    directions_to_average,
    gala_length,
    galpy_has_units,
)
from qpfit.profiles.mass import Law
from qpfit.ranges import model_range
from qpfit.thread_safety import one_at_a_time
from qpfit.units import DENSITY, LENGTH, MASS, G, Units, attach, show

AS_TABLE = "Give both ends of a range that leaves this out, as r_range, to fit its density there"
ROWS_PER_E_FOLD = 12  # of radius, in the table that is made of an object's density
POINT_SLOPE = 0.02  # a smaller central dln M/dln r shows a point mass; a cusp of r^-2.9 has 0.1
SAME_MASS = 0.01  # the largest difference in ln M between the object's forces and its density


class NotALawError(InputError):
    """The error for an object that is no law at all radii, although it may be sound over a range."""


def table_of_foreign(source: Any, r_range: RadialRange) -> dict[str, Any]:
    """Return a table of a foreign object's density over a range, with the mass of its forces if they can be read."""
    objects = as_list(source)
    units = Units() if _has_units(objects[0]) else None
    low, high = np.log(model_range(r_range, units))
    log_r = uniform_mesh(low, high, 1 / ROWS_PER_E_FOLD)
    with one_at_a_time():
        density = sum(_density(part, units is not None)(np.exp(log_r)) for part in objects)
    if not np.all(is_sound := (density > 0) & (density < np.inf)):
        where = show(np.exp(log_r[np.argmin(is_sound)]), LENGTH, units)
        raise InputError(f"the density of {type(objects[0]).__name__} is not positive at r = {where}; narrow r_range")
    table = {"radius": attach(np.exp(log_r), LENGTH, units), "density": attach(density, DENSITY, units)}
    with suppress(InputError):
        table["mass"] = attach(sum(np.exp(host_of(part, False).mass(log_r)) for part in objects), MASS, units)
    return table


def law_of_foreign(source: Any) -> tuple[Law, Units | None]:
    """Return the law and the units of one foreign object or a list: their summed density, averaged over spheres."""
    objects = as_list(source)
    if len(set(map(_has_units, objects))) > 1:
        raise InputError("some of the potentials have physical units and some have none")
    try:
        hosts = [host_of(part, wants_units=False) for part in objects]  # this warns of any that is not spherical
    except UnsoundForceError as error:
        raise NotALawError(f"{error}. {AS_TABLE}") from error
    name, densities = " + ".join(host.name for host in hosts), [_density(part, hosts[0].physical) for part in objects]
    try:
        with one_at_a_time():
            law = replace(
                law_from_callable(lambda r: sum(density(r) for density in densities))[0], name=name, may_be_rough=True
            )
    except InputError as error:
        raise NotALawError(f"the density of {name} cannot be fitted as a law: {error}. {AS_TABLE}") from error
    _check_same_mass(law, hosts)
    return law, Units() if hosts[0].physical else None


def _has_units(source: Any) -> bool:
    if (code := code_of(source)) == "gala":
        return bool(source.units["length"].is_equivalent("kpc"))
    return galpy_has_units(source) if code == "galpy" else bool(agama_units())


def _check_same_mass(law: Law, hosts: list[Host]) -> None:
    """Raise InputError unless the density holds all the mass that the object's forces show, and binds orbits."""
    name, units = law.name, Units() if hosts[0].physical else None
    for mass in (host.mass for host in hosts):
        if mass.log_mass[5] - mass.log_mass[0] < POINT_SLOPE * (mass.mesh[5] - mass.mesh[0]):
            raise InputError(
                f"{name} holds a point mass of {show(np.exp(mass.log_mass[0]), MASS, units)}, which has no density to "
                "fit. Fit its other parts, and give that one as external="
            )
    if law.mass.total == np.inf and np.diff(law.mass.log_mass[-2:]) > UNBOUNDED * np.diff(law.mass.mesh[-2:]):
        raise NotALawError(f"the density of {name} falls as r^-2 or more slowly, so no orbit is bound. {AS_TABLE}")
    log_r = np.log(law.scales[0]) + np.arange(-3.0, 3.0)
    gravitating = np.logaddexp.reduce([host.mass(log_r) for host in hosts])
    if (gap := np.abs(law.mass(log_r) - gravitating).max()) > SAME_MASS:
        raise InputError(
            f"the forces of {name} need {np.exp(gap):.3g} times the mass that its density holds, or the reverse. If it "
            "has a thin disc or a shell, fit the rest, and give that part as external="
        )


def _density(source: Any, physical: bool) -> Callable[[Array], Array]:
    """Return a foreign object's spherically averaged density as a function of r, in internal numbers."""
    field, length, unit = {"galpy": _galpy, "gala": _gala, "agama": _agama}[str(code_of(source))](source, physical)
    rule = directions_to_average(field)
    return lambda r: (
        unit * np.sum([weight * field(np.atleast_1d(r) / length, cos, phi) for weight, cos, phi in rule], 0)
    )


# Each gives the density in the code's own units, and the internal values of its units of length and density.


def _galpy(potential: Any, physical: bool) -> tuple[ForeignField, float, float]:
    def field(r: Array, cos: float, phi: float) -> Array:
        R, z = r * np.sqrt(1 - cos**2), r * cos
        try:
            return np.asarray(potential.dens(R, z, phi=phi, use_physical=False), float).reshape(r.shape)
        except (TypeError, ValueError):  # some potentials take one point at a time
            return np.array([potential.dens(*place, phi=phi, use_physical=False) for place in zip(R, z, strict=True)])

    length, speed = (potential._ro, potential._vo) if physical else (1.0, 1.0)
    return field, length, (speed / length) ** 2


def _gala(potential: Any, physical: bool) -> tuple[ForeignField, float, float]:
    def field(r: Array, cos: float, phi: float) -> Array:
        density = potential.density(direction(cos, phi)[:, None] * r * gala_length(potential))
        return np.asarray(density.to_value("Msun/kpc3" if physical else ""))

    return field, 1.0, G if physical else 1.0


def _agama(source: Any, physical: bool) -> tuple[ForeignField, float, float]:
    def field(r: Array, cos: float, phi: float) -> Array:
        return np.asarray(source.density(r[:, None] * direction(cos, phi)), float)

    length, _, mass = agama_units() or (1.0, 1.0, 1.0)
    return field, length, (G if physical else 1.0) * mass / length**3
