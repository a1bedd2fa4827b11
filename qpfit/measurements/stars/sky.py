"""From places on the sky to radii about a centre."""

from dataclasses import dataclass

import numpy as np
from astropy import units as u
from astropy.table import Table

from qpfit.aliases import Values
from qpfit.errors import InputError
from qpfit.measurements.stars.centre import fit_centre
from qpfit.numerics.arrays import Array

VELOCITIES = ("v_los", "pm_ra", "pm_dec", "v_pmr", "v_pmt")
# A centre is off if the stars' own lies this many errors and half-light radii from it. Spectra cover a system unevenly.
CLEARLY, OFF, OFF_FOR_SPECTRA = 4.5, 0.2, 0.8


@dataclass(frozen=True)
class SharedCenter:
    """The RA and Dec, in degrees, that one population of a system takes from another."""

    ra: float
    dec: float
    owner: str


def is_star_list(table: Table) -> bool:
    """Return whether the table was read as a list of single stars, and not as a profile."""
    return bool(table.meta.get("stars"))


def has_velocities(table: Table) -> bool:
    """Return whether a list of stars has a column of any velocity or proper motion."""
    return not set(VELOCITIES).isdisjoint(table.colnames)


def weights_of(table: Table) -> Array:
    """Return each star's given membership, or 1 if the list has no such column."""
    return np.array(table["membership"], float) if "membership" in table.colnames else np.ones(len(table))


def _offsets(table: Table, center: Array) -> tuple[Array, Array]:
    """Return the stars' offsets east and north, in arcminutes, from a centre in degrees."""
    from astropy.coordinates import SkyCoord

    stars, origin = SkyCoord(table["ra"].quantity, table["dec"].quantity), SkyCoord(*center, unit="deg")
    radius, angle = origin.separation(stars).arcmin, origin.position_angle(stars).rad
    return radius * np.sin(angle), radius * np.cos(angle)


def find_center(table: Table, weights: Array | None = None) -> Array:
    """Return the RA and Dec, in degrees, of the system among any uniform field."""
    from astropy.coordinates import SkyCoord

    ra, dec = (table[name].quantity.to_value(u.rad) for name in ("ra", "dec"))
    weights = weights_of(table) if weights is None else weights
    mean = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]) @ weights
    origin = np.degrees([np.arctan2(mean[1], mean[0]), np.arctan2(mean[2], np.hypot(*mean[:2]))])
    east, north = fit_centre(np.column_stack(_offsets(table, origin)), weights).place * u.arcmin
    found = SkyCoord(*origin, unit="deg").directional_offset_by(np.arctan2(east, north), np.hypot(east, north))
    return np.array([found.ra.deg, found.dec.deg])


def given_center(center: Values, table: Table) -> Array:
    """Return a user's centre as two checked numbers: RA and Dec in degrees, or x and y in their own unit."""
    unit = u.deg if "ra" in table.colnames else table["x"].unit or u.one
    if isinstance(center, SharedCenter):
        return np.array([center.ra, center.dec])
    if hasattr(center, "icrs"):
        return np.array([center.icrs.ra.deg, center.icrs.dec.deg])
    try:
        numbers = u.Quantity(center, unit).value
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape != (2,) or not np.isfinite(numbers).all() or (unit is u.deg and abs(numbers[1]) > 90):
        raise InputError(f"the center of a star list is its RA and Dec in degrees, or its x and y, not {center!r}")
    return numbers


def centred(table: Table, center: Array, how: str) -> Table:
    """Return a copy of the list with x, y and radius about this centre. `how` tells its notes where that came from."""
    table = table.copy()
    if "ra" in table.colnames:
        table["x"], table["y"] = (offset * u.arcmin for offset in _offsets(table, center))
    else:
        table["x"], table["y"] = (table[name] - shift for name, shift in zip("xy", center, strict=True))
    table["radius"] = np.hypot(np.array(table["x"]), np.array(table["y"]))
    table["radius"].unit = table["x"].unit
    table.meta["center"] = [float(value) for value in center]
    others = [text for text in table.meta["notes"] if not text.startswith("The centre is")]
    table.meta["notes"] = [*others, f"The centre is {center_in_words(table)}, {how}."]
    return table


def center_in_words(table: Table) -> str:
    """Return the centre of a list of stars as text."""
    first, second = table.meta["center"]
    return f"RA {first:.5f}, Dec {second:.5f} degrees" if "ra" in table.colnames else f"x = {first:g}, y = {second:g}"


@dataclass(frozen=True)
class OffCentre:
    """A list whose stars gather clearly away from the centre that was taken."""

    source: str
    offset: float  # in half-light radii
    place: str  # the stars' own centre, as --center takes it
    has_velocities: bool


def off_centre(table: Table, weights: Array) -> OffCentre | None:
    """Return where the stars gather, if that is clearly away from the centre that was taken; else None."""
    if "x" not in table.colnames:
        return None
    own = fit_centre(np.column_stack([table["x"], table["y"]]), weights)
    offset = float(np.hypot(*own.place))
    if offset <= max(CLEARLY * own.error, own.half_radius * (OFF_FOR_SPECTRA if has_velocities(table) else OFF)):
        return None
    place = find_center(table, weights) if "ra" in table.colnames else own.place + table.meta["center"]
    return OffCentre(
        table.meta["source"], offset / own.half_radius, f"{place[0]:.7g},{place[1]:.6g}", has_velocities(table)
    )


def lists_to_move(tables: list[Table]) -> tuple[Table | None, list[int]]:
    """Return the star list whose centre serves for all, and the `id` of each that must move to it.

    That is a list whose centre was given, or else the longest photometry, or else the longest list.
    """
    on_sky = [table for table in tables if is_star_list(table) and "ra" in table.colnames]
    best = max(on_sky, key=lambda own: (own.meta["center_given"], not has_velocities(own), len(own)), default=None)
    return best, [id(table) for table in on_sky if table is not best and not table.meta["center_given"]]


def with_one_center(tables: list[Table]) -> list[Table]:
    """Return the tables with every list of stars on the sky about one centre, but for those whose own was given."""
    best, moved = lists_to_move(tables)
    if best is None:
        return tables
    how = f"as for {best.meta['source']}"
    return [centred(table, np.array(best.meta["center"]), how) if id(table) in moved else table for table in tables]
