"""Names that mean something only beside a dispersion on the sky: a mean velocity, and σ_t/σ_r."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from qpfit.io.tables.column_names import Meaning, interpret, split_unit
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


def mark_sky_kinematics(
    raw: RawTable, meanings: list[Meaning], present: Collection[str | None], taken: Collection[int]
) -> list[Meaning]:
    """`present` are the table's other roles."""
    marked = list(meanings)
    radii = [column for column, meaning in zip(raw.columns, meanings, strict=True) if meaning.role == "radius"]
    is_two_sided = any(not column.is_text and np.any(column.values < 0) for column in radii)
    for index, name in enumerate(raw.names):
        if index in taken:
            continue
        if INVERSE_RATIO.search(name):
            marked[index] = Meaning()
        elif ratio := _RATIO.search(name):
            is_on_sky = ratio[1] or INTRINSIC.isdisjoint(present)
            marked[index] = interpret(name.replace(ratio[0], "pm_ratio", 1)) if is_on_sky else Meaning()
        elif meanings[index].role is None and {"sigma_los", "v_rms"} & set(present):
            stem, unit = split_unit(name)
            pattern = _OBSERVED_VELOCITY if is_two_sided and _OBSERVED_VELOCITY.search(stem) else _VELOCITY
            meaning = interpret(pattern.sub(" v_rotation ", stem, 1))
            meaning = replace(meaning, unit=unit or meaning.unit)
            is_magnitude = "mag" in f"{raw.columns[index].unit} {meaning.unit}"
            if meaning.role == "v_rotation" and not meaning.qualifier and not is_magnitude:
                marked[index] = meaning
    return marked
