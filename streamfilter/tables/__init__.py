"""Reading and writing users' files: CSV, TSV, JSON Lines, Parquet and xlsx."""

from streamfilter.errors import Problem
from streamfilter.tables.batch import Batch
from streamfilter.tables.options import ReadOptions, Wanted
from streamfilter.tables.table import Table, TableChangedError, open_table
from streamfilter.tables.writer import TableWriter, encode_rows, flatten

__all__ = [
    "Batch",
    "Problem",
    "ReadOptions",
    "Table",
    "TableChangedError",
    "TableWriter",
    "Wanted",
    "encode_rows",
    "flatten",
    "open_table",
]
