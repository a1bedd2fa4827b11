"""What all density laws share."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from qpfit.aliases import Result, Scalar, Values
from qpfit.errors import InputError
from qpfit.numerics.arrays import LOG_ZERO, Array, Function
from qpfit.profiles.mass import Axis, Law, MassCurve
from qpfit.profiles.well import Well
from qpfit.units import DENSITY, ENERGY, LENGTH, MASS, G, Units, attach, has_unit, non_negative, positive, units_like

FAR = 200.0  # e-folds from the scale radius at which r = 0 and r = ∞ are probed
SETTLED = 1e-3  # a function that changes by less than this over five e-folds there has reached its limit


class Unstated(float):
    """The default of a law's mass."""


UNSTATED = Unstated(1.0)


def radial(function: Function, r: Array, centre: float, reach: float = FAR) -> Array:
    """Return `function` of ln r at the radii r, with its limits at r = 0 and r = ∞.

    The limits are probed `reach` e-folds from `centre`, which is a typical ln r.
    """
    flat = r.ravel()
    regular = (flat > 0) & (flat < np.inf)
    if regular.all():
        return function(np.log(flat)).reshape(r.shape) if r.size else r.copy()
    values = np.full(flat.shape, np.nan)
    if regular.any():
        values[regular] = function(np.log(flat[regular]))
    for radius, side in ((0.0, -1), (np.inf, 1)):
        if np.any(flat == radius):
            with np.errstate(over="ignore", invalid="ignore"):
                near, far = function(centre + side * np.array([reach - 5, reach]))
                settled = abs(far - near) <= SETTLED * abs(far)
            values[flat == radius] = far if settled else np.inf if far >= near else 0.0
    return values.reshape(r.shape)


