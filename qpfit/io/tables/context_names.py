"""Names whose meaning depends on the other columns: a mean velocity, σ_t/σ_r, and a rotation curve."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from qpfit.io.tables.column_names import ColumnMeaning, interpret, split_unit
from qpfit.io.tables.raw import RawTable

_VELOCITY = re.compile(
    r"(?i)(?:^|(?<=[\s_Δδ])|(?<=^[de]))(?:v(?:el(?:ocity)?)?[ _]?(?:rot(?:ation)?|los)?|rotation)(?![a-z\d])"
)
# These hold the systemic velocity, which only both sides of a slit can take out.
_OBSERVED_VELOCITY = re.compile(
    r"(?i)(?:^|(?<=[\s_Δδ])|(?<=^[de]))(?:v_?(?:hel(?:io)?|obs|stars?|rad)|cz|h?rv)(?![a-z\d])"
)
INVERSE_RATIO = re.compile(
    r"(?i)(?:σ|sig(?:ma)?|pm)_?(?:pm)?_?r(?:ad)?\s*(?:/|_over_)\s*(?:σ|sig(?:ma)?)?_?(?:pm)?_?t(?:an)?(?![a-z])"
)
_RATIO = re.compile(
    r"(?i)(?:σ|sig(?:ma)?)?_?(pm)?_?t(?:an)?\s*(?:/|_over_)\s*(?:σ|sig(?:ma)?)?_?(?:pm)?_?r(?:ad)?(?![a-z])"
)
INTRINSIC = {"density", "mass", "beta", "sigma_r"}
_GAUSS_HERMITE = re.compile(r"(?i)(?<=sigma)[ _]?(?:gh|gauss[ _-]?hermite)(?![a-z])")
_ROTATION_SPEED = re.compile(r"(?i)(?:^|(?<=[\s_Δδ])|(?<=^[de]))v_?(?:obs|rot)(?![a-z\d])")
SPEED_ERROR = re.compile(r"(?i)(e|err|d|Δ|δ|delta|sig|sigma|σ)_?(v|vel|vc|v_?circ|v_?obs|v_?rot)|(v|vel)_?err(or)?")


def mark_sky_kinematics(
    raw: RawTable, meanings: list[ColumnMeaning], present: Collection[str | None], taken: Collection[int]
) -> list[ColumnMeaning]:
    """Return the meanings, with any σ_t/σ_r on the sky, Gauss–Hermite σ and mean velocity marked.

    `present` are the table's other roles, and the user has given roles to the columns that are `taken`.
    """
    marked = list(meanings)
    radii = [column for column, meaning in zip(raw.columns, meanings, strict=True) if meaning.role == "radius"]
    is_two_sided = any(not column.is_text and np.any(column.values < 0) for column in radii)
    for index, name in enumerate(raw.names):
        if index in taken:
            continue
        if INVERSE_RATIO.search(name):
            marked[index] = ColumnMeaning()
        elif ratio := _RATIO.search(name):
            is_on_sky = ratio[1] or INTRINSIC.isdisjoint(present)
            marked[index] = interpret(name.replace(ratio[0], "pm_ratio", 1)) if is_on_sky else ColumnMeaning()
        elif "h4" in present and _GAUSS_HERMITE.search(name):
            marked[index] = interpret(_GAUSS_HERMITE.sub("_los", name))
        elif meanings[index].role is None and {"sigma_los", "v_rms"} & set(present):
            stem, unit = split_unit(name)
            pattern = _OBSERVED_VELOCITY if is_two_sided and _OBSERVED_VELOCITY.search(stem) else _VELOCITY
            meaning = interpret(pattern.sub(" v_rotation ", stem, 1))
            meaning = replace(meaning, unit=unit or meaning.unit)
            is_magnitude = "mag" in f"{raw.columns[index].unit} {meaning.unit}"
            if meaning.role == "v_rotation" and not meaning.qualifier and not is_magnitude:
                marked[index] = meaning
    return marked


def mark_rotation_curve(
    raw: RawTable, meanings: list[ColumnMeaning], measured: Collection[str | None], taken: Collection[int]
) -> list[ColumnMeaning]:
    """Return the meanings, with a rotation curve and its errors marked as v_circ.

    `measured` are the table's quantities. Beside a density or a mass, a circular speed must be named to be used.
    """
    if {"density", "mass"} & set(measured):
        return [ColumnMeaning(qualifier="v_circ") if meaning.role == "v_circ" else meaning for meaning in meanings]
    marked = list(meanings)
    for index, name in enumerate(raw.names):
        stem, unit = split_unit(name)
        follows_speed = index > 0 and marked[index - 1].role == "v_circ" and not marked[index - 1].error
        if index not in taken and follows_speed and SPEED_ERROR.fullmatch(stem.strip()):
            marked[index] = replace(marked[index - 1], error="error", unit=unit, log=0.0)
        elif set(measured) <= {"v_circ"} and (not measured or index in taken) and _ROTATION_SPEED.search(name):
            marked[index] = interpret(_ROTATION_SPEED.sub(" v_circ ", name, 1))
    return marked
