"""The few numbers, beside the density's own, that a fit to data may vary."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.search.light_twin import Physics
from qpfit.numerics.arrays import Array, Function
from qpfit.profiles.adjustable import Adjustable, Changes

FLAT = 30.0  # the prior width of a parameter that the data must decide alone


@dataclass(frozen=True)
class Parameter:
    """A value with a weak Gaussian prior, which keeps the search defined where the data say nothing."""

    name: str
    mean: float
    width: float
    low: float = -np.inf
    high: float = np.inf
    logarithmic: bool = False
    size: float = 1.0  # the value is this times the number that is varied
    label: str = ""  # an external mass's parameter, as the user sees it

    def value(self, x: float) -> float:
        return self.size * float(np.exp(x) if self.logarithmic else x)

    def coordinate(self, value: float) -> float:
        return float(np.log(value / self.size)) if self.logarithmic else value / self.size


def anisotropy_parameter(name: str, span: tuple[float, float]) -> Parameter:
    """`span` is the range of ln r that the data cover."""
    return {
        "beta0": Parameter(name, 0.0, 0.7, -4.0, 0.9),
        "beta_inf": Parameter(name, 0.0, 1.0, -4.0, 1.0),
        "r_a": Parameter(name, sum(span) / 2, max((span[1] - span[0]) / 2, 1.0), span[0] - 1, span[1] + 1.5, True),
        "delta": Parameter(name, 0.8, 0.35, 0.2, 1.0),
    }[name]


@dataclass(frozen=True, eq=False)
class Parameters:
    """The free ones, and the given values of all others."""

    free: tuple[Parameter, ...]
    given: dict[str, float]
    assumptions: Assumptions

    def __len__(self) -> int:
        return len(self.free)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.free]

    @property
    def dynamical(self) -> list[str]:
        """The names of those that the kinematics decide."""
        return [name for name in self.names if not name.startswith(("gain", "background"))]

    def column(self, attribute: str) -> Array:
        return np.array([getattr(parameter, attribute) for parameter in self.free], float)

    def values(self, x: Array) -> dict[str, float]:
        return self.given | {parameter.name: parameter.value(v) for parameter, v in zip(self.free, x, strict=True)}

    def anisotropy(self, values: dict[str, float]) -> Anisotropy:
        return Anisotropy(*(values[name] for name in ANISOTROPY_NAMES))

    def _changes(self, values: dict[str, float]) -> Iterator[tuple[int, Adjustable, Changes]]:
        for i, law in enumerate(self.assumptions.external_laws):
            prefix = f"external{i}_"
            changes = {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}
            if law and changes:
                yield i, law, changes

    def light_external(self, values: dict[str, float]) -> tuple[Function, ...]:
        changed = {i: law.log_mass(changes) for i, law, changes in self._changes(values)}
        return tuple(changed.get(i, mass) for i, mass in enumerate(self.assumptions.external))

    def assumed(self, values: dict[str, float]) -> Assumptions:
        """With the anisotropy and the external masses that these values give."""
        masses, names = list(self.assumptions.external), list(self.assumptions.external_names)
        for i, law, changes in self._changes(values):
            host = law.host(changes)
            masses[i], names[i] = host.mass, host.name
        return replace(
            self.assumptions, anisotropy=self.anisotropy(values), external=tuple(masses), external_names=tuple(names)
        )

    def physics(self, values: dict[str, float]) -> Physics:
        log_mass_scale = float(np.log(values["mass_scale"])) if self.assumptions.self_gravity else -np.inf
        return Physics(self.anisotropy(values), log_mass_scale, self.light_external(values))

    def holding(self, names: list[str], x: Array) -> "Parameters":
        """The same with some parameters fixed at their values in x."""
        return replace(self, free=tuple(p for p in self.free if p.name not in names), given=self.values(x))

    def coordinates(self, values: dict[str, float]) -> Array:
        x = [parameter.coordinate(values[parameter.name]) for parameter in self.free]
        return np.clip(np.array(x, float), self.column("low"), self.column("high"))
