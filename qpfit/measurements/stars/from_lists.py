"""From lists of stars to samples: find the members, and take out the systemic motion at each star's place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.measurements.display import Display
from qpfit.measurements.stars.field import Velocities
from qpfit.measurements.stars.member_search import FEWEST_MEMBERS, Found, find_members
from qpfit.measurements.stars.membership import Mixture
from qpfit.measurements.stars.perspective import AXES, Directions
from qpfit.measurements.stars.sample import Motion, StarSample
from qpfit.measurements.stars.sky import VELOCITIES, weights_of
from qpfit.measurements.unit_system import UnitSystem, unit_of
from qpfit.numerics.arrays import Array, Mask
from qpfit.units import LIGHT, has_unit, scalar

FASTEST = 3000.0  # km/s; no bound system of stars has such a dispersion
LARGEST_SATELLITE = 3.0  # kpc; a list with a larger median radius is not seen through the Milky Way's stars
CHECKED_MEMBERS = 15  # needed to check a spread; with fewer, chance could make the errors look too large

Systemic = dict[str, float]  # by the names in AXES, as internal speeds


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The rows of a list that have a velocity, in internal numbers."""

    table: Table
    rows: Mask
    displays: dict[str, Display]  # by role, in the order of the components
    stars: Velocities
    length: Display
    directions: Directions | None
    is_physical: bool

    @classmethod
    def of(cls, table: Table, system: UnitSystem, counted_members: Array | None = None) -> "Catalogue":
        """Convert a list of stars to internal numbers, and refuse one with too few members.

        `counted_members` has each row's chance of being a member, if the counts' background tells that.
        """
        source, roles = table.meta["source"], [role for role in VELOCITIES if role in table.colnames]
        roles = [role for role in roles if np.isfinite(table[role]).any()]
        units = {role: unit_of(table, role) for role in roles}
        displays = {r: Display(system.speed(unit, f"{r} in {source}"), str(unit or "")) for r, unit in units.items()}
        values, errors = (np.array([table[r + end] * displays[r].factor for r in roles]) for end in ("", "_error"))
        rows, unit = np.isfinite(values).any(axis=0), unit_of(table, "radius")
        prior = weights_of(table) * (1 if counted_members is None else counted_members)
        _require_members(float(np.sum(prior * rows)), source)
        length = Display(system.length(unit, f"the radius in {source}"), str(unit or ""))
        R = np.array(table["radius"])[rows] * length.factor
        stars = Velocities.of(np.maximum(R, 1e-3 * np.median(R)), values[:, rows], errors[:, rows], prior[rows])
        stars = replace(stars, is_field_counted=counted_members is not None)
        directions = _directions(table[rows], length, system)
        return cls(table, rows, displays, stars, length, directions, system.units is not None)

    def assuming(self, has_field: bool, error_scale: float) -> "Catalogue":
        """Return the catalogue with or without field stars, and with its errors multiplied by `error_scale`."""
        return replace(
            self, stars=replace(self.stars, has_field=has_field, variance=self.stars.variance * error_scale**2)
        )

    def members(self, hint: Systemic) -> Found:
        """Search for the members, near any systemic motion in `hint`."""
        in_milky_way = self.is_physical and bool(np.median(self.stars.R) < LARGEST_SATELLITE)
        return find_members(self.stars, in_milky_way, np.array([hint.get(role, np.nan) for role in self.displays]))

    def systemic_of(self, found: Found) -> Systemic:
        """Return the members' mean motion, for those of v_los, pm_ra and pm_dec that the list has."""
        return {role: v for role, v in zip(self.displays, found.mixture.systemic, strict=True) if role in AXES}

    def without_perspective(self, found: Found, systemic: Systemic) -> Found:
        """Return the members fitted again, to the velocities that the stars would show at the centre."""
        if not self.directions:
            return found
        changes = self.directions.change_of(np.array([systemic.get(role, 0.0) for role in AXES]))
        by_role = dict(zip(AXES, changes, strict=True))
        v = self.stars.v - self.stars.seen * np.array([by_role.get(role, 0 * changes[0]) for role in self.displays])
        return replace(found, mixture=replace(found.mixture, stars=replace(self.stars, v=v)).fitted())


