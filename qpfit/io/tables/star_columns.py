"""Which column of a star list has which role, and in what unit."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u

from qpfit.errors import InputError
from qpfit.io.tables.aliases import Columns, ColumnUnits
from qpfit.io.tables.catalogue_cells import holds_flags
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import role_of, split_unit
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.tables.roles import is_none
from qpfit.io.text_header import find_column
from qpfit.io.unit_parser import parse_unit
from qpfit.measurements.stars.sky import VELOCITIES
from qpfit.wording import listing

# In lower case, without separators. Within each, one of the first group goes before one of the second.
_SPELLINGS = {
    "id": ("id|starid|sourceid|objid|objectid", "name|star|starname|object|obj|target|targetid|sdss|2mass|apogeeid"),
    "variable": ("variable", "var|isvar(iable)?|varflag|(is)?binary|bin(ary)?flag"),
    "ra": ("ra|raj2000|raicrs|radeg", "ra2000|rahms|(target|fiber|obj)ra|alpha(j?2000)?|rightascension"),
    "dec": (
        "dec|de|dej2000|decj2000|deicrs|dedeg|decdeg",
        "(target|fiber|obj)dec|decl(j2000)?|dec?2000|dec?dms|delta(j?2000)?|declination",
    ),
    "x": ("x|xi|dx",),
    "y": ("y|eta|dy",),
    "radius": ("radius|r|rproj|rad|sep|separation", "dproj|rp"),
    "v_los": (
        "vlos|v|rv|hrv|vhel|vhelio|velocity|vel|radialvelocity|vrad",
        "h?rvel|hv|hvel|vh|vr|rvhel(io)?|vhelioavg|cz(hel(io)?)?",
    ),
    "redshift": ("redshift|zspec|specz|zhel(io)?", "z"),
    "pm_ra": ("pmra|mura|pmracosdec",),
    "pm_dec": ("pmdec|pmde|mudec",),
    "v_pmr": ("vpmr|pmr",),
    "v_pmt": ("vpmt|pmt",),
    "membership": (
        "membership|member|pmem|pmemb|pmember|prob|probability|mmb|membershipprobability",
        "mm|mem|memb|mem(b|ber)?prob(ability)?|(is|flag)mem(ber)?|mem(ber)?flag",
    ),
}
POSITIONS = (("ra", "dec"), ("x", "y"), ("radius",))
MEASURED = (*VELOCITIES, "redshift")
_SPELLINGS |= {
    f"{role}_error": tuple(f"(e|err|error|d|sig|sigma)({names})|({names})(e|err|error|unc)" for names in groups)
    for role in MEASURED
    for groups in [_SPELLINGS[role]]
}
SPELLINGS = {role: "|".join(groups) for role, groups in _SPELLINGS.items()}
SIDES = {"low": "low(er)?|lo|min(us)?|down|m", "high": "high|hi|up(per)?|max|plus|p"}  # endings of two-sided errors
HOURS = re.compile(r"h|hr|hours?|hourangle|hms|\W*h+\W+m+\W+s[s.]*\W*")
HIGHEST_REDSHIFT = 3.0  # a column called z is a redshift only if the size of its median is below this
ENDINGS = "arcmin|arcsec|deg|[km]?pc|km_?s|mas_?yr"
KINDS = {"ra": [u.deg], "dec": [u.deg], "v_los": [u.km / u.s], "membership": [u.one], "redshift": [u.one]}
KINDS |= {role: [u.deg, u.pc] for role in ("x", "y", "radius")}
KINDS |= {role: [u.km / u.s, u.mas / u.yr] for role in VELOCITIES[1:]}
PARTNERS = {"dec": "ra", "y": "x", "pm_dec": "pm_ra", "v_pmt": "v_pmr"}  # each takes the other's unit if it has none


def _stem_and_unit(name: str) -> tuple[str, str | None]:
    """Return a name's stem and unit, without a footnote's mark or an equinox.

    A unit may also end the name, as in R_arcmin.
    """
    stem, unit = split_unit(re.sub(r"\\(?:mathrm|rm)|\^\w(,\w)*|\s*[(\[][jJ]?2000(\.0)?[)\]]", "", name))
    if unit is None and (ending := re.fullmatch(rf"(.+?)[_ ]({ENDINGS})", stem, re.IGNORECASE)):
        return ending[1], ending[2].replace("_", "")
    return stem, unit


def plain_name(name: str) -> str:
    """Return a column's name without its unit, in lower-case letters and digits alone."""
    return re.sub(r"[^a-z0-9]", "", _stem_and_unit(name)[0].lower())


