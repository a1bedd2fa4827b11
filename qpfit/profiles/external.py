"""What can be an external mass, and each kind as a `Host`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np

from qpfit.aliases import Scalar
from qpfit.errors import InputError
from qpfit.numerics.arrays import softplus
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.base import MassSource, PointMass, Profile, law_of, require_mass
from qpfit.profiles.callables import law_from_callable
from qpfit.profiles.foreign import from_agama, from_gala, from_galpy
from qpfit.profiles.mass import TABLE_REACH, TABLE_STEP, Axis, CountedMass, DensityErrors, MassCurve
from qpfit.profiles.mass_ratio import RatioModes
from qpfit.profiles.matter import Matter, checked_kind
from qpfit.profiles.softening import Softening
from qpfit.units import LENGTH, Units, show

UNBOUNDED, STEEPEST = 0.95, 1.5  # far slopes of ln M: from the first a host is cut off, and from the second refused
CUT_FACTOR = 1e6  # the cut lies this far beyond the system and the host's own core


class GalpyPotential(Protocol):
    """A potential of galpy, for type hints."""

    def Rforce(self, R: Any, z: Any, /) -> Any:
        """Return the force along the cylindrical radius R, at the height z."""


class GalaPotential(Protocol):
    """A potential of gala, for type hints."""

    def gradient(self, position: Any, /) -> Any:
        """Return the gradient of the potential at a Cartesian position."""


class HasDensity(Protocol):
    """A model, or a potential or density of AGAMA."""

    def density(self, position: Any, /) -> Any:
        """Return the density at a position, or for a model at a radius."""


class HasColumns(Protocol):
    """A table with named columns, for type hints."""

    @property
    def columns(self) -> Any:
        """Return the table's columns, or their names."""


@dataclass(frozen=True, eq=False)
class Mass:
    """A part of a system that pulls, and has no F of its own. It may also stand in `external`.

    Args:
        source: Anything that `external` takes, or `"fit"` for the dark halo of `halo="fit"`.
        kind: `"dark"`, `"star"`, `"gas"` or `"black_hole"`, which a `PointMass` is by default.
        fit: The parameters of its law that are fitted to the kinematics, such as `("mass", "scale")`.
        softening: The Plummer-equivalent softening of its particles. A pair has the larger of its two.
        columns, units: For a table, as in `read_table`. The roles are radius, and density, mass, potential or v_circ,
            with its _error.

    >>> stars = qpfit.Mass(qpfit.profiles.Hernquist(0.1, 0.2), kind="star")
    >>> qpfit.fit(qpfit.profiles.NFW(), external=stars).verdict
    'good'
    """

    source: "External"
    kind: Matter | None = None
    _: KW_ONLY
    fit: bool | str | Sequence[str] = ()
    softening: Scalar | None = None
    columns: Mapping[str, str | int] | None = None
    units: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        checked_kind(self.kind)
        if not as_list(self.source) or any(isinstance(item, Mass) for item in as_list(self.source)):
            raise InputError("a Mass needs a source: a law, a PointMass, a model, a table or a list of those")
        names = [self.fit] if isinstance(self.fit, str) else [] if isinstance(self.fit, bool) else self.fit
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise InputError(f'fit takes the names of parameters, such as ("mass", "scale"), not {self.fit!r}')
        if is_fitted_halo(self) and (self.fit or self.kind not in (None, "dark")):
            raise InputError('Mass("fit") is a dark halo whose parameters are all free; leave out fit and kind')


def is_fitted_halo(mass: Mass) -> bool:
    """Return whether this is `Mass("fit")`, the dark halo of `halo="fit"`."""
    return isinstance(mass.source, str) and mass.source == "fit"


HostTable: TypeAlias = str | PathLike[str] | Mapping[str, Any] | HasColumns
ExternalMass: TypeAlias = (
    MassSource | Callable[[Any], Any] | GalpyPotential | GalaPotential | HasDensity | HostTable | Mass
)
External: TypeAlias = ExternalMass | Sequence[ExternalMass] | None


