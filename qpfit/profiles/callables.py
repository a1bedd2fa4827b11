"""Turn a user's function ρ(r) into a law: find its units, its scale and its edge."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qpfit.errors import InputError
from qpfit.numerics.arrays import LOG_ZERO, Array, Function, safe_log
from qpfit.profiles.mass import Axis, Law
from qpfit.thread_safety import ignoring_warnings
from qpfit.units import DENSITY, LENGTH, Dimension, Units, attach, has_unit, show, strip

SCAN = np.arange(-240, 321) / 4  # ln r: wide enough for radii in any unit from Mpc to cm
HOLE_SLOPE = 20.0  # a density that rises from zero more steeply than this power of r has a hole
NEGLIGIBLE = -150.0  # a function that reaches zero from this far (in ln) below its peak has only underflowed


def call_at(function: Callable[..., Any], r: Array, units: Units | None) -> Any:
    """Return a user's function at internal radii r, whether it was written for arrays or for one radius."""
    argument = attach(r, LENGTH, units)
    # The scan goes far beyond any radius that the function was written for.
    with np.errstate(all="ignore"), ignoring_warnings():
        try:
            values = function(argument)
            if np.shape(values) == r.shape:
                return values
        except (TypeError, ValueError):
            pass  # perhaps written for one radius at a time
        singles = []
        for radius in argument:
            try:
                singles.append(function(radius))
            except (OverflowError, ZeroDivisionError):
                singles.append(np.nan)
    unit = next((value.unit for value in singles if has_unit(value)), None)
    if unit is None:
        return np.array(singles, float)
    return np.array([value.to_value(unit) if has_unit(value) else value for value in singles]) * unit


def _find_units(function: Callable[..., Any]) -> Units | None:
    """Return None if the function works in plain numbers, or the default units if it works in quantities."""
    failure = None
    for units in (None, Units()):
        try:
            values = call_at(function, np.array([0.7, 1.3]), units)
            if has_unit(values) == (units is not None):
                return units
        except Exception as error:
            failure = failure or error
    reason = f"{type(failure).__name__}: {failure}" if failure else "it mixes plain numbers and quantities"
    raise InputError(f"the density function cannot be evaluated ({reason})")


def law_from_callable(function: Callable[..., Any], dimension: Dimension = DENSITY) -> tuple[Law, Units | None]:
    """Return a user's density function as a `Law`, and its units, which are None for plain numbers.

    A scan in radius finds its scale and any edge. It must be positive from the centre out to that edge.
    """
    units = _find_units(function)

    def density(log_r: Array) -> Array:
        try:
            values = call_at(function, np.exp(np.ravel(log_r)), units)
        except Exception as error:
            raise InputError(f"the density function must accept every radius above 0, but raised: {error}") from error
        return strip(values, dimension, units, "the density function's value").reshape(np.shape(log_r))

    scanned = density(SCAN)
    usable = np.flatnonzero(np.isfinite(scanned) & (scanned > 0))
    if len(usable) < 20:
        raise InputError("the density function is not positive and finite over any wide range of radii")
    first = usable[0]
    last = first + np.argmin(np.append(np.diff(usable), 0) == 1)
    log_r, log_rho = SCAN[first : last + 1], np.log(scanned[first : last + 1])
    if len(log_r) < 20:
        raise InputError(f"the density function is zero, negative or NaN near r = {np.exp(SCAN[last + 1]):.3g}")
    log_scale = _log_scale(log_r, log_rho)
    log_shell = log_rho + 3 * log_r
    axis = Axis()
    if last + 1 < len(SCAN) and log_shell[-1] - log_shell.max() > NEGLIGIBLE and log_r[-1] < log_scale + 25:
        edge = _find_edge(density, SCAN[last], SCAN[last + 1])
        # Past a true edge nothing is left; a formula may turn NaN there, but only after reaching zero.
        fades = density(np.array([edge - 1e-9]))[0] < 1e-4 * np.exp(np.interp(edge - 0.3, log_r, log_rho))
        negative = np.any(scanned[last + 1 :] < -1e-9 * np.exp(np.interp(edge - 1, log_r, log_rho)))
        if usable[-1] > last or negative or not (fades or np.isfinite(scanned[last + 1])):
            raise InputError(
                f"the density function is {'negative' if negative else 'irregular'} beyond r = "
                f"{show(np.exp(edge), LENGTH, units)}; "
                "it must be positive out to its edge, and zero beyond"
            )
        if safe_log(density(np.array([edge - 1e-3])))[0] + 3 * edge - log_shell.max() > NEGLIGIBLE:
            axis = Axis(float(np.exp(edge)))
    hollow = log_rho[1] - log_rho[0] > HOLE_SLOPE * (log_r[1] - log_r[0])
    if first > 0 and scanned[first - 1] == 0 and (hollow or log_r[0] > log_scale - 12):
        peak = show(np.exp(log_r[log_rho.argmax()]), LENGTH, units)
        raise InputError(
            f"the density function has a central hole, inside about r = {peak}, and no model with F >= 0 leaves the "
            "centre empty. Fit the density without the hole, and leave the inner particles out with "
            "sample(r_range=(r_min, None)) (--rmin)"
        )
    if first > 0 and log_r[0] > log_scale - 12:
        raise InputError(f"the density function is not positive and finite inside r = {np.exp(log_r[0]):.3g}")
    inner_slope = (log_rho[4] - log_rho[0]) / (log_r[4] - log_r[0])

    def log_density(x: Array) -> Array:
        values = density(np.maximum(x, log_r[0]))
        bad = ~((values > 0) & (values < np.inf))
        if np.any(bad & (x < log_r[-1] - 1e-3)):
            where = show(np.exp(np.min(x[bad])), LENGTH, units)
            raise InputError(f"the density function is zero, negative or not finite at r = {where}")
        logs = np.log(np.where(bad, 1.0, values)) + inner_slope * np.minimum(x - log_r[0], 0)
        return np.where(bad, LOG_ZERO, logs)

    return Law(log_density, (float(np.exp(log_scale)),), axis), units


def _log_scale(log_r: Array, log_rho: Array) -> float:
    """ln of the radius where the slope is half-way between its inner and outer values; 0 for a power law."""
    slope = -np.diff(log_rho) / np.diff(log_r)
    inner, outer = np.median(slope[:8]), min(np.median(slope[-3:]), 4.0)
    if outer - inner < 0.01:
        return float(np.clip(0.0, log_r[0], log_r[-1])) if log_r[-1] == SCAN[-1] else float(log_r[-1])
    return float(log_r[np.argmax(log_rho + (inner + outer) / 2 * log_r)])


def _find_edge(density: Function, inside: float, outside: float) -> float:
    """Return the ln r at which the density stops being positive, between the ln r `inside` and `outside`."""
    for _ in range(11):
        trial = np.linspace(inside, outside, 33)
        step = max(int(np.argmin(np.append(density(trial[:-1]) > 0, False))), 1)
        inside, outside = trial[step - 1], trial[step]
    return outside
