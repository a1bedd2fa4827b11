"""Average the rows of a very long series."""

from dataclasses import replace

import numpy as np

from qpfit.measurements.noise import FLOOR
from qpfit.measurements.series import Series
from qpfit.numerics.arrays import Array

MOST_ROWS, MERGED_ROWS = 1000, 300  # a series with more rows than the first is averaged down to the second


def merged(series: Series) -> Series:
    """Return a series of over MOST_ROWS as at most MERGED_ROWS averages of neighbouring rows; a shorter one as it is.

    So the cost of a fit does not grow with the table.
    """
    if len(series) <= MOST_ROWS:
        return series
    assert series.error is not None
    x = np.log(series.radius)
    starts = np.unique(x.searchsorted(np.linspace(x[0], x[-1], MERGED_ROWS + 1)[:-1]))
    sizes = np.diff(starts, append=len(x))

    def mean(values: Array) -> Array:
        return np.add.reduceat(values, starts, axis=-1) / sizes

    # Two nodes with the mean and variance of the rows' radii keep the average exact to third order.
    log_r, weights = series.bin_rule
    centre = mean((weights * log_r).sum(axis=1))
    spread = np.sqrt(mean((weights * (log_r - np.repeat(centre, sizes)[:, None]) ** 2).sum(axis=1)))
    rule = centre[:, None] + spread[:, None] * [-1, 1], np.full((len(starts), 2), 0.5)
    value = mean(series.value)
    error, correlation = np.sqrt(mean(series.error**2) / sizes), None
    if series.correlation is not None:
        covariance = mean(mean(series.correlation * np.outer(*[series.error.mean(axis=0)] * 2)).T)
        error = np.array([np.sqrt(np.diag(covariance))] * 2)
        correlation = covariance / np.outer(*error)
    series = replace(series, error=np.maximum(error, FLOOR * np.abs(value)), correlation=correlation, count_unit=None)
    return replace(series, radius=np.exp(mean(x)), value=value, edges=None, rule=rule)
