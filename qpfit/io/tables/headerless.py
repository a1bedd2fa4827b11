"""Guess roles from the order of unnamed columns, where only one reading is plausible."""

from collections.abc import Sequence

import numpy as np

from qpfit.io.tables.cells import numbers
from qpfit.io.tables.raw import NoProfileError, RawTable
from qpfit.io.tables.selection import label_columns

MOST_BINS = 150  # a longer table is more often a list of stars


def guess_by_position(raw: RawTable, given: dict[str, int], measured: Sequence[str], linear: bool) -> dict[str, int]:
    """Return columns for the roles that the user has not `given`, or refuse a table that leaves doubt.

    `linear` says that none of the given columns is a logarithm.
    """
    labels = label_columns(raw)
    free = [i for i, c in enumerate(raw.columns) if i not in labels and i not in raw.selected and not c.empty.all()]
    quantities = [role for role in measured if role in given]
    has_radius = "radius" in given or "r_inner" in given
    role = quantities[0] if quantities else "density"
    unused = [i for i in free if i not in given.values()]
    if has_radius + bool(quantities) == 1 and len(unused) == 1:
        return {role if has_radius else "radius": unused[0]}

    layout = dict(zip(("radius", role), free, strict=False))
    if len(free) == 3:
        plausible = f"{role}_error" in given or (linear and "density" in role and _is_error(raw, *free))
        layout |= {f"{role}_error": free[2]} if plausible else {}
    elif len(free) == 4 and _are_signed_errors(raw, free[2], free[3]):
        layout |= {f"{role}_error_low": free[2], f"{role}_error_high": free[3]}
    # A user who has named the quantity has settled the doubt about the first two columns.
    if len(free) >= 2 and given.items() <= layout.items() and (quantities or len(layout) == len(free)):
        return {key: index for key, index in layout.items() if key not in given}
    if has_radius and quantities:
        return {}
    doubt = ", and the third does not look like the error of the second" if len(free) == 3 else ""
    catalogue = "; --select picks one object's rows" if labels and not raw.selected else ""
    raise NoProfileError(
        f"{raw.source} has {len(raw.columns)} columns without usable names{doubt}; say what they are with "
        f"--columns ROLE=COLUMN, counting from 0, such as --columns radius=0,density=1{catalogue}{list_hint(raw)}"
    )


def list_hint(raw: RawTable) -> str:
    """Return the end of a message about a table without a profile, if it may list stars or particles; else ""."""
    if len(raw) < MOST_BINS or label_columns(raw):
        return ""
    return (
        ". If each row is a star or a particle, this is a list and not a profile: give stars to --stars "
        "(read_stars), and particles to qpfit profile"
    )


def _is_error(raw: RawTable, first: int, second: int, third: int) -> bool:
    """Return whether the third column looks like the error of a density in the second, at radii in the first.

    An error is mostly below its density and falls with it, unlike a mass, a dispersion or an anisotropy.
    """
    radius, value, error = (numbers(raw, index) for index in (first, second, third))
    good = np.isfinite(radius) & np.isfinite(value) & np.isfinite(error) & (value > 0) & (error > 0)
    if good.sum() < 3 or np.mean(error < 0) > 0.1 or 3 * len(np.unique(radius)) <= len(radius):
        return False
    order = np.argsort(radius[good])
    log_value, log_error = np.log(value[good][order]), np.log(error[good][order])
    half = len(order) // 2
    if log_value[:half].mean() <= log_value[-half:].mean() or np.ptp(log_error) == 0:
        return False
    correlation = np.corrcoef(log_value, log_error)[0, 1]
    slope = correlation * log_error.std() / log_value.std()
    return bool(np.mean(log_error < log_value) >= 0.7 and correlation > 0.7 and 0.35 < slope < 1.7)


def _are_signed_errors(raw: RawTable, low: int, high: int) -> bool:
    """Return whether two columns are a negative and a positive error, of similar size."""
    below, above = numbers(raw, low), numbers(raw, high)
    if np.any(below > 0) or np.any(above < 0):
        return False
    both = (below < 0) & (above > 0)
    return bool(both.any() and np.median(np.abs(np.log(-below[both]) - np.log(above[both]))) < np.log(3))
