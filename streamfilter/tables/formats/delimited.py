"""CSV, TSV and their relatives."""

import csv
import re
from collections import Counter
from collections.abc import Generator, Iterable, Sequence
from itertools import chain

from streamfilter.errors import Problem
from streamfilter.limits import MAX_MESSAGE_BYTES
from streamfilter.tables.formats.base import Cursor, RawBlock
from streamfilter.tables.formats.lines import LineFile, LineReader, TextInput
from streamfilter.tables.header import (
    HEAD_ROWS,
    choose_header,
    column_names,
    count_names,
    filled_width,
    find_header,
)
from streamfilter.tables.options import ReadOptions, Wanted

DELIMITERS = "\t;,| "  # of equally good ones the first wins: a comma may be a decimal mark
_REMARK = ("#", "```", "//", "\x1a")


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


class DelimitedFile(LineFile):
    def __init__(self, text: TextInput, options: ReadOptions, wanted: Wanted, delimiter: str | None) -> None:
        super().__init__(text)
        with text.reader(text.start) as reader:
            head = self._head(reader, options, wanted)
            if not "".join(head).strip():
                self.columns = []
                return
            self.delimiter = self._delimiter = delimiter or _find_delimiter(head, wanted.names)
            rows, ends = self._first_rows(head)
            index = choose_header(self.name, rows, wanted.names, options.header_row)
            self.columns = column_names(rows[index])
            self._header = rows[index]
            self.start = reader.consume(ends[index])
            self.first_line = self.start.line + 1

    def _head(self, reader: LineReader, options: ReadOptions, wanted: Wanted) -> list[str]:
        """The first lines. A pipe is not kept waiting once its header is there."""
        rows = max(HEAD_ROWS, options.header_row or 0)
        while True:
            lines = reader.lines()[:rows]
            if reader.finished or reader.full or len(lines) == rows:
                return lines
            if self.live and len(lines) >= (options.header_row or 1):
                cells = (split_line(line, delimiter) for line in lines for delimiter in DELIMITERS)
                if len(lines) > 5 or not wanted.values or any(count_names(c, wanted.values) for c in cells):
                    return lines
            reader.read()

    def _first_rows(self, lines: list[str]) -> tuple[list[list[str]], list[int]]:
        """Rows, and the count of lines up to the end of each: a name may have a line break in it."""
        rows, ends, done = [], [], 0
        while done < len(lines):
            row, count = self._record(lines, done)
            done += count if row is not None else 1
            rows.append(row or [])
            ends.append(done)
        return rows, ends

    def _split(self, lines: Iterable[str]) -> "csv._reader":  # type: ignore[name-defined]
        return csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)

    def _record(self, lines: list[str], first: int) -> tuple[list[str] | None, int]:
        """The row that starts at a line and how many lines it takes; (None, 0) if a quote is never closed."""
        reader = self._split(chain((lines[i] for i in range(first, len(lines))), ["\n"]))
        try:
            return next(reader), reader.line_num
        except csv.Error:
            if first + reader.line_num > len(lines):
                return None, 0
        # Spaces after a closing quote are harmless; anything else there could join two cells into one.
        gap = re.escape(self._delimiter)
        try:
            return next(self._split([re.sub(rf'" +(?={gap}|\s*$)', '"', lines[first])])), 1
        except csv.Error:
            return None, 1

    def is_unchanged_to(self, cursor: Cursor) -> bool:
        """Not so if there is text on both sides of the cursor: a line that was taken as whole has grown."""
        if self._text.path and cursor.offset > self.start.offset:
            ends = [character.encode(self.charset or "utf-8") for character in "\r\n"]
            size = len(ends[0])
            with self._text.path.open("rb") as stream:
                stream.seek(cursor.offset - size)
                if stream.read(size) not in ends and stream.read(size) not in (*ends, b""):
                    return False
        return super().is_unchanged_to(cursor)

    def blocks(self, start: Cursor, stop: int | None = None) -> Generator[RawBlock, None, None]:
        if self.columns:
            yield from super().blocks(start, stop)

    def _block(self, lines: list[str], reader: LineReader, final: bool) -> tuple[RawBlock, int]:
        first = reader.cursor.line + 1
        try:
            rows = list(self._split(lines))
        except csv.Error:
            rows = []
        width = len(self.columns)
        regular = len(rows) == len(lines) and set(map(len, rows)) == {width} and self._header not in rows
        if regular and width > 1:
            return RawBlock(rows, range(first, first + len(rows)), texts=lines), len(lines)
        # How many lines an open quote may hold back. A stray one must not stall a pipe or a growing file.
        patience = 0 if final or reader.full else HEAD_ROWS if self.live or reader.finished else len(lines)
        return self._irregular_block(lines, first, patience)

    def _irregular_block(self, lines: list[str], first: int, patience: int) -> tuple[RawBlock, int]:
        width = len(self.columns)
        records: list[list[str]] = []
        numbers, texts, broken = [], [], {}
        done = 0
        while done < len(lines):
            row, count = self._record(lines, done)
            if count == 0 and len(lines) - done <= patience:
                break
            if count > 1 and row is not None and self._fault(row, ""):
                row = None  # two stray quotes, and good rows between them
            count = count if row is not None else 1
            text = "".join(lines[done : done + count])
            fault = self._fault(row, text)
            remark = (fault or width == 1) and text.lstrip().startswith(_REMARK) and text[:2] != "#N"
            if not (remark or row == self._header or not text.strip() or (fault and row and not any(row))):
                if fault:
                    broken[len(records)] = fault
                records.append([""] * width if fault or row is None else row[:width])
                numbers.append(first + done)
                texts.append(text)
            done += count
        return RawBlock(records, numbers, broken=broken, texts=texts), done

    def _fault(self, row: list[str] | None, text: str) -> Problem | None:
        width = len(self.columns)
        if len(text) > MAX_MESSAGE_BYTES:
            return Problem("too_large", f"the row is longer than {MAX_MESSAGE_BYTES} bytes")
        if row is None:
            return Problem(
                "malformed", 'a quote is out of place or a cell too long; write a quote in a cell as ""'
            )
        if len(row) < width:
            return Problem("malformed", f"the row has {len(row)} of the header's {width} cells; complete it")
        if len(row) > width and filled_width(row) > width:
            return Problem(
                "malformed",
                f"the row has {filled_width(row)} cells and the header {width}; "
                f"put quotes around a cell that holds {self._delimiter!r}",
            )
        return None


def _find_delimiter(lines: Sequence[str], names: Sequence[str]) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0], re.IGNORECASE):
        return declared[1]

    def merit(delimiter: str) -> tuple[bool, int, float, bool]:
        rows = [split_line(line, delimiter) for line in lines if line.strip()]
        index = find_header(rows, names)
        if index is None:
            return False, 0, 0.0, False
        width = filled_width(rows[index])
        fits = Counter(len(row) >= width >= filled_width(row) for row in rows[index:])
        share = fits[True] / fits.total()
        splits = width > 1 and (share > 0.5 if delimiter == " " else True)
        return splits, count_names(rows[index], names), share, rows[index][-1] == ""

    merits = {delimiter: merit(delimiter) for delimiter in DELIMITERS}
    if any(merits[delimiter][0] and merits[delimiter][2] > 0.5 for delimiter in DELIMITERS[:-1]):
        del merits[" "]
    return max(merits, key=merits.__getitem__)
