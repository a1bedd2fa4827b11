"""Density laws that have to be computed: Sérsic and King."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from scipy.special import gammainc, gammaincinv, gammaln, logsumexp

from qpfit.aliases import Scalar
from qpfit.numerics.arrays import LOG_ZERO, Array
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import log_cumulative, uniform_mesh
from qpfit.profiles.base import Profile
from qpfit.profiles.laws import require
from qpfit.profiles.mass import TABLE_STEP, Axis
from qpfit.units import LENGTH, positive, scalar, units_like


@dataclass(frozen=True, kw_only=True)
class Sersic(Profile):
    """The exact deprojection of Σ ∝ exp(−b (R/scale)^(1/n)); half the mass is within R = scale in projection.

    >>> qpfit.profiles.Sersic(n=4).density([0.5, 2]).round(4)
    array([0.1339, 0.0028])
    """

    n: float = 4.0

    def _check(self) -> None:
        require(0.5 <= scalar(self.n, "n") <= 20, "n", self.n, "from 0.5 to 20 (below 0.5 the centre is hollow)")

    def _log_shape(self, log_x: Array) -> Array:
        b, prefactor = _sersic(self.n)
        return prefactor(log_x) - b * np.exp(log_x / self.n)


@lru_cache(maxsize=16)
def _sersic(n: float) -> tuple[float, Curve]:
    """Return Sérsic's b, and ln ρ + b x^(1/n) as a curve in ln x, from Abel's integral with R = x cosh s."""
    b = float(gammaincinv(2 * n, 0.5))
    log_x = uniform_mesh(-45, n * np.log(2000 / b), 0.1)
    exponent = b * np.exp(log_x / n)[:, None]
    # The integrand is even in s and negligible beyond `reach`, so the trapezoid rule converges geometrically.
    reach = np.arccosh((1 + 45 / exponent) ** n)
    steps = int(reach.max() / min(0.25 * n, 0.5))
    s = reach * (np.arange(steps) + 0.5) / steps
    log_cosh = np.log(np.cosh(s))
    integral = logsumexp((1 / n - 1) * log_cosh - exponent * np.expm1(log_cosh / n), axis=1, b=reach / steps)
    log_centre = 2 * n * np.log(b) - np.log(2 * np.pi * n) - gammaln(2 * n)
    return b, Curve.through(log_x, log_centre + np.log(b / (np.pi * n)) + (1 / n - 1) * log_x + integral)


@dataclass(frozen=True, kw_only=True)
class King(Profile):
    """King's (1966) model with central potential w0 = (ψ₀ − ψ_t)/σ². `scale` is the King radius √(9σ²/4πGρ₀).

    >>> qpfit.profiles.King(w0=6).density([0.5, 2]).round(4)
    array([0.0418, 0.0044])
    """

    w0: float = 6.0

    def _check(self) -> None:
        require(0.1 <= scalar(self.w0, "w0") <= 20, "w0", self.w0, "from 0.1 to 20")

    @classmethod
    def from_tidal_radius(cls, mass: Scalar, tidal_radius: Scalar, w0: float = 6.0) -> "King":
        """The model of this total mass whose density reaches zero at `tidal_radius`, a length.

        >>> qpfit.profiles.King.from_tidal_radius(1, 20, w0=6).enclosed_mass([2, 20]).round(3)
        array([0.326, 1.   ])
        """
        positive(tidal_radius, "tidal_radius", LENGTH, units_like(tidal_radius))
        return cls(mass, tidal_radius / cls(w0=w0)._edge(), w0=w0)

    def _edge(self) -> float:
        return _king(self.w0)[0].edge

    def _log_shape(self, log_x: Array) -> Array:
        axis, log_w, log_mass = _king(self.w0)
        inside = _log_king_density(np.exp(log_w(axis.t(log_x)))) - _log_king_density(np.array(self.w0)) - log_mass
        return np.where(log_x < np.log(axis.edge), inside, LOG_ZERO)


def _log_king_density(w: Array) -> Array:
    """Return King's ln ρ, up to a constant, at the dimensionless potential w = (ψ − ψ_t)/σ²."""
    return w + np.log(gammainc(2.5, w))


@lru_cache(maxsize=16)
def _king(w0: float) -> tuple[Axis, Curve, float]:
    """The axis that ends at the tidal radius, ln W(t), and ln of the mass in units of ρ₀ r₀³."""
    central, start = gammainc(2.5, w0), 1e-9

    def poisson(log_x: float, state: Array) -> list[float]:
        w, log_pull = state  # pull = −x² dW/dx
        density = np.exp(w - w0) * gammainc(2.5, max(w, 0.0)) / central
        return [-np.exp(log_pull - log_x), 9 * density * np.exp(3 * log_x - log_pull)]

    def edge(log_x: float, state: Array) -> float:
        return float(state[0])

    edge.terminal = True  # type: ignore[attr-defined]
    accuracy = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14, "max_step": 0.25, "dense_output": True}
    solution = scipy.integrate.solve_ivp(
        poisson, (np.log(start), 30), [w0, np.log(3 * start**3)], events=edge, **accuracy
    )
    axis = Axis(float(np.exp(solution.t[-1])))
    mesh = uniform_mesh(np.log(2 * start), solution.t[-1] + 30, TABLE_STEP)
    log_pull = Curve.through(mesh, solution.sol(axis.log_r(mesh))[1])
    # Integrating inwards from the edge keeps the relative precision of a small W.
    log_w = log_cumulative(lambda t: log_pull(t) - axis.log_r(t) + axis.log_stretch(t), mesh, from_right=True)
    return axis, Curve.through(mesh, log_w).continued(left=0), float(np.log(4 * np.pi / 9) + solution.y[1, -1])
