"""Density laws with a closed form. In the formulae x = r/scale."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, gammaln

from qpfit.aliases import Scalar
from qpfit.errors import InputError
from qpfit.numerics.arrays import Array, softplus
from qpfit.profiles.base import Profile
from qpfit.profiles.mass import LOG_4PI
from qpfit.units import LENGTH, MASS, Units, attach, has_unit, positive, scalar, units_like

HUBBLE = 0.07  # km/s/kpc, for the critical density


def log_double_power_law(log_x: Array, alpha: float, beta: float, gamma: float) -> Array:
    """ln of x^−γ (1 + x^α)^((γ − β)/α), with unit mass if β > 3 and divided by 4π otherwise."""
    norm = betaln((3 - gamma) / alpha, (beta - 3) / alpha) - np.log(alpha) if beta > 3 else 0.0
    return -gamma * log_x + (gamma - beta) / alpha * softplus(alpha * log_x) - LOG_4PI - norm


def require(condition: bool, name: str, value: float, allowed: str) -> None:
    if not condition:
        raise InputError(f"{name} must be {allowed}, not {value:g}")


class Plummer(Profile):
    """ρ ∝ (1 + x²)^(−5/2)."""

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 2, 5, 0)


class Hernquist(Profile):
    """ρ ∝ x⁻¹ (1 + x)⁻³."""

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 1, 4, 1)


class Jaffe(Profile):
    """ρ ∝ x⁻² (1 + x)⁻²."""

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 1, 4, 2)


class NFW(Profile):
    """ρ = mass/(4π scale³) x⁻¹ (1 + x)⁻². Its total mass is infinite unless it is truncated."""

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 1, 3, 1)

    @classmethod
    def from_virial(
        cls,
        mass: Scalar,
        concentration: float,
        radius: Scalar | None = None,
        *,
        overdensity: float = 200,
        truncation: Scalar | None = None,
        truncation_power: float = 2.0,
    ) -> "NFW":
        """The halo with `mass` inside the virial `radius`, and scale = radius/concentration.

        Without `radius`, a mass with units gets the radius of `overdensity` times the critical density for
        H₀ = 70 km/s/Mpc, and a plain mass gets 1.
        """
        c = positive(concentration, "concentration")
        units = units_like(radius) or (Units() if has_unit(mass) else None)
        gm = positive(mass, "mass", MASS, units)
        if radius is not None:
            size = positive(radius, "radius", LENGTH, units)
        else:
            size = (2 * gm / (positive(overdensity, "overdensity") * HUBBLE**2)) ** (1 / 3) if units else 1.0
        scale = attach(size / c, LENGTH, units)
        return cls(mass / (np.log1p(c) - c / (1 + c)), scale, truncation=truncation, truncation_power=truncation_power)


class Isochrone(Profile):
    """The density of ψ = G mass / (scale + √(scale² + r²))."""

    def _log_shape(self, log_x: Array) -> Array:
        log_a = softplus(2 * log_x) / 2
        return softplus(log_a + np.log(2)) - 3 * log_a - 2 * softplus(log_a) - LOG_4PI


@dataclass(frozen=True, kw_only=True)
class Veltmann(Profile):
    """The density of ψ = G mass / (scale^λ + r^λ)^(1/λ): Hernquist for λ = 1, Plummer for λ = 2."""

    lam: float

    def _check(self) -> None:
        require(0 < scalar(self.lam, "lam") <= 2, "lam", self.lam, "above 0 and at most 2")

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, self.lam, 3 + self.lam, 2 - self.lam)


@dataclass(frozen=True, kw_only=True)
class Dehnen(Profile):
    """ρ ∝ x^−γ (1 + x)^(γ − 4)."""

    gamma: float

    def _check(self) -> None:
        require(0 <= scalar(self.gamma, "gamma") < 3, "gamma", self.gamma, "at least 0 and below 3")

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 1, 4, self.gamma)


@dataclass(frozen=True, kw_only=True)
class AlphaBetaGamma(Profile):
    """ρ ∝ x^−γ (1 + x^α)^((γ − β)/α). `mass` is the total if β > 3, and 4π ρ_s scale³ otherwise."""

    alpha: float
    beta: float
    gamma: float

    def _check(self) -> None:
        positive(self.alpha, "alpha")
        scalar(self.beta, "beta")
        require(scalar(self.gamma, "gamma") < 3, "gamma", self.gamma, "below 3")

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, self.alpha, self.beta, self.gamma)


@dataclass(frozen=True, kw_only=True)
class DehnenMcLaughlin(Profile):
    """The halo of Dehnen & McLaughlin (2005). Its own anisotropy has r_a = scale and δ = (2 − β₀)/9."""

    beta0: float = 0.0

    def _check(self) -> None:
        require(-0.7 <= scalar(self.beta0, "beta0") < 1, "beta0", self.beta0, "at least -0.7 and below 1")

    def _log_shape(self, log_x: Array) -> Array:
        eta, gamma = (4 - 2 * self.beta0) / 9, (7 + 10 * self.beta0) / 9
        return log_double_power_law(log_x, eta, gamma + 6 * eta, gamma)


@dataclass(frozen=True, kw_only=True)
class Einasto(Profile):
    """ρ ∝ exp(−2x^α/α); the slope is −2 at the scale radius."""

    alpha: float = 0.17

    def _check(self) -> None:
        positive(self.alpha, "alpha")

    def _log_shape(self, log_x: Array) -> Array:
        a = self.alpha
        return -2 / a * np.exp(a * log_x) - LOG_4PI + np.log(a) + 3 / a * np.log(2 / a) - gammaln(3 / a)
