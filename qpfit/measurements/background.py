"""The background of a projected profile: its level, and where the profile sinks into it."""

from dataclasses import dataclass

import numpy as np

from qpfit.aliases import Scalar
from qpfit.errors import InputError
from qpfit.measurements.series import Series
from qpfit.numerics.bsplines import smoothed
from qpfit.units import has_unit, scalar

STEEP, FLAT = -1.8, -0.6  # a profile that was this steep and becomes this flat again has reached its background
SUNK = 1.3  # the cluster is lost where the total is below this many times the background


@dataclass(frozen=True, eq=False)
class Plateau:
    """The flat outer part of a projected profile, where it has sunk into its background."""

    series: Series  # with the field's own unevenness added to its errors
    level: float
    last_radius: float  # beyond this the data tell nothing about the cluster
    unevenness: float


def find_plateau(series: Series, level: float | None) -> Plateau | None:
    """Return where a surface density flattens into a background, or None. `level` is any that was given.

    Without this, a flexible profile would take an uneven field for a halo of the cluster, and add it to the mass.
    """
    assert series.error is not None
    seen = series.take(np.flatnonzero(series.value > 0)[:: len(series) // 2000 + 1])
    if len(seen) < 3:
        return None
    t, log_sigma = smoothed(np.log(seen.radius), np.log(seen.value), np.full(len(seen), 0.1))
    slope = np.gradient(log_sigma, t)
    plateau = np.flatnonzero((np.minimum.accumulate(slope) < STEEP) & (slope > FLAT))
    if not len(plateau):
        return None
    outside = series.radius >= np.exp(t[plateau[0]])
    typical = float(np.median(series.value[outside])) if outside.any() else 0.0
    if typical <= 0 or (level is not None and typical > 2 * level):
        return None
    # A real outer component, as in a nucleus within a galaxy, goes on to fall far below the plateau.
    if np.median(series.value[-3:]) < typical / 4:
        return None
    scatter = np.mean((series.value[outside] - (typical if level is None else level)) ** 2)
    stated = np.mean(series.error[:, outside] ** 2)
    unevenness = float(np.sqrt(scatter - stated)) if outside.sum() >= 4 and scatter > 2 * stated else 0.0
    if unevenness:
        series = series.with_added_error(unevenness)
    sunk = np.argmax(log_sigma < np.log(SUNK * typical))  # 0 if it never does
    lost = np.exp(t[min(plateau[0], sunk) if sunk else plateau[0]])
    return Plateau(series, typical, float(lost), unevenness)


def background_level(series: Series, given: Scalar) -> float:
    """Return a user's background in internal numbers. A plain one is in the column's unit, which may be magnitudes."""
    shown, level = series.value_display, given
    if has_unit(level):
        if not (shown.unit and level.unit.is_equivalent(shown.unit)):
            raise InputError(
                f"the background is in {level.unit} but the surface density is in {shown.unit or 'plain numbers'}"
            )
        level = level.to_value(shown.unit)
    level = scalar(level, "background")
    return (10 ** (-0.4 * level) if shown.magnitudes else level) * shown.factor
