"""The smallest anisotropy radius that a density admits."""

import numpy as np

from qpfit.aliases import Scalar
from qpfit.anisotropy import Anisotropy
from qpfit.api.fit import run_fit
from qpfit.api.gravity import read_hosts, with_gravity
from qpfit.api.sources import Source, is_law, read_law, with_particle_arrays_joined
from qpfit.errors import InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.impossible import obstacle
from qpfit.fitting.laws.feasibility import Feasibility
from qpfit.numerics.blas import serial_blas
from qpfit.options import FitOptions
from qpfit.profiles.external import External
from qpfit.report.sentences import in_words
from qpfit.units import LENGTH, attach


def critical_radius(
    source: Source,
    beta0: float = 0,
    beta_inf: float = 1,
    delta: float = 1,
    *,
    external: External = (),
    self_gravity: bool = True,
) -> Scalar:
    """The smallest r_a for which F ≥ 0, a length; 0 if every r_a will do. Raises `InputError` if none will.

    A table is smoothed first, and judged over the radii that it covers.

    >>> print(f"{qpfit.critical_radius(qpfit.profiles.Plummer()):.3f}")
    0.750
    """
    anisotropy, span = Anisotropy(beta0, beta_inf, 1.0, delta), (-np.inf, np.inf)
    with serial_blas():
        if is_law(source):
            law, units = read_law(source)
        else:
            mildest = FitOptions(anisotropy=Anisotropy(min(beta0, 0)), external=external, self_gravity=self_gravity)
            fitted = run_fit(with_particle_arrays_joined(source), mildest, {})
            core, units, (low, high) = fitted.core, fitted.units, np.log(fitted.contents.record.fitted_range or ())
            law, span = core.as_law(), (low, high)
        hosts = read_hosts(external, units)
        assumptions = with_gravity(Assumptions(anisotropy, self_gravity=self_gravity), hosts, units, max(law.scales))
        feasibility = Feasibility(law, assumptions, span)
        if (radius := feasibility.critical_radius(anisotropy)) is None:
            cause = obstacle(feasibility, feasibility.widest(anisotropy))
            raise InputError(f"no r_a gives F >= 0 for this density: {in_words(cause, assumptions)}")
    return attach(radius, LENGTH, units)
