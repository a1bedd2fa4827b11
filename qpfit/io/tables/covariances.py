"""A covariance in place of a quantity's errors.

Its diagonal becomes a column of variances, which is converted and checked as any error is. Only the correlation is
carried beside the rows, since no change of unit alters that.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpfit.errors import InputError
from qpfit.io.file_types import open_bytes, reporting_damage
from qpfit.io.tables.aliases import Columns, Covariance
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import COVARIANCE_WORD, ColumnMeaning, interpret, split_unit
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.tables.recognition import load
from qpfit.io.tables.roles import DENSITIES, ERRORS, MEASURED, ColumnChoice, is_none
from qpfit.io.tables.row_checks import TableRows
from qpfit.io.unit_parser import UnitLike
from qpfit.wording import listing

ENDING = "_covariance"
ASYMMETRY = 2e-3  # in the correlation; a matrix that was printed with three digits may have this much
SINGULAR = 1e-9  # the least eigenvalue of a correlation matrix
SAME_ERRORS = 0.1  # a column of errors that is within this share of the diagonal's only repeats it
COMBINED = {"sigma_theta": "sigma_t", "sigma_phi": "sigma_t", "v_rotation": "v_rms"}  # before they are fitted

Owners = dict[str, str]  # for a matrix's name: the role that the user gave it, "" for the only one, or "none"


def with_given_matrices(raw: RawTable, covariance: Covariance, named: Columns) -> tuple[RawTable, Owners]:
    """Return the table with the matrices of `covariance`. `named` are the user's roles that end in _covariance."""
    owners: Owners = {}
    names = [matrix.name for matrix in raw.matrices]
    for key, name in named.items():
        if is_none(name):
            owners |= dict.fromkeys(set(names) - set(owners), "none")
        elif name in names:
            owners[str(name)] = key.removesuffix(ENDING)
        else:
            raise InputError(f"{raw.source} has no matrix {name!r}; give a file as --covariance PATH")
    given = covariance if isinstance(covariance, Mapping) else {} if covariance is None else {"": covariance}
    matrices = {str(role).removesuffix(ENDING): _given_matrix(source, str(role)) for role, source in given.items()}
    owners |= {matrix.name: role for role, matrix in matrices.items()}
    return replace(raw, matrices=(*matrices.values(), *raw.matrices)), owners


