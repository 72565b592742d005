"""Parquet files and xlsx workbooks."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.tables.formats.base import BLOCK_ROWS, CountedFile
from streamfilter.tables.header import (
    HEAD_ROWS,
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


class ParquetFile(CountedFile):
    def __init__(self, name: str, path: Path) -> None:
        import pyarrow.parquet

        self.name = name
        with _damage(name, "Parquet"):
            self._file = pyarrow.parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False)
            self.columns = list(self._flat(self._file.schema_arrow.empty_table()).column_names)

    @staticmethod
    def _flat(table: Any) -> Any:
        """Fields of a struct become columns with dotted names."""
        import pyarrow

        while any(pyarrow.types.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()
        return table

    def rows(self) -> Iterator[tuple[int, Any]]:
        import pyarrow

        batches, line = self._file.iter_batches(BLOCK_ROWS), 1
        while True:
            with _damage(self.name, "Parquet"):
                batch = next(batches, None)
                if batch is None:
                    return
                columns = list(map(_python_values, self._flat(pyarrow.Table.from_batches([batch])).columns))
            yield from enumerate(zip(*columns, strict=True), line)
            line += batch.num_rows

    def close(self) -> None:
        self._file.close()


def _python_values(column: Any) -> Any:
    import pyarrow

    if pyarrow.types.is_timestamp(column.type):  # Python's times end at microseconds
        column = column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
        if column.type.tz is None and not column.null_count:
            return np.array(column.cast(pyarrow.int64()).to_pylist(), "datetime64[us]").tolist()  # far faster
    return column.to_pylist()


class WorkbookFile(CountedFile):
    def __init__(self, name: str, path: Path, options: ReadOptions, wanted: Wanted, note: Note) -> None:
        self.name = name
        self._streams: list[Any] = []
        try:
            with _damage(name, "xlsx"):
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
        except InputError:
            self.close()
            raise

    def _sheets(self, path: Path, data_only: bool) -> dict[str, Any]:
        import openpyxl

        self._streams.append(path.open("rb"))  # given a path, openpyxl would insist on its extension
        sheets = openpyxl.load_workbook(self._streams[-1], read_only=True, data_only=data_only).worksheets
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
        rows = islice(enumerate(values, 1), self._header + 1, None)
        while True:
            with _damage(self.name, "xlsx"):
                part = list(islice(rows, BLOCK_ROWS))
            if not part:
                return
            for line, row in part:
                if any(cell is not None for cell in row[:width]):
                    yield line, (*row[:width], *[None] * (width - len(row)))

    def close(self) -> None:
        for stream in self._streams:
            stream.close()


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
