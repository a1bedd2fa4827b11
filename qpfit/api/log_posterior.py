"""A fit's posterior as a plain function, for any sampler or optimiser."""

import warnings
from typing import Any

import numpy as np

from qpfit.errors import FitWarning, InputError
from qpfit.fitting.coordinate_prior import PriorVariable
from qpfit.fitting.distance import stretched
from qpfit.fitting.marginals import square_root
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.posterior.inference import Ended, peak_near, resolves
from qpfit.fitting.posterior.peaks import guessed_log_scale
from qpfit.fitting.posterior.posterior import NO_MODEL
from qpfit.fitting.weights.weighted import NON_NEGATIVE
from qpfit.model.contents import Contents
from qpfit.model.model import Model
from qpfit.numerics.arrays import Array
from qpfit.numerics.blas import serial_blas

# Where a prior has no end, the bounds lie this many widths from the best fit, and from the middle of any proper prior.
BEYOND_BEST, BEYOND_PRIOR = 30.0, 12.0
BEYOND_GUESS = 2.0  # e-folds above the mass that the dispersions suggest
WIDEST = 1.0  # the cap on a width about the best fit, in the optimiser's coordinate


class LogPosterior:
    """ln of the prior times the likelihood, up to a constant: the function that a fit maximises and samples.

    Its argument x, (len(names),), holds each parameter in the variable in which its prior is stated, such as the
    logarithm of a mass, so use `values` to read it. Its last entries may be modes of the tracer's density, each in
    units of its error. It can be pickled.

    >>> target = qpfit.fit("data/mock_nfw_halo.csv").log_posterior
    >>> target.names
    ['beta0', 'beta_inf', 'r_a', 'delta']
    >>> target(target.best) > target(target.best - 0.1)
    True
    """

    def __init__(self, ends: list[Ended], source: str) -> None:
        with serial_blas():
            posterior, peak = peak_near(ends)
            widths = np.linalg.norm(square_root(np.linalg.inv(peak.curvature)), axis=1)
        self._posterior, self._source, self._free = posterior, source, posterior.parameters.free
        self._names = [parameter.public_name for parameter in self._free]
        best = np.where(
            posterior.parameters.are(ParameterKind.DENSITY_MODE), peak.x, posterior.joined([end.x for _, end in ends])
        )
        low, high = posterior.parameters.bounds
        reach = BEYOND_BEST * np.where(
            posterior.parameters.are(ParameterKind.DENSITY_NUISANCE), widths, np.minimum(widths, WIDEST)
        )
        edges = np.array([best - reach, best + reach])
        for k, prior in enumerate(parameter.prior for parameter in self._free):
            if prior.text:
                around = prior.mean + BEYOND_PRIOR * prior.width * np.array([-1, 1])
                edges[:, k] = min(edges[0, k], around[0]), max(edges[1, k], around[1])
            elif (
                prior.variable is PriorVariable.EXPONENTIAL
            ):  # a mass_scale, in which a box of many e-folds would be empty
                guess = guessed_log_scale(posterior, posterior.populations[self._free[k].owner.index])
                edges[1, k] = max(best[k], guess) + BEYOND_GUESS
            is_closed = np.isfinite([prior.low, prior.high]) & ~np.array(prior.open_ends)
            edges[:, k] = np.where(is_closed, (prior.low, prior.high), edges[:, k])
        self._best, self._low, self._high = (self._stated(np.clip(x, low, high)) for x in (best, *edges))
        if not resolves(posterior, peak, ends):
            warnings.warn(
                "The data are more precise than the fast model behind log_posterior, so its intervals may be too "
                "narrow or off centre. The fit's own come from the full search.",
                FitWarning,
                stacklevel=4,
            )

    @property
    def names(self) -> list[str]:
        """The name of each coordinate: a parameter's in `result.estimates`, or that of a mode."""
        return list(self._names)

    @property
    def best(self) -> Array:
        """The coordinates of the best fit."""
        return self._best.copy()

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest coordinates. Where a prior has no end, they lie far beyond the posterior."""
        return self._low.copy(), self._high.copy()

    def __call__(self, x: Any) -> float:
        """Return ln of the posterior's density in x, which is −∞ outside the bounds or where there is no model."""
        if not self._holds(x := _checked(x, self.names)):
            return -np.inf
        chi2 = self._posterior.misfit(self._coordinates(x)).chi2
        return -chi2 / 2 if chi2 < NO_MODEL else -np.inf

    def values(self, x: Any) -> dict[str, float]:
        """Return the parameters at x, by the names and in the units of `result.estimates`."""
        return {
            name: parameter.value(coordinate) / parameter.display.factor
            for name, parameter, coordinate in zip(self._names, self._free, self._within_bounds(x), strict=True)
            if parameter.kind not in ParameterKind.DENSITY_MODE | ParameterKind.RATIO_MODE
        }

    def model(self, x: Any) -> Model:
        """Return the model with F ≥ 0 at x. Its density is good to about 0.1%."""
        return self._models(x)[0]

    def _models(self, x: Any) -> list[Model]:
        """Return the model of each population at the point x."""
        models = []
        for population, coordinates, values in self._posterior.each(self._within_bounds(x)):
            with serial_blas():
                trial = population.trial(values, population.offset(coordinates))[0]
                core, assumed = trial.equilibrium(), trial.assumptions()
            record = assumed.record(f"a point of the posterior of {assumed.part or self._source}", NON_NEGATIVE)
            models.append(Model(Contents(stretched(core, values["stretch"]), assumed.units, record)))
        return models

    def __repr__(self) -> str:
        return f"<qpfit log posterior of {', '.join(self.names)}>"

    def _stated(self, coordinates: Array) -> Array:
        """Convert the optimiser's coordinates to x, the variables in which the priors are stated."""
        return np.array([p.prior.variable.of(value) for p, value in zip(self._free, coordinates, strict=True)])

    def _coordinates(self, x: Array) -> Array:
        """Convert x, the variables in which the priors are stated, to the optimiser's coordinates."""
        found = [p.prior.variable.coordinate(value) for p, value in zip(self._free, x, strict=True)]
        return np.clip(found, *self._posterior.parameters.bounds)  # against rounding

    def _holds(self, x: Array) -> bool:
        """Return whether the point x lies within `bounds`."""
        return bool(np.all((self._low <= x) & (x <= self._high)))

    def _within_bounds(self, x: Any) -> Array:
        """Return the optimiser's coordinates of a user's point x, and refuse one outside `bounds`."""
        x = _checked(x, self.names)
        for name, value, low, high in zip(self.names, x, self._low, self._high, strict=True):
            if not low <= value <= high:
                raise InputError(f"the coordinate {name} is {value:g}, outside its bounds, {low:g} to {high:g}")
        return self._coordinates(x)


def _checked(x: Any, names: list[str]) -> Array:
    """Return a user's point x as floats, and refuse it unless it has one for each name."""
    try:
        found = np.asarray(x, float)
    except (TypeError, ValueError):
        found = None
    if found is None or found.shape != (len(names),):
        given = f"a {type(x).__name__}" if found is None else f"shape {found.shape}"
        raise InputError(f"x needs one number for each of {', '.join(names)}, not {given}")
    return found
