"""Sources that hold columns of several lengths, of which a profile uses those of one."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.io.tables.raw import RawTable
from qpfit.wording import listing


def side_by_side(tables: list[RawTable]) -> RawTable:
    """Join tables into one, in which the shorter columns end in empty cells."""
    if len(tables) == 1:
        return tables[0]
    longest, columns = max(tables, key=len), [column for table in tables for column in table.columns]
    lengths = {index: len(column.values) for index, column in enumerate(columns)}
    filled = (
        replace(
            c,
            values=np.resize(c.values, len(longest)),
            empty=np.append(c.empty, [True] * (len(longest) - n)).astype(bool),
        )
        for c, n in zip(columns, lengths.values(), strict=True)
    )
    matrices = tuple(matrix for table in tables for matrix in table.matrices)
    return replace(longest, columns=tuple(filled), matrices=matrices, lengths=lengths, positional=False)


def of_one_length(raw: RawTable, used: Iterable[int]) -> RawTable:
    """Return the table cut to the rows that the `used` columns have, which must be equally long."""
    lengths = {raw.names[index]: raw.lengths[index] for index in used if index in raw.lengths}
    if len(set(lengths.values())) > 1:
        found = listing([f"{name} has {length}" for name, length in lengths.items()])
        raise InputError(
            f"{raw.source}: the columns must have the same number of rows, but {found}; choose with --columns"
        )
    return raw.take(raw.positions <= max(lengths.values())) if lengths else raw
