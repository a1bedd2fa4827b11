"""The mass of an external potential: one of qpfit's profiles, a density function, or a galpy or AGAMA object."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from qpfit.errors import FitWarning, InputError
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import gauss, uniform_mesh
from qpfit.profiles.base import PointMass, Profile, Source
from qpfit.profiles.callables import law_from_callable
from qpfit.profiles.mass import TABLE_STEP, Axis, MassCurve
from qpfit.units import MASS, Units, strip

NOISY = 1e-7  # a sixth difference of ln M above this, far from the scale radius, is the other code's rounding error
ROUND = 1e-6  # a force that varies by less than this over a sphere is spherical

Pull = Callable[[Array, float, float], Array]  # inward force at (r, cos θ, φ)


class GalpyPotential(Protocol):
    def Rforce(self, R: Any, z: Any, /) -> Any: ...


class AgamaPotential(Protocol):
    def force(self, position: Any, /) -> Any: ...


@dataclass(frozen=True, eq=False)
class Host:
    """An external mass in internal numbers."""

    mass: MassCurve
    physical: bool
    name: str


ExternalMass: TypeAlias = Source | Callable[[Any], Any] | GalpyPotential | AgamaPotential
External: TypeAlias = ExternalMass | Sequence[ExternalMass] | None


def as_list(external: External) -> list[Any]:
    if external is None:
        return []
    return [part for item in external for part in as_list(item)] if isinstance(external, list | tuple) else [external]


def external_mass(source: Any, units: Units | None) -> MassCurve:
    if isinstance(source, Host):
        mass, physical = source.mass, source.physical
    elif isinstance(source, Source):
        mass, physical = source._mass_curve, source._units is not None
    elif hasattr(source, "Rforce") and hasattr(source, "zforce"):
        mass, physical = _from_galpy(source)
    elif hasattr(source, "force") and hasattr(source, "potential"):
        mass, physical = _from_agama(source, units)
    elif callable(source):
        law, own_units = law_from_callable(source)
        mass, physical = law.mass, own_units is not None
    else:
        raise InputError(f"external must hold profiles, a PointMass, or galpy or AGAMA potentials, not {source!r}")
    if physical != (units is not None):
        has, lacks = ("the external mass", "the density") if physical else ("the density", "the external mass")
        raise InputError(f"{has} has physical units but {lacks} has none; give units to both or to neither")
    return mass


def free_sizes(source: ExternalMass, units: Units | None) -> dict[str, float]:
    """The internal mass and scale, where it has them to be fitted."""
    sizes = {"mass": float(strip(source.mass, MASS, units, "mass"))} if isinstance(source, Profile | PointMass) else {}
    return sizes | ({"scale": source._law.scales[0]} if isinstance(source, Profile) else {})


def describe(source: ExternalMass) -> str:
    if isinstance(source, Host):
        return source.name
    return str(source) if isinstance(source, Source) else type(source).__name__


def _from_galpy(potential: Any) -> tuple[MassCurve, bool]:
    def pull(r: Array, cos: float, phi: float) -> Array:
        sin = np.sqrt(1 - cos**2)

        def at(radius: Any) -> Any:
            place, options = (radius * sin, radius * cos), {"phi": phi, "use_physical": False}
            return -(potential.Rforce(*place, **options) * sin + potential.zforce(*place, **options) * cos)

        try:
            return np.asarray(at(r), float).reshape(r.shape)
        except (TypeError, ValueError):  # some potentials take one point at a time
            return np.array([at(radius) for radius in r], float)

    physical = bool(getattr(potential, "_roSet", False) or getattr(potential, "_voSet", False))
    length, speed = (potential._ro, potential._vo) if physical else (1.0, 1.0)
    return _monopole(pull, describe(potential), length, speed), physical


def _from_agama(potential: Any, units: Units | None) -> tuple[MassCurve, bool]:
    def pull(r: Array, cos: float, phi: float) -> Array:
        direction = np.array([np.sqrt(1 - cos**2) * np.cos(phi), np.sqrt(1 - cos**2) * np.sin(phi), cos])
        return -np.asarray(potential.force(r[:, None] * direction), float) @ direction

    # AGAMA's units are global to its module, which the user has already imported.
    system = sys.modules["agama"].getUnits() if "agama" in sys.modules else {}
    if units is None or not system:
        return _monopole(pull, describe(potential), 1.0, 1.0), False
    length, speed = (float(getattr(system[name], "value", system[name])) for name in ("length", "velocity"))
    return _monopole(pull, describe(potential), length, speed), True


def _monopole(pull: Pull, name: str, length: float, speed: float) -> MassCurve:
    """M(<r) from the mean radial force on each sphere, by Gauss's theorem."""
    mesh = uniform_mesh(-22, 26, TABLE_STEP)
    r = np.exp(mesh)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        force = pull(r, 0.0, 0.0)
        sample = r[np.abs(mesh) < 7][::10]
        tilted, turned = (pull(sample, *angles) / pull(sample, 0.0, 0.0) - 1 for angles in ((0.8, 0.0), (0.0, 1.0)))
        flattened = np.nanmedian(np.abs(tilted)) > ROUND or np.nanmax(np.abs(tilted)) > 1e-3
        triaxial = np.nanmax(np.abs(turned)) > 1e-3
        if flattened or triaxial:
            angles = np.pi * (np.arange(8) + 0.5) / 4 if triaxial else [0.0]
            # Cubing the nodes crowds them towards the plane, where a disc's force changes fastest.
            rule = [(sign * x**3, 1.5 * w * x**2) for x, w in zip(*gauss(16), strict=True) for sign in (-1, 1)]
            force = np.sum([w * pull(r, cos, phi) for cos, w in rule for phi in angles], axis=0) / len(angles)
        log_mass = np.log(force * r**2)
        rough = ~(np.abs(np.diff(log_mass, 6)) < NOISY)
    if flattened or triaxial:
        warnings.warn(f"the external {name} is not spherical; its spherical average is used", FitWarning, stacklevel=2)
    # Keep everything between the outermost long stretches that are free of rounding noise.
    clean = np.flatnonzero(np.convolve(rough, np.ones(20), "valid") == 0)
    keep = slice(clean[0], clean[-1] + 26) if len(clean) else slice(0)
    if not len(clean) or not np.isfinite(log_mass[keep]).all():
        raise InputError(f"the external {name} does not give a finite, attractive force at all radii")
    mesh, log_mass = mesh[keep] + np.log(length), log_mass[keep] + np.log(length * speed**2)
    if np.ptp(log_mass) < 1e-12:
        return MassCurve.point(float(np.exp(log_mass[0])))
    converged = log_mass[-1] - log_mass[-21] < 1e-4
    return MassCurve(Axis(), mesh, log_mass, float(np.exp(log_mass.max())) if converged else np.inf)
