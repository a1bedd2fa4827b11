"""The masses behind the potentials of galpy, gala and AGAMA, and behind AGAMA's densities.

Each reader returns M(r), and whether that is in physical units.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from qpfit.errors import FitWarning, InputError
from qpfit.numerics.arrays import LOG_ZERO, Array, Mask
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import gauss, uniform_mesh
from qpfit.profiles.mass import TABLE_STEP, Axis, MassCurve
from qpfit.thread_safety import ignoring_warnings, one_at_a_time
from qpfit.units import G

NOISY = 1e-7  # a sixth difference of ln M above this, far from the scale radius, is the other code's rounding error
WAVY = 1e-3  # and above this it is of no use, whatever its cause
ROUND = 1e-6  # a force that varies by less than this over a sphere is spherical
MESH = uniform_mesh(-22, 26, TABLE_STEP)  # ln r in the other code's units

ForeignField = Callable[[Array, float, float], Array]  # an inward force or a density, at (r, cos θ, φ)


class UnsoundForceError(InputError):
    """The error for another code's force that is not finite and attractive at all radii."""


def galpy_has_units(potential: Any) -> bool:
    """Return whether a galpy potential has its physical scale of length or of velocity, ro or vo, switched on."""
    return bool(getattr(potential, "_roSet", False) or getattr(potential, "_voSet", False))


def from_galpy(potential: Any, wants_units: bool) -> tuple[MassCurve, bool]:
    """Return the M(r) of a galpy potential, and whether that is in physical units.

    With `wants_units`, a potential without units is refused, unless it holds a part of MWPotential2014.
    """
    forces = _compiled_forces(potential) or _python_forces(potential)

    def pull(r: Array, cos: float, phi: float) -> Array:
        sin = np.sqrt(1 - cos**2)
        outward, upward = forces(r * sin, r * cos, phi)
        return -(outward * sin + upward * cos)

    physical = galpy_has_units(potential)
    length, speed = (potential._ro, potential._vo) if physical else (1.0, 1.0)
    if wants_units and not physical:
        if not _holds_milky_way(potential):
            raise InputError(
                f"the density has physical units but galpy's {type(potential).__name__} has none; "
                "give it ro and vo, or call its turn_physical_on()"
            )
        physical, length, speed = True, 8.0, 220.0
    return _monopole(pull, type(potential).__name__, length, speed), physical


def _holds_milky_way(potential: Any) -> bool:
    """Return whether the potential holds any part of galpy's MWPotential2014.

    That is defined for 8 kpc and 220 km/s, although galpy ships it with its units off.
    """
    shipped = getattr(sys.modules.get("galpy.potential"), "MWPotential2014", ())
    return any(part is known for part in (potential if np.iterable(potential) else [potential]) for known in shipped)


Forces = Callable[[Array, Array, float], Array]  # the outward and upward forces (2, n) at (R, z, φ)


def _python_forces(potential: Any) -> Forces:
    def at(R: Any, z: Any, phi: float) -> Any:
        return [force(R, z, phi=phi, use_physical=False) for force in (potential.Rforce, potential.zforce)]

    def forces(R: Array, z: Array, phi: float) -> Array:
        try:
            return np.asarray(at(R, z, phi), float).reshape(2, len(R))
        except (TypeError, ValueError):  # some potentials take one point at a time
            return np.array([at(*place, phi) for place in zip(R, z, strict=True)], float).T

    return forces


def _compiled_forces(potential: Any) -> Forces | None:
    """Return the forces from galpy's C code, or None unless that has this potential and agrees with its Python.

    The C code is some hundred times faster for expansions.
    """
    if not getattr(potential, "hasC", False) or getattr(potential, "isNonAxi", True):
        return None

    def forces(R: Array, z: Array, _: float) -> Array:
        from galpy.potential.interpRZPotential import eval_force_c

        return np.array([eval_force_c(potential, R, z, zforce=upward)[0] for upward in (False, True)])

    probe = np.array([0.1, 1.0, 5.0]), np.array([0.05, -0.3, 2.0]), 0.0
    try:
        with one_at_a_time(), ignoring_warnings():
            agrees = np.allclose(forces(*probe), _python_forces(potential)(*probe), rtol=1e-8, atol=0)
    except Exception:  # the call is not in galpy's documented interface, and needs its C extension
        return None
    return forces if agrees else None


