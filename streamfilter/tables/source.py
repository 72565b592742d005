"""What every file format provides: named columns, and blocks of cells as they were written."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from streamfilter.errors import Problem


class Cursor(NamedTuple):
    """A place between two rows."""

    offset: int = 0  # in bytes for text, else in rows
    line: int = 0  # lines before it
    checksum: int = 0  # CRC-32 of all before it


@dataclass
class Block:
    records: list[Any]  # a sequence of cells, or a JSON object, for each row
    lines: Sequence[int]
    end: Cursor
    broken: dict[int, Problem] = field(default_factory=dict)  # their records are empty
    texts: Sequence[str] = ()  # the rows as written, if the file is text
    last: bool = False  # no complete row follows
    unfinished: bool = False  # the file's last row, which may be only half written


class Source(ABC):
    name: str  # for messages
    columns: list[str]
    start = Cursor()
    live = False  # a pipe: it is read once, and nothing ahead can be seen
    first_line = 1  # the line after the header
    delimiter: str | None = None
    self_describing = False  # every row names its own fields
    charset: str | None = None  # set when the text has shown which it is

    @abstractmethod
    def blocks(self, start: Cursor, stop: int | None = None) -> Generator[Block, None, None]:
        """The rows from `start` up to the offset `stop`."""

    @abstractmethod
    def holds(self, cursor: Cursor) -> bool:
        """Whether the file is still the same up to the cursor."""

    def cells(self, block: Block, column: str) -> list[Any]:
        index = self._indices[column]
        return [record[index] for record in block.records]

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.columns)}

    def close(self) -> None:  # noqa: B027
        """Release what the source keeps open."""
