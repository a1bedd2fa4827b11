"""What may be passed to the readers of tables."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from astropy.table import Table

from qpfit.aliases import Values
from qpfit.io.tables.raw import RawTable
from qpfit.io.unit_parser import UnitLike


class DataFrame(Protocol):
    """Any table that lists its `columns` and gives one by name, as a pandas frame does."""

    @property
    def columns(self) -> Any:
        """Return the names of the columns."""

    def __getitem__(self, name: Any, /) -> Any: ...


TableSource: TypeAlias = str | os.PathLike[str] | Table | RawTable | DataFrame | Mapping[str, Values] | np.ndarray
"""A path, a table, a dict of columns of shape (n,) with or without units, or a structured or (n, k) array."""
Columns: TypeAlias = Mapping[str, str | int | None]
"""For each role, a column's name or its number from 0. None switches the role off."""
ColumnUnits: TypeAlias = Mapping[str, UnitLike | None]
"""For each role, the unit that its numbers are in, such as "1e10 Msun/kpc3". Nothing is converted."""
Label: TypeAlias = str | float
Selection: TypeAlias = Label | Sequence[Label] | Mapping[Any, Label | Sequence[Label]] | None
"""The rows to keep: values of the first column of names, or {column's name or number: values}."""
Groups: TypeAlias = str | int | Sequence[str | int] | None
"""HDF5 groups, FITS extensions, or tables of a VOTable or a CDS catalogue."""
Matrix: TypeAlias = str | os.PathLike[str] | Values
Covariance: TypeAlias = Matrix | Mapping[str, Matrix] | None
"""A matrix (n, n) or the path of one, for the table's only quantity; or {role: either}."""