def direction(cos: float, phi: float) -> Array:
    """Return the unit vector (3,) with this cos θ and azimuth φ."""
    return np.array([np.sqrt(1 - cos**2) * np.cos(phi), np.sqrt(1 - cos**2) * np.sin(phi), cos])


def gala_length(potential: Any) -> Any:
    """Return the unit of radius for a gala potential: one kpc, even if it is in metres, or its own plain unit."""
    length = potential.units["length"]
    return 1 / length.to("kpc") * length if length.is_equivalent("kpc") else length


def from_gala(potential: Any) -> tuple[MassCurve, bool]:
    """Return the M(r) of a gala potential, which must be centred on the origin, and whether it has physical units."""
    physical, probe = potential.units["length"].is_equivalent("kpc"), gala_length(potential)
    if np.any(getattr(potential, "origin", 0)):
        raise InputError(f"the external {type(potential).__name__} must be centred on the origin")

    def pull(r: Array, cos: float, phi: float) -> Array:
        gradient = potential.gradient(direction(cos, phi)[:, None] * r * probe)
        return direction(cos, phi) @ (gradient * probe).to_value("km2/s2" if physical else "")

    return _monopole(pull, type(potential).__name__, 1.0, 1.0), physical


def agama_units() -> list[float]:
    """Return AGAMA's units of length, velocity and mass in kpc, km/s and Msun, or [] if none are set.

    They are global to its module, which the user has imported.
    """
    system = sys.modules["agama"].getUnits() if "agama" in sys.modules else {}
    return [_in_unit(system.get(name, 1.0), unit) for name, unit in AGAMA_UNITS.items() if system]


def from_agama(source: Any) -> tuple[MassCurve, bool]:
    """Return the M(r) of an AGAMA potential or density, and whether that is in physical units."""
    system = agama_units()
    length, speed, mass = system or (1.0, 1.0, 1.0)
    name = type(source).__name__

    def pull(r: Array, cos: float, phi: float) -> Array:
        return -np.asarray(source.force(r[:, None] * direction(cos, phi)), float) @ direction(cos, phi)

    def density(r: Array, cos: float, phi: float) -> Array:
        return np.asarray(source.density(r[:, None] * direction(cos, phi)), float)

    if hasattr(source, "force"):
        return _monopole(pull, name, length, speed), bool(system)
    return _integrated(density, name).rescaled(G * mass if system else 1.0, length), bool(system)


AGAMA_UNITS = {"length": "kpc", "velocity": "km/s", "mass": "Msun"}


def _in_unit(size: Any, unit: str) -> float:
    return float(size.to_value(unit) if hasattr(size, "to_value") else size)


def directions_to_average(field: ForeignField) -> list[tuple[float, float, float]]:
    """Return the weight, cos θ and φ of each direction in a spherical mean; only one for a spherical field."""
    with np.errstate(all="ignore"), one_at_a_time(), ignoring_warnings():
        sample = np.exp(MESH[np.abs(MESH) < 7][::10])
        level = field(sample, 0.0, 0.0)
        tilted, turned = (np.abs(field(sample, *angles) / level - 1) for angles in ((0.8, 0.0), (0.0, 1.0)))
        flattened, triaxial = np.nanmedian(tilted) > ROUND or np.nanmax(tilted) > 1e-3, np.nanmax(turned) > 1e-3
    if not (flattened or triaxial):
        return [(1.0, 0.0, 0.0)]
    angles = np.pi * (np.arange(8) + 0.5) / 4 if triaxial else np.zeros(1)
    # Cubing the nodes crowds them towards the plane, where a disc's force changes fastest.
    rule = [(sign * x**3, 1.5 * w * x**2) for x, w in zip(*gauss(16), strict=True) for sign in (-1, 1)]
    return [(w / len(angles), cos, phi) for cos, w in rule for phi in angles]


