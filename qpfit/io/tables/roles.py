"""Decide which column has which role."""

import re
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.aliases import Columns, ColumnUnits
from qpfit.io.tables.bands import mark_magnitudes
from qpfit.io.tables.bounds import mark_bounds
from qpfit.io.tables.column_names import LN10, ColumnMeaning, interpret, is_capital
from qpfit.io.tables.context_names import mark_rotation_curve, mark_sky_kinematics
from qpfit.io.tables.gaussians import expansion_hint
from qpfit.io.tables.headerless import guess_by_position, list_hint
from qpfit.io.tables.raw import NoProfileError, RawTable
from qpfit.io.unit_parser import parse_unit
from qpfit.wording import listing

RADII = ("radius", "r_inner", "r_outer")
DENSITIES = ("density", "surface_density", "surface_brightness")
SKY_MOTIONS = ("sigma_pmr", "sigma_pmt", "sigma_pm")
DISPERSIONS = ("sigma_r", "sigma_t", "sigma_theta", "sigma_phi", "sigma_los", "v_rms", *SKY_MOTIONS)
MEASURED = (*DENSITIES, "mass", "beta", *DISPERSIONS, "v_rotation", "pm_ratio", "h4", "v_circ", "projected_mass")
ON_THE_SKY = frozenset({*DENSITIES[1:], "sigma_los", "v_rms", *SKY_MOTIONS, "pm_ratio", "h4"})
ROLES = ("radius", *MEASURED, "r_inner", "r_outer", "count", "weight")
ERRORS = ("error", "error_low", "error_high")

_PREFIXES = {"log": LN10, "log10": LN10, "ln": 1.0}
_ENDINGS = {error: error for error in ERRORS} | {"variance": "error", "low": "error_low", "high": "error_high"}
_KEY = re.compile(rf"(?:({'|'.join(_PREFIXES)})_)?({'|'.join(ROLES)})(_squared)?(?:_({'|'.join(_ENDINGS)}))?")


@dataclass(frozen=True)
class ColumnChoice:
    """A column and how to read it."""

    index: int
    meaning: ColumnMeaning
    named_by_user: bool = False


def split_key(key: str, flag: str) -> tuple[str, ColumnMeaning]:
    """Return the column that a key fills, and how to read it: 'log_density_high' fills density_error_high."""
    match = _KEY.fullmatch(str(key).strip().lower())
    if match is not None:
        prefix, role, square, ending = match.groups("")
        if (not ending or role in ("radius", *MEASURED)) and (not square or role in DISPERSIONS):
            error = _ENDINGS.get(ending, "")
            how = ColumnMeaning(log=_PREFIXES.get(prefix, 0.0), squared=bool(square), variance=ending == "variance")
            return f"{role}_{error}" if error else role, replace(how, bound=1.0 if ending in ("low", "high") else 0.0)
    raise InputError(
        f"{flag}: {key!r} is not a role; the roles are {', '.join(ROLES)}, r_edges, ellipticity, axis_ratio, ignore "
        "and, in a fit, external_mass. A measured one may start with log_ and end in _error, _error_low, _error_high, "
        "_variance, _covariance, _low or _high, and a dispersion in _squared. "
        "For a list of particles, use qpfit profile"
    )


def is_none(column: str | int | None) -> bool:
    """Return whether the user switched a role off, with None or "none"."""
    return column is None or (isinstance(column, str) and column.strip().lower() == "none")


