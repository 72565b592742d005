"""Results on their way to a Parquet file, as Arrow tables with the types that their rows would get.

Arrays are made from buffers, because pyarrow's own conversions import pandas where that is installed.
"""

import tempfile
from typing import IO, Any

import numpy as np

from streamfilter.engine.columns import Coded
from streamfilter.engine.encode.results import Results
from streamfilter.engine.packed import Packed
from streamfilter.local.layouts import ResultLayout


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


class ArrowChunks:
    """Numbered tables in a temporary file."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._places: dict[int, tuple[int, int]] = {}

    def add(self, number: int, table: Any) -> None:
        import pyarrow

        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (`close` closes it)
        start = self._file.seek(0, 2)
        with pyarrow.ipc.new_stream(self._file, table.schema) as stream:
            stream.write_table(table)
        self._places[number] = start, self._file.tell() - start

    def get(self, number: int) -> Any:
        """None if it is not here."""
        if self._file is None or number not in self._places:
            return None
        import pyarrow

        start, size = self._places[number]
        self._file.seek(start)
        return pyarrow.ipc.open_stream(self._file.read(size)).read_all()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
