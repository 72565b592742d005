"""Results on their way to a Parquet file, as Arrow tables with the types that their rows would get.

Arrays are made from buffers, because pyarrow's own conversions import pandas where that is installed.
"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from streamfilter.atomic import atomic_write
from streamfilter.engine.columns import Coded
from streamfilter.engine.encode.results import Results
from streamfilter.engine.packed import Packed
from streamfilter.local.layouts import ResultLayout
from streamfilter.tables.writer import ParquetStream


def arrow_table(layout: ResultLayout, results: Results) -> Any:
    """None if a label is not of one plain type throughout."""
    import pyarrow

    tables = []
    for group in results.groups:
        arrays: list[Any] = []
        for part in layout.parts(group):
            arrays += map(_numbers, part.T.copy()) if isinstance(part, np.ndarray) else [_labels(part)]
        if any(array is None for array in arrays):
            return None
        tables.append(pyarrow.Table.from_arrays(arrays, names=list(layout.names)))
    if len(tables) == 1:
        return tables[0]
    if any(table.schema != tables[0].schema for table in tables):
        return None
    order = np.concatenate([group.sources for group in results.groups]).argsort(kind="stable")
    return pyarrow.concat_tables(tables).take(_numbers(order))


def _numbers(numbers: np.ndarray) -> Any:
    import pyarrow

    finite = np.isfinite(numbers)
    valid = None if finite.all() else pyarrow.py_buffer(np.packbits(finite, bitorder="little"))
    kind = pyarrow.float64() if numbers.dtype.kind == "f" else pyarrow.int64()
    return pyarrow.Array.from_buffers(kind, len(numbers), [valid, pyarrow.py_buffer(numbers)])


def _labels(column: Packed | Coded) -> Any:
    import pyarrow

    if isinstance(column, Coded):
        kinds = set(map(type, column.values))
        if kinds == {float} or (kinds == {int} and max(map(abs, column.values)) < 2**63):
            return _numbers(np.array(column.values)[column.codes])
        if kinds != {str}:
            return None
        column = Packed.of([text.encode() for text in column.values]).take(column.codes)
    offsets = np.concatenate([[0], column.lengths.cumsum()]).astype(np.int32)
    buffers = [None, pyarrow.py_buffer(offsets), pyarrow.py_buffer(column.joined())]
    return pyarrow.Array.from_buffers(pyarrow.string(), len(column), buffers)


class ParquetDraft:
    """Tables with rising numbers and one schema, in a temporary file. Without others it is the output."""

    def __init__(self) -> None:
        self._file: Any = None
        self._writer: ParquetStream | None = None
        self._schema: Any = None
        self._rows: dict[int, int] = {}

    def add(self, number: int, table: Any) -> bool:
        """False if the table does not fit."""
        if self._writer is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (`close` closes it)
            self._writer, self._schema = ParquetStream(self._file), table.schema
        if table.schema != self._schema:
            return False
        self._writer.write(table)
        self._rows[number] = len(table)
        return True

    def is_whole(self, count: int) -> bool:
        return 0 < count == len(self._rows)

    def save(self, path: Path) -> None:
        with atomic_write(path) as file:
            shutil.copyfileobj(self._ended(), file)

    def tables(self, count: int) -> Iterator[Any]:
        """Those numbered below `count`, with None for each that is not here."""
        if not self._rows:
            yield from [None] * count
            return
        import pyarrow.parquet

        file, rest = pyarrow.parquet.ParquetFile(self._ended()), pyarrow.Table.from_batches([], self._schema)
        groups = iter(range(file.num_row_groups))
        for number in range(count):
            rows = self._rows.get(number, 0)
            while len(rest) < rows:
                rest = pyarrow.concat_tables([rest, file.read_row_group(next(groups), use_threads=False)])
            yield rest.slice(0, rows) if number in self._rows else None
            rest = rest.slice(rows)

    def _ended(self) -> IO[bytes]:
        assert self._writer is not None
        self._writer.close()
        self._file.seek(0)
        return self._file  # type: ignore[no-any-return]

    def close(self) -> None:
        if self._writer is not None:
            with self._file:
                self._writer.close()