def _given_matrix(source: Any, role: str) -> RawColumn:
    """Return a covariance that the user gave as an array or a path, named for messages."""
    if isinstance(source, str | os.PathLike):
        values, unit = _read_matrix(source)
        return RawColumn(f"{os.fsdecode(source)}{f' for {role}' * bool(role)}", values, np.empty(0), unit)
    try:
        values = np.array(getattr(source, "value", source), float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(
            f"covariance takes a square matrix, its path, or a dict of them by role, not this {type(source).__name__}"
        ) from None
    return RawColumn(f"covariance={f' for {role}' * bool(role)}", values, np.empty(0), getattr(source, "unit", None))


def _read_matrix(path: str | os.PathLike[str]) -> tuple[np.ndarray, UnitLike | None]:
    """Return a matrix and any unit, from a FITS image or any table of numbers.

    A first row and column of labels are left out.
    """
    with reporting_damage(os.fsdecode(path), "a covariance"), open_bytes(Path(path).expanduser()) as file:
        if file.read(9) == b"SIMPLE  =":
            from astropy.io import fits

            with fits.open(Path(path).expanduser()) as hdus:
                for hdu in (hdu for hdu in hdus if hdu.is_image and hdu.data is not None):
                    return np.array(hdu.data, float), hdu.header.get("BUNIT") or None
    raw, *others = load(path)
    if others:
        raise InputError(f"{os.fsdecode(path)} holds several arrays; give the covariance in a file of its own")
    has_labels = raw.columns[0].is_text and len(raw.columns) > len(raw)
    values = np.transpose([numbers(raw, index) for index in range(has_labels, len(raw.columns))])
    if values.shape[1] == len(values) + 1 and np.all(np.diff(values[:, 0]) == 1):
        values = values[:, 1:]
    if len(values) == values.shape[1] + 1 and np.all(np.diff(values[0]) == 1):
        values = values[1:]
    if len(values) > 1 and np.isnan(values[0, 0]) and np.isfinite(values[0, 1]):
        values = values[1:, 1:]
    return values, raw.columns[-1].unit


def with_variances(
    raw: RawTable, chosen: dict[str, ColumnChoice], owners: Owners
) -> tuple[RawTable, dict[str, ColumnChoice]]:
    """Return the table with a column of variances for each covariance, and the choices with those as the errors."""
    chosen, taken = dict(chosen), set()
    raw = replace(raw, matrices=tuple(matrix for matrix in raw.matrices if owners.get(matrix.name) != "none"))
    for matrix in raw.matrices:
        role = _role_of(raw, matrix, chosen, owners.get(matrix.name))
        if role is None or role in taken:
            continue
        taken.add(role)
        _check_shape(raw, matrix, role)
        variances, value = np.diag(matrix.values), chosen[role].meaning
        for replaced in filter(None, (chosen.pop(f"{role}_{error}", None) for error in ERRORS)):
            raw = _with_errors_replaced(raw, matrix, replaced)
        named = interpret(COVARIANCE_WORD.sub("", matrix.name)) if matrix.name not in owners else ColumnMeaning()
        unit = matrix.unit or (None if matrix.name in owners else split_unit(matrix.name)[1])
        if value.log and named.role and not (named.log or unit):
            raise InputError(
                f"{raw.source}: {matrix.name!r} may or may not be that of the logarithms in "
                f"{raw.label(chosen[role].index)}; if it is, call it log_{role}{ENDING}, and if not, give it a unit"
            )
        meaning = ColumnMeaning(role if unit else None, error="error", variance=True)
        chosen[f"{role}_error"] = ColumnChoice(len(raw.columns), meaning, named_by_user=not unit)
        raw = replace(raw, columns=(*raw.columns, RawColumn(matrix.name, variances, np.isnan(variances), unit)))
        raw = raw.noting(f"The matrix {matrix.name!r} is the covariance of {role}.")
    return raw, chosen


def _role_of(raw: RawTable, matrix: RawColumn, chosen: dict[str, ColumnChoice], given: str | None) -> str | None:
    """Return the role whose covariance the matrix is, or None if it is that of no column that is read."""
    roles = [role for role in MEASURED if role in chosen]
    if given is None and (matrix.values.ndim != 2 or not COVARIANCE_WORD.search(matrix.name)):
        return None
    stem = split_unit(COVARIANCE_WORD.sub("", matrix.name))[0].strip(" _") if given is None else given
    if not stem:
        lacking = [role for role in roles if not any(f"{role}_{error}" in chosen for error in ERRORS)]
        if len(candidates := lacking or roles) == 1:
            return candidates[0]
        raise InputError(
            f"{raw.source}: the covariance {matrix.name!r} could be that of {listing(candidates)}; say which, as in "
            f"--covariance {candidates[0]}=PATH, or call it {candidates[0]}{ENDING}"
        )
    named = interpret(stem)
    for role in roles:
        column = raw.names[chosen[role].index]
        own = chosen[role].meaning
        is_alike = named.known and (named.role, named.qualifier) in ((role, ""), (own.role, own.qualifier))
        if stem in (role, split_unit(column)[0].strip()) or is_alike or (role in DENSITIES and stem in DENSITIES):
            return role
    if given:
        raise InputError(f"{raw.source} has no {given} for the covariance {matrix.name!r}; it has {listing(roles)}")
    return None


def _check_shape(raw: RawTable, matrix: RawColumn, role: str) -> None:
    """Refuse a covariance of the wrong size or role, or one that is asymmetric or has a negative variance."""
    values, what = matrix.values, f"{raw.source}: the covariance {matrix.name!r}"
    if role in COMBINED:
        raise InputError(f"{what} cannot be that of {role}, which is not fitted by itself; give {COMBINED[role]}")
    if values.shape != (len(raw), len(raw)):
        raise InputError(
            f"{what} has the wrong size, {' x '.join(map(str, values.shape))}. It must be square, with a row and a "
            f"column for each of the table's {len(raw)} rows of {role}, in their order. Cut rows with r_range or select"
        )
    sizes = np.sqrt(np.abs(np.diag(values)))
    if (is_off := np.abs(values - values.T) > ASYMMETRY * np.outer(sizes, sizes)).any():
        i, j = np.argwhere(is_off)[0]
        raise InputError(
            f"{what} is not symmetric: it has {values[i, j]:g} in row {i + 1} and column {j + 1}, but {values[j, i]:g} "
            f"in row {j + 1} and column {i + 1}. Give the whole matrix, and not a triangle or a Cholesky factor"
        )
    if (is_negative := np.diag(values) < 0).any():
        raise InputError(f"{what} is not positive definite: the variance of row {is_negative.argmax() + 1} is negative")


def _with_errors_replaced(raw: RawTable, matrix: RawColumn, errors: ColumnChoice) -> RawTable:
    """Return the table, with a column of errors counted as used if it only repeats the matrix's diagonal.

    Any other is later named as unused.
    """
    variances, stated = np.diag(matrix.values), np.abs(numbers(raw, errors.index))
    ratios = np.sqrt(variances / (stated if errors.meaning.variance else stated**2))
    if not np.any(np.abs(ratios - 1) > SAME_ERRORS):
        return replace(raw, consumed=raw.consumed | {errors.index})
    if np.allclose(variances, 1):
        raise InputError(
            f"{raw.source}: {matrix.name!r} has ones on its diagonal, unlike {raw.label(errors.index)}, so it is a "
            "correlation; multiply each entry by the errors of its two rows"
        )
    return raw


def covariances_of(rows: TableRows) -> dict[str, np.ndarray]:
    """Return the covariance (rows, rows) of each role that has one, for the rows left and in the role's unit."""
    raw, found = rows.raw, {}
    matrices = {matrix.name: matrix.values for matrix in reversed(raw.matrices)}
    for role in (role for role in MEASURED if f"{role}_error" in rows.readings and role in rows.values):
        if (name := raw.names[rows.readings[f"{role}_error"].index]) not in matrices:
            continue
        sizes, errors = np.sqrt(np.diag(matrices[name])), rows.values[f"{role}_error"]
        correlation = (matrices[name] + matrices[name].T) / 2 / np.outer(sizes, sizes)
        used = np.isfinite(errors)
        _check_positive(correlation[used][:, used], f"{raw.source}: the covariance {name!r}")
        found[role] = correlation * np.outer(errors, errors)
    return found


def _check_positive(correlation: np.ndarray, what: str) -> None:
    if not np.isfinite(correlation).all():
        raise InputError(f"{what} has entries that are missing or not finite")
    if (least := np.linalg.eigvalsh(correlation).min(initial=1)) < SINGULAR:
        raise InputError(
            f"{what} is not positive definite: as a correlation, its least eigenvalue is {least:.2g}. That happens if "
            "it was rounded, or found from fewer samples than there are rows; use fewer rows, or add to its diagonal"
        )
