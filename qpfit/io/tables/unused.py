"""Which of the columns that were not read could have changed a fit."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from qpfit.io.tables.column_names import interpret
from qpfit.io.tables.context_names import INVERSE_RATIO
from qpfit.io.tables.raw import RawTable
from qpfit.io.tables.roles import DENSITIES, MEASURED
from qpfit.io.tables.selection import is_label
from qpfit.io.tables.star_columns import plain_name
from qpfit.wording import listing

IGNORE = "ignore"  # the role of columns that the user knows to be unused
# Of names in lower case, without their units and separators, and without any word for an error.
HARMLESS = re.compile(
    r"(e|err|d|delta)?("
    r"unnamed\d*|row|seq|recno|(bin|ring|shell|annulus)(id|no|nr|num|number|index)?"  # labels
    r"|n(um)?(pix|pixels|data|flag|iter|spax|spaxels|spec|bins?|mem|members|eff|obs|rv|pm)?(enc|e|c)?|snr?"  # counts
    r"|(bin|ring|shell)?(width|area|volume)|dr|d(log|ln)r|deltar"  # the size of a bin
    r"|ell(ip(ticity)?)?|eps|pa"  # the shape of the light
    r")(r?err(or)?)?"
)
OF_ISOPHOTES = re.compile(  # what a fit of isophotes adds, which is harmless in a table of light alone
    r"([xy]0|grad|[ab][34]|tflux[ec]|t?mag[ec]|rms|pix(var|stddev)|sarea|rsma|stop(code)?|abig|mag[lu])(r?err(or)?)?"
)
HARMLESS_ROLES = ("radius", "r_inner", "r_outer", "count", "weight")
OF_STARS = {  # by the role that such a column might have
    "v_los": re.compile(r".*(vel|vlos|vhel|vrad|vgsr|vlsr|redshift).*|[a-z]?rv[a-z]{0,3}|c?z(spec|hel)?|v[a-z]?"),
    "pm_ra": re.compile(r"(pm|mu)(ra|de|dec|alpha|delta|l|b|x|y).*"),
    "membership": re.compile(r".*(mem|mmb).*|mm"),
}
MAGNITUDES = ("V", "z", "Z")  # or a position; not velocities


def ignored_note(raw: RawTable, ignored: list[int]) -> list[str]:
    """Return a list with the note that names the ignored columns, or an empty one."""
    labels = [repr(raw.names[index]) if raw.names[index] else str(index) for index in ignored]
    return [f"Ignored columns: {listing(labels, 12)}."] if labels else []


def names_dispersions(raw: RawTable) -> bool:
    """Return whether any column's name is that of a particular dispersion, such as sigma_los."""
    return any((meaning.role or "").startswith("sigma_") and not meaning.error for meaning in map(interpret, raw.names))


def without_ignored(raw: RawTable, given: Any) -> tuple[RawTable, set[int]]:
    """Return the table with the columns of the role `ignore` renamed, so that no role is guessed, and their places."""
    names = [] if ignores_rest(given) else [given] if given in raw.names else names_in(given)
    places = {raw.find(name) for name in names if name is not None}
    columns = (replace(own, name=f"ignored {k}") if k in places else own for k, own in enumerate(raw.columns))
    return replace(raw, columns=tuple(columns), consumed=raw.consumed | places), places


def ignores_rest(given: Any) -> bool:
    """Return whether the user gave ignore=*, which accepts every column that is not read."""
    return isinstance(given, str) and given.strip() == "*"


def names_in(given: Any) -> list[Any]:
    """Return the columns of a role that takes several: a list, or names that are joined by +."""
    return given.split("+") if isinstance(given, str) else list(given) if isinstance(given, list | tuple) else [given]


def unused_in_profile(raw: RawTable, ignored: list[int], read: Collection[str], off: Collection[str]) -> list[str]:
    """Return the numeric columns and matrices that are not known to be harmless.

    `read` are the roles that were read, with their errors, and `off` those that the user switched off.
    """
    is_light = set(read) & set(MEASURED) <= set(DENSITIES)

    def is_harmless(index: int) -> bool:
        column, name = raw.columns[index], raw.names[index]
        meaning = interpret(name)
        if is_label(column) or column.empty.all() or (name in ("", "i") and _counts_rows(column.values)):
            return True
        if is_light and OF_ISOPHOTES.fullmatch(plain_name(name)):
            return True
        if INVERSE_RATIO.search(name):
            return False
        if meaning.role in off or (meaning.error and any(key.endswith("_error") for key in off)):
            return True
        is_other_form = bool(meaning.log or meaning.squared or meaning.variance) and not meaning.qualifier
        repeats = is_other_form and f"{meaning.role}{'_error' * bool(meaning.error)}" in read
        return repeats or meaning.role in HARMLESS_ROLES or HARMLESS.fullmatch(plain_name(name)) is not None

    # A format with fixed roles has only known columns.
    columns = [] if raw.fixed_roles else [raw.names[i] or f"column {i}" for i in ignored if not is_harmless(i)]
    return columns + [matrix.name for matrix in raw.matrices if matrix.name not in raw.names]


def _counts_rows(values: np.ndarray) -> bool:
    """Return whether the values, once sorted, rise in steps of one."""
    return len(values) > 2 and values.dtype.kind in "iuf" and bool(np.all(np.diff(np.sort(values)) == 1))


def unused_in_star_list(raw: RawTable, ignored: list[int], roles: Collection[str]) -> list[str]:
    """Return the names of ignored columns that may be velocities or memberships of a kind that the list lacks."""
    known = {*roles, *["pm_ra"] * ("v_pmr" in roles), *["v_los"] * ("redshift" in roles)}
    patterns = [pattern for role, pattern in OF_STARS.items() if role not in known]
    names = [raw.names[index] for index in ignored if raw.names[index] not in MAGNITUDES]
    return [name for name in names if any(pattern.fullmatch(plain_name(name)) for pattern in patterns)]
