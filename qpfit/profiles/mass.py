"""A density law in internal numbers, the axis it is tabulated on, and its enclosed mass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpfit.errors import InputError
from qpfit.numerics.arrays import Array, Function, softplus
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import log_cumulative, log_tail, tanh_sinh, uniform_mesh

LOG_4PI = float(np.log(4 * np.pi))
TABLE_STEP = 0.05  # in ln r: quintic interpolation of a smooth logarithm is then good to about 1e-11
TABLE_REACH = 30.0  # e-folds either side of the scale radius, beyond which a law is a power law


@dataclass(frozen=True)
class Axis:
    """The radial coordinate t = ln r − ln(1 − r/edge): ln r, stretched so that a finite edge lies at t = ∞."""

    edge: float = np.inf

    def t(self, log_r: Array) -> Array:
        """Return the coordinate t at each ln r. From the edge outwards it is large, but finite."""
        if self.edge == np.inf:
            return log_r
        return log_r - np.log(np.maximum(-np.expm1(np.minimum(log_r - np.log(self.edge), 0)), 1e-17))

    def log_r(self, t: Array) -> Array:
        """Return ln r at each value of the coordinate t."""
        return t if self.edge == np.inf else t + self.log_stretch(t)

    def log_stretch(self, t: Array) -> Array:
        """Return ln(dln r/dt) at the coordinate t, which is 0 without an edge."""
        return np.zeros_like(t) if self.edge == np.inf else -softplus(t - np.log(self.edge))

    def log_volume(self, t: Array) -> Array:
        """Return ln(dV/dt), the volume of a shell per unit of the coordinate t."""
        return LOG_4PI + 3 * self.log_r(t) + self.log_stretch(t)


@dataclass(frozen=True, eq=False)
class MassCurve:
    """ln M(<r) on a mesh in t. A sum of these is all that qpfit knows of a potential."""

    axis: Axis
    mesh: Array
    log_mass: Array
    total: float

    @classmethod
    def from_density(cls, log_density: Function, axis: Axis, mesh: Array, points: int = 4) -> "MassCurve":
        """Return the mass of a density given as ln ρ of the coordinate t, continued by power laws beyond the mesh."""

        def log_shell(t: Array) -> Array:
            return log_density(t) + axis.log_volume(t)

        log_mass = log_cumulative(log_shell, mesh, points=points)
        if not np.isfinite(log_mass[0]):
            raise InputError(
                "the density rises as r^-3 or faster towards the centre, so the central mass is infinite; it can only "
                "be a tracer (self_gravity=False) outside a smallest radius (r_range, --rmin)"
            )
        return cls(axis, mesh, log_mass, float(np.exp(np.logaddexp(log_mass[-1], log_tail(log_shell, mesh[-1], 1)))))

    @classmethod
    def point(cls, mass: float) -> "MassCurve":
        """Return the constant M(r) of a central point mass."""
        return cls(Axis(), np.arange(7.0), np.full(7, np.log(mass)), mass)

    @classmethod
    def continuing(cls, mesh: Array, log_density: Array, outer_slope: float, axis: Axis) -> tuple[Curve, "MassCurve"]:
        """Return ln ρ as a curve and its mass, for a density that is known on a mesh and continued by power laws.

        The inner one is no steeper than r^−2.9, which keeps the mass finite.
        """
        curve = Curve.through(mesh, log_density)
        curve = curve.continued(left=max(curve.left_slope, -2.9), right=outer_slope)
        low, high = mesh[0], mesh[-1]
        return curve, cls.from_density(curve, axis, uniform_mesh(low - TABLE_REACH / 2, high + TABLE_REACH / 2, 0.1))

    def rescaled(self, mass: float, size: float = 1.0) -> "MassCurve":
        """Return the curve with its masses multiplied by `mass` and its radii by `size`."""
        axis = Axis(self.axis.edge * size)
        return MassCurve(axis, self.mesh + np.log(size), self.log_mass + np.log(mass), self.total * mass)

    def reweighted(self, log_factor: Function) -> "MassCurve":
        """Return the mass of this density times a smooth factor, whose logarithm is given as a function of ln r."""
        log_r, mass = self.axis.log_r(self.mesh), np.exp(self.log_mass - self.log_mass[-1])
        has_point = self.log_mass[1] - self.log_mass[0] < 0.01 * (self.mesh[1] - self.mesh[0])
        factors = np.exp(log_factor(np.append(log_r[0], (log_r[1:] + log_r[:-1]) / 2)))
        factors[0] = 1.0 if has_point else factors[0]
        log_mass = np.log(np.cumsum(factors * np.diff(mass, prepend=0))) + self.log_mass[-1]
        return MassCurve(self.axis, self.mesh, log_mass, self.total * float(np.exp(log_mass[-1] - self.log_mass[-1])))

    @property
    def is_point(self) -> bool:
        """Return whether all the mass lies at the centre."""
        return bool(self.log_mass[0] == self.log_mass[-1])

    @cached_property
    def _curve(self) -> Curve:
        return Curve.linear(self.mesh, self.log_mass) if self.is_point else Curve.through(self.mesh, self.log_mass)

    def __call__(self, log_r: Array) -> Array:
        """Return ln M(<r) at each ln r."""
        return self.at(self.axis.t(log_r))

    def at(self, t: Array) -> Array:
        """Return ln M(<r) at the coordinate t of its axis, whereas a call takes ln r."""
        return np.minimum(self._curve(t), np.log(self.total))

    def radius_enclosing(self, fraction: float) -> float:
        """Return the radius that holds this fraction of the total mass, which must be finite."""
        t = _where_equal(self._curve, np.log(fraction * self.total), self.mesh, self.log_mass)
        return float(np.exp(self.axis.log_r(t)))

    def projected_half_radius(self) -> float:
        """The radius of the cylinder that holds half of a finite mass."""
        log_R = np.log(self.radius_enclosing(0.5)) + np.linspace(-2, 0, 9)
        return float(np.exp(_where_equal(self.in_cylinder, self.total / 2, log_R, self.in_cylinder(log_R))))

    def in_cylinder(self, log_R: Array) -> Array:
        """Return the mass within each projected radius, ∫ M(R/sin θ) dcos θ. Beyond an edge M is the total."""
        nodes, weights = tanh_sinh(0.025, 3.0)
        reach = np.sqrt(-np.expm1(2 * np.minimum(log_R - np.log(self.axis.edge), 0)))
        log_r = log_R[..., None] - np.log1p(-((reach[..., None] * nodes) ** 2)) / 2
        return reach * (np.exp(self(log_r)) @ weights) + np.where(reach < 1, self.total, 0) * (1 - reach)


@dataclass(frozen=True, eq=False)
class CountedMass:
    """The mass of a snapshot's particles within each of many radii, with no smoothing."""

    log_r: Array
    mass: Array
    reach: float = np.inf  # the ln r out to which no particle is missing

    def times(self, factor: float) -> "CountedMass":
        """Return the count with every mass multiplied by `factor`."""
        return CountedMass(self.log_r, factor * self.mass, self.reach)

    def instead_of(self, smooth: Function, log_r: Array) -> Array:
        """Return ln M(<r). Beyond the count's reach it grows as the `smooth` one does."""
        counted = np.interp(np.minimum(log_r, self.reach), self.log_r, self.mass, left=0)
        beyond = np.exp(smooth(log_r)) - np.exp(smooth(np.minimum(log_r, self.reach)))
        return np.log(np.maximum(counted + beyond, 1e-300))


