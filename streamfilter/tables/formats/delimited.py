"""CSV, TSV and their relatives."""

import csv
import re
from collections.abc import Generator, Iterable, Mapping
from itertools import chain
from typing import Any

from streamfilter.errors import InputError, Problem
from streamfilter.limits import MAX_MESSAGE_BYTES
from streamfilter.tables.formats.arrow_csv import Kind, read_columns, without_repeats
from streamfilter.tables.formats.base import Cursor, RawBlock
from streamfilter.tables.formats.dialect import (
    DELIMITERS,
    RowHabits,
    body_as_in_history,
    find_delimiter,
    footnotes_start,
    headless_body,
    is_footnote,
    is_rule,
    leading_comments,
    names_after_row_names,
    names_by_content,
    names_in_comment,
    split_line,
)
from streamfilter.tables.formats.lines import LONGEST_ROW_BYTES, LineFile, LineReader, Shortcut, TextInput
from streamfilter.tables.header import (
    HEAD_ROWS,
    check_width,
    choose_header,
    column_names,
    count_names,
    filled_width,
    is_data,
    listing,
    stacked_names,
)
from streamfilter.tables.options import Note, ReadOptions, Wanted

_REMARK = ("#", "```", "//", "\x1a")
_CELL_BYTES = 32  # what a very wide row may take for each cell


