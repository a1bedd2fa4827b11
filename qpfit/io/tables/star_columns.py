"""Which column of a star list has which role, and in what unit."""

import re
from collections.abc import Collection, Mapping

from astropy import units as u

from qpfit.errors import InputError
from qpfit.io.quoting import listing
from qpfit.io.tables.aliases import Columns, ColumnUnits
from qpfit.io.tables.column_names import role_of, split_unit
from qpfit.io.tables.raw import RawTable
from qpfit.io.tables.roles import is_none
from qpfit.io.unit_parser import parse_unit

# In lower case, without separators.
SPELLINGS = {
    "ra": "ra|raj2000|raicrs|radeg",
    "dec": "dec|de|dej2000|decj2000|deicrs|dedeg|decdeg",
    "x": "x|xi|dx",
    "y": "y|eta|dy",
    "radius": "radius|r|rproj|rad|sep|separation",
    "v_los": "vlos|v|rv|hrv|vhel|vhelio|velocity|vel|radialvelocity|vrad",
    "pm_ra": "pmra|mura|pmracosdec",
    "pm_dec": "pmdec|pmde|mudec",
    "v_pmr": "vpmr|pmr",
    "v_pmt": "vpmt|pmt",
    "membership": "membership|member|pmem|pmemb|pmember|prob|probability|mmb|membershipprobability",
}
POSITIONS = (("ra", "dec"), ("x", "y"), ("radius",))
VELOCITIES = ("v_los", "pm_ra", "pm_dec", "v_pmr", "v_pmt")
SPELLINGS |= {
    f"{role}_error": f"(e|err|error|d|sig|sigma)({SPELLINGS[role]})|({SPELLINGS[role]})(e|err|error|unc)"
    for role in VELOCITIES
}
KINDS = {"ra": [u.deg], "dec": [u.deg], "v_los": [u.km / u.s], "membership": [u.one]}
KINDS |= {role: [u.deg, u.pc] for role in ("x", "y", "radius")}
KINDS |= {role: [u.km / u.s, u.mas / u.yr] for role in VELOCITIES[1:]}
PARTNERS = {"dec": "ra", "y": "x", "pm_dec": "pm_ra", "v_pmt": "v_pmr"}  # each takes the other's unit if it has none


def plain_name(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", split_unit(name)[0].lower())


def star_role_of(name: str) -> str | None:
    return next((role for role, spellings in SPELLINGS.items() if re.fullmatch(spellings, plain_name(name))), None)


def names_stars(names: Collection[object]) -> bool:
    """Whether there is a v_los, and it is not the mean velocity beside a binned density or dispersion."""
    roles = (role_of(name) or "" for name in names if isinstance(name, str) and not star_role_of(name))
    return "v_los" in names and not any("sigma" in role or "density" in role or role == "v_rms" for role in roles)


def assign(raw: RawTable, columns: Columns, units: ColumnUnits) -> dict[str, int]:
    for flag, given in (("columns", columns), ("units", units)):
        if not isinstance(given, Mapping):
            raise InputError(f"{flag} must be a dict with roles as its keys, not {given!r}")
        for role in set(given) - set(SPELLINGS):
            raise InputError(f"{flag}: a star list has no role {role!r}; the roles are {listing(SPELLINGS, 20)}")
    chosen = {role: raw.find(column) for role, column in columns.items() if column is not None and not is_none(column)}
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"one column of {raw.source} was given two roles (--columns)")
    named = [roles for roles in POSITIONS if set(roles) & set(chosen)]
    for role in (role for role in SPELLINGS if role not in columns):
        free = [i for i in range(len(raw.names)) if i not in chosen.values()]
        found = [i for i in free if raw.names[i] == role] or [
            i for i in free if re.fullmatch(SPELLINGS[role], plain_name(raw.names[i]))
        ]
        found = [i for i in found if raw.names[i] != "V"]  # a magnitude
        is_needless = any(role in roles for roles in POSITIONS) and any(set(r) <= set(chosen) for r in POSITIONS)
        if len(found) > 1 and not is_needless:
            labels = " and ".join(map(raw.label, found))
            raise InputError(f"in {raw.source}, {labels} could each be {role}; choose with --columns {role}=COLUMN")
        chosen |= {role: found[0]} if found else {}
    position = next((roles for roles in named or POSITIONS if set(roles) <= set(chosen)), None)
    if position is None:
        raise InputError(
            f"{raw.source} has no positions of stars: name ra and dec, x and y, or radius with --columns; "
            f"{raw.describe_columns()}"
        )
    unused = {role for roles in POSITIONS if roles != position for role in roles}
    chosen = {role: chosen[role] for role in SPELLINGS if role in chosen and role not in unused}
    _check_velocities(raw, chosen)
    return chosen


def _check_velocities(raw: RawTable, chosen: dict[str, int]) -> None:
    for role in VELOCITIES:
        if role in chosen and f"{role}_error" not in chosen:
            raise InputError(
                f"{raw.source} has no errors for {role}, and without them they would count as dispersion: name the "
                f"column with --columns {role}_error=COLUMN. For exact velocities give a column of zeros"
            )
        if f"{role}_error" in chosen and role not in chosen:
            raise InputError(f"{raw.source} has {role}_error but no {role}: name it with --columns {role}=COLUMN")
    if ("pm_ra" in chosen) != ("pm_dec" in chosen):
        raise InputError(f"{raw.source} has only one of pm_ra and pm_dec; name the other, or switch it off (=none)")
    if "pm_ra" in chosen and ("radius" in chosen or {"v_pmr", "v_pmt"} & set(chosen)):
        raise InputError(
            f"pm_ra and pm_dec in {raw.source} need ra and dec, or x (east) and y (north), and do not go with v_pmr "
            "and v_pmt; switch one pair off, as in --columns pm_ra=none,pm_dec=none"
        )


def unit_of_role(raw: RawTable, chosen: dict[str, int], role: str, units: ColumnUnits) -> u.UnitBase | None:
    """That given, or the column's own, or else that of the role that it goes with."""
    column = raw.columns[chosen[role]]
    stated = next(
        (s for s in (units.get(role), column.unit, split_unit(column.name)[1]) if s is not None and s != ""), None
    )
    if stated is None:
        other = role.removesuffix("_error") if role.endswith("_error") else PARTNERS.get(role)
        return unit_of_role(raw, chosen, other, units) if other and other in chosen else None
    if str(stated).strip() == "%":
        parsed, unit = None, u.percent
    else:
        parsed = parse_unit(stated)
        unit = parsed.unit
    kinds = KINDS[role.removesuffix("_error")]
    if (parsed and (parsed.logarithmic or not parsed.understood)) or (unit and not unit.is_equivalent(tuple(kinds))):
        example = " or ".join(str(kind) or "a plain number" for kind in kinds)
        raise InputError(f"{role} in {raw.source} is in {stated}, but must be in a unit like {example} (--units)")
    return unit
