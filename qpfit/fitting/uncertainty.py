"""What is known of a fit's uncertainty, however it was found."""

from dataclasses import dataclass, field, replace

import numpy as np

from qpfit.fitting.parameters import Parameters
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array

ONE_SIGMA, ONE_SIDED_95, DETECTED = 1.0, 2.71, 6.0  # rises of χ²; noise alone passes the last once in 140 times


@dataclass(frozen=True, eq=False)
class Draw:
    values: dict[str, float]  # of the parameters
    log_mass: Array  # on the search's mesh, the tracer's, per unit `model_scale`
    dispersion: float = np.nan  # the model's rms over the stars, if theirs is unresolved

    @classmethod
    def of_model(cls, values: dict[str, float], model: Equilibrium, mesh: Array) -> "Draw":
        return cls(values, model.mass(mesh) - np.log(values["model_scale"]))


@dataclass(frozen=True, eq=False)
class Side:
    """A profile likelihood on one side of the best fit."""

    points: Array  # (steps, coordinates)
    places: Array  # the coordinate that was stepped
    rises: Array  # of χ²

    @property
    def closes(self) -> bool:
        return bool(self.rises[-1] >= DETECTED)

    def where(self, rise: float) -> float:
        """The furthest place that is within this rise."""
        floor = np.minimum.accumulate(self.rises[::-1])[::-1]
        return float(np.interp(np.sqrt(rise), np.sqrt(np.maximum(floor, 0)), self.places))

    def within(self, rise: float) -> Array:
        return self.points[self.rises <= rise]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    draws: list[Draw] = field(default_factory=list)  # without any, the search's curvature gives the intervals
    models: list[Equilibrium] = field(default_factory=list)  # of the draws, if bands were asked for
    valley: list[Draw] = field(default_factory=list)  # fits within one sigma of the best, which every interval holds
    profiles: dict[str, tuple[Side, Side]] = field(default_factory=dict)  # below and above, by parameter
    method: str = "the curvature of the posterior at the best fit"
    converged: bool = True

    def moved(self, parameters: Parameters, step: Array) -> "Uncertainty":
        """About a best fit whose coordinates have moved by this step. It keeps no models."""

        def moved_draw(draw: Draw) -> Draw:
            x = np.clip(parameters.coordinates(draw.values) + step, *parameters.bounds)
            return replace(draw, values=parameters.values(x))

        by_name = dict(zip(parameters.names, step, strict=True))
        profiles = {
            name: (replace(low, places=low.places + by_name[name]), replace(high, places=high.places + by_name[name]))
            for name, (low, high) in self.profiles.items()
        }
        draws, valley = (list(map(moved_draw, group)) for group in (self.draws, self.valley))
        return replace(self, draws=draws, models=[], valley=valley, profiles=profiles)
