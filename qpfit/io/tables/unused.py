"""Which of the columns that were not read could have changed a fit."""

import re
from collections.abc import Collection

from qpfit.io.quoting import listing
from qpfit.io.tables.column_names import interpret
from qpfit.io.tables.context_names import INTRINSIC, INVERSE_RATIO
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.tables.star_columns import plain_name
from qpfit.io.unit_parser import UnitLike, parse_unit

# Of names in lower case, without their units and separators.
MEAN_VELOCITY = re.compile(
    r"(mean|avg)?(v|vel|velocity|vlos|h?rv|cz)(rot|rotation|mean|avg|los|rms|phi|hel(io)?|obs|stars?)?(kms)?|rot(ation)?"
)
OF_STARS = {  # by the role that such a column might have
    "v_los": re.compile(r".*(vel|vlos|vhel|vrad|vgsr|vlsr|redshift).*|[a-z]?rv[a-z]{0,3}|c?z(spec|hel)?|v[a-z]?"),
    "pm_ra": re.compile(r"(pm|mu)(ra|de|dec|alpha|delta|l|b|x|y).*"),
    "membership": re.compile(r".*(mem|mmb).*|mm"),
}
KINEMATIC = ("sigma", "beta", "v_rms", "pm_ratio")
MAGNITUDES = ("V", "z", "Z")  # or a position; not velocities


def ignored_note(raw: RawTable, ignored: list[int]) -> list[str]:
    labels = [repr(raw.names[index]) if raw.names[index] else str(index) for index in ignored]
    return [f"Ignored columns: {listing(labels, 12)}."] if labels else []


def names_dispersions(raw: RawTable) -> bool:
    return any((meaning.role or "").startswith("sigma_") and not meaning.error for meaning in map(interpret, raw.names))


def unused_in_profile(raw: RawTable, ignored: list[int], roles: Collection[str]) -> list[str]:
    """Dispersions, errors and mean velocities. `roles` were read, or were switched off by the user."""
    has_dispersion = any(role.startswith(KINEMATIC) for role in roles)
    with_errors = {role.partition("_error")[0] for role in roles if "_error" in role}
    without_errors = {role for role in roles if "_error" not in role} - with_errors - {"radius"}
    lacks_errors = any(role.startswith(("sigma", "dens", "surf")) for role in without_errors)

    is_on_sky = not {"sigma_los", "v_rms"}.isdisjoint(roles) and INTRINSIC.isdisjoint(roles)

    def could_matter(column: RawColumn) -> bool:
        name, meaning = column.name, interpret(column.name)
        if INVERSE_RATIO.search(name):
            return INTRINSIC.isdisjoint(roles) and not meaning.error
        if meaning.error:
            is_bare = meaning.role in (None, "sigma")
            return not meaning.qualifier and (lacks_errors if is_bare else meaning.role in without_errors)
        if (meaning.role or "").startswith(KINEMATIC):
            return not has_dispersion or meaning.role not in (*roles, "sigma", "sigma_theta", "sigma_phi")
        if is_on_sky and "v_rotation" not in roles and meaning.role is None and _is_speed(column.unit or meaning.unit):
            return True
        return has_dispersion and MEAN_VELOCITY.fullmatch(plain_name(name)) is not None

    return [raw.names[index] for index in ignored if raw.names[index] and could_matter(raw.columns[index])]


def _is_speed(unit: UnitLike | None) -> bool:
    return (parsed := parse_unit(unit or "").unit) is not None and parsed.physical_type == "speed"


def unused_in_star_list(raw: RawTable, ignored: list[int], roles: Collection[str]) -> list[str]:
    """Velocities and memberships, if the list has none."""
    known = {*roles, *["pm_ra"] * ("v_pmr" in roles), *["v_los"] * ("redshift" in roles)}
    patterns = [pattern for role, pattern in OF_STARS.items() if role not in known]
    names = [raw.names[index] for index in ignored if raw.names[index] not in MAGNITUDES]
    return [name for name in names if any(pattern.fullmatch(plain_name(name)) for pattern in patterns)]
