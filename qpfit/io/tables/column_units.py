"""Settle the unit and the scale of each chosen column, and whether a density is projected."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.aliases import ColumnUnits
from qpfit.io.tables.column_names import LN10, interpret
from qpfit.io.tables.raw import RawTable
from qpfit.io.tables.roles import DENSITIES, DISPERSIONS, RADII, ROLES, SKY_MOTIONS, ColumnChoice, split_key
from qpfit.io.unit_parser import StatedUnit, UnitLike, parse_unit

MAG_PER_ARCSEC2 = u.mag / u.arcsec**2
ASSUMED_VOLUME = "The density was assumed to be per volume; if it is a surface density, --projected settles it."

_AMOUNTS = (u.one, u.kg, u.W)
_PER_VOLUME = tuple(amount / u.m**3 for amount in _AMOUNTS)
_PER_AREA = (
    *(amount / area for amount in _AMOUNTS for area in (u.m**2, u.sr)),
    *(flux / u.sr for flux in (u.Jy, u.W / u.m**2, 1 / u.s, u.adu, u.electron / u.s)),
)
_SPEEDS = (u.m / u.s, u.rad / u.s)
_KINDS: dict[str, tuple[str, tuple[u.UnitBase, ...]]] = {
    **dict.fromkeys(RADII, ("a length or an angle", (u.m, u.rad))),
    **dict.fromkeys((*DISPERSIONS, "v_rotation", "v_circ"), ("a speed", (u.m / u.s,))),
    **dict.fromkeys(SKY_MOTIONS, ("a speed or a proper motion", _SPEEDS)),
    **dict.fromkeys(("beta", "pm_ratio", "h4", "count", "weight"), ("a pure number", ())),
    "density": ("a mass, luminosity or number per volume", _PER_VOLUME),
    "surface_density": ("a mass, luminosity or number per area", _PER_AREA),
    "surface_brightness": ("magnitudes per area", (MAG_PER_ARCSEC2, u.mag / u.pc**2)),
    "mass": ("a mass", (u.kg, u.W)),
    "projected_mass": ("a mass", (u.kg,)),
}


@dataclass(frozen=True)
class ColumnConversion:
    """How a column's numbers x become values: factor * x + offset, or factor * exp(log * x) if `log` is not 0.

    For an error they become factor * x, times the value if it is `relative`. Before that, a `root` is taken of a
    variance or a squared dispersion, and a `bound` becomes its distance from the value over so many σ.
    """

    index: int
    unit: u.UnitBase | None = None
    factor: float = 1.0
    offset: float = 0.0
    log: float = 0.0
    relative: bool = False
    guessed: bool = True
    root: bool = False
    bound: float = 0.0
    of_square: bool = False  # the error of a squared dispersion
    in_pixels: bool = False


def settle_units(
    raw: RawTable, chosen: dict[str, ColumnChoice], units: ColumnUnits, projected: bool | None
) -> tuple[dict[str, ColumnConversion], list[str]]:
    """Return a conversion for each role and error, under the role that its unit implies, and notes."""
    given = _user_units(units)
    notes: list[str] = []
    readings: dict[str, ColumnConversion] = {}
    for role in (role for role in (*RADII, *ROLES) if role in chosen):
        if any(reading.index == chosen[role].index for reading in readings.values()):
            continue
        user = next((given[key] for key in _unit_keys(role, chosen) if key in given), None)
        stated = _reconciled_unit(raw, role, chosen[role], user, notes)
        final = _final_role(raw, role, stated.unit, readings, projected, notes)
        if final != role and (final in chosen or final in readings):
            raise InputError(f"{raw.source}: two columns are each a {final}; switch one off with --columns {role}=none")
        readings[final] = _value_reading(raw, final, chosen[role], stated, notes)
        for key in (key for key in chosen if key.startswith(role + "_error")):
            if chosen[key].meaning.bound:
                error = _bound_reading(chosen[key], readings[final])
            else:
                error_unit = _reconciled_unit(
                    raw, key, chosen[key], given.get(key, given.get(role + "_error")), notes, user
                )
                error = _error_reading(raw, key, chosen[key], error_unit, readings[final])
            readings[final + key.removeprefix(role)] = error
    for family in (RADII, ("sigma_theta", "sigma_phi"), ("sigma_los", "v_rms", "v_rotation")):
        _share_unit(raw, readings, [role for role in family if role in readings])
    notes += [note for key, reading in readings.items() for note in _conversions(raw, key, reading)]
    understood = {key for role in chosen for key in _unit_keys(role, chosen)}
    if spare := [key for key in given if key not in understood and key not in readings]:
        notes.append(f"The units given for {', '.join(spare)} were not used: the table has no such column.")
    return readings, notes


def _user_units(units: ColumnUnits) -> dict[str, StatedUnit]:
    """Return the user's units, parsed and by role. One that cannot be read is refused."""
    given = {}
    for key, unit in units.items():
        name, _ = split_key(key, "--units")
        if unit is None:
            continue
        stated = parse_unit(unit)
        if not stated.understood:
            raise InputError(
                f"--units {key}: cannot read {stated.text!r}; write a unit such as kpc, '1e10 Msun/kpc3' or km/s, "
                "with any factor of h as a number, such as '1.43 kpc'"
            )
        given[name] = _pixel_size(stated) if name in RADII else stated
    return given


