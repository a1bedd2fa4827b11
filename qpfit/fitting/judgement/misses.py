"""The one test that every series gets, fitted or only compared: does the model miss it, where, and by how much?"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from qpfit.fitting.judgement.findings import Finding, Remedy, Severity, What
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.residual_process import SIGNIFICANT, ResidualProcess
from qpfit.measurements.series import Series
from qpfit.numerics.arrays import Array, Mask

CLEAR, PLAIN = 3.5, 5.0  # standard errors of a stretch's mean: enough beside correlated residuals, and enough alone
SMALLEST = 0.005  # no table is held to more than this, in the logarithm or in β
STEEP = 4.0  # or to more in proportion where it is steeper than this, as at an edge, where the radius matters more
DOUBT = 1.5  # standard errors by which a miss must pass its limit in `LARGE` to be large
WIDE = 1.9  # a stretch that covers this factor in radius is more than a subhalo or a shell
LARGE = {"beta": 0.25, "sigma": 0.21, "pm": 0.21, "h4": 0.06, "density": 0.35}  # the largest modest misses
SCATTERED = 2.0  # χ² for each row at which the rows are not met, although no stretch is off to one side


def largest_modest(series: Series) -> float:
    """Return the largest miss of this series that still counts as modest: in the logarithm, or in β or h₄."""
    return LARGE.get(series.role.split("_")[0], LARGE["density"])


@dataclass(frozen=True)
class Miss:
    """A stretch of a series, from the radius `low` to `high`, in which the model is off to one side."""

    series: Series
    low: float
    high: float
    size: float  # the mean of ln(data/model), or of the difference in β or h₄
    in_scatters: float  # the size over the error of one row
    significance: float  # and over the error of the mean
    weight: float  # the size over the largest modest one
    is_large: bool

    def finding(self) -> Finding:
        """Return the miss as a finding: a failure if it is large, and otherwise approximate."""
        what, severity = (
            (What.SYSTEMATIC_MISS, Severity.FAILURE) if self.is_large else (What.MODEST_MISS, Severity.APPROXIMATE)
        )
        limit = largest_modest(self.series)
        size = self.size if self.series.is_signed else np.expm1(self.size)
        details: dict[str, float | str] = {
            "series": self.series.name,
            "role": self.series.role,
            "limit": f"{limit:g}" if self.series.is_signed else f"about {5 * round(20 * limit)}%",
            "significance": self.significance,
        }
        return Finding(what, severity, size, ((self.low, self.high),), weight=self.weight, details=details)


@dataclass(frozen=True, eq=False)
class Residuals:
    """A series, with the errors that it came with, beside a model's values."""

    series: Series
    predicted: Array
    model_errors: Array | None = None  # (n, k): how the model's own uncertainty moves each row, in units of its error
    smallest: float = SMALLEST
    gain: float = 1.0  # the rows are gain × model + background
    background: float = 0.0

    def comparison(self, fitted: bool) -> Comparison:
        """Return the rows and the model's values as the report shows them."""
        series = self.series
        return Comparison(
            series.role,
            series.source,
            series.radius,
            series.value,
            self.predicted,
            series.error,
            fitted=fitted,
            radius_display=series.radius_display,
            value_display=series.value_display,
            gain=self.gain,
            background=self.background,
            psf=bool(series.psf and series.is_projected),
            correlation=series.correlation,
            is_gauss_hermite=series.is_gauss_hermite,
        )

    @cached_property
    def residuals(self) -> Array:
        """Each row's (model − data)/error."""
        return self.series.row_noise.whiten(self.predicted)

    @property
    def chi2(self) -> float:
        """The χ² of all the rows, with any correlation between them, and with the model's own errors."""
        residuals, errors, correlation = self.residuals, self.model_errors, self.series.correlation
        if correlation is None:
            return float(np.sum(residuals**2 / (1 if errors is None else 1 + np.sum(errors**2, axis=1))))
        return float(residuals @ np.linalg.solve(correlation + (0 if errors is None else errors @ errors.T), residuals))

    @cached_property
    def _stretches(self) -> tuple[Array, Array]:
        """The first and the last row of every stretch of consecutive rows."""
        first, last = np.triu_indices(len(self.series))
        return first, last

    def _mean(self, values: Array) -> Array:
        """Return the mean of the rows' values over each stretch."""
        (first, last), sums = self._stretches, np.append(0, np.cumsum(values))
        return (sums[last + 1] - sums[first]) / (last - first + 1)

    @cached_property
    def _sizes(self) -> Array:
        """Each stretch's mean offset of the data from the model: in the logarithm, or in β or h₄."""
        series = self.series
        if series.role == "beta":  # a very tangential β changes much for a small change of the orbits
            return self._mean((series.value - self.predicted) / (1 - np.minimum(series.value, 0) / 2))
        if series.is_signed:
            return self._mean(series.value - self.predicted)
        # Few counts are averaged before the logarithm, or empty bins would decide.
        ratios = series.value / np.maximum(self.predicted, 1e-300)
        return np.log(np.maximum(self._mean(ratios.clip(-1, max(3 * np.median(np.abs(ratios)), 3))), 1e-3))

    @cached_property
    def _scatters(self) -> Array:
        """Each stretch's mean residual without its sign, in units of one row's error."""
        # A capped residual keeps one wild row from making its neighbours look systematic.
        cap = max(3 * np.median(np.abs(self.residuals)), 8.0)
        return np.abs(self._mean(self.residuals.clip(-cap, cap)))

    @cached_property
    def _scores(self) -> Array:
        """Each stretch's mean residual without its sign, in units of that mean's error."""
        first, last = self._stretches
        variance = 1 / (last - first + 1)
        if self.series.correlation is not None:  # the mean of each square block
            sums, end = np.pad(self.series.correlation.cumsum(axis=0).cumsum(axis=1), (1, 0)), last + 1
            variance = (sums[end, end] - 2 * sums[first, end] + sums[first, first]) * variance**2
        if self.model_errors is not None:
            variance = variance + sum(self._mean(column) ** 2 for column in self.model_errors.T)
        return self._scatters / np.sqrt(variance)

    @cached_property
    def _is_wide(self) -> Mask:
        """Whether each stretch covers a factor of `WIDE` in radius.

        Each row counts for half of the gap to its neighbours. Two rows must be off, not one and its neighbour.
        """
        (first, last), x = self._stretches, np.log(self.series.radius)
        if self.series.role == "projected_mass":  # each row counts all the radii inside it
            return np.ones(len(first), bool)
        half = np.minimum(np.gradient(x), np.log(WIDE)) / 2 if len(x) > 1 else x * 0
        off = self._mean(np.sign(self.residuals) * (np.abs(self.residuals) > 1.5)) * (last - first + 1)
        return ((x + half)[last] - (x - half)[first] >= np.log(WIDE)) & (np.abs(off) > 1.5)

    @cached_property
    def _least_sizes(self) -> Array | float:
        """The smallest offset of each stretch that counts as a miss, which is larger where a density is steep."""
        if self.series.is_kinematic:
            return self.smallest
        x, y = np.log(self.series.radius), np.log(np.maximum(self.predicted, 1e-300))
        slope = np.abs(np.gradient(y)) / np.maximum(np.gradient(x), 1e-3)
        return self.smallest * np.maximum(self._mean(slope) / STEEP, 1)

    def worst_miss(self) -> Miss | None:
        """Return any stretch that is most significantly off to one side, preferring one that is off by much."""
        series, sizes, scores = self.series, self._sizes, self._scores
        found = (scores > CLEAR) & (np.abs(sizes) > self._least_sizes)
        if not found.any():
            return None
        limit = largest_modest(series)
        large = (
            found
            & self._is_wide
            & (np.abs(sizes) * (1 - DOUBT / (scores + 1e-9)) > limit)
            & (scores > (CLEAR + PLAIN) / 2)
        )
        is_plain = scores[found].max() >= PLAIN or series.is_taken_as_stated  # few rows have few stretches to try
        if not (large.any() or is_plain or self._has_correlated_residuals()):
            return None
        k = np.argmax(np.where(large if large.any() else found, scores, 0))
        low, high = (series.radius[rows[k]] for rows in self._stretches)
        weight = abs(sizes[k]) / limit * (1 if self._is_wide[k] else 0.5)
        return Miss(
            series, low, high, float(sizes[k]), float(self._scatters[k]), float(scores[k]), weight, bool(large.any())
        )

    def _has_correlated_residuals(self) -> bool:
        return ResidualProcess.about(self.series, self.predicted).tuned(self.model_errors).significance > SIGNIFICANT

    def excess_scatter(self) -> Finding | None:
        """Return a finding if the rows scatter beyond their stated errors, or else None."""
        chi2, rows = self.chi2 / len(self.series), len(self.series)
        is_excess = chi2 > max(SCATTERED, chdtri(rows, 1e-4) / rows)
        offsets = np.abs(self.series.value - self.predicted) / (self.series.magnitude + 1e-300)
        if not (is_excess and self.series.stated_errors and np.median(offsets) > self.smallest):
            return None
        return Finding(
            What.SCATTERED,
            Severity.APPROXIMATE,
            np.sqrt(chi2),
            remedy=Remedy.RIPPLES,
            weight=0.0,
            details={"series": self.series.name},
        )
