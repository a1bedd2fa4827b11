"""A β(r) that the user prescribes, as a function or a table."""

from typing import Any

import numpy as np
import scipy

from qpfit.errors import InputError
from qpfit.fitting.library_sum.match_beta import PrescribedBeta
from qpfit.numerics.arrays import Array
from qpfit.profiles.callables import call_at
from qpfit.units import LENGTH, NUMBER, Units, has_unit, show, strip

FEWEST_ROWS = 4  # in a table of β, for its cubic spline
FADE = 0.4  # the stretch of ln r over which the slope of β fades beyond the table


def read_beta(given: Any, units: Units | None) -> PrescribedBeta:
    """Return the β(r) that a user's function or table prescribes."""
    return _from_function(given, units) if callable(given) else _from_table(given, units)


def _from_function(function: Any, units: Units | None) -> PrescribedBeta:
    """Wrap a user's β(r) as a function of internal ln r, which checks every value."""

    def beta(log_r: Array) -> Array:
        try:
            values = call_at(function, np.exp(log_r), units)
        except Exception as error:
            takes = f"a length with its unit, such as 1 {units.length}" if units else "a plain radius"
            raise InputError(f"the function beta(r) must accept {takes}, but raised: {error}") from error
        values = strip(values.decompose() if has_unit(values) else values, NUMBER, None, "the value of beta(r)")
        if np.any(wrong := ~(np.isfinite(values) & (values <= 1))):
            where = show(np.exp(log_r[wrong][0]), LENGTH, units)
            raise InputError(f"beta(r) must be finite and at most 1, but it is {values[wrong][0]:.4g} at r = {where}")
        return values

    return PrescribedBeta(beta)


def _from_table(source: Any, units: Units | None) -> PrescribedBeta:
    """Return a cubic spline in ln r through a table of β."""
    from qpfit.io.tables import read_table

    table = read_table(source)
    if "beta" not in table.colnames:
        raise InputError("a table that prescribes the anisotropy needs the columns radius and beta")
    table = table[np.isfinite(table["beta"])]
    radius = table["radius"].quantity if table["radius"].unit else np.array(table["radius"])
    log_r = np.log(strip(radius, LENGTH, units, "the radius in the table of beta"))
    if len(log_r) < FEWEST_ROWS or np.any(np.diff(log_r) <= 0):
        raise InputError(f"a table of beta needs at least {FEWEST_ROWS} rows, each at a radius of its own")
    spline = scipy.interpolate.CubicSpline(log_r, np.array(table["beta"], float))

    def beta(x: Array) -> Array:
        """Return β at x = ln r. Beyond the table the slope fades, since a kink there could not be matched."""
        inside = np.clip(x, log_r[0], log_r[-1])
        return np.minimum(spline(inside) + spline(inside, 1) * FADE * np.tanh((x - inside) / FADE), 1)

    return PrescribedBeta(beta, (log_r[0], log_r[-1]))