@dataclass(frozen=True, eq=False)
class Host:
    """An external mass in internal numbers."""

    mass: MassCurve
    physical: bool
    name: str
    law: Profile | PointMass | None = None  # if it has parameters that a fit could vary
    kind: Matter | None = None
    softening: Softening | None = None  # of its own particles
    errors: DensityErrors | None = None  # if it was measured
    part: str = ""  # its name in a system, with which its estimates begin
    free: tuple[str, ...] = ()  # the parameters of its law that its `Mass` frees
    is_halo: bool = False  # they then have the priors of halo="fit"
    is_fitted_jointly: bool = False  # it is another population of the same posterior, with `mass` for a scale of 1
    ratio_modes: RatioModes | None = None  # if that population's mass-to-light ratio varies
    counted: CountedMass | None = None  # if it is of particles

    def with_zero_at_infinity(self, size: float, units: Units | None) -> "Host":
        """Return the host, cut off far beyond a system of radius `size` if its potential has no zero at infinity.

        A flat rotation curve then becomes ψ = v_c² ln(1 + cut/r).
        """
        mass = self.mass
        slopes = np.diff(mass.log_mass) / np.diff(mass.mesh)
        if mass.total < np.inf or slopes[-1] < UNBOUNDED:
            return self
        if slopes[-1] > STEEPEST:
            raise InputError(
                f"the density of the external {self.name} falls more slowly than r^-1.5 at large radii, so it has no "
                "usable zero of the potential; truncate it (give it truncation=R)"
            )
        core = np.exp(mass.mesh[:-1][np.abs(slopes - slopes[-1]) > 0.3].max(initial=-np.inf))
        unit = units.factor(LENGTH) if units else 1.0
        cut = unit * 10 ** np.ceil(np.log10(CUT_FACTOR * max(size, core) / unit) - 1e-9)
        mesh = uniform_mesh(min(mass.mesh[0], np.log(size) - TABLE_REACH), np.log(cut) + TABLE_REACH, TABLE_STEP)
        far_slope = float(np.diff(mass(mesh[[-21, -1]]))[0] / (mesh[-1] - mesh[-21]))
        log_mass = mass(mesh) - far_slope * softplus(mesh - np.log(cut))
        name = f"{self.name}, cut off beyond r = {show(cut, LENGTH, units)} to make psi zero at infinity"
        return replace(self, mass=MassCurve(Axis(), mesh, log_mass, float(np.exp(log_mass.max()))), name=name)


def as_list(external: External) -> list[Any]:
    """Return the external masses as one flat list, which is empty for None."""
    if external is None:
        return []
    return [part for item in external for part in as_list(item)] if isinstance(external, list | tuple) else [external]


def wraps_galpy(source: object) -> bool:
    """Return whether this is AGAMA's wrapper around one of galpy's own potentials.

    Such a wrapper takes over the potential's methods, and so keeps galpy's units.
    """
    return "_Rforce" in getattr(source, "__dict__", ())


def is_gala(source: object) -> bool:
    """Return whether the object has the attributes of a gala potential."""
    return hasattr(source, "gradient") and hasattr(source, "units")


def code_of(source: object) -> str | None:
    """Return "agama", "galpy" or "gala" for an object of that code, and None for any other."""
    # AGAMA comes first: its GalpyPotential is also galpy's, but in AGAMA's units whatever galpy's say.
    is_agama = (hasattr(source, "force") and hasattr(source, "potential")) or hasattr(source, "projectedDensity")
    if is_agama and not is_gala(source) and not wraps_galpy(source):
        return "agama"
    if hasattr(source, "Rforce") and hasattr(source, "zforce"):
        return "galpy"
    return "gala" if is_gala(source) else None


def is_foreign(source: object) -> bool:
    """Return whether the source is an object of galpy, gala or AGAMA, or a list of such."""
    parts = source if isinstance(source, list | tuple) else [source]
    return bool(parts) and all(code_of(part) and not isinstance(part, type) for part in parts)


def host_of(source: Any, wants_units: bool) -> Host:
    """Return the `Host` of a law, a point mass, a density function, or another code's object.

    `wants_units` says that the fit has physical units, which a galpy potential must then have too.
    """
    if isinstance(source, Profile):
        require_mass(source)
        return Host(law_of(source)[0].mass, source._units is not None, str(source), source)
    if isinstance(source, PointMass):
        return Host(source._mass_curve, source._units is not None, str(source), source, "black_hole")
    if isinstance(source, type):
        raise InputError(f"give an instance, such as {source.__name__}(), not the class")
    if code := code_of(source):
        readers = {"agama": from_agama, "gala": from_gala, "galpy": partial(from_galpy, wants_units=wants_units)}
        mass, physical = readers[code](source)  # type: ignore[operator]
    elif callable(source):
        law, own_units = law_from_callable(source)
        mass, physical = law.mass, own_units is not None
    else:
        raise InputError(
            "external must hold profiles, a PointMass, models, tables or their paths, or objects of galpy, gala or "
            f"AGAMA, not {source!r}"
        )
    return Host(mass, physical, type(source).__name__)
