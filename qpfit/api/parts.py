"""`Population`, and the checks on a system's parts that need no reading."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

from qpfit.api.sources import READER_OPTIONS, Source, with_particle_arrays_joined
from qpfit.errors import InputError
from qpfit.options import FLAGS_OF, SYSTEM_OPTIONS, AnisotropyChoice, FitOptions
from qpfit.profiles.external import Mass
from qpfit.profiles.matter import KINDS

# In a system these are parts of their own.
OTHER_MASS = {
    "external": "give each as a Mass",
    "fit_external": "use Mass(law, fit=...)",
    "halo": 'use Mass("fit")',
    "other_types": "give each type as a Population, or the whole snapshot to fit_system",
}
MOST_PARTS = 100  # of one system, populations and masses together


@dataclass(frozen=True, eq=False, init=False)
class Population:
    """A part of a system that has its own F and anisotropy.

    It takes a source and an anisotropy as `fit` does, and those of its keywords that concern one population, such as
    `kind`, `softening`, `mass_scale`, `self_gravity`, `r_range` and `columns`. Without `kind`, that follows from the
    data or from a name such as "stars" or "halo".

    >>> stars = qpfit.Population(qpfit.profiles.Hernquist(), qpfit.Anisotropy(0, 0.3), kind="star", softening=0.01)
    """

    source: Source
    options: dict[str, Any]

    def __init__(self, source: Source, anisotropy: AnisotropyChoice = None, **options: Any) -> None:
        options |= {} if anisotropy is None else {"anisotropy": anisotropy}
        check_population_options(options)
        object.__setattr__(self, "source", with_particle_arrays_joined(source))
        object.__setattr__(self, "options", options)


Parts: TypeAlias = Mapping[str, Population | Mass]


def check_population_options(options: Mapping[str, Any]) -> None:
    """Refuse options that are unknown or invalid, or that belong to the whole system or to another part."""
    for name in options:
        if name in OTHER_MASS:
            raise InputError(f"in a system the other masses are parts, so there is no {name}; {OTHER_MASS[name]}")
        if name in SYSTEM_OPTIONS:
            raise InputError(f"{name} concerns the whole system; give it to fit_system")
        if name not in (*FLAGS_OF, *READER_OPTIONS):
            raise InputError(f"a population has no option {name!r}")
    FitOptions(**{name: value for name, value in options.items() if name not in (*READER_OPTIONS, "softening_kernel")})


def holds_parts(source: object) -> bool:
    """Return whether a source is a dict with a `Population` or a `Mass` in it, and so is for `fit_system`."""
    return isinstance(source, Mapping) and any(isinstance(part, Population | Mass) for part in source.values())


def check_parts(parts: Mapping[Any, Any]) -> None:
    """Refuse too many parts, a wrong name or type of part, and a system without a population."""
    if len(parts) > MOST_PARTS:
        raise InputError(f"there are {len(parts)} parts, and the limit is {MOST_PARTS}")
    for name, part in parts.items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"the name of a part must be text, not {name!r}")
        if not isinstance(part, Population | Mass):
            raise InputError(
                f"the part {name!r} is a {type(part).__name__}; give it as qpfit.Population(...) if it is to have an "
                "F, or as qpfit.Mass(...) if it only pulls"
            )
        kind = part.kind if isinstance(part, Mass) else part.options.get("kind")
        if name in KINDS and kind not in (None, name):
            raise InputError(f"the part {name!r} is of kind {kind!r}; name it otherwise, since of= takes both")
    if not any(isinstance(part, Population) for part in parts.values()):
        raise InputError("a system needs at least one Population")


@contextmanager
def about_part(name: str) -> Iterator[None]:
    """Name the part in any error that it causes."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"in the part {name!r}: {error}") from error
