"""A potential of galpy, gala or AGAMA as a density law."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qpfit.errors import InputError
from qpfit.numerics.arrays import Array
from qpfit.profiles.callables import law_from_callable
from qpfit.profiles.external import UNBOUNDED, Host, as_list, code_of, host_of
from qpfit.profiles.foreign import Field, agama_units, direction, directions_to_average, gala_length
from qpfit.profiles.mass import Law
from qpfit.thread_safety import one_at_a_time
from qpfit.units import MASS, G, Units, show

AS_TABLE = "Fit a table of its density over the radii that matter"
POINT_SLOPE = 0.02  # of ln M at the centre; a cusp of r^-2.9 has 0.1
SAME_MASS = 0.01  # in its logarithm, between the object's forces and its density


def law_of_foreign(source: Any) -> tuple[Law, Units | None]:
    """The sum of the densities of one object or a list, averaged over spheres."""
    objects = as_list(source)
    hosts = [host_of(part, wants_units=False) for part in objects]  # this warns of any that is not spherical
    if len({host.physical for host in hosts}) > 1:
        raise InputError("some of the potentials have physical units and some have none")
    name, densities = " + ".join(host.name for host in hosts), [_density(part, hosts[0].physical) for part in objects]
    try:
        with one_at_a_time():
            law = replace(
                law_from_callable(lambda r: sum(density(r) for density in densities))[0], name=name, may_be_rough=True
            )
    except InputError as error:
        raise InputError(f"the density of {name} cannot be fitted as a law: {error}. {AS_TABLE}") from error
    _check_same_mass(law, hosts)
    return law, Units() if hosts[0].physical else None


def _check_same_mass(law: Law, hosts: list[Host]) -> None:
    """The density must hold all the mass that the object's forces show."""
    name, units = law.name, Units() if hosts[0].physical else None
    for mass in (host.mass for host in hosts):
        if mass.log_mass[5] - mass.log_mass[0] < POINT_SLOPE * (mass.mesh[5] - mass.mesh[0]):
            raise InputError(
                f"{name} holds a point mass of {show(np.exp(mass.log_mass[0]), MASS, units)}, which has no density to "
                "fit. Fit its other parts, and give that one as external="
            )
    if law.mass.total == np.inf and np.diff(law.mass.log_mass[-2:]) > UNBOUNDED * np.diff(law.mass.mesh[-2:]):
        raise InputError(f"the density of {name} falls as r^-2 or more slowly, so no orbit is bound. {AS_TABLE}")
    log_r = np.log(law.scales[0]) + np.arange(-3.0, 3.0)
    gravitating = np.logaddexp.reduce([host.mass(log_r) for host in hosts])
    if (gap := np.abs(law.mass(log_r) - gravitating).max()) > SAME_MASS:
        raise InputError(
            f"the forces of {name} need {np.exp(gap):.3g} times the mass that its density holds, or the reverse. If it "
            "has a thin disc or a shell, fit the rest, and give that part as external="
        )


def _density(source: Any, physical: bool) -> Callable[[Array], Array]:
    """In internal numbers."""
    field, length, unit = {"galpy": _galpy, "gala": _gala, "agama": _agama}[str(code_of(source))](source, physical)
    rule = directions_to_average(field)
    return lambda r: (
        unit * np.sum([weight * field(np.atleast_1d(r) / length, cos, phi) for weight, cos, phi in rule], 0)
    )


# Each gives the density in the code's own units, and the internal values of its units of length and density.


def _galpy(potential: Any, physical: bool) -> tuple[Field, float, float]:
    def field(r: Array, cos: float, phi: float) -> Array:
        R, z = r * np.sqrt(1 - cos**2), r * cos
        try:
            return np.asarray(potential.dens(R, z, phi=phi, use_physical=False), float).reshape(r.shape)
        except (TypeError, ValueError):  # some potentials take one point at a time
            return np.array([potential.dens(*place, phi=phi, use_physical=False) for place in zip(R, z, strict=True)])

    length, speed = (potential._ro, potential._vo) if physical else (1.0, 1.0)
    return field, length, (speed / length) ** 2


def _gala(potential: Any, physical: bool) -> tuple[Field, float, float]:
    def field(r: Array, cos: float, phi: float) -> Array:
        density = potential.density(direction(cos, phi)[:, None] * r * gala_length(potential))
        return np.asarray(density.to_value("Msun/kpc3" if physical else ""))

    return field, 1.0, G if physical else 1.0


def _agama(source: Any, physical: bool) -> tuple[Field, float, float]:
    def field(r: Array, cos: float, phi: float) -> Array:
        return np.asarray(source.density(r[:, None] * direction(cos, phi)), float)

    length, _, mass = agama_units() or (1.0, 1.0, 1.0)
    return field, length, (G if physical else 1.0) * mass / length**3