class DelimitedFile(LineFile):
    def __init__(
        self, text: TextInput, options: ReadOptions, wanted: Wanted, delimiter: str | None, note: Note
    ) -> None:
        super().__init__(text)
        self._note = note
        self._footnotes: int | None = None  # the line on which notes below the table begin
        with text.reader(text.start) as reader:
            head = self._head(reader, options, wanted)
            if not "".join(head).strip():
                self.columns = []
                return
            self.delimiter = self._delimiter = delimiter or find_delimiter(head, wanted.names)
            above = self._name_columns(head, options, wanted, bool(delimiter))
            check_width(self.name, len(self.columns))
            if reader.full and head[above - 1][-1] not in "\r\n":
                raise InputError(
                    f"{self.name} has a header of over {LONGEST_ROW_BYTES >> 20} MiB; shorten it"
                )
            self._longest = max(MAX_MESSAGE_BYTES, _CELL_BYTES * len(self.columns))
            self._habits = RowHabits(self.columns, self._delimiter, wanted)
            for line in () if self.live else head[above:]:  # a pipe is learnt from as it comes
                self._habits.learn(split_line(line, self._delimiter) if self._is_whole(line) else None)
            self.start = reader.consume(above)
            self.first_line = self.start.line + 1

    def _name_columns(self, head: list[str], options: ReadOptions, wanted: Wanted, certain: bool) -> int:
        """Returns how many lines stand above the data."""
        delimiters, given = (self._delimiter, self._delimiter) if certain else (DELIMITERS, None)
        if not options.header_row and (body := body_as_in_history(head, given, wanted)):
            self.delimiter = self._delimiter = body.delimiter
            self._header = self.columns = list(wanted.read_as["columns"])
            return body.first
        if not options.header_row and (found := names_after_row_names(head, delimiters)):
            self.delimiter = self._delimiter = found[0]
            self._header = self.columns = found[1]
            return 1
        body = None if options.header_row else headless_body(head, self._delimiter, certain, wanted)
        if body is None:
            rows, ends = self._first_rows(head)
            if not options.header_row and (stack := stacked_names(rows, wanted.names)):
                self._header, self.columns = rows[0], column_names(stack[1])
                return ends[stack[0] - 1]
            index = choose_header(self.name, rows, wanted.names, options.header_row)
            self._header, self.columns = rows[index], column_names(rows[index])
            return ends[index]
        self.delimiter = self._delimiter = body.delimiter
        self.headless = True
        self._header = names_in_comment(head, body, wanted)
        self.columns = column_names(self._header or names_by_content(self.name, body, wanted))
        if not self._header:
            self._header = self.columns
            self._note(f"{self.name} has no row of column names; calling its columns {listing(self.columns)}")
        return body.first

    def _head(self, reader: LineReader, options: ReadOptions, wanted: Wanted) -> list[str]:
        """The first lines. A pipe is not kept waiting once its header is there."""
        while True:
            lines = reader.lines()
            comments = leading_comments(lines[: 20 * HEAD_ROWS])
            rows = max(HEAD_ROWS + comments, options.header_row or 0)
            lines = lines[:rows]
            if reader.finished or reader.full or len(lines) == rows:
                return lines
            if self.live and len(lines) >= (options.header_row or 1):
                if body_as_in_history(lines, options.delimiter, wanted):
                    return lines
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

    def blocks(
        self, start: Cursor, stop: int | None = None, shortcut: Shortcut | None = None
    ) -> Generator[RawBlock, None, None]:
        if self.columns:
            yield from super().blocks(start, stop, shortcut)

    @property
    def is_plain_text(self) -> bool:
        """Whether `arrays` may be used."""
        known = len(self._header) == len(self.columns) > 1 and self._delimiter in ",;\t|"
        return known and self.charset in (None, "utf-8")

    def arrays(self, lines: bytes, kinds: Mapping[str, Kind], mark: str | None) -> dict[str, Any] | None:
        """Some columns of whole lines, by name, as `read_columns` gives them."""
        places = {self._indices[column]: kind for column, kind in kinds.items()}
        found = read_columns(lines, self._delimiter, self._header, places, mark)
        return None if found is None else dict(zip(kinds, found.values(), strict=True))

    def changes(self, lines: bytes, column: str) -> tuple[list[str], int] | None:
        """A column's cells and the count of lines, as `without_repeats` gives them."""
        return without_repeats(lines, self._delimiter, self._header, self._indices[column])

    def _block(self, lines: list[str], reader: LineReader, final: bool) -> tuple[RawBlock, int]:
        first = reader.cursor.line + 1
        try:
            rows = list(self._split(lines))
        except csv.Error:
            rows = []
        width = len(self.columns)
        regular = len(rows) == len(lines) and set(map(len, rows)) == {width} and self._header not in rows
        if regular and width > 1 and not ("#" in "".join(lines) and any(row[0][:1] == "#" for row in rows)):
            for row in rows[:HEAD_ROWS] if self.live else ():
                self._habits.learn(row)
            return RawBlock(rows, range(first, first + len(rows)), texts=lines), len(lines)
        # How many lines an open quote may hold back. A stray one must not stall a pipe or a growing file.
        patience = 0 if final or reader.full else HEAD_ROWS if self.live or reader.finished else len(lines)
        if reader.finished and not self.live and width > 1 and self._footnotes is None:
            start = footnotes_start(lines, self._delimiter, width)
            self._footnotes = first + start if start < len(lines) else None
        return self._irregular_block(lines, first, patience)

    def _is_remark(self, row: list[str] | None, text: str, line: int, fault: Problem | None) -> bool:
        width = len(self.columns)
        marked = text.lstrip().startswith(_REMARK) and text[:2] != "#N"
        if (marked and (fault or width == 1)) or (fault and is_rule(text)):
            return True
        # Spaces leave no empty cells under the columns that have no unit.
        if (
            fault
            and row
            and line == self.first_line
            and self._delimiter == " "
            and not any(map(is_data, row))
        ):
            self._note(f"{self.name}, line {line}: leaving out a row of units or remarks")
            return True
        below = self._footnotes is not None and line >= self._footnotes
        if below and fault and text.strip() and is_footnote(text, self._delimiter, width):
            self._note(f"{self.name}: leaving out the notes below the table, from line {self._footnotes}")
            return True
        if row and text.lstrip()[:1] == "#" and self._habits.is_commented(row):
            self._note(f"{self.name}: leaving out the rows that begin with #")
            return True
        return False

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
            if self.live:
                self._habits.learn(row)
            row = row if row is None or text.lstrip().startswith(_REMARK) else self._habits.completed(row)
            fault = self._fault(row, text)
            remark = self._is_remark(row, text, first + done, fault)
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
        if len(text) > self._longest:
            return Problem("too_large", f"the row is longer than {self._longest} bytes")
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
