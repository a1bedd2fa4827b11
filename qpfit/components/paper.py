"""The components of Baes & Van Hese (2007): ψ^p (1 − ψ^s)^q g(r)."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, logsumexp

from qpfit.aliases import Result
from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Setting
from qpfit.components.energy import LOG_NORM, RADIAL_LOG_Y, EnergyFunction, distribution
from qpfit.components.kernel import kernel_for, mixture_exponent
from qpfit.components.mellin import fox_h
from qpfit.components.power_sum import DEEPEST, derivative, log_sum, power_laws
from qpfit.errors import InputError
from qpfit.numerics.arrays import Array, safe_log, softplus
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import graded_mesh, uniform_mesh
from qpfit.profiles.mass import TABLE_STEP
from qpfit.profiles.well import Well
from qpfit.units import ANGULAR_MOMENTUM, ENERGY, NUMBER, non_negative, positive, scalar, strip

ON_THE_LIMIT = 1e-12  # p − ½ + b this close to zero is zero


@dataclass(frozen=True)
class Component:
    """f(ψ) = ψ^p (1 − ψ^s)^q, with ρ₀ = ψ₀ = 1, q ≤ 0 and s > 0.

    >>> qpfit.Component(p=3, q=-1)
    Component(p=3.0, q=-1.0, s=1.0)
    """

    p: float
    q: float = 0.0
    s: float = 1.0

    def __post_init__(self) -> None:
        for name, check in (("p", positive), ("q", scalar), ("s", positive)):
            object.__setattr__(self, name, check(getattr(self, name), name))
        if self.q > 0:
            raise InputError(f"q must be at most 0, not {self.q:g}")

    def f(self, psi: ArrayLike) -> Result:
        """f(ψ) = ψ^p (1 − ψ^s)^q, in plain numbers and the shape of ψ; zero for ψ ≤ 0.

        >>> qpfit.Component(p=3, q=-1).f([0.2, 0.5])
        array([0.01, 0.25])
        """
        psi = self._within_well(strip(psi, NUMBER, None, "psi"), "psi")
        with np.errstate(divide="ignore"):
            return np.exp(self._log_f(np.log(np.maximum(psi, 0))))[()]

    def df(self, E: ArrayLike, L: ArrayLike, anisotropy: Anisotropy) -> Result:
        """The F(E, L) whose velocity integral is f(ψ) g(r). It is returned as it is, even where it is negative.

        >>> qpfit.Component(p=4).df([0.5], 0.1, qpfit.Anisotropy(0, 0.5)).round(4)
        array([0.08])
        """
        anisotropy = anisotropy.in_internal(None)
        E = self._within_well(strip(E, ENERGY, None, "E"), "E")
        E, L = np.broadcast_arrays(E, non_negative(L, "L", ANGULAR_MOMENTUM, None))
        values = np.where(np.isnan(E + L), np.nan, np.where((E == 1) & (self.q < 0), np.inf, 0.0))
        bound = (E > 0) & (values == 0) & (np.inf > L)
        e, b = E[bound], mixture_exponent(anisotropy)
        h, singular = _split(self, b)
        total = np.zeros(len(e))
        if h is not None:
            depth = 1 - e if self.q else np.full(len(e), np.inf)
            total += distribution(h, kernel_for(anisotropy, b), anisotropy, e, depth, L[bound])
        with np.errstate(divide="ignore"):
            log_y = np.maximum(np.log((L[bound] / anisotropy.r_a) ** 2 / (2 * e)), RADIAL_LOG_Y)
        for p, log_coefficient in singular:
            log_size = LOG_NORM + log_coefficient + gammaln(1 + p) + (p - 1.5) * np.log(e)
            total += np.exp(log_size) * fox_h(anisotropy, p - 0.5, log_y)
        values[bound] = total
        return values[()]

    def _within_well(self, energy: Array, name: str) -> Array:
        if self.q < 0 and np.any(energy > 1):
            raise InputError(f"{name} must be at most psi0 = 1 for a component with q < 0")
        return energy

    def _log_f(self, log_psi: Array) -> Array:
        return self.p * log_psi + (self.q * np.log(-np.expm1(self.s * log_psi)) if self.q else 0.0)


@lru_cache(maxsize=256)
def _derivative(component: Component, order: float) -> tuple[Array, Array]:
    """Return D^order of a component's f, as the exponents and ln coefficients of a sum of power laws."""
    p = max(component.p, order - 1) if component.p + 1 - order < ON_THE_LIMIT else component.p
    return derivative(*power_laws(p, component.q, component.s), order)


def log_derivatives(components: tuple[Component, ...], order: float, z: Array) -> Array:
    """Return ln D^order f of each component, (energies, components), at z = ln(ψ/(1 − ψ)) with ψ₀ = 1.

    It is the same in every potential.
    """
    log_psi = -softplus(-z)
    return np.stack([log_sum(*_derivative(component, order), log_psi) for component in components], axis=1)


def is_non_negative(component: Component, b: float) -> bool:
    """Return whether the component's energy function h is non-negative, for the mixture's exponent b.

    As L → 0 the leading power law has the sign of 1/Γ(p − ½ + b).
    """
    return component.p - 0.5 + b > -ON_THE_LIMIT


