"""How noisy a series is, judged without any model."""

from dataclasses import replace
from functools import cache, lru_cache
from math import copysign

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from qpfit.measurements.series import WELL_MEASURED, Series
from qpfit.numerics.arrays import Array
from qpfit.wording import percent

FLOOR = 3e-6  # the least relative error: the accuracy of the search's own quadrature
SMOOTH = 5e-4  # scatter below this is the rounding or curvature of an exact table, not noise
FEW_ROWS, GUESS = 8, 0.05  # fewer rows cannot show their scatter, which is then started from this relative error
# The rows that must remain when an interpolated table is thinned; and those above which only third differences are
# taken, and are not cached.
FEWEST_INDEPENDENT, MANY_ROWS = 9, 5000
OVERLAP = 2.5  # differences share rows, so only one in this many is independent
OUTLIER = 9.0  # squared deviations are capped at this many variances
QUIETEST = 30.0  # no stretch of rows is taken to be more than this many times quieter than the whole
NOISIEST_END = 2.0  # the most by which the noise grows beyond the first or the last difference
EXCESS = 2.0  # scatter whose variance is this many times the stated errors' is real structure


def _differences(log_radii: bytes, order: int) -> Array:
    """Unit vectors, one for each run of order + 1 rows, that remove any polynomial of lower degree."""
    x = np.frombuffer(log_radii)
    windows = sliding_window_view(x + 1e-9 * (x[-1] - x[0]) / len(x) * np.arange(len(x)), order + 1)
    windows = (windows - windows[:, :1]) / np.maximum(windows[:, -1:] - windows[:, :1], 1e-300)
    weights = np.ones_like(windows)
    for shift in range(1, order + 1):
        gap = windows - windows[:, np.arange(order + 1) - shift]
        weights /= np.where(np.abs(gap) > 1e-14, gap, copysign(1e-14, shift - (order + 1) / 2 + 0.25))
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


_remembered_differences = lru_cache(maxsize=12)(_differences)  # the series of one table share their radii


def row_scatter(x: Array, y: Array) -> tuple[Array, Array]:
    """Return local differences of the values y at x = ln r, which have the variance of their noise; and their weights.

    The shapes are (rows − order,) and (rows − order, order + 1), for the order of difference that is chosen.
    """
    best = None
    for order in (3, 4, 6, 8):
        if best is not None and (len(x) < 2 * order or len(x) > MANY_ROWS):
            break
        weights = (_differences if len(x) > MANY_ROWS else _remembered_differences)(x.tobytes(), order)
        values = (weights * sliding_window_view(y, order + 1)).sum(axis=1)
        # Noise looks the same at every order; curvature shrinks.
        if best is None or np.mean(values**2) < 0.5 * np.mean(best[0] ** 2):
            best = values, weights
    assert best is not None
    return best


