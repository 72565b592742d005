"""Parquet files and xlsx workbooks."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.tables.formats.base import BLOCK_ROWS, CountedFile
from streamfilter.tables.header import (
    HEAD_ROWS,
    check_width,
    choose_header,
    column_names,
    count_names,
    filled_width,
    find_header,
    folded,
    listing,
)
from streamfilter.tables.options import Note, ReadOptions, Wanted
from streamfilter.text.numbers import is_number

_UNCOMPUTED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


@contextmanager
def _damage(name: str, kind: str) -> Iterator[None]:
    """Readers of binary formats raise all kinds of error on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which play no part here
            yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{name} is not a readable {kind} file ({reason}); export it again") from error


class _BinaryFile(CountedFile):
    kind: str

    def _take(self, rows: Iterator[tuple[int, Any]]) -> list[tuple[int, Any]]:
        with _damage(self.name, self.kind):
            return super()._take(rows)


class ParquetFile(_BinaryFile):
    def __init__(self, name: str, path: Path, stack: ExitStack) -> None:
        import pyarrow.parquet

        self.name, self.kind = name, "Parquet"
        with _damage(name, self.kind):
            file = pyarrow.parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False)
            self._file = stack.enter_context(file)
            check_width(name, len(file.schema))
            self.columns = list(_flat([], file.schema_arrow).column_names)

    def end_offset(self) -> int:
        return int(self._file.metadata.num_rows)

    def rows(self) -> Iterator[tuple[int, Any]]:
        tables = (_flat([batch], batch.schema) for batch in self._file.iter_batches(BLOCK_ROWS))
        parts = (zip(*map(_python_values, table.columns), strict=True) for table in tables)
        return enumerate(chain.from_iterable(parts), 1)


def _flat(batches: list[Any], schema: Any) -> Any:
    """One table, in which the fields of a struct are columns with dotted names."""
    import pyarrow

    table = pyarrow.Table.from_batches(batches, schema)
    while any(pyarrow.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _python_values(column: Any) -> Any:
    import pyarrow

    if pyarrow.types.is_timestamp(column.type):  # Python's times end at microseconds
        column = column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
        if column.type.tz is None and not column.null_count:
            return np.array(column.cast(pyarrow.int64()).to_pylist(), "datetime64[us]").tolist()  # far faster
    return column.to_pylist()


class WorkbookFile(_BinaryFile):
    def __init__(
        self, name: str, path: Path, options: ReadOptions, wanted: Wanted, note: Note, stack: ExitStack
    ) -> None:
        self.name, self.kind, self._stack = name, "xlsx", stack
        with _damage(name, self.kind):
            sheets = self._sheets(path, data_only=True)
            depth = max(HEAD_ROWS, options.header_row or 0)
            heads = {title: list(islice(sheet.values, depth)) for title, sheet in sheets.items()}
            title = self._choose_sheet(heads, options.sheet, wanted, note)
            self._sheet = sheets[title]
            self._formulas = self._sheets(path, data_only=False)[title] if _uncomputed(path) else None
        rows = heads[title]
        self._header, self.columns = 0, []
        if any(map(filled_width, rows)):
            self._header = choose_header(name, rows, wanted.names, options.header_row)
            self.columns = column_names(rows[self._header])
            self.first_line = self._header + 2

    def _sheets(self, path: Path, data_only: bool) -> dict[str, Any]:
        import openpyxl

        stream = self._stack.enter_context(path.open("rb"))  # given a path, openpyxl insists on its extension
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=data_only).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some writers declare too small an area
        return {sheet.title: sheet for sheet in sheets}

    def _choose_sheet(
        self, heads: dict[str, list[Any]], asked: str | None, wanted: Wanted, note: Note
    ) -> str:
        if asked is not None:
            titles = [title for title in heads if folded(title) == folded(asked)]
            if not titles:
                raise InputError(f"{self.name} has no sheet '{asked}'; --sheet takes one of {listing(heads)}")
            return asked if asked in heads else titles[0]

        def merit(rows: list[Any]) -> tuple[int, bool]:
            index = find_header(rows, wanted.names)
            if index is None:
                return 0, False
            numeric_rows = sum(any(map(is_number, row)) for row in rows[index + 1 :])
            return count_names(rows[index], wanted.names), numeric_rows > 2

        merits = {title: merit(rows) for title, rows in heads.items()}
        best = [title for title in heads if merits[title] == max(merits.values())]
        if len(best) > 1 and any(merits[best[0]]):
            raise InputError(f"{self.name} has data in the sheets {listing(best)}; choose one with --sheet")
        if len(heads) > 1:
            note(f"{self.name}: reading the sheet '{best[0]}'")
        return best[0]

    def rows(self) -> Iterator[tuple[int, Any]]:
        width = len(self.columns)
        values = self._sheet.values
        if self._formulas is not None:  # a formula never computed must not pass for an empty cell
            values = (
                tuple(formula if value is None else value for value, formula in zip(*pair, strict=True))
                for pair in zip(values, self._formulas.values, strict=True)
            )
        for line, row in islice(enumerate(values, 1), self._header + 1, None):
            if any(cell is not None for cell in row[:width]):
                yield line, (*row[:width], *[None] * (width - len(row)))


def _uncomputed(path: Path) -> bool:
    """Whether the workbook has formulas mostly without results: a program wrote it, not a spreadsheet."""
    formulas = empty = 0
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.startswith("xl/worksheets/") and member.endswith(".xml"):
                with archive.open(member) as stream:
                    while data := stream.read(1 << 20):
                        formulas += data.count(b"</f>")
                        empty += len(_UNCOMPUTED.findall(data))
    return 2 * empty > formulas