def _spherical_mean(field: ForeignField, name: str) -> Array:
    """Return the field's mean over the sphere at each radius of MESH, and warn if it is not spherical."""
    if len(rule := directions_to_average(field)) > 1:
        warnings.warn(f"the {name} is not spherical; its spherical average is used", FitWarning, stacklevel=2)
    with np.errstate(all="ignore"), one_at_a_time(), ignoring_warnings():
        return np.sum([weight * field(np.exp(MESH), cos, phi) for weight, cos, phi in rule], axis=0)


def _integrated(density: ForeignField, name: str) -> MassCurve:
    """Return M(r) from the spherical mean of another code's density, in that code's units."""
    mean = _spherical_mean(density, name)
    filled = np.flatnonzero(mean > 1e-250)
    if len(filled) < 20 or np.any(np.diff(filled) > 1) or not np.all(mean[filled[0] :] >= 0):
        raise InputError(f"the external {name} is not positive and finite over one range of radii")
    curve = Curve.through(MESH[filled], np.log(mean[filled]))
    edge = MESH[filled[-1]] if filled[-1] < len(MESH) - 1 else np.inf
    return MassCurve.from_density(lambda log_r: np.where(log_r <= edge, curve(log_r), LOG_ZERO), Axis(), MESH)


def _between_smooth_stretches(is_smooth: Mask) -> slice:
    """Return the part of MESH between the outermost long stretches that are free of rounding noise."""
    clean = np.flatnonzero(np.convolve(~is_smooth, np.ones(20), "valid") == 0)
    return slice(clean[0], clean[-1] + 26) if len(clean) else slice(0)


def _widened(keep: slice, is_usable: Mask) -> slice:
    """Return the slice `keep` of MESH, widened by all the usable points that adjoin it."""
    unusable = np.flatnonzero(~is_usable)
    first = unusable[unusable < keep.start].max(initial=-1) + 1
    return slice(first, unusable[unusable >= keep.stop - 6].min(initial=len(is_usable)) + 6)


def _continues(log_mass: Array, keep: slice, wider: slice) -> bool:
    """Return whether the power laws that continue ln M beyond `keep` follow it over the `wider` slice.

    An expansion's waves are no rounding noise, and must not be dropped as such.
    """
    return bool(
        np.abs(Curve.through(MESH[keep], np.nan_to_num(log_mass[keep]))(MESH[wider]) - log_mass[wider]).max() < 0.01
    )


def _monopole(pull: ForeignField, name: str, length: float, speed: float) -> MassCurve:
    """M(<r) from the mean radial force on each sphere, by Gauss's theorem."""
    force = _spherical_mean(pull, name)
    with np.errstate(all="ignore"):
        log_mass = np.log(force) + 2 * MESH
        roughness = np.abs(np.diff(log_mass, 6))
    keep = _between_smooth_stretches(roughness < NOISY)
    if keep.stop and not _continues(log_mass, keep, wider := _widened(keep, roughness < WAVY)):
        keep = wider
    if not keep.stop or not np.isfinite(log_mass[keep]).all():
        raise UnsoundForceError(f"the external {name} does not give a finite, attractive force at all radii")
    mesh, log_mass = MESH[keep] + np.log(length), log_mass[keep] + np.log(length * speed**2)
    if np.ptp(log_mass) < 1e-12:
        return MassCurve.point(float(np.exp(log_mass[0])))
    converged = log_mass[-1] - log_mass[-21] < 1e-4
    return MassCurve(Axis(), mesh, log_mass, float(np.exp(log_mass.max())) if converged else np.inf)
