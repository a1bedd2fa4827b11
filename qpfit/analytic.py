"""The self-consistent one-component families of Baes & Van Hese (2007). In each, r_a is the scale radius."""

import numpy as np

from qpfit.aliases import Scalar
from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Setting
from qpfit.components.paper import AnalyticBasis, Component, is_non_negative
from qpfit.errors import InputError
from qpfit.model.contents import Contents, Record
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.model import Model
from qpfit.numerics.quadrature import uniform_mesh
from qpfit.profiles.base import law_of
from qpfit.profiles.laws import Veltmann
from qpfit.profiles.mass import TABLE_REACH, TABLE_STEP, MassCurve
from qpfit.profiles.well import Well

__all__ = ["hernquist", "plummer", "veltmann"]

FLATTEST = 0.1  # for a smaller λ the model spans more orders of magnitude than float64 holds


def plummer(beta0: float = 0.0, beta_inf: float | None = None, mass: Scalar = 1, scale: Scalar = 1) -> Model:
    """The Plummer sphere, ψ = G mass/√(scale² + r²), with δ = 1. It needs β₀ ≤ 0.

    >>> qpfit.analytic.plummer(0, 0.5).beta([0.5, 2])
    array([0.1, 0.4])
    """
    return _family("Plummer", 2, beta0, beta_inf, mass, scale)


def hernquist(beta0: float = 0.0, beta_inf: float | None = None, mass: Scalar = 1, scale: Scalar = 1) -> Model:
    """The Hernquist sphere, ψ = G mass/(scale + r), with δ = ½. It needs β₀ ≤ ½.

    >>> qpfit.analytic.hernquist(0, 0.5, 1e12 * u.Msun, 30 * u.kpc).sigma_r([30] * u.kpc).round()
    <Quantity [123.] km / s>
    """
    return _family("Hernquist", 1, beta0, beta_inf, mass, scale)


def veltmann(
    lam: float, beta0: float = 0.0, beta_inf: float | None = None, mass: Scalar = 1, scale: Scalar = 1
) -> Model:
    """The sphere with ψ = GM/(scale^λ + r^λ)^(1/λ) and δ = λ/2. It needs β₀ ≤ 1 − λ/2.

    >>> qpfit.analytic.veltmann(lam=1.5).psi([0, 1]).round(3)
    array([1.  , 0.63])
    """
    return _family(f"Veltmann (lam = {lam})", lam, beta0, beta_inf, mass, scale)


def _family(name: str, lam: float, beta0: float, beta_inf: float | None, mass: Scalar, scale: Scalar) -> Model:
    """Return the one-component model of the Veltmann sphere with this λ, or refuse parameters for which F < 0."""
    law, units = law_of(Veltmann(mass, scale, lam=lam))
    radius = law.scales[0]
    anisotropy = Anisotropy(beta0, beta0 if beta_inf is None else beta_inf, radius, lam / 2)
    if lam < FLATTEST:
        raise InputError(f"lam must be at least {FLATTEST}, not {lam:g}")
    if anisotropy.beta0 > 1 - lam / 2 + 1e-15:
        raise InputError(
            f"the {name} family needs beta0 <= {1 - lam / 2:g}, half its central density slope, or F is negative; "
            f"beta0 is {beta0:g}"
        )
    q = 1 + 2 * (anisotropy.beta0 - 1) / lam
    component = Component(3 + lam - 2 * anisotropy.beta_inf, q if q < -1e-14 else 0.0, lam)
    reach = min(TABLE_REACH / min(lam, 1), 150)
    mesh = np.log(radius) + uniform_mesh(-reach, reach, TABLE_STEP)
    own_mass = MassCurve.from_density(law.log_density, law.axis, mesh)
    setting = Setting.of(Well((own_mass,)), anisotropy)
    if not is_non_negative(component, setting.b):
        raise InputError(
            f"the {name} family needs 2 beta_inf - beta0 <= {2.5 + lam:g}, or F is negative on nearly radial orbits; "
            f"it is {2 * anisotropy.beta_inf - anisotropy.beta0:g}"
        )
    weight = (1 + lam) * own_mass.total / (4 * np.pi * radius**3)
    core = Equilibrium.of(AnalyticBasis(setting, (component,)), np.array([weight]), own_mass)
    positivity = "F >= 0 everywhere: it is a non-negative kernel applied to a series of non-negative terms."
    return Model(Contents(core, units, Record(f"the analytic {name} family", positivity)))
