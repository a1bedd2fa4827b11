"""From places on the sky to radii about a centre."""

import numpy as np
from astropy import units as u
from astropy.table import Table

from qpfit.aliases import Values
from qpfit.errors import InputError
from qpfit.numerics.arrays import Array


def is_star_list(table: Table) -> bool:
    return bool(table.meta.get("stars"))


def weights_of(table: Table) -> Array:
    return np.array(table["membership"], float) if "membership" in table.colnames else np.ones(len(table))


def _offsets(table: Table, center: Array) -> tuple[Array, Array]:
    """East and north, in arcminutes."""
    from astropy.coordinates import SkyCoord

    stars, origin = SkyCoord(table["ra"].quantity, table["dec"].quantity), SkyCoord(*center, unit="deg")
    radius, angle = origin.separation(stars).arcmin, origin.position_angle(stars).rad
    return radius * np.sin(angle), radius * np.cos(angle)


def find_center(table: Table) -> Array:
    """RA and Dec in degrees: the mean direction of the members in a circle that shrinks to hold half of them."""
    ra, dec = (table[name].quantity.to_value(u.rad) for name in ("ra", "dec"))
    directions = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    weights, inside = weights_of(table), np.ones(len(table), bool)
    for share in [*np.linspace(1, 0.5, 10), *[0.5] * 20]:
        mean = weights[inside] @ directions[inside]
        closeness = directions @ mean
        inside = closeness >= np.quantile(closeness, 1 - share, weights=weights, method="inverted_cdf")
    return np.degrees([np.arctan2(mean[1], mean[0]) % (2 * np.pi), np.arctan2(mean[2], np.hypot(*mean[:2]))])


def given_center(center: Values, table: Table) -> Array:
    """In degrees for RA and Dec, or in the unit of x and y."""
    unit = u.deg if "ra" in table.colnames else table["x"].unit or u.one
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
    """A copy with x, y and radius about this centre."""
    table = table.copy()
    if "ra" in table.colnames:
        table["x"], table["y"] = (offset * u.arcmin for offset in _offsets(table, center))
        note = f"The centre is RA {center[0]:.5f}, Dec {center[1]:.5f} degrees, {how}."
    else:
        table["x"], table["y"] = (table[name] - shift for name, shift in zip("xy", center, strict=True))
        note = f"The centre is x = {center[0]:g}, y = {center[1]:g}, {how}."
    table["radius"] = np.hypot(np.array(table["x"]), np.array(table["y"]))
    table["radius"].unit = table["x"].unit
    table.meta["notes"] = [text for text in table.meta["notes"] if not text.startswith("The centre is")] + [note]
    table.meta["center"] = [float(value) for value in center]
    return table


def with_one_center(tables: list[Table]) -> list[Table]:
    """Star lists whose centres were found take one that was given, or else that of the longest list."""
    on_sky = [table for table in tables if is_star_list(table) and "ra" in table.colnames]
    if len(on_sky) < 2:
        return tables
    best = max(on_sky, key=lambda table: (table.meta["center_given"], len(table)))
    moved = [id(table) for table in on_sky if table is not best and not table.meta["center_given"]]
    how = f"as for {best.meta['source']}"
    return [centred(table, np.array(best.meta["center"]), how) if id(table) in moved else table for table in tables]
