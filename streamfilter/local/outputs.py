"""Where results and dead letters go.

Every output takes a layout's batch in `add`, records itself in the store in `prepare`, and after the store's
commit gets its turn in `deliver`.
"""

import os
import sys
from abc import ABC, abstractmethod
from contextlib import ExitStack, closing
from itertools import chain, product
from operator import itemgetter
from pathlib import Path
from types import NoneType
from typing import Any, BinaryIO

import msgspec

from streamfilter.errors import InputError
from streamfilter.local.arrow_chunks import ArrowChunks, arrow_table
from streamfilter.local.files import begins_as, is_stream, stamp
from streamfilter.local.layouts import Layout, ResultLayout, Text
from streamfilter.local.store import Mark, Store
from streamfilter.tables import TableWriter, encode_rows
from streamfilter.tables.options import Note
from streamfilter.tables.writer import SHEET_ROWS

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
_REWRITTEN = (".xlsx", ".parquet")
_PYTHON_TYPES = {"int64": "int", "double": "float", "string": "str"}
_UNSUPPORTED = (".xls", ".ods", ".gz", ".zip", ".zst", ".bz2", ".xz")


class Output(ABC):
    name = ""
    held = 0  # Bytes that wait in memory for a commit.

    @abstractmethod
    def add(self, batch: Any) -> None: ...

    def prepare(self) -> None:  # noqa: B027
        pass

    def deliver(self) -> None:  # noqa: B027
        pass

    def finish(self) -> None:  # noqa: B027
        pass

    def length(self) -> Mark:
        """How much has been delivered, for `retract`."""
        return {}

    def retract(self, length: Mark) -> None:  # noqa: B027
        """Take back all that came after `length`, with the next commit."""


def check_output(path: Path | None) -> None:
    if path is None or is_stream(path):
        return
    if path.suffix.lower() in _UNSUPPORTED:
        raise InputError(
            f"cannot write {path.suffix} files; end {path} in .jsonl, .csv, .tsv, .xlsx or .parquet"
        )
    if not path.resolve().parent.is_dir():
        raise InputError(f"the folder of {path} does not exist; create it or write elsewhere")


def open_output(
    path: Path | None, layout: Layout, store: Store, live: bool, note: Note, stack: ExitStack
) -> Output:
    if path is None or is_stream(path):
        stream = sys.stdout.buffer if path is None else stack.enter_context(path.open("ab"))
        return StreamOutput(stream, _Encoder(path, layout), after_commit=live and store.path is not None)
    if path.suffix.lower() in _REWRITTEN:
        return RewrittenOutput(path, layout, store, stack)
    if store.path is None:
        return StreamOutput(stack.enter_context(path.open("wb")), _Encoder(path, layout), after_commit=False)
    return AppendedOutput(path, stack.enter_context(path.open("a+b")), _Encoder(path, layout), store, note)


class _Encoder:
    def __init__(self, path: Path | None, layout: Layout) -> None:
        self._path, self._layout = path, layout
        self._delimiter = _DELIMITERS.get(path.suffix.lower()) if path else None
        self.header = encode_rows([layout.names], self._delimiter) if self._delimiter else b""

    def of_first_release(self) -> "_Encoder":
        return _Encoder(self._path, self._layout.of_first_release())

    def __call__(self, batch: Any) -> Text:
        if self._delimiter:
            return self._layout.delimited(batch, self._delimiter)
        return self._layout.lines(batch)


def _not_ours(path: Path, store: Store, known: bool) -> InputError:
    problem = "has changed since it was last written" if known else f"was not written with {store.path}"
    return InputError(f"{path} {problem}; move it away or name another file, so that nothing in it is lost")


def _other_columns(path: Path) -> InputError:
    return InputError(f"{path} has other columns than this model and these options give; name another file")