def _directions(table: Table, length: Display, system: UnitSystem) -> Directions | None:
    """Return the stars' directions on the sky; None unless they have RA and Dec, or x, y and a distance."""
    if "ra" in table.colnames and system.units:
        stars = np.array([table[name].quantity.to_value(u.rad) for name in ("ra", "dec")])
        return Directions(stars, np.radians(table.meta["center"]))
    if "x" in table.colnames and system.distance:
        return Directions(np.array([table["x"], table["y"]]) * length.factor / system.distance, np.zeros(2))
    return None


def given_systemic(given: Any, system: UnitSystem) -> Systemic:
    """Convert `systemic_velocity` to internal speeds, from v_los or from v_los and the two proper motions.

    A plain number is in km/s or mas/yr, if there are units.
    """
    if given is None:
        return {}
    parts = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(parts) not in (1, 3):
        raise InputError(f"systemic_velocity is v_los, or v_los with pm_ra and pm_dec, not {given!r}")
    found = {}
    for role, part in zip(AXES, parts, strict=False):
        usual = u.km / u.s if role == "v_los" else u.mas / u.yr
        unit = part.unit if has_unit(part) else usual if system.units else None
        if unit is not None and not unit.is_equivalent((u.km / u.s, usual)):
            raise InputError(f"the {role} of systemic_velocity must be in a unit like {usual}, not {unit}")
        number = scalar(getattr(part, "value", part), "systemic_velocity")
        found[role] = number * system.speed(unit, "systemic_velocity")
    return found


def samples_of(catalogues: list[Catalogue], hint: Systemic) -> list[StarSample]:
    """Find the members of each list, and return their velocities about the systemic motion.

    The lists describe one system, so each lends the others what it knows of that motion.
    """
    found = [catalogue.members(hint) for catalogue in catalogues]
    systemic = dict(hint)
    for catalogue, own in sorted(zip(catalogues, found, strict=True), key=lambda p: p[1].mixture.membership.sum()):
        systemic |= {} if own.doubt else catalogue.systemic_of(own)
    samples = []
    for catalogue, own in zip(catalogues, found, strict=True):
        if own.doubt and not hint and not systemic.keys().isdisjoint(catalogue.displays):
            own = min(catalogue.members(systemic), own, key=lambda answer: answer.doubt is not None)
        # A motion that the user gave is better known than one from a few noisy proper motions.
        known = catalogue.systemic_of(own) | systemic | {role: hint[role] for role in AXES[1:] if role in hint}
        samples.append(_sample(catalogue, catalogue.without_perspective(own, known), known))
    return samples


def _sample(catalogue: Catalogue, found: Found, known: Systemic) -> StarSample:
    """Return a list's sample: its velocities about the systemic ones, along the line of sight and on the sky."""
    table, mixture, displays = catalogue.table[catalogue.rows], found.mixture, catalogue.displays
    source, stars = table.meta["source"], mixture.stars
    if not found.doubt:
        _require_members(mixture.membership.sum(), source)
    _check_spreads(catalogue, mixture)
    rows = zip(displays, stars.v - mixture.systemic[:, None], stars.variance, stars.seen, strict=True)
    own = {role: (np.where(seen, v, np.nan), np.sqrt(variance)) for role, v, variance, seen in rows}
    if "v_los" in own and catalogue.is_physical:  # in the system's own frame
        own["v_los"] = tuple(np.array(own["v_los"]) / (1 + np.clip(mixture.systemic[0] / LIGHT, 0, None)))
    offsets = np.array([table["x"], table["y"]]) if "x" in table.colnames else None
    motions = [_motion(role[2:], *own[role], displays[role]) for role in own if role not in ("pm_ra", "pm_dec")]
    if "pm_ra" in own:
        motions += _radial_and_tangential(own["pm_ra"], own["pm_dec"], catalogue, found, offsets)
    measured = zip(catalogue.displays, mixture.systemic, mixture.systemic_error, stars.seen, strict=True)
    systemic = {
        role: (mean, error, displays[role]) for role, mean, error, seen in measured if mixture.membership @ seen > 0.5
    }
    unprojected = _unprojected(catalogue, known)
    return StarSample(table, catalogue.rows, motions, found, systemic, catalogue.length, offsets, unprojected)


