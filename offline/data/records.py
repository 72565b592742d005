"""A whole file in memory, column by column."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from streamfilter.engine.decode import values as cells
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.document import Columns
from streamfilter.tables import Batch, ReadOptions, Wanted, open_table
from streamfilter.tables.header import folded, text_of
from streamfilter.tables.options import Note
from streamfilter.text import suggestion


@dataclass
class Records:
    """The readable rows in file order, and in `faults` the line, series and reason of each other one."""

    name: str
    lines: list[int] = field(default_factory=list)
    series: list[str | None] = field(default_factory=list)
    times: list[Any] = field(default_factory=list)  # None where a row has no time
    values: dict[str, list[Any]] = field(default_factory=dict)  # by column; a cell may be a list
    faults: list[tuple[int, str | None, str]] = field(default_factory=list)

    @property
    def timed(self) -> bool:
        return any(time is not None for time in self.times)

    def width(self, column: str) -> int:
        """How many numbers a cell of this column holds."""
        first = next((cell for cell in self.values[column] if cell is not None), None)
        return len(first) if isinstance(first, list) else 1

    def numbers(self, columns: Sequence[str], width: int, reasons: dict[int, str]) -> Array:
        """These columns side by side, `width` numbers from each. Rows that do not fit go to `reasons`."""
        problems: dict[int, Any] = {}
        parts = [cells.number_column(self.values[name], name, width, problems) for name in columns]
        reasons.update((row, problem.message) for row, problem in problems.items())
        return np.hstack([np.empty((len(self.lines), 0)), *parts])

    def add(self, batch: Batch, columns: Columns) -> None:
        for index, problem in batch.problems.items():
            cells_of = batch.rows[index].items()
            series = text_of(
                next((cell for name, cell in cells_of if folded(name) == folded(columns.series)), None)
            )
            legible = series and "\ufffd" not in series
            self.faults.append((batch.lines[index], series if legible else None, problem.message))
        kept = [index for index in range(len(batch)) if index not in batch.problems]
        rows = [batch.rows[index] for index in kept]
        self.lines += [batch.lines[index] for index in kept]
        self.times += [row.get(columns.time) for row in rows]
        names = [row.get(columns.series) for row in rows]
        shared: dict[str, str] = {}  # one string for all rows of a series
        self.series += [None if name is None else shared.setdefault(str(name), str(name)) for name in names]
        for name, column in self.values.items():
            column += [row.get(name) for row in rows]


def read_records(
    path: Path | str, name: str, options: ReadOptions, wanted: Wanted, columns: Columns, note: Note
) -> Records:
    """`name` is what messages call the file."""
    names = (*columns.values, *columns.exog, "obs_var", "design")
    records = Records(name, values={column: [] for column in names})
    with open_table(path, replace(options, order="file"), wanted, note=note, name=name) as table:
        for batch in table.batches():
            records.add(batch, columns)
        for column in (*columns.values, *columns.exog):
            known = table.has(column) or any(cell is not None for cell in records.values[column])
            if records.lines and not known:
                raise InputError(f"{name} has no column '{column}'; {suggestion(column, table.columns[:30])}")
    if not records.lines and not records.faults:
        raise InputError(f"{name} has no rows of data; check that it is the right file")
    return records
