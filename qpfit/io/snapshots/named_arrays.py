"""Lists of particles in memory: a wide array, a data frame, a table or a dict of columns."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.array_lists import arrays_in, joined
from qpfit.io.snapshots.list_columns import names_positions, names_profile, split_name
from qpfit.io.snapshots.particle_lists import ParticleList


def is_list(source: object) -> bool:
    """Whether it has columns, and is not just positions."""
    if isinstance(source, np.ndarray):
        return bool(source.dtype.names) or (source.ndim == 2 and source.shape[1] != 3)
    return isinstance(source, Mapping) or hasattr(source, "columns")


def lists_particles(source: Any) -> bool:
    table = open_list(source)
    if not table.names:
        return table.holds_particles()
    has_velocities = any(split_name(name)[0] == "vx" for name in table.names)
    return names_positions(table.names) and (has_velocities or not names_profile(table.names))


def open_list(source: Any) -> ParticleList:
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
