"""The quick way through a large delimited file: blocks in which nothing needs thought are read as arrays.

Blocks end where they always do, and one is taken only if every question that it could raise is settled.
So the general reader, which gets all others, gives the same notes, rows and positions either way.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilter.tables.batch import Batch
from streamfilter.tables.columns import ColumnReader
from streamfilter.tables.conventions import Conventions
from streamfilter.tables.formats.arrow_csv import Kind, Texts
from streamfilter.tables.formats.base import Cursor, RawBlock
from streamfilter.tables.formats.delimited import DelimitedFile
from streamfilter.tables.header import text_of

LARGE_BYTES = 1024 * 1024  # less is read before pyarrow is imported

Shortcut = Callable[["PlainReader", bytes, int], RawBlock | None]


class ColumnBatch(Batch):
    """Rows without a problem, which become Python objects only if they are asked for.

    The time of row i is `times[codes[i]]`. `names` are those of the id and the time in a row.
    """

    def __init__(
        self,
        names: tuple[str, str],
        ids: Texts | None,
        times: Sequence[Any],
        codes: NDArray[np.int32],
        numbers: dict[str, NDArray[np.float64]],
        first_line: int,
    ) -> None:
        self.names, self.ids, self.times, self.codes, self.numbers = names, ids, times, codes, numbers
        self.first_line, self.problems, self.position = first_line, {}, None

    def __len__(self) -> int:
        return len(self.codes)

    def column(self, name: str) -> list[Any]:
        if name in self.numbers:
            numbers = self.numbers[name]
            return list(np.where(np.isnan(numbers), None, numbers))  # type: ignore[call-overload]
        if name == self.names[1]:
            return [self.times[code] for code in self.codes.tolist()]
        if name != self.names[0] or self.ids is None:
            return [None] * len(self)
        stored, codes = self.ids.stored(), self.ids.codes
        return stored if codes is None else [stored[code] for code in codes.tolist()]

    @cached_property
    def rows(self) -> list[dict[str, Any]]:  # type: ignore[override]
        names = (*self.names[self.ids is None :], *self.numbers)
        return [dict(zip(names, row)) for row in zip(*map(self.column, names), strict=True)]  # noqa: B905

    @cached_property
    def messages(self) -> list[Any]:  # type: ignore[override]
        return list(self.rows)

    @cached_property
    def lines(self) -> list[int]:  # type: ignore[override]
        return list(range(self.first_line, self.first_line + len(self)))

    def part(self, start: int, stop: int) -> Batch:
        ids = None if self.ids is None else self.ids.part(start, stop)
        numbers = {name: column[start:stop] for name, column in self.numbers.items()}
        return ColumnBatch(
            self.names, ids, self.times, self.codes[start:stop], numbers, self.first_line + start
        )


@dataclass
class PlainBlock(RawBlock):
    """A block that is read already, and has no records."""

    batch: ColumnBatch = field(kw_only=True)


class PlainReader:
    """`times`, `series_and_times` and `rows` are shortcuts, and read only what they are named for."""

    def __init__(self, file: DelimitedFile, conventions: Conventions, columns: ColumnReader) -> None:
        self._file, self._conventions, self._columns = file, conventions, columns
        layout = self._layout = conventions.layout
        [(time, self._time)] = layout.times.items()
        self._series = layout.texts.get(layout.series or "")
        self._names = (layout.series or "", time)

    @classmethod
    def of(cls, conventions: Conventions, columns: ColumnReader, start: Cursor) -> "PlainReader | None":
        """None unless much is left of a long table with a column of times, and at most one of ids."""
        file, layout = conventions.file, conventions.layout
        if not isinstance(file, DelimitedFile) or (file.end_offset() or 0) - start.offset < LARGE_BYTES:
            return None
        if layout.spread or layout.stacked or layout.extras or layout.time_parts:
            return None
        if conventions.wanted.series_parts:  # even an id that the file has in one column is taken apart
            return None
        used = [*layout.texts.values(), *layout.times.values(), *layout.numbers.values()]
        usual = len(layout.times) == 1 and tuple(layout.texts) == layout.ids and len(set(used)) == len(used)
        return cls(file, conventions, columns) if usual and file.is_plain_text else None

    def blocks(
        self, start: Cursor, stop: int | None, shortcut: Shortcut | None
    ) -> Generator[RawBlock, None, None]:
        return self._file.blocks(start, stop, partial(shortcut, self) if shortcut else None)

    def times(self, lines: bytes, first: int) -> PlainBlock | None:
        """Its batch may lack the rows that repeat the time before."""
        changes = None if self._series is None else self._file.changes(lines, self._time)
        if changes is None:
            return self._block(lines, first, None, {}, None)
        cells, count = changes
        if (times := self._columns.settled_times(self._time, cells)) is None:
            return None
        batch = ColumnBatch(self._names, None, times, np.arange(len(cells), dtype=np.int32), {}, first)
        return PlainBlock([], range(first, first + count), batch=batch)

    def series_and_times(self, lines: bytes, first: int) -> PlainBlock | None:
        return self._block(lines, first, "repeated text", {}, None)

    def rows(self, lines: bytes, first: int) -> PlainBlock | None:
        numbers = self._layout.numbers
        marks = {self._conventions.known_mark(column) for column in numbers.values()}
        if len(marks) != 1 or not all(map(self._columns.takes_bare_numbers, numbers.values())):
            return None
        block = self._block(lines, first, "text", numbers, marks.pop())
        if block is None or not self._columns.pass_bare_numbers(block.batch.numbers):
            return None
        return block

    def _block(
        self, lines: bytes, first: int, ids_as: Kind | None, numbers: dict[str, str], mark: str | None
    ) -> PlainBlock | None:
        kinds: dict[str, Kind] = {self._time: "repeated text"}
        kinds.update(dict.fromkeys(numbers.values(), "number"))
        if self._series is not None and ids_as:
            kinds[self._series] = ids_as
        if (found := self._file.arrays(lines, kinds, mark)) is None:
            return None
        ids, time = None if self._series is None else found.get(self._series), found[self._time]
        times = self._columns.settled_times(self._time, time.stored())
        if times is None or (ids is not None and not _are_names(ids)):
            return None
        values = {name: found[column] for name, column in numbers.items()}
        batch = ColumnBatch(self._names, ids, times, time.codes, values, first)
        return PlainBlock([], range(first, first + len(batch)), batch=batch)


def _are_names(ids: Texts) -> bool:
    """Whether each cell is a series id as it stands."""
    starts, ends = ids.offsets[:-1], ids.offsets[1:]
    if (starts == ends).any():
        return False
    if not ids.data.isascii():
        return all(text_of(name) == name for name in set(ids.stored()))
    text = np.frombuffer(ids.data, np.uint8)
    return bool(min(text[starts].min(), text[ends - 1].min()) > ord(" "))