def _pixel_size(stated: StatedUnit) -> StatedUnit:
    """Return a unit of radius without its "per pixel": in '0.05 arcsec/pix' the pixel is the column's own unit."""
    if stated.unit is not None and (stated.unit * u.pix).is_equivalent((u.m, u.rad)):
        return replace(stated, unit=stated.unit * u.pix)
    return StatedUnit(stated.text) if stated.unit == u.pix else stated


def _unit_keys(role: str, chosen: dict[str, ColumnChoice]) -> list[str]:
    """Return the keys of `units` that speak for a role, best first."""
    if role in RADII:
        return [role, "radius"]
    if role in DENSITIES:
        return [role, *(other for other in DENSITIES if other not in chosen)]
    return [role, "sigma_t"] if role in ("sigma_theta", "sigma_phi") else [role]


def _reconciled_unit(
    raw: RawTable,
    key: str,
    choice: ColumnChoice,
    user: StatedUnit | None,
    notes: list[str],
    owner: StatedUnit | None = None,
) -> StatedUnit:
    """Return the one unit that the file and the user state between them, and refuse two that differ.

    For an error's column, `owner` is the unit that the user gave for its quantity.
    """
    label = raw.label(choice.index)
    own = _own_units(raw, choice)
    if detector := next(filter(_is_of_detector, own), None):
        own = [stated for stated in own if not _is_of_detector(stated)]
        if user is not None and user.unit is not None:
            notes.append(f"One {detector.text} in {label} was taken to be {user.text}.")
        elif key in RADII:
            notes.append(f"The {label} is in pixels, as the model will be; see --units 'radius=0.05 arcsec'.")
        elif "_error" not in key:
            notes.append(f"The {label} is in {detector.text}, which was read as plain numbers.")
    if key.startswith("h4"):  # some headers label every column of a spectral fit with km/s
        own = [stated for stated in own if stated.unit is None or not stated.unit.is_equivalent(u.km / u.s)]
    if len(own) == 2 and own[0].unit is not None and own[1].unit is None:
        own.pop()
    own = [_per(stated) if key.startswith(DENSITIES) else stated for stated in own]
    for stated in own:
        if not stated.understood:
            if user is None and owner is None:
                raise InputError(
                    f"{raw.source}: cannot use the unit {stated.text!r} of {label}; say what it is with --units "
                    f"{key.split('_error')[0]}=UNIT, with any factor of h as a number (such as '1.43 kpc'), "
                    "or 1 for plain numbers"
                )
            notes.append(f"The unit {stated.text!r} of {label} was replaced by the one given.")
    statements = own + ([user] if user else [])
    definite = [stated for stated in statements if stated.unit is not None]
    if definite and user is not None and user.unit is None and not user.logarithmic:
        definite.append(StatedUnit(user.text or "1", u.one))
    for other in definite[1:]:
        if other.unit != definite[0].unit:
            raise InputError(
                f"{raw.source}: {label} is stated to be in {definite[0].text!r} and also in {other.text!r}; "
                "correct the file or --units (units are declared there, not converted)"
            )
    logarithmic = any(stated.logarithmic for stated in statements)
    return replace(definite[0] if definite else StatedUnit(""), logarithmic=logarithmic)


def _own_units(raw: RawTable, choice: ColumnChoice) -> list[StatedUnit]:
    """Return the units that the file states for a column: apart from its name, and within it."""
    texts = [text for text in (raw.columns[choice.index].unit, choice.meaning.unit) if text is not None]
    # Beside a name, a number such as (0.5) or (2019) is more likely a label than a factor.
    return [StatedUnit(str(text), understood=False) if _is_label(text) else parse_unit(text) for text in texts]


def _is_label(text: UnitLike) -> bool:
    """Return whether the text is a bare number other than a power of ten."""
    return bool(re.fullmatch(r"\d+\.?\d*", str(text)) and not re.fullmatch(r"10*(\.0*)?|0\.0*1", str(text)))


