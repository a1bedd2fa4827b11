"""The one list of what a fit to data varies, beside the density itself. `priors.py` makes its entries."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property, lru_cache, partial
from typing import Literal

import numpy as np

from qpfit.anisotropy import Anisotropy
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.coordinate_prior import CoordinatePrior
from qpfit.fitting.fast_model.fields import Dynamics
from qpfit.measurements.display import Display
from qpfit.numerics.arrays import Array, Function, Mask
from qpfit.profiles.adjustable import Adjustable, Changes
from qpfit.profiles.external import Host
from qpfit.profiles.mass import TABLE_REACH, DensityErrors, MassCurve
from qpfit.profiles.mass_ratio import MassRatio, RatioModes
from qpfit.profiles.softening import Softening, of_pair

ParameterValues = dict[str, float]  # of every parameter by name, in internal numbers


class ParameterKind(Flag):
    """What a parameter does in the model. Code asks for this, and never parses a name."""

    BETA = auto()  # a value of β
    BETA_RADIUS = auto()
    BETA_SHARPNESS = auto()
    MASS_SCALE = auto()  # a population's mass per unit of its density column
    RATIO_MODE = auto()  # one amplitude of a mass-to-light ratio that varies with radius
    EXTERNAL_MASS = auto()
    EXTERNAL_SCALE = auto()
    EXTERNAL_SHAPE = auto()  # any other number of an external law
    DISTANCE = auto()
    DENSITY_NUISANCE = auto()  # a background or a gain, which the density's rows decide and not the kinematics
    DENSITY_MODE = auto()  # a change of the density within its errors
    NUISANCE = auto()  # of any other data set

    ANISOTROPY = BETA | BETA_RADIUS | BETA_SHARPNESS
    EXTERNAL = EXTERNAL_MASS | EXTERNAL_SCALE | EXTERNAL_SHAPE
    SHARED = EXTERNAL | DISTANCE  # by all the populations of a system
    MASS = MASS_SCALE | EXTERNAL_MASS
    DYNAMICAL = ANISOTROPY | EXTERNAL | MASS_SCALE | RATIO_MODE | DISTANCE | NUISANCE
    ANY = DYNAMICAL | DENSITY_NUISANCE | DENSITY_MODE


@dataclass(frozen=True)
class Owner:
    """The population, external mass, data set or system that a parameter belongs to.

    `index` counts the populations, the external masses or the data sets.
    """

    role: Literal["population", "external", "data", "system"] = "population"
    index: int = 0


@dataclass(frozen=True, eq=False)
class Parameter:
    """One number that a fit varies, with its prior and the map from its coordinate to its value."""

    name: str  # its key among the values, which no other parameter has
    prior: CoordinatePrior  # on the coordinate that is varied
    logarithmic: bool = False
    size: float = 1.0  # the value is this times the coordinate, or times its exponential
    label: str = ""  # its name among the estimates, if that is another
    display: Display = Display()
    limits: tuple[float, float] = (-np.inf, np.inf)  # of the coordinate, whatever the prior
    widest: float = np.inf  # the half-width of an interval of the coordinate from which it counts as unconstrained
    kind: ParameterKind = ParameterKind.NUISANCE
    owner: Owner = Owner()
    attribute: str = ""  # its name in an external law

    @property
    def public_name(self) -> str:
        """The name by which users know it, in the estimates and in their own priors."""
        return self.label or self.name

    def value(self, x: float) -> float:
        """Return the value, in internal units, at the coordinate x."""
        return self.size * float(np.exp(x) if self.logarithmic else x)

    def coordinate(self, value: float) -> float:
        """Return the coordinate at which the parameter has this value."""
        return float(np.log(value / self.size)) if self.logarithmic else value / self.size


@dataclass(frozen=True, eq=False)
class Parameters:
    """A fit's free parameters, and the given values of all others.

    x is always the vector of the free ones' coordinates, and `values` has every parameter's value by name.
    """

    free: tuple[Parameter, ...]
    given: ParameterValues
    assumptions: Assumptions
    ratio_modes: RatioModes | None = None  # of a mass-to-light ratio that varies
    posed_at: tuple[float, int] | None = None  # if the distance is fitted: that, and the power of it in the total light
    held: tuple[Parameter, ...] = ()  # those that a stage of the search keeps at their `given` values

    def __len__(self) -> int:
        return len(self.free)

    @property
    def names(self) -> list[str]:
        """The free parameters' keys among the values, in the order of x."""
        return [parameter.name for parameter in self.free]

    def are(self, kinds: ParameterKind) -> Mask:
        """Return a mask of the free parameters that are of these kinds."""
        return np.array([parameter.kind in kinds for parameter in self.free], bool)

    def places(self, kinds: ParameterKind) -> list[int]:
        """Return the indices in x of the free parameters of these kinds."""
        return [k for k, parameter in enumerate(self.free) if parameter.kind in kinds]

    def vary(self, kinds: ParameterKind) -> bool:
        """Return whether any parameter of these kinds is free."""
        return bool(self.places(kinds))

    def only(self, kinds: ParameterKind) -> "Parameters":
        """Return the list with only these kinds free, and the others at their given values."""
        free, others = ([p for p in self.free if (p.kind in kinds) == is_kept] for is_kept in (True, False))
        return replace(self, free=tuple(free), held=(*self.held, *others))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest coordinates x that the priors allow."""
        return np.array([p.prior.low for p in self.free], float), np.array([p.prior.high for p in self.free], float)

    def prior_residuals(self, x: Array) -> Array:
        """Return each prior's residual at the coordinates x. Their squares add to χ²."""
        return np.array([parameter.prior.residual(v) for parameter, v in zip(self.free, x, strict=True)])

    def log_jacobian(self, x: Array) -> float:
        """Return what −χ²/2 lacks of being a density in x, where priors are stated in other variables."""
        return float(sum(p.prior.variable.log_jacobian(v) for p, v in zip(self.free, x, strict=True)))

    def prior_slopes(self, x: Array) -> Array:
        """Return the derivative of each prior's residual at the coordinates x."""
        return np.array([parameter.prior.slope(v) for parameter, v in zip(self.free, x, strict=True)])

    def values(self, x: Array) -> ParameterValues:
        """Return every parameter's value by name, at the coordinates x.

        They include the `stretch` of `fitting.distance`, and the `model_scale` that is `mass_scale` before that
        stretch.
        """
        free = {parameter.name: parameter.value(v) for parameter, v in zip(self.free, x, strict=True)}
        if "beta" in free:  # a constant one
            free["beta0"] = free["beta_inf"] = free["beta"]
        values = self.given | free
        distance, power = self.posed_at or (1.0, 0)
        stretch = values.get("distance", distance) / distance
        return values | {"stretch": stretch, "model_scale": values.get("mass_scale", 1.0) * stretch ** (power - 1)}

    def coordinates(self, values: ParameterValues) -> Array:
        """Return the coordinates x of these values, clipped to the priors' bounds."""
        x = [parameter.coordinate(values[parameter.name]) for parameter in self.free]
        return np.clip(np.array(x, float), *self.bounds)

    def anisotropy(self, values: ParameterValues) -> Anisotropy:
        """Return the anisotropy that these values give, with r_a at the distance at which the problem is posed."""
        return Anisotropy(values["beta0"], values["beta_inf"], values["r_a"] / values["stretch"], values["delta"])

    def ratio(self, values: ParameterValues) -> MassRatio | None:
        """Return the varying mass-to-light ratio that these values give, or None if it is constant."""
        if (modes := self.ratio_modes) is None:
            return None
        return MassRatio(
            modes, np.array([values[p.name] for p in (*self.held, *self.free) if p.kind is ParameterKind.RATIO_MODE])
        )

    @property
    def ratio_halves(self) -> list[Array]:
        """The indices in x of the inner and of the outer modes of a free mass-to-light ratio, if those vary."""
        places = np.flatnonzero(self.are(ParameterKind.RATIO_MODE))
        return np.split(places, 2) if len(places) else []

    @property
    def variations(self) -> Array:
        """The prior's rms of dln(M/L)/dln r, in the inner and in the outer half of the radii."""
        return np.array([self.free[half[0]].prior.width for half in self.ratio_halves])

    def with_variations(self, variations: Array) -> "Parameters":
        """Return the list with these rms slopes of ln(M/L), inner and outer, as the widths of its modes' priors."""
        widths = {k: rms for half, rms in zip(self.ratio_halves, variations, strict=True) for k in half}
        free = (replace(p, prior=CoordinatePrior(0, widths[k])) if k in widths else p for k, p in enumerate(self.free))
        return replace(self, free=tuple(free))

    @cached_property
    def _of_externals(self) -> dict[int, list[Parameter]]:
        """The free and held parameters of each external mass, by its index."""
        found: dict[int, list[Parameter]] = {}
        for parameter in (p for p in (*self.held, *self.free) if p.kind in ParameterKind.EXTERNAL):
            found.setdefault(parameter.owner.index, []).append(parameter)
        return found

    def _changes(self, values: ParameterValues) -> Iterator[tuple[int, Adjustable, Changes]]:
        """Yield the index, the law and the new numbers of each external mass that has parameters."""
        for i, own in self._of_externals.items():
            law = self.assumptions.external_laws[i]
            assert law is not None
            yield i, law, {parameter.attribute: values[parameter.name] for parameter in own}

    @cached_property
    def host_errors(self) -> dict[int, list[str]]:
        """The keys among the values of the amplitudes of each measured external mass's errors.

        They are no parameters: the best fit has none, and each draw may have random ones.
        """
        hosts = enumerate(self.assumptions.hosts)
        return {i: [f"external{i}_error{k}" for k in range(len(host.errors))] for i, host in hosts if host.errors}

    def random_host_errors(self, rng: np.random.Generator) -> ParameterValues:
        """Return a standard normal amplitude for each error of the measured external masses."""
        return {name: rng.standard_normal() for names in self.host_errors.values() for name in names}

    def _given_external(self, values: ParameterValues) -> list[MassCurve]:
        """Return the external masses as they were given, each moved by any of its errors among the values."""
        masses = list(self.assumptions.external)
        for i, names in self.host_errors.items():
            if any(amplitudes := tuple(values.get(name, 0.0) for name in names)):
                masses[i] = _with_errors(self.assumptions.hosts[i].errors, masses[i], amplitudes)
        for i, host in self._followers.items():
            if modes := host.ratio_modes:
                amplitudes = tuple(values.get(f"external{i}_ratio_mode{k}", 0.0) for k in range(len(modes)))
                masses[i] = _with_ratio(masses[i], modes, amplitudes)
        return masses

    @cached_property
    def _followers(self) -> dict[int, Host]:
        """The external masses that are other populations of the same joint fit, by index."""
        return {i: host for i, host in enumerate(self.assumptions.hosts) if host.is_fitted_jointly}

    def following(self, by_part: dict[str, ParameterValues]) -> ParameterValues:
        """Return the values that set the mass of each other population, from that population's own."""
        found = {}
        for i, host in self._followers.items():
            own = by_part[host.part]
            found[f"external{i}_model_scale"] = own["model_scale"]
            found |= {f"external{i}_ratio_mode{k}": own[f"ratio_mode{k}"] for k in range(len(host.ratio_modes or ()))}
        return found

    def _scale_of(self, follower: int, values: ParameterValues) -> float:
        return values.get(f"external{follower}_model_scale", 1.0)

    def fast_external(self, values: ParameterValues) -> tuple[Function, ...]:
        """Return ln M(ln r) of each external mass at these values, as plain functions for the fast model."""
        changed = {i: law.log_mass(changes) for i, law, changes in self._changes(values)}
        masses = [changed.get(i, mass) for i, mass in enumerate(self._given_external(values))]
        for i, mass in enumerate(masses):
            if i in self._followers:  # it is stretched with the distance, as this population is
                masses[i] = partial(_moved, mass, float(np.log(self._scale_of(i, values))), 0.0)
            elif shift := np.log(values["stretch"]):
                masses[i] = partial(_moved, mass, -shift, shift)
        return tuple(masses)

    def assumed(self, values: ParameterValues) -> Assumptions:
        """Return the assumptions with the anisotropy and the external masses that these values give."""
        masses, names = self._given_external(values), list(self.assumptions.external_names)
        for i, law, changes in self._changes(values):
            host = law.host(changes)
            masses[i], names[i] = host.mass, host.name
        for i, mass in enumerate(masses):
            if i in self._followers:
                masses[i] = mass.rescaled(self._scale_of(i, values))
            elif (shrink := 1 / values["stretch"]) != 1:
                masses[i] = mass.rescaled(shrink, shrink)
        gravity = {"external": tuple(masses), "external_names": tuple(names), "ratio": self.ratio(values)}
        return replace(self.assumptions, anisotropy=self.anisotropy(values), **gravity)  # type: ignore[arg-type]

    @cached_property
    def _softer(self) -> dict[int, Softening]:
        """The softening of each external mass whose own is larger than the population's."""
        own, hosts = self.assumptions.softening, enumerate(self.assumptions.hosts)
        return {i: host.softening for i, host in hosts if host.softening and of_pair(own, host.softening) != own}

    def physics(self, values: ParameterValues) -> Dynamics:
        """Return the anisotropy and the gravity that these values give, as the fast model takes them."""
        log_mass_scale = float(np.log(values["model_scale"])) if self.assumptions.self_gravity else -np.inf
        masses, softening = self.fast_external(values), self.assumptions.softening
        if gain := np.log(values.get("gravity_factor", 1.0)):
            log_mass_scale, masses = log_mass_scale + gain, tuple(partial(_moved, mass, gain, 0.0) for mass in masses)
        external = tuple(mass for i, mass in enumerate(masses) if i not in self._softer)
        softer = tuple(_softened(masses[i], own) for i, own in self._softer.items())
        return Dynamics(self.anisotropy(values), log_mass_scale, external, softening, self.ratio(values), softer)

    def holding(self, kinds: ParameterKind, x: Array) -> "Parameters":
        """Return the list with these kinds fixed at their values in x."""
        return replace(self.only(~kinds), given=self.values(x))


_with_errors = lru_cache(maxsize=8)(DensityErrors.applied_to)  # each quantity of a draw asks for the same


@lru_cache(maxsize=8)
def _softened(log_mass: Function, softening: Softening) -> Function:
    return softening.applied_to(log_mass, softening.span[1] + TABLE_REACH)


@lru_cache(maxsize=8)
def _with_ratio(mass: MassCurve, modes: RatioModes, amplitudes: tuple[float, ...]) -> MassCurve:
    return MassRatio(modes, np.array(amplitudes)).applied_to(mass)


def _moved(log_mass: Function, gain: float, inwards: float, log_r: Array) -> Array:
    """Return ln M at these ln r, for a mass that is e^gain times heavier and lies `inwards` e-folds further in."""
    return log_mass(log_r + inwards) + gain