class MassSource:
    """Anything that has a mass and a potential."""

    _units: Units | None
    _mass_curve: MassCurve

    def _radial(self, function: Callable[[Array], Array], r: Values) -> Array:
        return radial(function, non_negative(r, "r", LENGTH, self._units), float(self._mass_curve.mesh.mean()))

    def __getstate__(self) -> dict[str, Any]:
        """Return only the parameters for pickling: the tables hold closures, which cannot be pickled."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, parameters: dict[str, Any]) -> None:
        # The first release pickled its private attributes too.
        self.__init__(**{key: value for key, value in parameters.items() if key[0] != "_"})  # type: ignore[misc]

    @cached_property
    def _well(self) -> Well:
        return Well((self._mass_curve,))

    def enclosed_mass(self, r: Values) -> Result:
        """M(<r) = 4π ∫ ρ r² dr, in the shape of r.

        >>> qpfit.profiles.Hernquist().enclosed_mass([1, 3]).round(4)
        array([0.25  , 0.5625])
        """
        return attach(self._radial(lambda log_r: np.exp(self._mass_curve(log_r)), r), MASS, self._units)

    def psi(self, r: Values) -> Result:
        """The binding potential ψ(r) = ∫ GM/r² dr from r to ∞, an energy per unit mass, in the shape of r.

        >>> qpfit.profiles.Hernquist().psi([1, 3]).round(4)
        array([0.5 , 0.25])
        """
        return attach(self._radial(self._well.psi, r), ENERGY, self._units)

    @property
    def total_mass(self) -> Scalar:
        """The mass after any truncation; it may be infinite.

        >>> print(f"{qpfit.profiles.Hernquist(truncation=10).total_mass:.3f}")
        0.758
        """
        return attach(self._mass_curve.total, MASS, self._units)


@dataclass(frozen=True)
class PointMass(MassSource):
    """A central black hole, with ψ = G mass/r, for `external=`.

    >>> qpfit.PointMass(2).psi([0.5, 2])
    array([4., 1.])
    """

    mass: Scalar = 1.0

    def __post_init__(self) -> None:
        units = Units() if has_unit(self.mass) else None
        object.__setattr__(self, "_units", units)
        object.__setattr__(self, "_mass_curve", MassCurve.point(positive(self.mass, "mass", MASS, units)))

    def __str__(self) -> str:
        return f"PointMass(mass={self.mass:.6g})"


@dataclass(frozen=True)
class Profile(MassSource):
    """ρ = mass/scale³ · shape(r/scale), times exp(−(r/truncation)^truncation_power) if truncated.

    `mass` normalises the law before any truncation; `total_mass` is what remains. A tracer needs none: beside a scale
    with a unit it is then one solar mass, and the law cannot be used as gravity.

    >>> qpfit.profiles.Plummer(1e5 * u.Msun, 3 * u.pc).enclosed_mass([3] * u.pc).round()
    <Quantity [35355.] solMass>
    """

    mass: Scalar = UNSTATED
    scale: Scalar = 1.0
    _: KW_ONLY
    truncation: Scalar | None = None
    truncation_power: float = 2.0

    def __post_init__(self) -> None:
        if is_angular(self):
            as_seen_from(self, Units().of(LENGTH) * 1.0)  # which checks the parameters
            object.__setattr__(self, "_units", Units())
            return
        object.__setattr__(self, "_units", units_like(self.scale) or (Units() if has_unit(self.mass) else None))
        self._check()
        self._law  # noqa: B018  (building it checks the parameters)

    def _check(self) -> None:
        """Refuse shape parameters that are out of range."""

    def _log_shape(self, log_x: Array) -> Array:
        """Return ln(ρ scale³/mass) before any truncation, at ln x = ln(r/scale)."""
        raise NotImplementedError

    def _edge(self) -> float:
        """The radius beyond which the density is zero, in scale radii."""
        return np.inf

    @cached_property
    def _law(self) -> Law:
        """Return the density in internal numbers, with its truncation."""
        if is_angular(self):
            raise InputError(
                f"the scale of this {type(self).__name__} is an angle, {self.scale:.4g}, so it can only be used in a "
                "fit to data at a given distance or redshift (--distance, --redshift); or else give it as a length"
            )
        scale = positive(self.scale, "scale", LENGTH, self._units)
        mass = (
            (G if self._units else 1.0)
            if isinstance(self.mass, Unstated)
            else positive(self.mass, "mass", MASS, self._units)
        )
        log_unit = np.log(mass) - 3 * np.log(scale)
        power = positive(self.truncation_power, "truncation_power")
        cuts = () if self.truncation is None else (positive(self.truncation, "truncation", LENGTH, self._units),)

        def log_density(log_r: Array) -> Array:
            with np.errstate(over="ignore"):
                taper = sum(np.exp(power * (log_r - np.log(cut))) for cut in cuts)
                return np.maximum(log_unit + self._log_shape(log_r - np.log(scale)) - taper, LOG_ZERO)

        return Law(log_density, (scale, *cuts), Axis(scale * self._edge()), str(self))

    @property
    def _mass_curve(self) -> MassCurve:  # type: ignore[override]
        return self._law.mass

    def density(self, r: Values) -> Result:
        """ρ(r), a mass per volume, in the shape of r.

        >>> qpfit.profiles.Hernquist().density([0.5, 2]).round(4)
        array([0.0943, 0.0029])
        """
        return attach(self._radial(lambda log_r: np.exp(self._law.log_density(log_r)), r), DENSITY, self._units)

    __call__ = density

    def __str__(self) -> str:
        hidden: tuple[str, ...] = ("truncation", "truncation_power") if self.truncation is None else ()
        hidden += ("mass",) if isinstance(self.mass, Unstated) and self._units else ()
        shown = (f"{f.name}={getattr(self, f.name):.6g}" for f in fields(self) if f.name not in hidden)
        return f"{type(self).__name__}({', '.join(shown)})"


def require_mass(profile: Profile) -> None:
    """Raise InputError if a law has a scale with a unit but no mass. Call it before the law's gravity is used."""
    if isinstance(profile.mass, Unstated) and profile._units:
        raise InputError(
            f"the mass of {type(profile).__name__} needs a unit, such as solMass, because its scale has one; only a "
            "tracer without gravity (self_gravity=False, --no-self-gravity) can do without a mass"
        )


def law_of(profile: Profile) -> tuple[Law, Units | None]:
    """The profile in internal numbers, and the units in which it answers."""
    values = [getattr(profile, own.name) for own in fields(profile)]
    is_built_in = type(profile).__module__.startswith("qpfit.") and not any(map(np.ndim, values))
    if not is_built_in:
        return profile._law, profile._units
    key = type(profile), *((float(value.value), value.unit) if has_unit(value) else value for value in values)
    return _first_law(_Known(key, profile._law)), profile._units


def _is_angle(value: Any) -> bool:
    return has_unit(value) and value.unit.is_equivalent("rad")


def is_angular(profile: Profile) -> bool:
    """Return whether the law's scale is an angle, so that it needs a distance."""
    return _is_angle(profile.scale)


def as_seen_from(profile: Profile, distance: Any) -> Profile:
    """Return the law with each of its angles as a length at this distance."""
    positive(distance, "distance", LENGTH, Units())
    values = {own.name: getattr(profile, own.name) for own in fields(profile)}
    lengths = {name: angle.to_value("rad") * distance.to("kpc") for name, angle in values.items() if _is_angle(angle)}
    return replace(profile, **lengths)


@dataclass(frozen=True)
class _Known:
    """A law that compares and hashes by its class and parameters alone, as the key of a cache."""

    key: tuple[Any, ...]
    law: Law = field(compare=False)


@lru_cache(maxsize=8)
def _first_law(known: _Known) -> Law:
    """Return the first of the recent laws that had these parameters.

    A loop over anisotropies makes the same law again and again. Its tables, and its well's, are then reused.
    """
    return known.law
