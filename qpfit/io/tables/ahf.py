"""The .AHF_profiles files of the Amiga Halo Finder, whose columns do not mean what their names suggest."""

from dataclasses import replace

import numpy as np

from qpfit.io.tables.cells import numbers
from qpfit.io.tables.raw import RawColumn, RawTable
from qpfit.io.unit_parser import without_column_number

_FIRST_NAMES = ["r", "npart", "M_in_r", "ovdens", "dens"]
_NOTE = (
    "This is an AHF profile, so r and M_in_r are its radius and enclosed mass. (Its dens is in units of the background "
    "density, and r is the outer edge of each bin.) A negative r marks a bin that has not converged, and is left "
    "out. AHF writes comoving kpc/h and Msun/h, which are plain numbers here unless you give a/h and 1/h, as in "
    "--units 'radius=1.43 kpc,mass=1.43 Msun'."
)


def read_as_ahf(raw: RawTable) -> RawTable:
    """Return an AHF profile with its roles fixed, and any other table as it is.

    Halos follow one another, and get a column that counts them from 0.
    """
    if [without_column_number(name).lstrip("#") for name in raw.names[:5]] != _FIRST_NAMES:
        return raw
    radius, enclosed_count = numbers(raw, 0), numbers(raw, 1)
    starts_halo = (np.diff(np.abs(radius)) < 0) | (np.diff(enclosed_count) < 0)
    halo = RawColumn("halo", np.cumsum([0, *starts_halo]), np.zeros(len(raw), dtype=bool))
    converged = replace(raw.columns[0], empty=raw.columns[0].empty | (radius < 0))
    columns = (converged, *raw.columns[1:], halo)
    return replace(raw, columns=columns, fixed_roles={"radius": 0, "mass": 2}).noting(_NOTE)
