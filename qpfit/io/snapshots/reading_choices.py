"""What the user tells a reader of particles: columns, units and types."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from qpfit.errors import InputError
from qpfit.io.unit_parser import UnitLike, parse_unit
from qpfit.measurements.particles.chunks import TABLE_UNITS, Scales
from qpfit.units import positive

ParticleColumns: TypeAlias = Mapping[str, int | str]
"""A column's name, or its number from 0, for each of x, y, z, vx, vy, vz, vx_error and so on, mass and type."""
ParticleUnits: TypeAlias = Mapping[str, UnitLike]
"""What one stored number is, under the keys length, velocity and mass, before any factor of a or h. The key h
gives H0/(100 km/s/Mpc) for a Gadget-like snapshot."""
ParticleTypes: TypeAlias = int | str | Sequence[int | str]
"""Gadget's type numbers, or "gas", "dark", "star", "black_hole" or "all"."""


@dataclass(frozen=True)
class ReadingChoices:
    """The user's choices that a reader needs, and the notes that it adds to."""

    columns: ParticleColumns | None
    scales: Scales
    particle_type: ParticleTypes | None
    notes: list[str]
    h: float | None = None
    chosen: list[int | str] = field(default_factory=list)  # the types or the group that the reader took
    left_out: list[int | str] = field(default_factory=list)  # the others that it found

    def scales_over(self, stated: Scales) -> Scales:
        """Return the units that the user gave, and the file's own for the rest."""
        replaced = [key for key in self.scales if key in stated and abs(stated[key] / self.scales[key] - 1) > 1e-3]
        if replaced:
            self.notes.append(f"The units given replace the source's own for {' and '.join(replaced)}.")
        return stated | self.scales


def unit_scale(stated: UnitLike, dimension: str) -> float:
    """Return the size of a unit in kpc, km/s or Msun, for the dimension "length", "velocity" or "mass"."""
    parsed, target = parse_unit(stated), TABLE_UNITS[dimension]
    if parsed.unit is None or parsed.logarithmic or not parsed.unit.is_equivalent(target):
        raise InputError(
            f"{str(stated)!r} is not a unit of {dimension}: give one such as '{target}' in units "
            "(--units), with any factor of h as a number, as in '1.48 kpc'"
        )
    return float(parsed.unit.to(target))


def reading_choices(
    columns: ParticleColumns | None, units: ParticleUnits | None, particle_type: ParticleTypes | None
) -> ReadingChoices:
    """Check the user's units, and return fresh choices with no notes yet."""
    if units is not None and not (isinstance(units, Mapping) and set(units) <= {*TABLE_UNITS, "h"}):
        raise InputError(
            f"the units (--units) of particles have the keys length, velocity and mass, and h; got {units!r}"
        )
    units = dict(units or {})
    h = positive(units.pop("h"), "h in units (--units)") if "h" in units else None
    scales = {dimension: unit_scale(unit, dimension) for dimension, unit in units.items()}
    return ReadingChoices(columns, scales, particle_type, [], h)