@lru_cache(maxsize=16)
def _split(component: Component, b: float) -> tuple[EnergyFunction | None, list[tuple[float, float]]]:
    """Return a component's energy function h as a table in t = −z, and the power laws that the table leaves out.

    Those, each an exponent and a ln coefficient, have an h that is too singular at Q = 0 to be integrated. If all do,
    the table is None.
    """
    exponents, log_coefficients = power_laws(component.p, component.q, component.s)
    order = 1.5 - b
    regular = exponents + 1 - order > 0.25
    singular = list(zip(exponents[~regular], log_coefficients[~regular], strict=True))
    if not regular.any():
        return None, singular
    t = uniform_mesh(-40, max(40, 36 / component.s), 2 * TABLE_STEP / max(component.s, 1))
    log_psi = -softplus(t) if component.q else -t
    log_h = Curve.through(t, log_sum(*derivative(exponents[regular], log_coefficients[regular], order), log_psi))

    def log_slope(t: Array) -> Array:
        return -softplus(t) - softplus(-t) if component.q else -t

    flip, one = Curve.linear([0, 1], [0, -1]), Curve.linear([0, 1], [1, 1])
    return EnergyFunction(flip, log_h, one, log_slope, np.negative, np.empty(0)), singular


def _scaled(logs: Array) -> tuple[Array, Array]:
    """Return each row's largest logarithm, and exp(logs) with every row divided by its largest value."""
    peak = logs.max(axis=1)
    return peak, np.exp(logs - peak[:, None])


@dataclass(frozen=True, eq=False)
class AnalyticBasis:
    """A library of the paper's components, in ψ/ψ₀ (measured from the edge, if there is one).

    A weight is the paper's ρ₀.
    """

    setting: Setting
    components: tuple[Component, ...]
    name = "analytic"

    @property
    def size(self) -> int:
        """Return the number of components."""
        return len(self.components)

    def mesh(self, weights: Array) -> Array:
        """Return a mesh in the radial coordinate t that is finest where ψ is half of ψ₀, whatever the weights."""
        well = self.setting.well
        z = well.z(well.mesh)
        t, z = well.mesh[z < DEEPEST], z[z < DEEPEST]
        return graded_mesh(t, TABLE_STEP * np.minimum(1 + (z / 8) ** 2, 8))

    def density_columns(self, mesh: Array) -> tuple[Array, Array]:
        """Return each component's density on the mesh, as ln scale (radii,) and a matrix (radii, components)."""
        log_psi = -softplus(-self.setting.well.z(mesh))[:, None]
        p, q, s = np.array([(c.p, c.q, c.s) for c in self.components]).T
        powers, which = np.unique(s, return_inverse=True)
        log_scale, columns = _scaled(p * log_psi + q * safe_log(-np.expm1(powers * log_psi))[:, which])
        return log_scale + self.setting.log_g(mesh), columns

    def _log_h(self, t: Array, order: float) -> Array:
        """Return ln D^order f of each component at the energies ψ(t), (energies, components)."""
        well = self.setting.well
        return log_derivatives(self.components, order, well.z(t)) - order * np.log(well.span)

    def h_columns(self, t: Array) -> Array:
        """Return each component's energy function at ψ(t), (energies, components), over each row's largest."""
        return _scaled(self._log_h(t, self.setting.order))[1]

    @cached_property
    def _h_table(self) -> tuple[Array, Array, Array]:
        """Return a mesh in t, each component's ln h on it, and each one's ln ∫ h dQ beyond its last point."""
        mesh = self.mesh(np.ones(self.size))
        return mesh, self._log_h(mesh, self.setting.order), self._log_h(mesh[-1:], self.setting.order - 1)[0]

    def energy_function(self, weights: Array) -> EnergyFunction:
        """Return the energy function h of the sum with these weights, which may be negative."""
        well, (mesh, log_h, log_beyond) = self.setting.well, self._h_table
        log_envelope = logsumexp(log_h, axis=1, b=np.abs(weights))
        shape = Curve.linear([0, 1], [1, 1])
        if weights.min() < 0:
            shape = Curve.through(mesh, np.exp(log_h - log_envelope[:, None]) @ weights).continued(0, 0)
        beyond = float(logsumexp(log_beyond, b=weights, return_sign=True)[0])
        joints = mesh[::12] if self.size > 1 else np.empty(0)
        envelope = Curve.through(mesh, log_envelope)
        return EnergyFunction(well.t_of_z, envelope, shape, well.log_slope, well.z, joints, beyond)

    def moved_to(self, well: Well) -> "AnalyticBasis":
        """Return a basis of the same components in another potential."""
        return replace(self, setting=replace(self.setting, well=well))

    def describe(self, weights: Array) -> list[dict[str, float]]:
        """Return the p, q, s and weight of each component."""
        return [
            {"p": c.p, "q": c.q, "s": c.s, "weight": float(a)} for c, a in zip(self.components, weights, strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return each component's p, q and s as plain data for a model file."""
        return {"components": [[c.p, c.q, c.s] for c in self.components]}

    @classmethod
    def from_dict(cls, setting: Setting, saved: dict[str, Any]) -> "AnalyticBasis":
        """Return the basis that `to_dict` saved, in this setting."""
        return cls(setting, tuple(Component(*row) for row in saved["components"]))
