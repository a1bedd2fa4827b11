"""Read profile tables as people save them.

The way the data goes: `recognition` turns a file or object into raw columns, `selection` picks rows, `roles` decides
what each column is, `column_units` settles units and logarithms, and `row_checks` checks and sorts the values.
"""

from qpfit.io.tables.aliases import Columns, ColumnUnits, Covariance, Groups, Selection, TableSource
from qpfit.io.tables.raw import MAX_ROWS, RawColumn, RawTable, TooLargeError
from qpfit.io.tables.reader import read_raw, read_table, read_tables, split_table
from qpfit.io.tables.recognition import list_groups

__all__ = [
    "MAX_ROWS",
    "ColumnUnits",
    "Columns",
    "Covariance",
    "Groups",
    "RawColumn",
    "RawTable",
    "Selection",
    "TableSource",
    "TooLargeError",
    "list_groups",
    "read_raw",
    "read_table",
    "read_tables",
    "split_table",
]