def assign_roles(raw: RawTable, columns: Columns, units: ColumnUnits) -> tuple[dict[str, ColumnChoice], list[str]]:
    """Return the chosen column for each role and error, and a note for each guess."""
    if not len(raw):
        raise NoProfileError(f"{raw.source} has no rows of data")
    meanings = [interpret(name) for name in raw.names]
    chosen, off = _from_user(raw, columns, meanings)
    notes: list[str] = []
    if raw.fixed_roles:
        fixed = ["radius"] if set(chosen) & set(MEASURED) else raw.fixed_roles
        guessed = {key: raw.fixed_roles[key] for key in fixed if key not in chosen and key not in off}
        chosen |= {key: ColumnChoice(index, ColumnMeaning()) for key, index in guessed.items()}
    elif raw.positional:
        taken = {key: choice.index for key, choice in chosen.items()}
        linear = not any(choice.meaning.log for choice in chosen.values())
        guessed = {k: i for k, i in guess_by_position(raw, taken, MEASURED, linear).items() if k not in off}
        chosen |= {key: ColumnChoice(index, ColumnMeaning()) for key, index in guessed.items()}
        if guessed:
            told = ", ".join(f"column {index} as {key}" for key, index in guessed.items())
            notes.append(f"With no names to go by, took {told}; --columns ROLE=COLUMN changes this.")
    else:
        named = {choice.index for choice in chosen.values()}
        meanings = mark_bounds(raw, meanings, (*MEASURED, "sigma"), named, notes)
        for key, choice in chosen.items():  # the unit in a name such as rho_50_Msun_kpc3 is known only now
            chosen[key] = replace(choice, meaning=replace(choice.meaning, unit=meanings[choice.index].unit))
        meanings = _settle_by_context(raw, meanings, chosen, units, notes)
        present = {*chosen, *(m.role for i, m in enumerate(meanings) if not m.error and i not in named)}
        meanings = mark_sky_kinematics(raw, meanings, present, named)
        meanings = mark_rotation_curve(raw, meanings, present & set(MEASURED), named)
        if present.isdisjoint(DENSITIES) and "mass" not in chosen:
            meanings = mark_magnitudes(raw, meanings, named, notes)
        _choose_values(raw, meanings, chosen, off, notes)
        _choose_errors(raw, meanings, chosen, off, notes)
    _drop_incomplete(raw, chosen, notes)
    return chosen, notes


def _from_user(
    raw: RawTable, columns: Columns, meanings: list[ColumnMeaning]
) -> tuple[dict[str, ColumnChoice], set[str]]:
    """Return the columns that the user chose, by role, and the roles that were switched off."""
    chosen: dict[str, ColumnChoice] = {}
    off = set()
    for given, column in columns.items():
        key, how = split_key(given, "--columns")
        if column is None or is_none(column):
            off |= {key, f"{key}_low", f"{key}_high"}
            continue
        index = raw.find(column)
        for other, choice in chosen.items():
            if other == key or (choice.index == index and "_error" not in key + other):
                raise InputError(f"--columns: {given} and {other} clash; give each role one column of its own")
        named = meanings[index]
        squared = (how.squared or named.squared) and key.startswith(DISPERSIONS)
        variance = how.variance or named.variance
        meaning = replace(named, log=how.log or named.log, squared=squared, variance=variance, bound=how.bound)
        chosen[key] = ColumnChoice(index, meaning, True)
    return chosen, off


def _settle_by_context(
    raw: RawTable, meanings: list[ColumnMeaning], chosen: dict[str, ColumnChoice], units: ColumnUnits, notes: list[str]
) -> list[ColumnMeaning]:
    """Give a role to the names that have several: sigma, n, and sigma_r on the sky."""
    taken = {choice.index: key for key, choice in chosen.items()}
    present = set(chosen) | {m.role for i, m in enumerate(meanings) if not m.error and i not in taken}
    settled = list(meanings)
    for index, meaning in enumerate(meanings):
        if meaning.error or meaning.role not in ("sigma", "n", "sigma_r", "sigma_t"):
            continue
        column = raw.columns[index]
        unit = parse_unit(column.unit or meaning.unit or "").unit
        role: str | None = meaning.role
        if index in taken:
            role = taken[index]
        elif role == "sigma":
            role = _role_of_sigma(raw, index, unit, present, units)
            if role is not None:
                present.add(role)
            told = f"was taken as {role}" if role else "was not used: it could be an error or any of the dispersions"
            notes.append(f"The {raw.label(index)} {told}; --columns ROLE=COLUMN settles it.")
        elif role == "n" and unit == u.pix:
            role = None  # n_pix counts pixels, not stars
        elif role == "n":
            whole = not column.is_text and bool(np.all((column.values == np.round(column.values)) | column.empty))
            role = None
            if unit is not None or (not whole and not present & set(MEASURED)):
                role = "density"
            elif whole and not np.all(np.diff(column.values) == 1):
                role = "count"
            if role and present & {*MEASURED, "radius"}:
                notes.append(f"The {raw.label(index)} was taken as {role}.")
        elif unit is not None and unit.is_equivalent(u.mas / u.yr):
            role = {"sigma_r": "sigma_pmr", "sigma_t": "sigma_pmt"}[meaning.role]
        settled[index] = replace(meaning, role=role, qualifier=meaning.qualifier if role else "unknown")
    for index, meaning in enumerate(meanings):
        owners = [i for i, other in enumerate(meanings) if other.role == meaning.role and not other.error]
        if meaning.error and meaning.role in ("sigma", "n", "sigma_r", "sigma_t") and owners:
            owners = [i for i in owners if is_capital(raw.names[i]) == is_capital(raw.names[index])] or owners
            settled[index] = replace(meaning, role=settled[owners[0]].role, qualifier=settled[owners[0]].qualifier)
    return settled