def star_role_of(name: str) -> str | None:
    """Return the role of a name that nothing but a star list would have, or None."""
    plain = plain_name(name)
    roles = (role for role, spellings in SPELLINGS.items() if re.fullmatch(spellings, plain))
    return next((role for role in roles if role not in ("id", "redshift", "variable")), None)


def names_stars(names: Collection[object]) -> bool:
    """Return whether there is a v_los or a proper motion that is not the mean beside a binned density or dispersion."""
    roles = (role_of(name) or "" for name in names if isinstance(name, str) and not star_role_of(name))
    has_motions = any(star_role_of(name) in ("pm_ra", "v_pmr") for name in names if isinstance(name, str))
    return ("v_los" in names or has_motions) and not any(
        "sigma" in role or "density" in role or role == "v_rms" for role in roles
    )


def check_roles(columns: Columns, units: ColumnUnits) -> None:
    """Refuse `columns` or `units` unless each is a dict whose keys are roles of a star list."""
    for flag, given in (("columns", columns), ("units", units)):
        if not isinstance(given, Mapping):
            raise InputError(f"{flag} must be a dict with roles as its keys, not {given!r}")
        for role in set(given) - {*SPELLINGS, *(f"{role}_error_{side}" for role in MEASURED for side in SIDES)}:
            raise InputError(f"{flag}: a star list has no role {role!r}; the roles are {listing(SPELLINGS, 20)}")


def with_two_sided_errors(raw: RawTable, columns: Columns) -> tuple[RawTable, dict[str, Any]]:
    """Return the table with the mean of each pair of a lower and an upper error as one column, and the roles."""
    found: dict[str, Any] = dict(columns)
    for role in (f"{role}_error" for role in MEASURED if f"{role}_error" not in columns):
        given = [found.pop(f"{role}_{side}", None) for side in SIDES]
        sides = [index for pair in zip(SIDES, given, strict=True) if (index := _side_of(raw, role, *pair)) is not None]
        if len(sides) == 2:
            error = np.mean([np.abs(numbers(raw, index)) for index in sides], axis=0)
            mean = replace(raw.columns[sides[0]], name=role, values=error, empty=np.isnan(error))
            found[role], note = len(raw.columns), f"{role} is the mean of {' and '.join(map(raw.label, sides))}."
            raw = replace(raw, columns=(*raw.columns, mean), consumed=raw.consumed | set(sides)).noting(note)
    return raw, found


def _side_of(raw: RawTable, role: str, side: str, given: Any) -> int | None:
    """Return the index of the "low" or "high" column of an error, or None."""
    if given is not None:
        return raw.find(given)
    spelling = f"({SPELLINGS[role]})({SIDES[side]})"
    return next((i for i, name in enumerate(raw.names) if re.fullmatch(spelling, plain_name(name))), None)


def with_constant_errors(raw: RawTable, columns: Columns) -> tuple[RawTable, dict[str, Any]]:
    """Return the table with a column for each error that was given as one number, and the roles.

    A whole number is taken for a column's index, if there are that many columns.
    """
    found: dict[str, Any] = dict(columns)
    for role, given in columns.items():
        if not role.endswith("_error") or given is None or is_none(given) or isinstance(given, bool):
            continue
        if find_column(raw.names, given, raw.source) is not None:
            continue
        try:
            error = u.Quantity(given)
        except (TypeError, ValueError):
            continue  # it is refused as a column's name
        if not (error.isscalar and 0 <= error.value < np.inf):
            raise InputError(f"{role} is a column, or one number of at least 0 for all stars, not {given!r}")
        unit = None if error.unit == u.one else error.unit
        column = RawColumn(f"{given}, for all", np.full(len(raw), error.value), np.zeros(len(raw), bool), unit)
        found[role] = len(raw.columns)
        raw = replace(raw, columns=(*raw.columns, column)).noting(f"{role} was taken as {given} for every star.")
    return raw, found


def assign(raw: RawTable, columns: Columns) -> dict[str, int]:
    """Return the column of each role in a star list, with one kind of position. The user's `columns` come first."""
    chosen = {role: raw.find(column) for role, column in columns.items() if column is not None and not is_none(column)}
    if len(set(chosen.values())) < len(chosen):
        raise InputError(
            f"one column of {raw.source} was given two roles (--columns); write one error for all stars with a "
            "decimal point"
        )
    named = [roles for roles in POSITIONS if set(roles) & set(chosen)]
    for role in (role for role in SPELLINGS if role not in columns):
        is_needless = any(role in roles for roles in POSITIONS) and any(set(r) <= set(chosen) for r in POSITIONS)
        found = _candidates(raw, role, chosen, columns)
        if len(found) > 1 and not is_needless and role not in ("id", "variable"):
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


