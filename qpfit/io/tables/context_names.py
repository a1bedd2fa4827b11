"""Names that mean something only beside a dispersion on the sky: a mean velocity, and σ_t/σ_r."""

import re
from collections.abc import Collection
from dataclasses import replace

from qpfit.io.tables.column_names import Meaning, interpret, split_unit
from qpfit.io.tables.raw import RawTable

_VELOCITY = re.compile(
    r"(?i)(?:^|(?<=[\s_Δδ])|(?<=^[de]))(?:v(?:el(?:ocity)?)?[ _]?(?:rot(?:ation)?|los)?|rotation)(?![a-z\d])"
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
    for index, name in enumerate(raw.names):
        if index in taken:
            continue
        if ratio := _RATIO.search(name):
            is_on_sky = ratio[1] or INTRINSIC.isdisjoint(present)
            marked[index] = interpret(name.replace(ratio[0], "pm_ratio", 1)) if is_on_sky else Meaning()
        elif meanings[index].role is None and {"sigma_los", "v_rms"} & set(present):
            stem, unit = split_unit(name)
            meaning = interpret(_VELOCITY.sub(" v_rotation ", stem, 1))
            meaning = replace(meaning, unit=unit or meaning.unit)
            is_magnitude = "mag" in f"{raw.columns[index].unit} {meaning.unit}"
            if meaning.role == "v_rotation" and not meaning.qualifier and not is_magnitude:
                marked[index] = meaning
    return marked
