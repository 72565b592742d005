"""Where results and dead letters go.

Every output takes a layout's batch in `add`, records itself in the store in `prepare`, and after the store's
commit gets its turn in `deliver`.
"""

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
from streamfilter.local.appending import Appender
from streamfilter.local.arrow_chunks import ParquetDraft, arrow_table
from streamfilter.local.files import begins_as, is_stream, spare_cache, stamp
from streamfilter.local.layouts import Layout, ResultLayout, Text
from streamfilter.local.store import Mark, Store
from streamfilter.tables import TableWriter, encode_rows
from streamfilter.tables.options import Note
from streamfilter.tables.writer import SHEET_ROWS

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
_REWRITTEN = (".xlsx", ".parquet")
_PYTHON_TYPES = {"int64": "int", "double": "float", "string": "str"}
_UNSUPPORTED = (".xls", ".ods", ".gz", ".zip", ".zst", ".bz2", ".xz")
AHEAD_BYTES = 1024 * 1024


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

    def end_of_data(self) -> None:  # noqa: B027
        """Nothing more will be added, and the input has no more rows."""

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
    file = Appender(path, stack.enter_context(path.open("a+b")), note)
    return AppendedOutput(file, _Encoder(path, layout), store, live, note)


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
        self._written = 0

    def add(self, batch: Any) -> None:
        self._waiting.append(self._encode(batch))
        if not self._after_commit:
            self.deliver()

    def deliver(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._stream.writelines(waiting)
        self._stream.flush()
        before, self._written = self._written, self._written + sum(map(len, waiting))
        spare_cache(self._stream, before, self._written)


class AppendedOutput(Output):
    """A text file with each line exactly once.

    A commit stores the lines it owes the file, with the file's stamp. They are appended afterwards,
    and the next run appends whichever of them a kill has cut off.

    Storing every line would double the cost of a large input file, from which they can be made again. So once
    a commit owes AHEAD_BYTES, its mark says "ahead": lines then go straight to the file, and are on the disk
    before the commit that counts them. After a kill the next run makes the uncounted ones again, and finds
    them there.
    """

    def __init__(self, file: Appender, encode: _Encoder, store: Store, live: bool, note: Note) -> None:
        self.name = store.name_of(file.path)
        self._path, self._file, self._encode, self._store = file.path, file, encode, store
        self._waiting: list[Text] = []
        self._cut: int | None = None
        self._may_go_ahead, self._ahead = not live, False
        if self._path.stat().st_size:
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
        if not any(map(self._go_on_from, [mark] if mark else self._store.recent_marks("output", 100))):
            raise _not_ours(self._path, self._store, mark is not None)
        if not self._file.begins_with(self._encode.header):
            self._encode = self._encode.of_first_release()
            if not self._file.begins_with(self._encode.header):
                raise _other_columns(self._path)

    def _go_on_from(self, mark: Mark) -> bool:
        """Append what the file still lacks of the last commit, unless it is not the file of this mark."""
        if "size" not in mark or not begins_as(self._path, mark):
            return False
        if mark.get("cut") and mark["name"] == self.name:
            self._file.cut(mark["size"])
        return self._file.go_on(mark["size"], self._store.owed(mark["name"]), mark.get("ahead", False))

    def add(self, batch: Any) -> None:
        if self._ahead:
            self._file.append(self._encode(batch))
        else:
            self._hold(self._encode(batch))

    def _hold(self, lines: Text) -> None:
        self._waiting.append(bytes(lines))  # a view would keep all the room that was set aside for them
        self.held += len(lines)

    def prepare(self) -> None:
        self._waiting = [owed := b"".join(self._waiting)]
        self._file.make_way(owed)
        self._file.sync()
        self._ahead = self._may_go_ahead and (self._ahead or self.held >= AHEAD_BYTES)
        mark = stamp(self._path, self._file.size if self._cut is None else self._cut)
        mark |= {"name": self.name, "cut": self._cut is not None, "header": len(self._encode.header)}
        if self._ahead or self._file.uncounted:
            mark["ahead"] = True
        self._store.set_mark("output", self.name, mark)
        self._store.set_owed(self.name, owed)

    def deliver(self) -> None:
        if self._cut is not None:
            self._file.cut(self._cut)
        for lines in self._waiting:
            self._file.append(lines)
        self._waiting, self._cut, self.held = [], None, 0

    def end_of_data(self) -> None:
        self._file.set_aside()

    def finish(self) -> None:
        self._may_go_ahead = False

    def length(self) -> Mark:
        return stamp(self._path, self._file.size)

    def retract(self, length: Mark) -> None:
        if begins_as(self._path, length):
            self._file.set_aside()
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
        self._draft = stack.enter_context(closing(ParquetDraft()))

    def add(self, batch: Any) -> None:
        layout, mark, table = self._layout, self._mark, None
        if isinstance(layout, ResultLayout) and self._path.suffix.lower() == ".parquet":
            table = arrow_table(layout, batch)
        if isinstance(layout, ResultLayout) and table is not None and self._draft.add(mark["chunks"], table):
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
        if as_time is None and self._draft.is_whole(self._mark["chunks"]):
            self._draft.save(path)
            return
        with TableWriter(path) as writer:
            for number, table in enumerate(self._draft.tables(self._mark["chunks"])):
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
