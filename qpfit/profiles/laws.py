"""Density laws with a closed form. In the formulae x = r/scale."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import betaln, gammaln

from qpfit.aliases import Scalar
from qpfit.cosmology import Universe
from qpfit.errors import InputError
from qpfit.numerics.arrays import Array, softplus
from qpfit.overdensity import Overdensity
from qpfit.profiles.base import Profile
from qpfit.profiles.mass import LOG_4PI
from qpfit.units import LENGTH, MASS, VELOCITY, Units, attach, has_unit, positive, scalar, units_like

if TYPE_CHECKING:
    from astropy.cosmology import FLRW


def log_double_power_law(log_x: Array, alpha: float, beta: float, gamma: float) -> Array:
    """ln of x^−γ (1 + x^α)^((γ − β)/α), with unit mass if β > 3 and divided by 4π otherwise."""
    norm = betaln((3 - gamma) / alpha, (beta - 3) / alpha) - np.log(alpha) if beta > 3 else 0.0
    return -gamma * log_x + (gamma - beta) / alpha * softplus(alpha * log_x) - LOG_4PI - norm


def require(condition: bool, name: str, value: float, allowed: str) -> None:
    """Raise InputError unless the condition holds. `allowed` words the values that the parameter may have."""
    if not condition:
        raise InputError(f"{name} must be {allowed}, not {value:g}")


class Plummer(Profile):
    """ρ ∝ (1 + x²)^(−5/2).

    >>> qpfit.profiles.Plummer().density([0.5, 2]).round(4)
    array([0.1367, 0.0043])
    """

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 2, 5, 0)


class Hernquist(Profile):
    """ρ ∝ x⁻¹ (1 + x)⁻³.

    >>> qpfit.profiles.Hernquist().density([0.5, 2]).round(4)
    array([0.0943, 0.0029])
    """

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 1, 4, 1)


class Jaffe(Profile):
    """ρ ∝ x⁻² (1 + x)⁻².

    >>> qpfit.profiles.Jaffe().density([0.5, 2]).round(4)
    array([0.1415, 0.0022])
    """

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 1, 4, 2)


class NFW(Profile):
    """ρ = mass/(4π scale³) x⁻¹ (1 + x)⁻². Its total mass is infinite unless it is truncated.

    >>> qpfit.profiles.NFW(truncation=20).density([0.5, 2]).round(4)
    array([0.0707, 0.0044])
    """

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 1, 3, 1)

    @classmethod
    def from_virial(
        cls,
        mass: Scalar,
        concentration: float,
        radius: Scalar | None = None,
        *,
        overdensity: float | str = 200,
        redshift: float = 0.0,
        cosmology: "str | FLRW | None" = None,
        decay: float | None = None,
        core: Scalar | None = None,
        truncation: Scalar | None = None,
        truncation_power: float = 2.0,
    ) -> "NFW":
        """The halo with `mass` inside the virial `radius`, and scale = radius/concentration.

        Without `radius`, a plain mass gets 1, and a mass with units gets the radius of the `overdensity`: a multiple of
        the critical density, or text such as "200c", "200m" or "vir". `cosmology` is one of Astropy's or its name, and
        by default H₀ = 70 km/s/Mpc with a flat Ω_m = 0.3. With `decay` the halo is a `TaperedNFW`, and with `core` a
        `CoredNFW`. A `core` or a `truncation` takes mass away; a fit reports the `m200` that is left.

        >>> qpfit.profiles.NFW.from_virial(1e12 * u.Msun, concentration=10).scale.round(1)
        <Quantity 20.6 kpc>
        """
        c = positive(concentration, "concentration")
        units = units_like(radius) or (Units() if has_unit(mass) else None)
        gm = positive(mass, "mass", MASS, units)
        z = scalar(redshift, "redshift")
        require(z > -1, "redshift", z, "above -1")
        definition = Overdensity.read(overdensity)
        if (z or cosmology is not None or not definition.name.endswith("c")) and (radius is not None or units is None):
            raise InputError(
                "a redshift, a cosmology or an overdensity sets the virial radius, so it needs a mass with a unit, and "
                "no radius"
            )
        if radius is not None:
            size = positive(radius, "radius", LENGTH, units)
        else:
            size = (gm / Universe.of(z, cosmology, None).mass_per_cube(definition)) ** (1 / 3) if units else 1.0
        sizes = mass / (np.log1p(c) - c / (1 + c)), attach(size / c, LENGTH, units)
        cut: dict[str, Any] = {"truncation": truncation, "truncation_power": truncation_power}
        if decay is not None and core is not None:
            raise InputError("give decay or core, not both; a cored halo can end by its truncation")
        if decay is not None or cls is TaperedNFW:
            return TaperedNFW(*sizes, concentration=c, decay=TaperedNFW.decay if decay is None else decay, **cut)
        return cls(*sizes, **cut) if core is None else CoredNFW(*sizes, core=core, **cut)


@dataclass(frozen=True, kw_only=True)
class TaperedNFW(NFW):
    """NFW out to x = c, the concentration, and beyond it ρ(c) (x/c)^ε exp(−(x/c − 1)/decay).

    ε = 1/decay − (1 + 3c)/(1 + c) keeps the slope continuous. `decay` is in virial radii, and `mass` is that of `NFW`.

    >>> qpfit.profiles.TaperedNFW(concentration=10).density([0.5, 2]).round(4)
    array([0.0707, 0.0044])
    """

    concentration: float = 10.0
    decay: float = 0.1

    def _check(self) -> None:
        positive(self.concentration, "concentration")
        positive(self.decay, "decay")

    def _log_shape(self, log_x: Array) -> Array:
        c = self.concentration
        beyond = np.clip(log_x - np.log(c), 0, 300)
        taper = (1 / self.decay - (1 + 3 * c) / (1 + c)) * beyond - np.expm1(beyond) / self.decay
        return super()._log_shape(np.minimum(log_x, np.log(c))) + taper


@dataclass(frozen=True, kw_only=True)
class CoredNFW(NFW):
    """M(r) = M_NFW(r) tanh(r/core)^n, the coreNFW of Read, Agertz & Collins (2016). `core` is a length.

    >>> qpfit.profiles.CoredNFW(core=0.5).density([0.5, 2]).round(4)
    array([0.0732, 0.0044])
    """

    core: Scalar = 1.0
    n: float = 1.0

    def _check(self) -> None:
        positive(self.core, "core", LENGTH, self._units)
        require(0 <= scalar(self.n, "n") <= 1, "n", self.n, "from 0 (a cusp) to 1 (a flat core)")

    def _log_shape(self, log_x: Array) -> Array:
        core, scale = (positive(size, "core", LENGTH, self._units) for size in (self.core, self.scale))
        x = np.exp(np.clip(log_x, -300, 300))
        y, inner = np.minimum(x * scale / core, 300), x / (1 + x)
        # The NFW mass over its derivative by ln r; the series avoids a cancellation at small x.
        small = np.minimum(inner, 0.1)
        ratio = np.where(
            inner < 0.1,
            np.polyval(1 / np.arange(18.0, 1, -1), small),
            (np.log1p(x) - inner) / np.maximum(inner, 0.1) ** 2,
        )
        return (
            super()._log_shape(np.maximum(log_x, -300))
            + self.n * np.log(np.tanh(y))
            + np.log1p(self.n * ratio * 2 * y / np.sinh(2 * y))
        )


class Burkert(Profile):
    """ρ = mass/(4π scale³) (1 + x)⁻¹ (1 + x²)⁻¹. Its total mass is infinite unless it is truncated.

    >>> qpfit.profiles.Burkert().density([0.5, 2]).round(4)
    array([0.0424, 0.0053])
    """

    def _log_shape(self, log_x: Array) -> Array:
        return -softplus(log_x) - softplus(2 * log_x) - LOG_4PI


class Isothermal(Profile):
    """The singular sphere ρ = mass/(4π scale³) x⁻², with v_c² = G mass/scale. It is a host, unless it is truncated.

    >>> qpfit.profiles.Isothermal().density([0.5, 2]).round(4)
    array([0.3183, 0.0199])
    """

    def _log_shape(self, log_x: Array) -> Array:
        return -2 * log_x - LOG_4PI

    @classmethod
    def from_speed(cls, speed: Scalar, scale: Scalar | None = None) -> Self:
        """The halo whose circular speed tends to `speed`. The scale is 1, or 1 kpc, unless it is given.

        >>> qpfit.profiles.Isothermal.from_speed(2).enclosed_mass([1, 3]).round(3)
        array([ 4., 12.])
        """
        units = units_like(scale) or (Units() if has_unit(speed) else None)
        size = 1.0 if scale is None else positive(scale, "scale", LENGTH, units)
        mass = positive(speed, "speed", VELOCITY, units) ** 2 * size
        return cls(attach(mass, MASS, units), attach(size, LENGTH, units))


class Logarithmic(Isothermal):
    """The density of Φ = ½ v² ln(scale² + r²), with v² = G mass/scale. It is a host, unless it is truncated.

    >>> qpfit.profiles.Logarithmic().density([0.5, 2]).round(4)
    array([0.1655, 0.0223])
    """

    def _log_shape(self, log_x: Array) -> Array:
        return np.logaddexp(np.log(3), 2 * log_x) - 2 * softplus(2 * log_x) - LOG_4PI


@dataclass(frozen=True, kw_only=True)
class PowerLaw(Profile):
    """ρ ∝ x^−γ, with `mass` inside the scale radius. It is a host, unless it is truncated.

    >>> qpfit.profiles.PowerLaw(gamma=2.5).enclosed_mass([1, 4]).round(3)
    array([1., 2.])
    """

    gamma: float = 2.0

    def _check(self) -> None:
        require(0 <= scalar(self.gamma, "gamma") < 3, "gamma", self.gamma, "at least 0 and below 3")

    def _log_shape(self, log_x: Array) -> Array:
        return np.log(3 - self.gamma) - self.gamma * log_x - LOG_4PI


class Isochrone(Profile):
    """The density of ψ = G mass / (scale + √(scale² + r²)).

    >>> qpfit.profiles.Isochrone().density([0.5, 2]).round(4)
    array([0.0411, 0.0037])
    """

    def _log_shape(self, log_x: Array) -> Array:
        log_a = softplus(2 * log_x) / 2
        return softplus(log_a + np.log(2)) - 3 * log_a - 2 * softplus(log_a) - LOG_4PI


@dataclass(frozen=True, kw_only=True)
class Veltmann(Profile):
    """The density of ψ = G mass / (scale^λ + r^λ)^(1/λ): Hernquist for λ = 1, Plummer for λ = 2.

    >>> qpfit.profiles.Veltmann(lam=1.5).density([0.5, 2]).round(4)
    array([0.1255, 0.0039])
    """

    lam: float

    def _check(self) -> None:
        require(0 < scalar(self.lam, "lam") <= 2, "lam", self.lam, "above 0 and at most 2")

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, self.lam, 3 + self.lam, 2 - self.lam)


@dataclass(frozen=True, kw_only=True)
class Dehnen(Profile):
    """ρ ∝ x^−γ (1 + x)^(γ − 4).

    >>> qpfit.profiles.Dehnen(gamma=1.5).density([0.5, 2]).round(4)
    array([0.1225, 0.0027])
    """

    gamma: float

    def _check(self) -> None:
        require(0 <= scalar(self.gamma, "gamma") < 3, "gamma", self.gamma, "at least 0 and below 3")

    def _log_shape(self, log_x: Array) -> Array:
        return log_double_power_law(log_x, 1, 4, self.gamma)


@dataclass(frozen=True, kw_only=True)
class AlphaBetaGamma(Profile):
    """ρ ∝ x^−γ (1 + x^α)^((γ − β)/α). `mass` is the total if β > 3, and 4π ρ_s scale³ otherwise.

    >>> qpfit.profiles.AlphaBetaGamma(alpha=2, beta=5, gamma=0.5).density([0.5, 2]).round(4)
    array([0.1703, 0.0038])
    """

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
    """The halo of Dehnen & McLaughlin (2005), ρ ∝ x^−γ₀ (1 + x^η)⁻⁶.

    η = (4 − 2β₀)/9 and γ₀ = (7 + 10β₀)/9. Its own anisotropy has r_a = scale and δ = (2 − β₀)/9.

    >>> qpfit.profiles.DehnenMcLaughlin(beta0=0.1).density([0.5, 2]).round(4)
    array([0.011 , 0.0006])
    """

    beta0: float = 0.0

    def _check(self) -> None:
        require(-0.7 <= scalar(self.beta0, "beta0") < 1, "beta0", self.beta0, "at least -0.7 and below 1")

    def _log_shape(self, log_x: Array) -> Array:
        eta, gamma = (4 - 2 * self.beta0) / 9, (7 + 10 * self.beta0) / 9
        return log_double_power_law(log_x, eta, gamma + 6 * eta, gamma)


@dataclass(frozen=True, kw_only=True)
class Einasto(Profile):
    """ρ ∝ exp(−2x^α/α); the slope is −2 at the scale radius.

    >>> qpfit.profiles.Einasto(alpha=0.17).density([0.5, 2]).round(4)
    array([0.0234, 0.0015])
    """

    alpha: float = 0.17

    def _check(self) -> None:
        positive(self.alpha, "alpha")

    def _log_shape(self, log_x: Array) -> Array:
        a = self.alpha
        return -2 / a * np.exp(a * log_x) - LOG_4PI + np.log(a) + 3 / a * np.log(2 / a) - gammaln(3 / a)