def _is_of_detector(stated: StatedUnit) -> bool:
    """Return whether the unit is pixels or counts in them, which mean nothing until the user says what one is."""
    unit = stated.unit
    return unit is not None and (u.pix in unit.bases or unit in (u.adu, u.adu / u.s, u.electron, u.electron / u.s))


def _per(stated: StatedUnit) -> StatedUnit:
    """Return the inverse of a density's unit if that is an area or a volume: in density_arcmin2 "per" is understood."""
    if stated.unit is not None and stated.unit.is_equivalent((u.m**2, u.m**3, u.sr)):
        return replace(stated, unit=stated.unit**-1)
    return stated


def _final_role(
    raw: RawTable,
    role: str,
    unit: u.UnitBase | None,
    readings: dict[str, ColumnConversion],
    projected: bool | None,
    notes: list[str],
) -> str:
    """Return a density's role, per volume, per area or in magnitudes, from its unit, `projected` or the radius.

    Any other role is returned as it is.
    """
    if role not in DENSITIES:
        return role
    final = role
    if unit is not None and unit.is_equivalent((MAG_PER_ARCSEC2, u.mag / u.pc**2, u.mag)):
        final = "surface_brightness"
    elif unit is not None and unit.is_equivalent(_PER_AREA):
        final = "surface_density"
    if role != "density" or final != role:
        if final != role:
            if role == "density" and projected is False:
                raise InputError(f"{raw.source}: the density is in {unit}, per area, so it cannot be unprojected")
            notes.append(f"The {role.replace('_', ' ')} is in {unit}, so it was read as {final}.")
        return final
    if unit is not None and unit.is_equivalent(_PER_VOLUME):
        if projected:
            raise InputError(f"{raw.source}: the density is in {unit}, per volume; leave out --projected")
        return role
    if projected is not None or raw.was_read_before:
        return "surface_density" if projected else role
    if any(reading.unit is not None and reading.unit.is_equivalent(u.rad) for reading in readings.values()):
        notes.append("The radius is an angle, so the density was read as surface_density.")
        return "surface_density"
    notes.append(ASSUMED_VOLUME)
    return role


def _value_reading(
    raw: RawTable, role: str, choice: ColumnChoice, stated: StatedUnit, notes: list[str]
) -> ColumnConversion:
    """Return the conversion of a quantity's column, and refuse a unit that does not suit its role."""
    label, unit = raw.label(choice.index), stated.unit
    log = choice.meaning.log or (LN10 if stated.logarithmic else 0.0)
    in_pixels = any(own.unit == u.pix for own in _own_units(raw, choice))
    reading = ColumnConversion(choice.index, unit, log=log, guessed=not choice.named_by_user, in_pixels=in_pixels)
    if role in DISPERSIONS and (choice.meaning.squared or _is_squared_speed(unit)):
        unit = unit**0.5 if unit is not None and _is_squared_speed(unit) else unit
        reading = replace(reading, unit=unit, root=True)
    if role == "surface_brightness":
        if log:
            raise InputError(
                f"{raw.source}: {label} is a logarithm, but surface_brightness is in magnitudes; "
                f"give --columns log_surface_density={choice.index}"
            )
        if unit is None or unit == u.mag:
            notes.append("The surface brightness was taken to be in mag/arcsec2.")
            return replace(reading, unit=MAG_PER_ARCSEC2)
        if unit.scale != 1 or u.mag not in unit.bases:
            raise InputError(
                f"{raw.source}: {label} is in {stated.text!r}, but surface_brightness is in magnitudes per area, "
                f"with no factor; for intensities give --columns surface_density={choice.index} "
                "--units zero_point=MAGNITUDE"
            )
        if unit != MAG_PER_ARCSEC2 and unit.is_equivalent(MAG_PER_ARCSEC2):
            notes.append(f"The surface brightness was converted from {unit} to mag/arcsec2.")
            return replace(reading, unit=MAG_PER_ARCSEC2, offset=-2.5 * np.log10(unit.to(MAG_PER_ARCSEC2)))
    if log:
        notes.append(f"The {label} was read as {'log10' if log == LN10 else 'the natural logarithm'} of {role}.")
    if unit is None or role == "weight":
        return replace(reading, unit=None)
    if unit.is_equivalent(u.one):
        return replace(reading, unit=None, factor=unit.to(u.one))
    kind, examples = _KINDS[role]
    if not unit.is_equivalent(examples):
        raise InputError(
            f"{raw.source}: {label} is in {stated.text!r}, but {role} must be {kind}; correct --units or --columns"
        )
    return reading


