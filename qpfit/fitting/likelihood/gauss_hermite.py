"""The σ and h₄ of a Gauss–Hermite series, from the line profile of each bin as its observer saw it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qpfit.fitting.fast_model.fields import FastModel, KnotGrid
from qpfit.fitting.fast_model.line_profiles import LineProfiles, sharpened
from qpfit.fitting.fast_model.star_table import SpeedGrid
from qpfit.fitting.fast_model.trial import LinearQuantity, NearbyTrials, TrialModel
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.optimiser import Misfit
from qpfit.fitting.parameters import ParameterValues
from qpfit.measurements.series import Series
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.losvd import gauss_hermite
from qpfit.model.projection import mean_field
from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolation_matrix

# Between the line profiles that a quintic spline joins: the largest steps in ln R and in ln σ. They keep h₄ to 0.001.
RADIUS_STEP, SPEED_STEP, FEWEST_RADII = 0.6, 0.17, 6
UNSEEN_AREA = 1e-3  # the share of a bin that may lie inside the first of those radii, or beyond the last

Light = Callable[[int], Array]  # for the index of a series, Σ at the radii (rows, k) at which its bins are sampled


def _steepness(at: Array, log_sigma: Array, log_R: Array) -> Array:
    """Return |dln σ/dln R| at `log_R`, from a smooth curve through the rows `at` their ln R. It is at most 1."""
    degree = min((len(np.unique(at)) - 1) // 2, 3)
    if not degree:
        return np.zeros(len(log_R))
    slope = np.polynomial.Polynomial.fit(at, log_sigma, degree).deriv()
    return np.minimum(np.abs(slope(np.clip(log_R, at.min(), at.max()))), 1)


class BinProfiles:
    """The line profiles of all the bins of some series: means over each bin and the PSF, weighted by the light.

    The σ and the h₄ of one table share it, so that a model's line profiles are found once for both. `speeds` are the
    measured dispersions, which say where to tabulate those.
    """

    def __init__(self, rows: list[Series], speeds: list[Series]) -> None:
        self.rows, self.speeds = rows, speeds
        self._on_grids: dict[KnotGrid, tuple[LineProfiles, list[Array]]] = {}
        self._latest: tuple[TrialModel | Equilibrium, list[Array]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_on_grids": {}, "_latest": None}

    @cached_property
    def _grid(self) -> SpeedGrid:
        ends = [
            np.quantile(log_R, (UNSEEN_AREA, 1 - UNSEEN_AREA), weights=weights, method="inverted_cdf")
            for series in self.rows
            for log_R, weights in zip(*series.probe, strict=True)
        ]
        log_R = np.linspace(np.min(ends) - 0.01, np.max(ends) + 0.01, 200)
        at, log_sigma = np.log(np.concatenate([(series.radius, series.value) for series in self.speeds], axis=1))
        per_e_fold = np.maximum(_steepness(at, log_sigma, log_R) / SPEED_STEP, 1 / RADIUS_STEP)
        steps = np.cumsum(per_e_fold) * (log_R[1] - log_R[0])
        chosen = np.linspace(steps[0], steps[-1], max(int(steps[-1]) + 2, FEWEST_RADII))
        return SpeedGrid(np.interp(chosen, steps, log_R), float(np.exp(log_sigma.mean())))

    @cached_property
    def _to_probes(self) -> list[Array]:
        """The matrices (rows, k, radii) from the grid's radii to the k at which each bin of each series is sampled."""
        log_R = self._grid.log_R
        return [interpolation_matrix(log_R, np.clip(series.probe[0], log_R[0], log_R[-1])) for series in self.rows]

    @cached_property
    def _first_alike(self) -> list[int]:
        """For each series, the index of the first one that has the same bins."""
        probes = [np.array(series.probe) for series in self.rows]
        return [next(k for k, other in enumerate(probes) if np.array_equal(other, probe)) for probe in probes]

    def values(self, model: TrialModel | Equilibrium) -> list[Array]:
        """Return a model's value for each row of each series."""
        latest = self._latest
        if latest is None or latest[0] is not model:
            histograms, light = self._of_trial(model) if isinstance(model, TrialModel) else self._of_full(model)
            moments = {k: self._moments(k, histograms, light(k)) for k in set(self._first_alike)}
            found = [
                moments[k][not series.is_dispersion] for k, series in zip(self._first_alike, self.rows, strict=True)
            ]
            self._latest = latest = model, found
        return latest[1]

    def _of_full(self, model: Equilibrium) -> tuple[Array, Light]:
        return self._grid.histograms_of(model, "los"), lambda k: mean_field(model, "surface", self.rows[k].probe[0])

    def _of_trial(self, trial: TrialModel) -> tuple[Array, Light]:
        if (grid := trial.fast.grid) not in self._on_grids:
            from_mesh = [interpolation_matrix(grid.mesh, series.probe[0]) for series in self.rows]
            self._on_grids[grid] = LineProfiles(grid, "los", self._grid), from_mesh
        profiles, from_mesh = self._on_grids[grid]
        return sharpened(profiles.histograms(trial)), lambda k: np.exp(from_mesh[k] @ trial.fast.field("surface"))

    def _moments(self, k: int, histograms: Array, light: Array) -> tuple[Array, Array]:
        """Return σ and h₄ in the bins of series k."""
        speeds = self._grid.speeds.copy()
        speeds[0] /= np.sqrt(3)  # the first bin holds all the slower stars too, which are spread evenly
        shares = np.matmul((self.rows[k].probe[1] * light)[:, None], self._to_probes[k])[:, 0] @ histograms
        shares /= shares.sum(axis=1, keepdims=True) + 1e-300
        return gauss_hermite(speeds, shares, np.sqrt(np.pi / 2) * np.maximum(shares @ speeds, speeds[0]))