def _role_of_sigma(
    raw: RawTable, index: int, unit: u.UnitBase | None, present: set[str | None], units: ColumnUnits
) -> str | None:
    """Return the role of a column called only sigma, from its unit, its case and the other columns; or None."""
    name = raw.names[index]
    if unit is not None and unit.is_equivalent(u.mas / u.yr):
        return "sigma_pm"
    is_dispersion = unit is not None and unit.is_equivalent(u.km / u.s)
    if not is_dispersion and (unit is not None or is_capital(name)):
        return None if present & set(DENSITIES) else "surface_density"
    if is_dispersion or "σ" in name or "disp" in name.lower() or "sigma_los" in units or "h4" in present:
        return None if present & {"density", "beta", "sigma_r", "sigma_los"} else "sigma_los"
    if present & set(MEASURED) or any(map(is_capital, raw.names)):
        has_own_error = any(
            interpret(n).role == "sigma" and interpret(n).error and not is_capital(n) for n in raw.names
        )
        return "sigma_los" if has_own_error and not present & {"density", "beta", "sigma_r", "sigma_los"} else None
    if "surface_density" in units:
        return "surface_density"
    raise InputError(
        f"{raw.source}: {raw.label(index)} could be a dispersion or a surface density; "
        f"say --columns sigma_los={index}, sigma_r={index} or surface_density={index}"
    )


def _choose_values(
    raw: RawTable, meanings: list[ColumnMeaning], chosen: dict[str, ColumnChoice], off: set[str], notes: list[str]
) -> None:
    """Add to `chosen` the best column for each role that is still open, and refuse a tie."""
    density_named = any(role in chosen for role in DENSITIES)
    for role in ROLES:
        taken = {choice.index for choice in chosen.values()}
        found = [i for i, m in enumerate(meanings) if m.role == role and not m.error and i not in taken]
        found = [i for i in found if not raw.columns[i].empty.all()] or (found if role == "radius" else [])
        if role in chosen or role in off or not found or (density_named and role in DENSITIES):
            continue
        if role == "surface_brightness" and "density" in chosen:  # beside a density, mu may be anything
            found = [i for i in found if "mag" in f"{raw.names[i]} {raw.columns[i].unit}"]
        # The other quantities must be those of the same component: dm_mass goes with dm_density.
        lead = next((chosen[key].meaning for key in MEASURED if key in chosen), None)
        exact = [i for i in found if not meanings[i].qualifier]
        if lead is None or role in RADII:
            best = exact or found
        else:
            component = lead.qualifier if lead.role else ""
            best = [i for i in found if meanings[i].qualifier == component]
            best = best or ([] if role in ("mass", *DENSITIES) else exact)
        best = [i for i in best if not (meanings[i].log or meanings[i].squared)] or best
        if len(best) > 1:
            raise InputError(
                f"{raw.source}: {listing([repr(raw.names[i]) for i in best])} could each be the {role}; "
                f"choose with --columns {role}=COLUMN"
            )
        if best:
            chosen[role] = ColumnChoice(best[0], meanings[best[0]])
            others = listing([repr(raw.names[i]) for i in found if i != best[0]])
            if others or meanings[best[0]].qualifier:
                rivals = f", not {others}" if others else ""
                notes.append(f"The {raw.label(best[0])} was taken as {role}{rivals}.")


def _choose_errors(
    raw: RawTable, meanings: list[ColumnMeaning], chosen: dict[str, ColumnChoice], off: set[str], notes: list[str]
) -> None:
    """Add to `chosen` the columns that hold the errors of its quantities, and refuse a tie."""
    values = {role: choice for role, choice in chosen.items() if role in ("radius", *MEASURED)}
    taken = {choice.index for choice in chosen.values()}
    found: dict[str, list[int]] = {}
    for index, meaning in enumerate(meanings):
        if not meaning.error or index in taken or raw.columns[index].empty.all():
            continue
        if meaning.known and meaning.role is None:
            owner = _owner_of_bare_error(index, meanings, values)
            if owner and f"{owner}_{meaning.error}" not in off and f"{owner}_{meaning.error}" not in chosen:
                notes.append(f"The {raw.label(index)} was taken as the error of {owner}.")
        else:
            name = (meaning.role, meaning.qualifier)
            owners = (r for r, c in values.items() if name in ((r, c.meaning.qualifier), _name(meanings[c.index])))
            owner = next(owners, None)
        if owner is None or f"{owner}_{meaning.error}" in off:
            continue
        given = {error for error in ERRORS if f"{owner}_{error}" in chosen}
        if not given or (meaning.error != "error" and not given & {"error", meaning.error}):
            found.setdefault(f"{owner}_{meaning.error}", []).append(index)
    for key, indices in found.items():
        value = values[key.split("_error")[0]].meaning
        indices = [i for i in indices if bool(meanings[i].log) == bool(value.log)] or indices
        indices = [i for i in indices if meanings[i].squared == value.squared and not meanings[i].variance] or indices
        if len(indices) > 1:
            raise InputError(
                f"{raw.source}: columns {listing([f'{i} ({raw.names[i]})' for i in indices])} could each be {key}; "
                f"choose with --columns {key}=COLUMN"
            )
        chosen[key] = ColumnChoice(indices[0], meanings[indices[0]])