def _error_reading(
    raw: RawTable, key: str, choice: ColumnChoice, stated: StatedUnit, value: ColumnConversion
) -> ColumnConversion:
    """Return the conversion of an error's column, given the conversion `value` of its quantity."""
    label, unit, meaning = raw.label(choice.index), stated.unit, choice.meaning
    # Only an error that is named as the dispersion's own, or has its unit, is not that of the column beside it.
    of_root = (meaning.role is not None and not meaning.squared) or (unit is not None and unit.is_equivalent(_SPEEDS))
    of_square = not meaning.variance and (meaning.squared or _is_squared_speed(unit) or (value.root and not of_root))
    reading = ColumnConversion(choice.index, value.unit, root=meaning.variance, of_square=of_square)
    if (
        unit is not None
        and (meaning.variance or _is_squared_speed(unit))
        and not unit.is_equivalent(value.unit or u.one)
    ):
        unit = unit**0.5
    if meaning.relative or unit == u.percent:
        return replace(reading, relative=True, factor=0.01 if unit == u.percent else 1.0)
    if value.unit is not None and u.mag in value.unit.bases:
        if unit is None or u.mag in unit.bases:
            return reading
    elif meaning.log or stated.logarithmic:
        base = value.log if value.log and choice.named_by_user else meaning.log or value.log or LN10
        return replace(reading, relative=True, factor=base)
    elif value.log:
        # In rho_err beside log_rho, only the name's author knows whether the error is in dex.
        if choice.named_by_user or meaning.role is None or (unit is None and not _is_log_name(raw, value)):
            return replace(reading, relative=True, factor=value.log)
        if unit is None:
            raise InputError(
                f"{raw.source}: {label} may or may not be in dex, like {raw.label(value.index)}; "
                f"if it is, give --columns {key}={choice.index}, and if not, --units {key}=UNIT"
            )
    if unit is None:
        return replace(reading, factor=value.factor)
    if not unit.is_equivalent(value.unit or u.one):
        raise InputError(
            f"{raw.source}: {label} is in {stated.text!r}, but its quantity is in {value.unit or 'plain numbers'}; "
            "correct --units or --columns"
        )
    return replace(reading, factor=unit.to(value.unit or u.one))


def _bound_reading(choice: ColumnChoice, value: ColumnConversion) -> ColumnConversion:
    """Return the conversion of a lower or upper limit, which is on the scale of its value's column."""
    factor = value.log or value.factor
    return ColumnConversion(
        choice.index, value.unit, factor, relative=bool(value.log), bound=choice.meaning.bound, of_square=value.root
    )


def _is_squared_speed(unit: u.UnitBase | None) -> bool:
    return unit is not None and unit.is_equivalent(tuple(speed**2 for speed in _SPEEDS))


def _conversions(raw: RawTable, key: str, reading: ColumnConversion) -> Iterator[str]:
    """Yield a note for everything that makes a value differ from the number in its cell."""
    label, role = raw.label(reading.index), key.split("_error")[0]
    if reading.bound:
        yield f"The {label} is a limit of {role}: its distance from the value was taken as {reading.bound:.3g}σ."
    if reading.root:
        yield f"The square root of {label} was taken as {key}."
    if reading.of_square:
        yield f"The {label} belongs to the square of {role}, and was propagated to {key}."
    if reading.relative:
        yield f"The {key} is {reading.factor:.6g} times {role} times the error from {label}."
    elif reading.factor != 1:
        yield f"The {label} was multiplied by {reading.factor:.6g}."
    if key == role and reading.unit is not None and reading.unit.scale != 1 and not raw.was_read_before:
        yield f"One unit of {label} is {reading.unit}."


def _is_log_name(raw: RawTable, value: ColumnConversion) -> bool:
    return bool(interpret(raw.names[value.index]).log)


def _share_unit(raw: RawTable, readings: dict[str, ColumnConversion], roles: list[str]) -> None:
    """Bring columns that are used together, and their errors, to one unit."""
    unit = next((readings[role].unit for role in roles if readings[role].unit is not None), None)
    if unit is None:
        return
    for key, reading in readings.items():
        if key.split("_error")[0] not in roles:
            continue
        own = reading.unit or unit
        if not own.is_equivalent(unit):
            raise InputError(f"{raw.source}: {key} is in {own}, which cannot be turned into {unit}; correct --units")
        readings[key] = replace(reading, unit=unit, factor=reading.factor * (1 if reading.relative else own.to(unit)))