def _candidates(raw: RawTable, role: str, chosen: dict[str, int], columns: Columns) -> list[int]:
    """Return the columns whose names and contents suit a role best."""
    measured = role.removesuffix("_error")
    other = {"redshift": "v_los", "v_los": "redshift"}.get(measured)
    if other in chosen or (measured == "redshift" and "v_los" in columns):
        return []
    if role == "pm_dec" and "pm_ra" in columns and "pm_ra" not in chosen:
        return []
    if measured != role and measured not in chosen and (measured in ("redshift", "pm_dec") or measured in columns):
        return []
    free = [i for i in range(len(raw.names)) if i not in {*chosen.values(), *raw.consumed} and raw.names[i] != "V"]
    names = {i: plain_name(raw.names[i]) for i in free}  # a V is a magnitude
    groups = [[i for i in free if raw.names[i] == role]]
    if measured != role and measured in chosen:  # the error of the very column that was taken
        own = re.escape(plain_name(raw.names[chosen[measured]]))
        groups.append([i for i in free if own and re.fullmatch(f"(e|err){own}|{own}(e|err|error)", names[i])])
    usual, *rarer = ([i for i in free if re.fullmatch(spellings, names[i])] for spellings in _SPELLINGS[role])
    groups += [usual, *([i for i in group if _is_plausible(raw, i, role, chosen, columns)] for group in rarer)]
    found = next((group for group in groups if group), [])
    computed = [i for i in found if raw.names[i].startswith("_")]  # VizieR adds these, in degrees
    in_icrs = [i for i in found if names[i].endswith("icrs")]  # at the survey's own epoch, as its motions are
    return (computed or in_icrs or found)[: 1 if computed or in_icrs else None] if role in ("ra", "dec") else found


def _is_plausible(raw: RawTable, index: int, role: str, chosen: dict[str, int], columns: Columns) -> bool:
    """Return whether a column suits the role, for a name that could also mean something else."""
    column = raw.columns[index]
    values = np.empty(0) if column.is_text else column.values[~column.empty & (column.values == column.values)]
    if role == "ra":
        return "/" not in column.name  # [alpha/Fe]
    if role == "variable":
        return "v_los" in columns or any(star_role_of(name) == "v_los" for name in raw.names)
    if role == "membership":
        return holds_flags(column) or bool(len(values) and values.min() >= 0 and values.max() <= 1)
    if role in ("v_los", "redshift"):
        errors = f"{role}_error"
        has_error = errors in columns or any(re.fullmatch(SPELLINGS[errors], plain_name(name)) for name in raw.names)
        return has_error and (role == "v_los" or bool(len(values) and abs(np.median(values)) < HIGHEST_REDSHIFT))
    return role != "v_los_error" or "v_los" in chosen


def _check_velocities(raw: RawTable, chosen: dict[str, int]) -> None:
    """Refuse velocities without errors, half of a proper motion, and roles that do not go together."""
    if {"v_los", "redshift"} <= set(chosen):
        raise InputError(f"give either v_los or redshift for {raw.source}, not both (--columns)")
    for role in MEASURED:
        if role in chosen and f"{role}_error" not in chosen:
            raise InputError(
                f"{raw.source} has no errors for {role}, and without them they would count as dispersion: name the "
                f"column with --columns {role}_error=COLUMN, or give one error for all, as in "
                f"{role}_error=2.0, or leave it out with {role}=none"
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
    """Return a role's unit: the one given, or the column's own, or else that of the role that it goes with."""
    column = raw.columns[chosen[role]]
    in_name = _stem_and_unit(column.name)[1]
    own = None if "J2000" in str(column.unit) else column.unit
    stated = next((s for s in (units.get(role), own, in_name) if s is not None and s != ""), None)
    if role == "ra" and HOURS.fullmatch(str(stated).lower()):
        return u.hourangle
    if stated is None:
        other = role.removesuffix("_error") if role.endswith("_error") else PARTNERS.get(role)
        unit = unit_of_role(raw, chosen, other, units) if other and other in chosen else None
        return u.deg if unit == u.hourangle else unit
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