def _name(meaning: ColumnMeaning) -> tuple[str | None, str]:
    return meaning.role, meaning.qualifier


def _owner_of_bare_error(index: int, meanings: list[ColumnMeaning], values: dict[str, ColumnChoice]) -> str | None:
    """Return the role that a column called only "error" belongs to, or None.

    That is the quantity on its left, or the only one there is.
    """
    measured = {choice.index: role for role, choice in values.items() if role != "radius"}
    left = next((i for i in reversed(range(index)) if not meanings[i].error), None)
    if left in measured:
        return measured[left]
    follows_no_quantity = left is None or meanings[left].role in (*RADII, "count", "weight")
    return next(iter(measured.values())) if len(measured) == 1 and follows_no_quantity else None


def _drop_incomplete(raw: RawTable, chosen: dict[str, ColumnChoice], notes: list[str]) -> None:
    """Leave out guesses that lack their other half, and refuse a table that lacks the essentials."""
    for first, second in (("r_inner", "r_outer"), ("sigma_theta", "sigma_phi")):
        halves = [role for role in (first, second) if role in chosen]
        if len(halves) == 1 and chosen[halves[0]].named_by_user:
            raise InputError(f"--columns: {first} and {second} go together; give both")
        if len(halves) == 1 or (first == "sigma_theta" and "sigma_t" in chosen):
            spare = ["sigma_t"] if halves and chosen[halves[0]].named_by_user else halves
            for key in [role + ending for role in spare for ending in ("", *(f"_{error}" for error in ERRORS))]:
                chosen.pop(key, None)
    if "v_rotation" in chosen and not {"sigma_los", "v_rms"} & set(chosen):
        if chosen["v_rotation"].named_by_user:
            raise InputError("--columns: v_rotation is added to a dispersion; give sigma_los=COLUMN too")
        for key in [key for key in chosen if key.startswith("v_rotation")]:
            del chosen[key]
    lens, has_others = chosen.get("projected_mass"), len(set(chosen) & set(MEASURED)) > 1
    has_errors = any(key.startswith("projected_mass_error") for key in chosen) or raw.matrices
    if lens and has_others and not (lens.named_by_user or has_errors):
        del chosen["projected_mass"]
    if not chosen and not any(raw.names):
        raise NoProfileError(
            f"{raw.source} has no usable header. {' '.join(raw.notes[-1:])} "
            f"Give --columns ROLE=COLUMN, such as radius=0,density=1 ({raw.describe_columns()})"
        )
    if "radius" not in chosen and "r_inner" not in chosen:
        hint = list_hint(raw) or expansion_hint(raw)
        raise NoProfileError(
            f"{raw.source}: found no radius; give --columns radius=COLUMN ({raw.describe_columns()}){hint}"
        )
    if not any(role in chosen for role in MEASURED):
        raise NoProfileError(
            f"{raw.source}: found no density, mass or dispersion; give --columns ROLE=COLUMN, "
            f"such as density=COLUMN ({raw.describe_columns()}){list_hint(raw)}"
        )
    for role in ("radius", *MEASURED):
        mean, low, high = (f"{role}_{error}" for error in ERRORS)
        if role not in chosen and (orphans := [key for key in (mean, low, high) if key in chosen]):
            raise InputError(f"{raw.source}: --columns gives {orphans[0]} but there is no {role}; add {role}=COLUMN")
        if (low in chosen) != (high in chosen):
            given, lacking = (low, high) if low in chosen else (high, low)
            if mean in chosen:
                chosen[lacking] = chosen.pop(mean)
                notes.append(f"The {raw.label(chosen[lacking].index)} was taken as {lacking}.")
            elif raw.names[chosen[given].index].startswith("E_"):
                chosen[mean] = chosen.pop(given)
            else:
                raise InputError(f"{raw.source}: there is {given} but no {lacking}; give --columns {lacking}=COLUMN")
