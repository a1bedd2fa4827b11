"""Which numbers of the external masses a fit varies."""

from qpfit.errors import InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.options import FitExternal, FitOptions
from qpfit.profiles.adjustable import Adjustable


def free_externals(options: FitOptions, assumptions: Assumptions) -> list[tuple[int, str]]:
    """Return (index of the mass, name) for each number that `fit_external` or a `Mass` frees.

    A halo that the fit added comes last.
    """
    laws, hosts = assumptions.external_laws, assumptions.hosts
    asked = _asked(options.fit_external, laws[:-1] if options.halo else laws)
    return list(dict.fromkeys(asked + [(i, name) for i, host in enumerate(hosts) for name in host.free]))


def _asked(wish: FitExternal, laws: tuple[Adjustable | None, ...]) -> list[tuple[int, str]]:
    """Return (index of the mass, name) for each number that the option `fit_external` names, and check them."""
    if wish is False or wish is None:
        return []
    if not laws:
        raise InputError('fit_external needs an external profile or PointMass to start from; or use halo="fit"')
    has = [list(law.given) if law else [] for law in laws]
    if wish is True:
        wish = {i: law.usually_free if law else ["mass"] for i, law in enumerate(laws)}
    elif not isinstance(wish, dict):
        names = [wish] if isinstance(wish, str) else list(wish)
        shared = [name for name in names if name == "scale" or (name != "mass" and any(name in own for own in has))]
        wish = {i: [name for name in names if name in own or name not in shared] for i, own in enumerate(has)}
    free = [(i, name) for i, names in wish.items() for name in ([names] if isinstance(names, str) else names)]
    for i, name in free:
        if i not in range(len(laws)) or name not in has[i]:
            own = has[i] if i in range(len(laws)) else []
            others = f"it has {', '.join(own)}" if own else "only qpfit's profiles and a PointMass have parameters"
            raise InputError(f"the external mass at index {i} has no {name!r} to fit; {others}")
    return list(dict.fromkeys(free))
