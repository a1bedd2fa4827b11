"""What is known of a fit's uncertainty, however it was found."""

from dataclasses import dataclass, field, replace

import numpy as np

from qpfit.fitting.parameters import Parameters
from qpfit.fitting.search.gauss_newton import Search
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class PosteriorDraw:
    """One draw's parameters and mass profile, from which each estimate is computed."""

    values: dict[str, float]  # of the parameters
    log_mass: Array  # on the search's mesh, the tracer's, per unit `model_scale`
    dispersion: float = np.nan  # the model's rms over the stars, if theirs is unresolved

    @classmethod
    def of_model(cls, values: dict[str, float], model: Equilibrium, mesh: Array) -> "PosteriorDraw":
        """Return the draw that a full model stands for, with its mass on this mesh of ln r."""
        return cls(values, model.mass(mesh) - np.log(values["model_scale"]))


@dataclass(frozen=True, eq=False)
class SearchEnd:
    """What the posterior takes from a finished search."""

    parameters: Parameters
    x: Array
    error_scales: Array  # a factor on the errors of each kinematic table
    kinematic_chi2: float

    @classmethod
    def of(cls, fit: Search) -> "SearchEnd":
        """Return the end of this search, with each table's errors enlarged for its scatter and for any miss."""
        terms = fit.objective.terms
        scales = [fit.tuning.scales[k] * fit.spread_of(k) for k, term in enumerate(terms) if term.series.is_kinematic]
        return cls(fit.objective.parameters, fit.trial.x, np.array(scales), fit.kinematic_chi2)


@dataclass(frozen=True)
class MassNeed:
    """What the profile likelihood says of an external mass."""

    is_needed: bool
    upper_limit: float | None = None  # 95%, of its coordinate, if it is not needed and the data give one


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The draws that give a fit's intervals and bands, if there are any, and how they were made."""

    draws: list[PosteriorDraw] = field(default_factory=list)  # without any, the search's curvature gives the intervals
    models: list[Equilibrium] = field(default_factory=list)  # of the draws, if bands were asked for
    needs: dict[str, MassNeed] = field(default_factory=dict)  # by parameter
    limited: list[str] = field(default_factory=list)  # the parameters that F ≥ 0 limits more than the data do
    method: str = "the curvature of the posterior at the best fit"
    converged: bool = True
    is_sampled: bool = False  # the draws are from the posterior itself, and not refits

    def moved(self, parameters: Parameters, step: Array) -> "Uncertainty":
        """Return the uncertainty about a best fit whose coordinates have moved by this step. It keeps no models."""

        def moved_draw(draw: PosteriorDraw) -> PosteriorDraw:
            x = np.clip(parameters.coordinates(draw.values) + step, *parameters.bounds)
            return replace(draw, values=draw.values | parameters.values(x))

        by_name = dict(zip(parameters.names, step, strict=True))
        needs = {
            name: need if need.upper_limit is None else replace(need, upper_limit=need.upper_limit + by_name[name])
            for name, need in self.needs.items()
        }
        return replace(self, draws=list(map(moved_draw, self.draws)), models=[], needs=needs, limited=[])
