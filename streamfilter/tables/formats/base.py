"""What every file format provides: named columns, and blocks of cells as they were written."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from streamfilter.errors import Problem

BLOCK_ROWS = 4096


class Cursor(NamedTuple):
    """A place between two rows."""

    offset: int = 0  # in bytes for text, else in rows
    line: int = 0  # lines before it
    checksum: int = 0  # CRC-32 of all before it


@dataclass
class RawBlock:
    """Consecutive rows, with their cells as they were written."""

    records: list[Any]  # a sequence of cells, or a JSON object, for each row
    lines: Sequence[int]
    end: Cursor = Cursor()  # noqa: RUF009 (it is immutable)
    broken: dict[int, Problem] = field(default_factory=dict)  # their records are empty
    texts: Sequence[str] = ()  # the rows as written, if the file is text
    last: bool = False  # no complete row follows
    unfinished: bool = False  # the file's last row, which may be only half written


class TableFile(ABC):
    name: str  # for messages
    columns: list[str]
    start = Cursor()
    path: Path | None = None  # of a text file, unpacked
    live = False  # a pipe: it is read once, and nothing ahead can be seen
    first_line = 1  # the line after the header
    delimiter: str | None = None
    headless = False  # no row of its own names the columns
    holds_messages = False  # JSON: every row names its own fields
    is_export = False  # messages that a service has listed under a key, in an order of its own
    charset: str | None = None  # set when the text has shown which it is

    @abstractmethod
    def blocks(self, start: Cursor, stop: int | None = None) -> Generator[RawBlock, None, None]:
        """The rows from `start` up to the offset `stop`."""

    @abstractmethod
    def is_unchanged_to(self, cursor: Cursor) -> bool:
        """Whether the file is still the same up to the cursor."""

    def end_offset(self) -> int | None:
        """About where the last row ends, if that is known without reading them all."""
        try:
            return self.path.stat().st_size if self.path else None
        except OSError:  # it was moved away meanwhile
            return None

    def cells(self, block: RawBlock, column: str) -> list[Any]:
        index = self._indices[column]
        return [record[index] for record in block.records]

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.columns)}


class CountedFile(TableFile):
    """A file that is rewritten whole, so that a place in it is a count of rows."""

    @abstractmethod
    def rows(self) -> Iterator[tuple[int, Any]]:
        """The line number and record of every row."""

    def _take(self, rows: Iterator[tuple[int, Any]]) -> list[tuple[int, Any]]:
        return list(islice(rows, BLOCK_ROWS))

    def blocks(self, start: Cursor, stop: int | None = None) -> Generator[RawBlock, None, None]:
        rows = islice(self.rows(), start.offset, stop)
        cursor, following = start, self._take(rows)
        while following:
            part, following = following, self._take(rows)
            lines, records = [line for line, _ in part], [record for _, record in part]
            checksum = zlib.crc32("".join(map(ascii, records)).encode(), cursor.checksum)
            cursor = Cursor(cursor.offset + len(part), lines[-1], checksum)
            yield RawBlock(records, lines, cursor, last=not following)

    def is_unchanged_to(self, cursor: Cursor) -> bool:
        end = self.start
        for block in self.blocks(self.start, cursor.offset):
            end = block.end
        return (end.offset, end.checksum) == (cursor.offset, cursor.checksum)
