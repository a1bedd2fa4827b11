"""Particles that are already in memory."""

from collections.abc import Iterator

import numpy as np
from astropy import units as u

from qpfit.aliases import Values
from qpfit.errors import InputError
from qpfit.io.snapshots.reading_choices import ReadingChoices, unit_scale
from qpfit.measurements.particles.chunks import Chunk, ParticleSource, Scales, row_slices


def read_arrays(
    positions: Values, velocities: Values | None, masses: Values | None, choices: ReadingChoices
) -> ParticleSource:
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
