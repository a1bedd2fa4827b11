"""The unit system that a set of tables implies."""

from dataclasses import dataclass, field

from astropy import units as u
from astropy.table import Table

from qpfit.aliases import Scalar
from qpfit.errors import InputError
from qpfit.options import wants_fit
from qpfit.units import LENGTH, G, Units, has_unit, positive, scalar

AMOUNTS = {"Msun": u.Msun, "Lsun": u.Lsun, "count": u.one, "ct": u.ct}
DIMENSIONS = {"density": 3, "mass": 0, "surface_density": 2}


@dataclass
class UnitSystem:
    """The conversion of a set of tables to internal numbers, with notes on what it assumed."""

    radius_unit: u.UnitBase | None  # of the leading table
    solar_magnitude: float | None = None  # if it was given
    distance: float | None = None  # kpc
    redshift: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def angular(self) -> bool:
        """Whether the leading table's radii are angles on the sky."""
        return self.radius_unit is not None and self.radius_unit.is_equivalent(u.rad)

    @property
    def units(self) -> Units | None:
        """The units of the model; None for plain numbers, as with angles that have no distance."""
        if self.radius_unit is None or (self.angular and self.distance is None):
            return None
        return Units("pc" if self.angular else self.radius_unit.to_string())

    def length(self, unit: u.UnitBase | None, name: str) -> float:
        """The internal value of one `unit`, a length or an angle."""
        if (unit is None) != (self.radius_unit is None):
            raise InputError(
                f"only some of the radii have units ({name} has {unit or 'none'}); "
                "give --units radius=UNIT for every table"
            )
        if unit is None:
            return 1.0
        if not (unit.is_equivalent(u.rad) or unit.is_equivalent(u.kpc)):
            raise InputError(f"{name} must be a length or an angle, but its unit is {unit}")
        if self.units is None and unit.is_equivalent(u.rad):
            return float(unit.to(self.radius_unit))
        if self.units is not None and unit.is_equivalent(u.kpc):
            return float(unit.to(u.kpc))
        if self.distance is None:
            raise InputError(
                f"{name} is in {unit} but the radii are in {self.radius_unit}; give the distance (--distance)"
            )
        return float(unit.to(u.rad)) * self.distance

    def radius(self, value: Scalar, name: str) -> float:
        """Return a radius that the user gave as an internal number; a plain one is in the table's own unit."""
        if not has_unit(value):
            return positive(value, name) * self.length(self.radius_unit, name)
        if self.radius_unit is None:
            raise InputError(f"{name} has a unit but the table's radii have none; give --units radius=UNIT")
        return positive(value.value, name) * self.length(value.unit, name)

    def speed(self, unit: u.UnitBase | None, name: str) -> float:
        """Return the internal value of one `unit`, a speed or a proper motion."""
        if self.units is None:
            if unit is not None or self.angular:
                needs = "the distance (--distance)" if self.angular else "units for the radius and density (--units)"
                raise InputError(f"to use {name}{f' in {unit}' if unit else ''}, give {needs}")
            return 1.0
        if unit is None:
            raise InputError(
                f"{name} has no unit but the radii do; give it one, such as --units {name.split()[0]}=km/s"
            )
        if unit.is_equivalent(u.km / u.s):
            return float(unit.to(u.km / u.s))
        if self.distance is None:
            raise InputError(f"{name} is a proper motion ({unit}); give the distance (--distance)")
        return float((unit * self.distance * u.kpc / u.rad).to(u.km / u.s).value)

    def density(
        self, unit: u.UnitBase | None, radius_unit: u.UnitBase | None, power: int, name: str
    ) -> tuple[float, str]:
        """The internal value of one `unit` of amount per length^power, and what the amount is."""
        gravity = G if self.units else 1.0
        if unit is None:
            return gravity / self.length(radius_unit, name) ** power, "unit"
        if self.radius_unit is None:
            raise InputError(f"{name} is in {unit} but the radius has no unit; give --units radius=UNIT")
        for amount, base in AMOUNTS.items():
            for size in (u.kpc, u.rad):
                if unit.is_equivalent(base / size**power):
                    per = self.length(size, name) ** power if power else 1.0
                    return gravity * float(unit.to(base / size**power)) / per, "count" if amount == "ct" else amount
        raise InputError(
            f"{name} is in {unit}, which is not a mass, luminosity or count{f' per length^{power}' if power else ''}"
        )


def has_density(table: Table) -> bool:
    """Return whether the table has a density, an enclosed mass, a surface density or a surface brightness."""
    return not {*DIMENSIONS, "surface_brightness"}.isdisjoint(table.colnames)


def leading_table(tables: list[Table]) -> Table:
    """Return the table whose unit of radius serves for all: the first with a density, or else the first."""
    return next(filter(has_density, tables), tables[0])


def unit_system_of(
    tables: list[Table],
    distance: Scalar | None = None,
    solar_magnitude: float | None = None,
    redshift: float | None = None,
) -> UnitSystem:
    """Return the unit system of these tables, and refuse a distance that cannot go with their radii."""
    solar = None if solar_magnitude is None else scalar(solar_magnitude, "solar_magnitude")
    system = UnitSystem(unit_of(leading_table(tables), "radius"), solar, redshift=redshift)
    if wants_fit(distance):
        for table in tables:
            if not (unit_of(table, "radius") or u.one).is_equivalent(u.rad):
                raise InputError(
                    f'distance="fit" needs radii that are angles, but those in {table.meta.get("source", "a table")} '
                    f"are in {unit_of(table, 'radius') or 'plain numbers'}; give the angles, with --units radius=arcsec"
                )
        system.distance = 1.0  # a first guess
    elif distance is not None:
        if not has_unit(distance):
            raise InputError(f'distance needs a unit, such as {distance} kpc, or is "fit"')
        if system.radius_unit is None:
            raise InputError("a distance was given but the radii have no unit; give it, such as --units radius=arcmin")
        system.distance = positive(distance, "distance", LENGTH, Units())
    elif system.angular:
        system.notes.append(
            f"No distance was given, so the model is in plain numbers: lengths in {system.radius_unit}, G = 1."
        )
    return system


def unit_of(table: Table, name: str) -> u.UnitBase | None:
    """Return a column's unit; None if it has none or is dimensionless."""
    unit = table[name].unit
    return None if unit is None or unit == u.one else unit