def _variance_profile(x: Array, squares: Array, at: Array) -> Array:
    """Return the noise's variance at the ln r `at`, from squared differences at x = ln r.

    ln variance is a polynomial in x, of the degree up to 2 that the Bayesian information criterion picks.
    """
    low, span = x.min(), np.ptp(x) or 1.0
    best: tuple[float, Array] | None = None
    for degree in range(min(len(x) // 10, 2) + 1):
        design = np.vander(2 * (x - low) / span - 1, degree + 1)
        inverse = np.linalg.pinv(design)
        coefficients = inverse @ np.full(len(x), np.log(np.median(squares) / 0.455 + 1e-300))
        for _ in range(25):
            coefficients += inverse @ (np.minimum(squares / np.exp(design @ coefficients), OUTLIER) - 1) / 2
        logs = design @ coefficients
        ratio = squares / np.exp(logs)
        cost = np.sum(logs + np.minimum(ratio, OUTLIER) + OUTLIER * np.log(np.maximum(ratio / OUTLIER, 1)))
        score = float(cost / OVERLAP + degree * max(np.log(len(x)), 4))
        if best is None or score < best[0]:
            best = score, coefficients
    assert best is not None
    # The first and last rows lie beyond the middle of any difference. Noise that grows towards them goes on growing.
    place = 2 * (at - low) / span - 1
    end = np.clip(place, -1, 1)
    growth = np.polyval(np.polyder(best[1]), end) * (place - end)
    return np.exp(np.polyval(best[1], end) + np.clip(growth, 0, 2 * np.log(NOISIEST_END)))


def with_noise(series: Series) -> tuple[Series, str | None]:
    """Return the series with errors that cover its scatter from row to row, and a note if that changed them."""
    if series.error is not None and series.stated_errors:
        return _checked(series, series.error)
    stride = _resampling(series)
    independent, note = _estimated(series.take(slice(None, None, stride)))
    if stride > 1:
        note += f" Its rows look interpolated from fewer, so one in {stride} was used."
    return independent, note


def _resampling(series: Series) -> int:
    """How many rows make one independent one, if the table was interpolated from noisy rows.

    Such rows seem to scatter more the further apart they are taken, up to the first rows' spacing and no further.
    """
    strides = [2**k for k in range(20) if len(series) // 2**k >= FEWEST_INDEPENDENT]
    if len(strides) < 3:
        return 1

    @cache
    def scatter(stride: int) -> float:
        return float(np.sqrt(np.mean(_scatter_of(series.take(slice(None, None, stride)))[0] ** 2)))

    for stride in strides[1:-1]:
        if scatter(stride) > max(3 * scatter(1), SMOOTH) and scatter(2 * stride) < 1.7 * scatter(stride):
            return stride
    return 1


def _scatter_of(series: Series) -> tuple[Array, Array]:
    """Return `row_scatter` of the logarithm of a series, or of the values themselves for β and h₄."""
    return row_scatter(np.log(series.radius), series.value if series.is_signed else np.log(series.value))


def _variance_of_differences(weights: Array, noise: Array) -> Array:
    """Return the variance of each of `row_scatter`'s differences, if the rows have this independent noise."""
    return (weights**2 * sliding_window_view(noise**2, weights.shape[1])).sum(axis=1)


def _shown(series: Series, noise: float) -> str:
    """Return a level of noise as text: a plain number for β and h₄, and otherwise a percentage."""
    return f"{noise:.2g}" if series.is_signed else percent(noise)


def _checked(series: Series, error: Array) -> tuple[Series, str | None]:
    """Return the series with its stated errors enlarged if it scatters clearly more than they allow, and any note."""
    usable = np.full(len(series), series.is_signed) | (series.value > WELL_MEASURED * error.mean(axis=0))
    if usable.sum() < 2 * FEW_ROWS or series.correlation is not None:  # the fit itself tests a covariance
        return series, None
    scatter, weights = _scatter_of(series.take(usable))
    expected = _variance_of_differences(weights, error.mean(axis=0)[usable] / series.magnitude[usable])

    def excess(extra: float) -> float:
        return float(np.mean(np.minimum(scatter**2 / (expected + extra**2), OUTLIER)))

    if excess(0) < max(EXCESS, 1 + 3 * np.sqrt(2 * OVERLAP / len(scatter))):
        return series, None
    extra = scipy.optimize.brentq(lambda extra: excess(extra) - 1, 0, np.abs(scatter).max(), rtol=1e-3)
    note = (
        f"{series.name} scatters more than its errors allow; {_shown(series, extra)} was added to them in quadrature."
    )
    return series.with_added_error(extra * series.magnitude), note


def _estimated(series: Series) -> tuple[Series, str]:
    """Return the series with errors estimated from its scatter, and a note that says so.

    Any errors that the series has came from weights, and fix only the ratios between rows.
    """
    name, x = series.name, np.log(series.radius)
    if len(series) < FEW_ROWS:
        noise, note = np.full(len(series), GUESS), f"{name} has no errors and too few rows to show its scatter."
    else:
        ratios = np.ones(len(series)) if series.error is None else series.error[0] / series.magnitude
        scatter, weights = _scatter_of(series)
        squares = scatter**2 / _variance_of_differences(weights, ratios)
        variance = np.full(len(series), max(squares.mean(), FLOOR**2))
        if variance[0] > SMOOTH**2:
            profile = _variance_profile(sliding_window_view(x, weights.shape[1]).mean(axis=1), squares, x)
            variance = np.maximum(profile, variance / QUIETEST**2)
        noise = ratios * np.sqrt(variance)
        amount = " to ".join(dict.fromkeys(_shown(series, end) for end in (noise.min(), noise.max())))
        weighted = " and weights" * (series.error is not None)
        note = f"{name} has no errors; they were estimated as {amount}, from its row-to-row scatter{weighted}."
    return replace(series, error=np.array([noise * series.magnitude] * 2), stated_errors=False), note
