"""Particles that are already in memory: arrays, a data frame, a table or a dict of columns."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from astropy import units as u

from qpfit.aliases import Values
from qpfit.errors import InputError
from qpfit.io.snapshots.array_lists import arrays_in, joined
from qpfit.io.snapshots.list_columns import names_positions, names_profile, split_name
from qpfit.io.snapshots.particle_lists import ParticleList
from qpfit.io.snapshots.reading_choices import ReadingChoices, unit_scale
from qpfit.measurements.particles.chunks import Chunk, ParticleSource, Scales, row_slices


def read_arrays(
    positions: Values, velocities: Values | None, masses: Values | None, choices: ReadingChoices
) -> ParticleSource:
    """Return particles from arrays, in the units that the user gave or else those of Astropy quantities."""
    given = {"length": positions, "velocity": velocities, "mass": masses}
    stated: Scales = {
        dimension: unit_scale(unit, dimension)
        for dimension, values in given.items()
        if isinstance(unit := getattr(values, "unit", None), u.UnitBase)
    }
    for values in given.values():
        foreign = getattr(values, "units", None)
        # These carry units, and often factors of a and h, that would be lost without a word.
        if foreign is not None and "length" not in choices.scales and type(foreign).__name__ != "NoUnit":
            raise InputError(
                f"the units of a {type(values).__name__} cannot be read: pass the snapshot itself, "
                "Astropy quantities, or units"
            )
    return from_arrays("arrays", positions, velocities, masses, choices.scales_over(stated))


def from_arrays(
    name: str, positions: Values, velocities: Values | None, masses: Values | None, scales: Scales
) -> ParticleSource:
    """Return particles from positions (N, 3), any velocities (N, 3), and any masses (N,) or one mass for all."""
    x = _numbers(positions, "positions")
    if x.ndim != 2 or x.shape[1] != 3:
        raise InputError(f"positions must have the shape (N, 3), not {x.shape}")
    v = None if velocities is None else _numbers(velocities, "velocities")
    if v is not None and v.shape != x.shape:
        raise InputError(f"velocities must have the shape of the positions, {x.shape}, not {v.shape}")
    m = None if masses is None else _numbers(masses, "masses")
    if m is not None:
        if m.shape not in ((), (len(x),)):
            raise InputError(f"masses must be one number or have the shape {(len(x),)}, not {m.shape}")
        m = np.broadcast_to(m, len(x))

    def chunks() -> Iterator[Chunk]:
        for rows in row_slices(len(x)):
            yield Chunk(x[rows], None if v is None else v[rows], None if m is None else m[rows])

    return ParticleSource(name, len(x), chunks, v is not None, m is not None, scales)


def _numbers(values: Values, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise InputError(f"some {name} are masked: remove those particles first")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers") from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be an array of real numbers, not {type(values).__name__} of {array.dtype}")
    return array


def is_list(source: object) -> bool:
    """Return whether the source has columns, and is not just an array of positions."""
    if isinstance(source, np.ndarray):
        return bool(source.dtype.names) or (source.ndim == 2 and source.shape[1] != 3)
    return isinstance(source, Mapping) or hasattr(source, "columns")


def lists_particles(source: Any) -> bool:
    """Return whether the rows of a table in memory are particles, and not the bins of a profile."""
    table = open_list(source)
    if not table.names:
        return table.holds_particles()
    has_velocities = any(split_name(name)[0] == "vx" for name in table.names)
    return names_positions(table.names) and (has_velocities or not names_profile(table.names))


def open_list(source: Any) -> ParticleList:
    """Return an array, a dict, a table or a data frame as a list of particles, with its columns' units."""
    named = {"": source} if isinstance(source, np.ndarray) else {name: source[name] for name in _names(source)}
    arrays = []
    for name, values in named.items():
        unit = getattr(values, "unit", None)
        if np.ma.is_masked(values):
            raise InputError(f"some values of {name or 'the array'} are masked: remove those particles first")
        if (unit is not None and not name) or type(getattr(values, "units", None)).__name__ not in (
            "NoneType",
            "NoUnit",
        ):
            raise InputError(
                f"the units of {name or 'the array'} cannot be read: pass Astropy quantities with one unit for each "
                "column, or plain numbers and units="
            )
        label = f"arr_{name}" if isinstance(name, int) else str(name)
        arrays += arrays_in(label, partial(np.asarray, np.asarray(values)), str(unit) if unit else None)
    if (table := joined(arrays)) is None:
        raise InputError(f"the {type(source).__name__} holds no columns with one number for each particle")
    return table


def _names(source: Any) -> list[Any]:
    return list(source if isinstance(source, Mapping) else source.columns)
