"""Recognise the numbers that stand for "no value", such as 99.999, -99 and 1e30."""

import numpy as np

from qpfit.io.tables.column_names import LN10

_FEW_NINES = (99, 999, 99.9, 9.99)  # markers, of either sign, that may well be real values
_MANY_NINES = tuple((10**count - 1) / 10**decimals for count in range(4, 7) for decimals in range(count))
_HUGE = (1e20, 1e30, 1e37, 1e38, 1e99, 9.99e99, 1e100)  # markers that programs write for a missing value
# How far a marker is from its neighbours, in dex. A real value is less likely to be 99.99 than 99.
_FEW_NINES_JUMP, _MANY_NINES_JUMP = 1.0, 0.3
_NEGATIVE_MARGIN = 3.0  # beyond the lowest real value, where noise may be negative


def find_markers(values: np.ndarray, radius: np.ndarray, log: float) -> np.ndarray:
    """Return the mask of the rows whose number looks like a marker and is out of line with those on either side.

    `log` is the natural logarithm of the base if the numbers are logarithms, else 0.
    """
    many = _is_among(values, _MANY_NINES)
    suspect = looks_like_marker(values)
    real = np.isfinite(values) & ~suspect & ((values > 0) | bool(log))
    if not suspect.any() or not real.any():
        return np.zeros(len(values), dtype=bool)
    dex = values * log / LN10 if log else np.log10(values)
    order = np.argsort(radius[real])
    place = np.searchsorted(radius[real][order], radius)
    inner, outer = (dex[real][order][np.clip(place + step, 0, real.sum() - 1)] for step in (-1, 0))
    # A steep profile is far from both neighbours too, but lies between them.
    jump = np.maximum(dex - np.maximum(inner, outer), np.minimum(inner, outer) - dex)
    markers = suspect & (jump > np.where(many, _MANY_NINES_JUMP, _FEW_NINES_JUMP))
    if not log:
        markers |= suspect & (values < _NEGATIVE_MARGIN * np.nanmin(values[~suspect], initial=0))
    return markers


def looks_like_marker(values: np.ndarray) -> np.ndarray:
    """Return the mask of the values such as ±99, ±999.9 and ±1e30, whatever their neighbours are."""
    return _is_among(values, _MANY_NINES + _FEW_NINES + _HUGE)


def _is_among(values: np.ndarray, markers: tuple[float, ...]) -> np.ndarray:
    """Return the mask of the values whose size is one of the markers, to within the rounding of single precision."""
    return np.any([np.abs(np.abs(values) / marker - 1) < 1e-7 for marker in markers], axis=0)
