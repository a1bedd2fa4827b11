"""Which numbers of the external masses a fit varies, with priors from the data and not from the values given."""

import numpy as np

from qpfit.errors import InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.search.parameters import FLAT, Parameter
from qpfit.measurements.series import Series, data_span
from qpfit.options import FitExternal, FitOptions
from qpfit.profiles.adjustable import Adjustable, dimension_of
from qpfit.units import LENGTH

HALO_SLOPES = 0.0, 1.4  # from 1.5 the J-factor diverges
# The sharpness alpha is free too, near 1, or the bands would leave out every core that is flatter than that gives.
HALO_NAMES, SHARPNESS_WIDTH, SHARPNESSES = ("mass", "scale", "gamma", "alpha"), 0.4, (0.5, 3.0)
LIGHTEST, HEAVIEST = -9.2, 16.0  # e-folds from the mass that the innermost, and the outermost, dispersions imply


def free_externals(options: FitOptions, assumptions: Assumptions) -> list[tuple[int, str]]:
    """(index, name) of each. A halo that the fit added comes last."""
    laws = assumptions.external_laws
    if not options.halo:
        return _asked(options.fit_external, laws)
    return _asked(options.fit_external, laws[:-1]) + [(len(laws) - 1, name) for name in HALO_NAMES]


def _asked(wish: FitExternal, laws: tuple[Adjustable | None, ...]) -> list[tuple[int, str]]:
    if wish is False or wish is None:
        return []
    if not laws:
        raise InputError('fit_external needs an external profile or PointMass to start from; or use halo="fit"')
    has = [list(law.given) if law else [] for law in laws]
    if not isinstance(wish, dict):
        names = ["mass", "scale"] if wish is True else [wish] if isinstance(wish, str) else list(wish)
        shared = [name for name in names if name == "scale" or (name != "mass" and any(name in own for own in has))]
        wish = {i: [name for name in names if name in own or name not in shared] for i, own in enumerate(has)}
    free = [(i, name) for i, names in wish.items() for name in ([names] if isinstance(names, str) else names)]
    for i, name in free:
        if i not in range(len(laws)) or name not in has[i]:
            own = has[i] if i in range(len(laws)) else []
            others = f"it has {', '.join(own)}" if own else "only qpfit's profiles and a PointMass have parameters"
            raise InputError(f"the external mass at index {i} has no {name!r} to fit; {others}")
    return list(dict.fromkeys(free))


def log_virial_mass(speeds: list[Series], log_r: float) -> float:
    """ln of the mass within this radius that the nearest dispersions suggest, 2.5 σ² r."""
    radii, values = (np.concatenate([getattr(series, name) for series in speeds]) for name in ("radius", "value"))
    nearest = np.argsort(np.abs(np.log(radii) - log_r))[:3]
    return float(np.log(2.5 * np.mean(values[nearest] ** 2)) + log_r)


def external_parameter(law: Adjustable, index: int, name: str, speeds: list[Series], is_halo: bool) -> Parameter:
    """The logarithm of a mass is uniform, a length is log-normal, and any other number is uniform in its range."""
    (inner, outer), size = data_span(speeds), law.given[name]
    key, label = f"external{index}_{name}", f"halo_{name}" if is_halo else f"external{index + 1}_{name}"
    if name == "mass":
        least, most = (log_virial_mass(speeds, end) - np.log(size) for end in (inner, outer))
        return Parameter(key, most, FLAT, min(least, most) + LIGHTEST, most + HEAVIEST, True, size, label)
    if dimension_of(name) == LENGTH:
        inner, outer = inner - np.log(size), outer - np.log(size)
        mean, width = outer - 0.15 * (outer - inner), max(1.5, (outer - inner) / 2.5)
        return Parameter(key, mean, width, inner - 2, outer + 3, True, size, label)
    if is_halo and name == "alpha":
        return Parameter(key, 0.0, SHARPNESS_WIDTH, np.log(SHARPNESSES[0]), np.log(SHARPNESSES[1]), True, label=label)
    low, high = HALO_SLOPES if is_halo else law.range_of(name)
    return Parameter(key, (low + high) / 2, FLAT * (high - low), low, high, label=label)