class StreamOutput(Output):
    """What is written here cannot be taken back, or found again.

    An answer to a pipe waits for its commit, so whoever has it can count on the state. An answer
    to a file goes first: after a kill it may come again, but it is never lost.
    """

    def __init__(self, stream: BinaryIO, encode: _Encoder, after_commit: bool) -> None:
        self._stream, self._encode, self._after_commit = stream, encode, after_commit
        self._waiting: list[Text] = [encode.header]

    def add(self, batch: Any) -> None:
        self._waiting.append(self._encode(batch))
        if not self._after_commit:
            self.deliver()

    def deliver(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._stream.writelines(waiting)
        self._stream.flush()


class AppendedOutput(Output):
    """A text file with each line exactly once.

    A commit stores the lines it owes the file, with the file's stamp. They are appended afterwards,
    and the next run appends whichever of them a kill has cut off.
    """

    def __init__(self, path: Path, file: BinaryIO, encode: _Encoder, store: Store, note: Note) -> None:
        self.name = store.name_of(path)
        self._path, self._file, self._encode, self._store = path, file, encode, store
        # Its first `held` bytes wait for a commit. Taking new memory each time would cost as much as that.
        self._waiting = bytearray()
        self._cut: int | None = None
        if path.stat().st_size:
            self._catch_up()
        else:
            self._begin(note)

    def _begin(self, note: Note) -> None:
        mark, owed = self._store.mark("output", self.name), self._store.owed(self.name)
        if mark and owed and "header" not in mark:  # the lines that are owed have the columns of their time
            self._encode = self._encode.of_first_release()
        if mark and mark["size"] > len(self._encode.header):
            note(f"{self._path} is gone or empty: it starts anew, without the lines of earlier runs")
        self._hold(self._encode.header + owed.removeprefix(self._encode.header))

    def _catch_up(self) -> None:
        mark = self._store.mark("output", self.name)
        # Under a new name, it may be a file of ours that was moved.
        for candidate in [mark] if mark else self._store.recent_marks("output", 100):
            missing = self._missing(candidate)
            if missing is not None:
                break
        else:
            raise _not_ours(self._path, self._store, mark is not None)
        self._file.write(missing)
        self._file.flush()
        if not self._has_header():
            self._encode = self._encode.of_first_release()
            if not self._has_header():
                raise _other_columns(self._path)

    def _has_header(self) -> bool:
        self._file.seek(0)
        return self._file.read(len(self._encode.header)) == self._encode.header

    def _missing(self, mark: Mark) -> bytes | None:
        """What the file still lacks of the last commit, or None if it is not the file of this mark."""
        if "size" not in mark or not begins_as(self._path, mark):
            return None
        if mark.get("cut") and mark["name"] == self.name:
            self._file.truncate(mark["size"])
        owed = self._store.owed(mark["name"])
        self._file.seek(mark["size"])
        found = self._file.read(len(owed) + 1)
        # After a power cut, blocks that never reached the disk read as zeros.
        written = found.partition(b"\0")[0]
        if len(found) > len(owed) or not owed.startswith(written):
            return None
        if written != found:
            self._file.truncate(mark["size"] + len(written))
        return owed[len(written) :]

    def add(self, batch: Any) -> None:
        self._hold(self._encode(batch))

    def _hold(self, lines: Text) -> None:
        if (lacking := self.held + len(lines) - len(self._waiting)) > 0:
            self._waiting += bytes(lacking)
        memoryview(self._waiting)[self.held : self.held + len(lines)] = lines
        self.held += len(lines)

    def prepare(self) -> None:
        os.fsync(self._file.fileno())
        mark = stamp(self._path, self._cut) | {"name": self.name, "cut": self._cut is not None}
        self._store.set_mark("output", self.name, mark | {"header": len(self._encode.header)})
        self._store.set_owed(self.name, memoryview(self._waiting)[: self.held])

    def deliver(self) -> None:
        if self._cut is not None:
            self._file.truncate(self._cut)
        self._file.write(memoryview(self._waiting)[: self.held])
        self._file.flush()
        self._cut, self.held = None, 0

    def length(self) -> Mark:
        return stamp(self._path)

    def retract(self, length: Mark) -> None:
        if begins_as(self._path, length):
            self._cut = length["size"]


class RewrittenOutput(Output):
    """A workbook or Parquet file cannot grow: its rows are kept in the store, and written at the end."""

    def __init__(self, path: Path, layout: Layout, store: Store, stack: ExitStack) -> None:
        self.name = store.name_of(path)
        self._path, self._layout, self._store = path, layout, store
        known = store.mark("output", self.name)
        new = {
            "chunks": 0,
            "rows": 0,
            "columns": list(layout.names),
            "times": [],
            "file": None,
            "writing": False,
        }
        self._mark: Mark = known or new
        if self._mark["columns"] != new["columns"]:
            self._layout = layout.of_first_release()
            if self._mark["columns"] != list(self._layout.names):
                raise _other_columns(path)
        found = stamp(path) if path.exists() and path.stat().st_size else None
        if store.path and found and found != self._mark["file"] and not self._mark["writing"]:
            raise _not_ours(path, store, known is not None)
        self._tables = stack.enter_context(closing(ArrowChunks()))

    def add(self, batch: Any) -> None:
        layout, mark, table = self._layout, self._mark, None
        if isinstance(layout, ResultLayout) and self._path.suffix.lower() == ".parquet":
            table = arrow_table(layout, batch)
        if isinstance(layout, ResultLayout) and table is not None:
            self._tables.add(mark["chunks"], table)
            # Only a later run needs the rows from the store.
            encoded = layout.rows_as_json(batch) if self._store.path else b""
            types = {_PYTHON_TYPES[str(table.field(place).type)] for place in self._time_columns()}
        else:
            rows = layout.rows(batch)
            encoded = msgspec.json.encode(rows)
            times = chain.from_iterable(map(itemgetter(place), rows) for place in self._time_columns())
            types = {kind.__name__ for kind in set(map(type, times)) - {NoneType}}
        self._store.spool(self.name, mark["chunks"], encoded)
        mark |= {"chunks": mark["chunks"] + 1, "rows": mark["rows"] + len(batch)}
        mark["times"] = sorted({*mark["times"], *types})

    def _time_columns(self) -> list[int]:
        names = self._layout.names
        return [place for place, name in enumerate(names) if name == "t" or name.startswith("forecast_t_")]

    def prepare(self) -> None:
        self._store.set_mark("output", self.name, self._mark)

    def length(self) -> Mark:
        return {key: self._mark[key] for key in ("chunks", "rows", "times")}

    def retract(self, length: Mark) -> None:
        self._store.cut_spool(self.name, length["chunks"])
        self._mark |= length

    def finish(self) -> None:
        if self._path.suffix.lower() == ".xlsx" and self._mark["rows"] >= SHEET_ROWS:
            self._write(instead := Path(f"{self._path}.parquet"))
            raise InputError(
                f"{self._mark['rows']} rows do not fit in a sheet; they are in {instead} instead"
            )
        self._mark["writing"] = True
        self.prepare()
        self._store.commit()
        self._write(self._path)
        self._mark |= {"file": stamp(self._path), "writing": False}

    def _write(self, path: Path) -> None:
        names, times = self._layout.names, self._mark["times"]
        # A column has one type, so times that came in several become floats or text.
        as_time = None if len(times) < 2 else float if times == ["float", "int"] else str
        with TableWriter(path) as writer:
            for number in range(self._mark["chunks"]):
                table = self._tables.get(number)
                if table is None:
                    rows = msgspec.json.decode(self._store.spooled(self.name, number))
                elif as_time is None:
                    writer.write_arrow(table)
                    continue
                else:
                    rows = [list(row.values()) for row in table.to_pylist()]
                if as_time is not None:
                    for row, place in product(rows, self._time_columns()):
                        row[place] = None if row[place] is None else as_time(row[place])
                writer.write_cells(names, rows)