@dataclass(frozen=True, eq=False)
class GaussHermite(Tabulated):
    """A column of Gauss–Hermite σ or h₄, which is predicted from line profiles.

    The search through the density has only the Jeans equation. There the shape of each line is linear in the
    parameters, about the peak that the posterior has found.
    """

    profiles: BinProfiles = field(kw_only=True)
    place: int = 0  # among the series of those
    shape: LinearQuantity | None = None  # for each row: h₄, or the ratio of σ to the rms

    def with_rows(self, series: Series) -> "GaussHermite":
        """Return the measurement for other rows of the same quantity, with line profiles for their bins."""
        return GaussHermite(series, profiles=BinProfiles([series], self.profiles.speeds))

    def _predicted(self, model: TrialModel | Equilibrium) -> Array:
        return self.profiles.values(model)[self.place]

    def residuals(self, model: Equilibrium, values: ParameterValues) -> list[Residuals]:
        """Return the rows beside the values from the full model's own line profiles."""
        return [Residuals(self.series, self._predicted(model))]

    def trial_misfit(self, trial: TrialModel, values: ParameterValues) -> Misfit:
        """Return Huber's χ² of the rows, from the trial's fast line profiles."""
        return self._robust(self.series.noise.whiten(self._predicted(trial)))

    def near(self, trials: NearbyTrials) -> "GaussHermite":
        """Return the measurement with the shape of each line made linear in the parameters, about these trials."""

        def shape(trial: TrialModel) -> Array:
            rms = Tabulated.predict(self, trial.fast, {})[0] if self.series.is_dispersion else 1.0
            return self._predicted(trial) / rms

        return replace(self, shape=trials.linear(shape))

    def predict(self, fast: FastModel, values: ParameterValues, derivative: bool = False) -> tuple[Array, Array]:
        """Return each row's value, (rows,), and its derivative by ln ρ, from the Jeans equation and `shape`.

        Without a `shape`, every line is a Gaussian.
        """
        rows, is_dispersion = len(self.series), self.series.is_dispersion
        shape = self.shape(values) if self.shape else np.full(rows, float(is_dispersion))  # or else a Gaussian's
        if not is_dispersion:
            return shape, np.zeros((rows, len(fast.y)))
        rms, slope = super().predict(fast, values, derivative)
        return shape * rms, shape[:, None] * slope