def _motion(direction: str, v: Array, error: Array, display: Display, from_depth: Array | float = 0.0) -> Motion:
    """Return one component for the stars whose velocity v is finite, with `from_depth` added to their errors."""
    has, from_depth = np.isfinite(v), np.broadcast_to(from_depth, v.shape)
    return Motion(direction, has, v[has], np.hypot(error, from_depth)[has], display, from_depth[has] ** 2)


def _unprojected(catalogue: Catalogue, known: Systemic) -> dict[str, Array]:
    """Return the stars' angles from the centre, for each direction that an unknown systemic motion leaks into."""
    if not catalogue.directions:
        return {}
    lacks = {"los": "pm_ra" not in known, "pmr": "v_los" not in known and "pm_ra" in catalogue.displays}
    return {direction: catalogue.directions.angles for direction, is_unknown in lacks.items() if is_unknown}


def _radial_and_tangential(
    east: tuple[Array, Array], north: tuple[Array, Array], catalogue: Catalogue, found: Found, offsets: Array | None
) -> list[Motion]:
    """Rotate the proper motions east and north, each (values, errors), into radial and tangential ones.

    The correlation between the two errors is left out. A star that is nearer than the centre shows a larger share of
    the systemic proper motion, which adds to its error.
    """
    directions, mixture = catalogue.directions, found.mixture
    outwards = directions.outwards if directions else offsets
    assert outwards is not None
    sin, cos = outwards / np.maximum(np.hypot(*outwards), 1e-300)
    sin = np.where(np.hypot(sin, cos) > 0, sin, 1.0)
    depth = directions.depths(mixture.membership + 1e-12) if directions else 0.0
    systemic = catalogue.systemic_of(found)

    def along(direction: str, to_east: Array, to_north: Array) -> Motion:
        from_depth = depth * (systemic["pm_ra"] * to_east + systemic["pm_dec"] * to_north)
        v, error = east[0] * to_east + north[0] * to_north, np.hypot(east[1] * to_east, north[1] * to_north)
        return _motion(direction, v, error, catalogue.displays["pm_ra"], from_depth)

    return [along("pmr", sin, cos), along("pmt", cos, -sin)]


def _require_members(count: float, source: str) -> None:
    if count < FEWEST_MEMBERS:
        raise InputError(
            f"too few stars: {source} has about {count:.0f} members with a velocity, and a fit needs "
            f"{np.ceil(FEWEST_MEMBERS):.0f}"
        )


def _check_spreads(catalogue: Catalogue, mixture: Mixture) -> None:
    """Refuse velocities whose spread is impossibly large, or far below their errors, as a wrong unit makes it."""
    source, stars = catalogue.table.meta["source"], mixture.stars
    for k, (role, shown) in enumerate(catalogue.displays.items()):
        if (weights := mixture.membership * stars.seen[k]).sum() < CHECKED_MEMBERS:
            continue
        spread = float(np.sqrt(np.average((stars.v[k] - mixture.systemic[k]) ** 2, weights=weights)))
        error = float(np.quantile(stars.variance[k], 0.5, weights=weights, method="inverted_cdf")) ** 0.5
        if catalogue.is_physical and spread > max(FASTEST, 2 * error):
            raise InputError(
                f"the {role} in {source} spread by {spread:.3g} km/s, which no system of stars does: check their "
                f"unit, which was taken as {shown.unit} (--units)"
            )
        if error > (1.5 + 4 / np.sqrt(weights.sum())) * spread:
            raise InputError(
                f"the errors of {role} in {source} are {error / spread:.2g} times the spread of the velocities "
                "themselves: check the unit and the column of each (--units, --columns)"
            )
