"""The four-parameter anisotropy profile β(r) and the factor g(r) of the augmented density."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from qpfit.aliases import Result, Scalar, Values
from qpfit.errors import InputError
from qpfit.numerics.arrays import Array, softplus
from qpfit.units import LENGTH, Units, attach, has_unit, non_negative, positive, scalar, units_like

ANISOTROPY_NAMES = ("beta0", "beta_inf", "r_a", "delta")
SAME_BETA = 1e-10  # closer limits than this are one constant β


@dataclass(frozen=True)
class Anisotropy:
    """β(r) = (β₀ + β∞ x^δ) / (1 + x^δ) with x = (r/r_a)².

    Equal limits give a constant β. β∞ = δ = 1 gives Cuddeford's profile, which is Osipkov–Merritt for β₀ = 0.

    >>> print(qpfit.Anisotropy(beta0=0, beta_inf=1, r_a=2))
    beta from 0 to 1, r_a = 2, delta = 1
    """

    beta0: float = 0.0
    beta_inf: float = None  # type: ignore[assignment]  # None stands for beta0
    r_a: Scalar = 1.0
    delta: float = 1.0

    def __post_init__(self) -> None:
        beta0, delta = scalar(self.beta0, "beta0"), scalar(self.delta, "delta")
        beta_inf = beta0 if self.beta_inf is None else scalar(self.beta_inf, "beta_inf")
        r_a = positive(self.r_a, "r_a", LENGTH, units_like(self.r_a))
        if beta0 >= 1:
            raise InputError(f"beta0 must be below 1, not {beta0:g}")
        if beta_inf > 1:
            raise InputError(f"beta_inf must be at most 1, not {beta_inf:g}")
        if not 0 < delta <= 1:
            raise InputError(f"delta must be above 0 and at most 1, not {delta:g}")
        for name, value in (("beta0", beta0), ("beta_inf", beta_inf), ("delta", delta)):
            object.__setattr__(self, name, value)
        if not has_unit(self.r_a):
            object.__setattr__(self, "r_a", r_a)

    def beta(self, r: Values) -> Result:
        """β = 1 − σ_t²/(2σ_r²) at radius r.

        >>> qpfit.Anisotropy(0, 1, r_a=2).beta([1, 2])
        array([0.2, 0.5])
        """
        if self.is_constant:
            return (self.beta0 + 0 * np.sign(non_negative(r, "r", LENGTH, units_like(r))))[()]
        plain, log_r = self._stripped(r)
        return (1 - plain.one_minus_beta(log_r))[()]

    def g(self, r: Values) -> Result:
        """g = x^(−β₀) (1 + x^δ)^((β₀ − β∞)/δ), so that β = −½ dln g/dln r.

        >>> qpfit.Anisotropy(0, 1, r_a=2).g([1, 2])
        array([0.8, 0.5])
        """
        plain, log_r = self._stripped(r)
        with np.errstate(over="ignore"):
            return np.exp(plain.log_g(np.clip(log_r, -1e300, 1e300)))[()]

    def _stripped(self, r: Values) -> tuple["Anisotropy", Array]:
        """Return this anisotropy and ln r, both in internal numbers."""
        units = units_like(self.r_a)
        with np.errstate(divide="ignore"):
            return self.in_internal(units), np.log(non_negative(r, "r", LENGTH, units))

    def __str__(self) -> str:
        if self.is_constant:
            return "isotropic" if self.beta0 == 0 else f"constant beta = {self.beta0:.4g}"
        return f"beta from {self.beta0:.4g} to {self.beta_inf:.4g}, r_a = {self.r_a:.4g}, delta = {self.delta:.4g}"

    # What follows is for the rest of the package, and takes internal numbers.

    @property
    def is_constant(self) -> bool:
        """Whether β₀ and β∞ agree to within SAME_BETA."""
        return abs(self.beta_inf - self.beta0) < SAME_BETA

    @property
    def is_falling(self) -> bool:
        """Whether the orbits become more tangential outwards, so that β∞ < β₀."""
        return self.beta_inf < self.beta0 and not self.is_constant

    @property
    def beta_delta(self) -> float:
        """The exponent β_δ = (β₀ − β∞)/δ of the factor 1 + x^δ in g."""
        return (self.beta0 - self.beta_inf) / self.delta

    def in_internal(self, units: Units | None) -> "Anisotropy":
        """Return a copy whose r_a is a plain internal number."""
        if self.is_constant and has_unit(self.r_a) != (units is not None):
            return replace(self, r_a=1.0)  # r_a only scales g, which the weights absorb
        return replace(self, r_a=positive(self.r_a, "r_a", LENGTH, units))

    def in_units(self, units: Units | None) -> "Anisotropy":
        """Return a copy whose internal r_a is expressed in the user's units."""
        return replace(self, r_a=attach(self.r_a, LENGTH, units))

    def log_x(self, log_r: Array) -> Array:
        """Return ln x, where x = (r/r_a)²."""
        return 2 * (log_r - np.log(self.r_a))

    def log_g(self, log_r: Array) -> Array:
        """Return ln g at these ln r, without overflow far from r_a."""
        log_x = self.log_x(log_r)
        power_law = -log_x * np.where(log_x < 0, self.beta0, self.beta_inf)
        return power_law + self.beta_delta * softplus(-self.delta * np.abs(log_x))

    def one_minus_beta(self, log_r: Array) -> Array:
        """Return 1 − β at these ln r, to full precision where β is near 1."""
        argument = self.delta * self.log_x(log_r)
        return np.asarray((1 - self.beta0) * expit(-argument) + (1 - self.beta_inf) * expit(argument))

    def tangential_factor(self, m: int, log_r: Array) -> Array:
        """Return (d/dx)^m (x^m g)/g, the factor that anisotropy gives to a moment of v_T^(2m).

        It is a homogeneous polynomial in the outer share of β, x^δ/(1 + x^δ), and the inner one, which cancels nothing.
        """
        argument = self.delta * self.log_x(log_r)
        outer, inner = expit(argument), expit(-argument)
        return np.asarray(sum(c * outer**i * inner ** (m - i) for i, c in enumerate(self.tangential_terms(m)[-1])))

    def tangential_terms(self, highest: int) -> list[list[float]]:
        """Return the coefficients of `tangential_factor` for each m from 0, in rising powers of the outer share."""
        rows = [[1.0]]
        for k in range(1, highest + 1):
            stay = [c * (k - self.beta0 + self.delta * i) for i, c in enumerate(rows[-1])]
            rise = [c * (k - self.beta_inf - self.delta * (k - 1 - i)) for i, c in enumerate(rows[-1])]
            rows.append([a + b for a, b in zip([*stay, 0.0], [0.0, *rise], strict=True)])
        return rows
