"""The few numbers, beside the density's own, that a fit to data may vary."""

from dataclasses import dataclass, replace

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.search.light_twin import Physics
from qpfit.numerics.arrays import Array
from qpfit.profiles.mass import MassCurve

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

    def value(self, x: float) -> float:
        return self.size * float(np.exp(x) if self.logarithmic else x)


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

    def external(self, values: dict[str, float]) -> tuple[MassCurve, ...]:
        return tuple(
            mass.rescaled(values[f"external{i}_mass"], values[f"external{i}_scale"])
            for i, mass in enumerate(self.assumptions.external)
        )

    def physics(self, values: dict[str, float]) -> Physics:
        external = self.external(values)
        log_mass_scale = float(np.log(values["mass_scale"])) if self.assumptions.self_gravity else -np.inf
        return Physics(Anisotropy(*(values[name] for name in ANISOTROPY_NAMES)), log_mass_scale, external)

    def holding(self, names: list[str], x: Array) -> "Parameters":
        """The same with some parameters fixed at their values in x."""
        return replace(self, free=tuple(p for p in self.free if p.name not in names), given=self.values(x))

    def coordinates(self, values: dict[str, float]) -> Array:
        ratios = [values[p.name] / p.size for p in self.free]
        x = [np.log(ratio) if p.logarithmic else ratio for p, ratio in zip(self.free, ratios, strict=True)]
        return np.clip(np.array(x, float), self.column("low"), self.column("high"))