@dataclass(frozen=True, eq=False)
class DensityErrors:
    """The errors of a measured density, as independent changes of ln ρ of one standard deviation each."""

    mesh: Array  # of ln r; beyond it each change keeps its last value
    modes: Array  # (mesh, changes)
    covered: tuple[float, float]  # the ln r between which the density was measured

    def __len__(self) -> int:
        return self.modes.shape[1]

    def applied_to(self, mass: MassCurve, amplitudes: tuple[float, ...]) -> MassCurve:
        """Return the mass after ln ρ has changed by these amplitudes of the modes, in standard deviations."""
        change = Curve.through(self.mesh, self.modes @ np.array(amplitudes))
        return mass.reweighted(lambda log_r: change(np.clip(log_r, self.mesh[0], self.mesh[-1])))


def _where_equal(rising: Function, target: float, mesh: Array, values: Array) -> Array:
    """Return where a rising function equals `target`, by Newton's method from its `values` on a mesh."""
    x = np.interp(target, values, mesh)
    for _ in range(4):
        low, here, high = rising(x + np.array([-1e-4, 0, 1e-4]))
        x -= (here - target) * 2e-4 / (high - low)
    return np.array(x)


@dataclass(frozen=True, eq=False)
class Law:
    """An exactly known density."""

    log_density: Function  # of ln r
    scales: tuple[float, ...]  # the scale radius, then any other radius at which the law bends
    axis: Axis = Axis()
    name: str = "a density function"
    may_be_rough: bool = False  # another code may have interpolated it

    def log_density_at(self, t: Array) -> Array:
        """Return ln ρ at the coordinate t of its axis, whereas `log_density` takes ln r."""
        return self.log_density(self.axis.log_r(t))

    @cached_property
    def mass(self) -> MassCurve:
        """Return M(r), tabulated to TABLE_REACH e-folds beyond the law's scales."""
        logs = np.log(self.scales)
        mesh = uniform_mesh(logs.min() - TABLE_REACH, logs.max() + TABLE_REACH, TABLE_STEP)
        return MassCurve.from_density(self.log_density_at, self.axis, mesh)
