"""Writing tables. Text stays text: nothing written to CSV or xlsx can become a formula."""

import csv
import io
import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

import msgspec

from streamfilter.atomic import atomic_write
from streamfilter.errors import InputError

FORMATS = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".xlsx": "xlsx",
}
SHEET_ROWS = 1_048_576
_GROUP_CELLS = 1_000_000
# Spreadsheets in other countries split at semicolons, so a formula could also start after one.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_GUARDED = re.compile(_FORMULA.pattern.replace(")(?=", ")'(?="))
_WHOLE_NUMBER = re.compile(r"[-+]?\d+")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def flatten(result: Mapping[str, Any]) -> dict[str, Any]:
    """A `result` as one row, in which lists are numbered columns: `forecast_2_1` is step 2 of value 1.

    Example:
        >>> flatten({"t": 7, "state": [1.5, 0.1]})
        {'t': 7, 'state_1': 1.5, 'state_2': 0.1}
    """
    flat: dict[str, Any] = {}
    for name, value in result.items():
        if isinstance(value, list):
            flat |= flatten({f"{name}_{place}": item for place, item in enumerate(value, 1)})
        else:
            flat[name] = value
    return flat


def _finite(cell: Any) -> Any:
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _inert(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell if _WHOLE_NUMBER.fullmatch(cell) else _FORMULA.sub(r"\1'", cell)
    return _finite(cell)


def unguarded(cell: str) -> str:
    """The text that `encode_rows` was given, without the apostrophes that it put before formulas."""
    return _GUARDED.sub(r"\1", cell)


def encode_rows(rows: Iterable[Sequence[Any]], delimiter: str = ",") -> bytes:
    """Lines of CSV. Text that a spreadsheet would compute gets an apostrophe before it.

    Args:
        rows: (n, columns) cells. None, NaN and infinity are empty.
        delimiter: The character that parts the cells.

    Returns:
        UTF-8, with a newline after each row.
    """
    text = io.StringIO()
    # Python quotes only the characters of the line end, so this has to name both.
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\r\n")
    for row in rows:
        writer.writerow(map(_inert, row))
        text.seek(text.tell() - 2)
        text.write("\n")
    text.truncate()
    return text.getvalue().encode("utf-8", "backslashreplace")


def format_of(path: Path | None, chosen: str | None = None) -> str:
    if chosen or path is None or (path.exists() and not path.is_file()):
        return chosen or "csv"
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"cannot tell which format to give {path}; end its name in {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


@contextmanager
def _one_type_a_column() -> Iterator[None]:
    import pyarrow

    try:
        yield
    except pyarrow.ArrowException as error:
        raise InputError(f"a column changes its type ({error}); write .jsonl or .csv instead") from error


class ParquetStream:
    """Gathers pyarrow tables into row groups, with the types of the first."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._writer: Any = None
        self._group: list[Any] = []
        self._group_cells = 0

    def write(self, table: Any) -> None:
        import pyarrow.parquet

        if self._writer is None:
            # Measured numbers seldom repeat, and looking for repeats would take most of the time.
            coded = [field.name for field in table.schema if field.type != pyarrow.float64()]
            self._writer = pyarrow.parquet.ParquetWriter(self._stream, table.schema, use_dictionary=coded)
        self._group.append(table if table.schema == self._writer.schema else table.cast(self._writer.schema))
        self._group_cells += table.num_rows * table.num_columns
        if self._group_cells >= _GROUP_CELLS:
            self._end_row_group()

    def _end_row_group(self) -> None:
        import pyarrow

        tables, self._group, self._group_cells = self._group, [], 0
        if tables:
            self._writer.write_table(pyarrow.concat_tables(tables))

    def close(self) -> None:
        """Leaves the stream open."""
        if self._writer is not None:
            self._end_row_group()
            self._writer.close()


class _DiscardedError(Exception):
    """Ends `atomic_write` without the file."""


class TableWriter:
    """Writes flat rows under the columns of the first. The file appears whole, on closing, or not at all.

    Args:
        path: The file; None or "-" for standard output.
        format: "csv", "tsv", "jsonl", "parquet" or "xlsx", if not the one that the extension names.

    Raises:
        InputError: The extension is unknown, or the folder does not exist.
    """

    def __init__(self, path: str | Path | None, format: str | None = None) -> None:
        self._path = None if path is None or str(path) == "-" else Path(path)
        self._format = format_of(self._path, format)
        self._columns: list[str] = []
        self._count = 0
        self._book: Any = None  # the Parquet writer or the workbook
        self._file = ExitStack()
        self._stream: BinaryIO = sys.stdout.buffer
        if self._path is None:
            return
        if not self._path.parent.is_dir():
            raise InputError(f"the folder {self._path.parent} does not exist; create it or write elsewhere")
        self._stream = self._file.enter_context(atomic_write(self._path))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self.close(keep=error is None)

    def write(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """As `write_cells`, for `rows` that map names to cells. A name that a row lacks is an empty cell."""
        names = self._columns or list(dict.fromkeys(name for row in rows for name in row))
        self.write_cells(names, [[row.get(name) for name in names] for row in rows])

    def write_cells(self, names: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Append rows.

        Args:
            names: (columns,) the same in every call.
            rows: (n, columns) cells.

        Raises:
            InputError: A Parquet column changes its type, or a sheet is full.
        """
        if not rows:
            return
        header, self._columns = [] if self._columns else [names], list(names)
        self._count += len(rows)
        if self._format == "jsonl":
            records = [dict(zip(names, row, strict=True)) for row in rows]
            self._stream.write(msgspec.json.Encoder().encode_lines(records))
        elif self._format == "parquet":
            self._write_parquet(rows)
        elif self._format == "xlsx":
            self._write_sheet([*header, *rows])
        else:
            self._stream.write(encode_rows([*header, *rows], "\t" if self._format == "tsv" else ","))

    def _write_parquet(self, rows: Sequence[Sequence[Any]]) -> None:
        import pyarrow

        with _one_type_a_column():
            arrays = [pyarrow.array(list(map(_finite, column))) for column in zip(*rows, strict=True)]
            arrays = [a.cast(pyarrow.float64()) if pyarrow.types.is_null(a.type) else a for a in arrays]
            self.write_arrow(pyarrow.table(arrays, names=self._columns))

    def write_arrow(self, table: Any) -> None:
        """As `write_cells`, for a Parquet file and a pyarrow `table`, which is written as it is."""
        with _one_type_a_column():
            self._book = self._book or ParquetStream(self._stream)
            self._book.write(table)

    def _write_sheet(self, rows: Sequence[Sequence[Any]]) -> None:
        import openpyxl
        from openpyxl.cell import WriteOnlyCell

        if self._count >= SHEET_ROWS:
            raise InputError(f"a sheet holds {SHEET_ROWS} rows at most; write .csv or .parquet instead")
        if self._book is None:
            self._book = openpyxl.Workbook(write_only=True)
            self._book.create_sheet().freeze_panes = "A2"
        sheet = self._book.worksheets[0]

        def text(value: str) -> Any:
            cell = WriteOnlyCell(sheet, _NOT_XML.sub("\ufffd", value))
            cell.data_type = "s"
            return cell

        for row in rows:
            sheet.append([text(value) if isinstance(value, str) else _finite(value) for value in row])

    def close(self, keep: bool = True) -> None:
        """Finish the file and put it in place, or drop it if `keep` is false."""
        with suppress(_DiscardedError), self._file:
            if self._format == "parquet":
                if self._book is None:
                    self._write_parquet([])
                self._book.close()
            elif self._format == "xlsx":
                if self._book is None:
                    self._write_sheet([])
                self._book.save(self._stream)
            self._stream.flush()
            if not keep:
                raise _DiscardedError
