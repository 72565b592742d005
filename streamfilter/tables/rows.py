"""From columns of values to the rows that a model reads, whatever the table's layout."""

import json
import math
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from streamfilter.errors import Problem, Problems
from streamfilter.model.columns import id_parts
from streamfilter.tables.batch import Batch
from streamfilter.tables.columns import Column, ColumnReader, printable, series_of
from streamfilter.tables.conventions import Conventions
from streamfilter.tables.formats.base import RawBlock
from streamfilter.tables.header import HEAD_ROWS, JUDGED_CELLS, folded, listing, text_of
from streamfilter.tables.plain import PlainBlock
from streamfilter.text.dates import is_date
from streamfilter.text.numbers import is_missing, is_number

_FORMAT = re.compile(r"\d{1,3}[a-z]|\D.*")  # such as 20d, F8.2 or "days since 1970-01-01"
_TIME_UNIT = re.compile(
    r"[\[(].*[\])]|.*(yy|hh:mm|%[ymd]).*|.*:|units?|utc|m?s|sec(ond)?s?|min(ute)?s?|h|hours?|d|days?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|average|mean)\b", re.IGNORECASE)


class RowReader:
    """Gives a block's values the shape of messages, and leaves out what is no data."""

    def __init__(self, conventions: Conventions) -> None:
        self._file, self._layout, self._wanted = conventions.file, conventions.layout, conventions.wanted
        self._note, self.columns = conventions.note, ColumnReader(conventions)
        self._heading_end = self._file.first_line  # rows of units may follow each other up to this line

    def read(self, block: RawBlock) -> Batch:
        if isinstance(block, PlainBlock):
            return block.batch
        batch = self._read(block)
        if self._wanted.series_parts:
            self._name_series(batch, self._wanted.series or "series", self._wanted.series_parts)
        return batch

    def _name_series(self, batch: Batch, joined: str, parts: tuple[str, ...]) -> None:
        """The engine reads the parts of an id, and sorting and sending read the whole."""
        for index, row in enumerate(batch.rows):
            if not self._layout.series_parts:
                if row.get(joined):
                    row.update(zip(parts, id_parts(row[joined], len(parts)), strict=True))
                continue
            if index in batch.problems:  # the row is as the file has it
                cells = [text_of(row.get(self._layout.texts[name])) for name in parts]
            else:
                cells = list(map(row.get, parts))  # type: ignore[arg-type]
            if (series := series_of(cells)) is None and any(cell not in (None, "") for cell in cells):
                reason = f"the series is named by {listing(parts)}: give each as text or a whole number"
                batch.problems.setdefault(index, Problem("invalid_value", reason))
                if not isinstance(batch.messages[index], bytes):
                    batch.messages[index] = json.dumps(row, default=str).encode()
            batch.rows[index] = {**row, joined: series}

    def _read(self, block: RawBlock) -> Batch:
        if not block.records:
            return Batch()
        if len(self._file.columns) == 1 and not self._file.holds_messages:
            self._note_blank_lines(block)
        columns = self.columns.read(block)
        if self._layout.spread:
            return self._wide(block, columns)
        if self._layout.stacked:
            return self._stacked(block, columns, self._layout.stacked)
        batch = self._messages(block, columns) if self._file.holds_messages else self._rows(block, columns)
        problems = _problems(block, columns)
        left_out = self._decorations(block, problems)
        if not problems and not left_out:
            return batch
        checked = Batch()
        for index in self._good_rows(block, problems, left_out, checked):
            checked.add(batch.rows[index], batch.messages[index], block.lines[index], None)
        return checked

    def _good_rows(
        self, block: RawBlock, problems: Problems, left_out: set[int], batch: Batch
    ) -> Iterator[int]:
        """The index of each row of data. Those with a problem are added to the batch in their turn."""
        for index, record in enumerate(block.records):
            if index in left_out:
                continue
            if index not in problems:
                yield index
                continue
            if index in block.broken:
                record = {}
            elif not isinstance(record, dict):
                record = dict(zip(map(printable, self._file.columns), map(printable, record), strict=True))
            text = block.texts[index].rstrip("\r\n") if block.texts else json.dumps(record)
            batch.add(record, text.encode("utf-8", "backslashreplace"), block.lines[index], problems[index])

    def _note_blank_lines(self, block: RawBlock) -> None:
        """A spreadsheet saves an empty cell of a single column as a blank line; later steps then move."""
        if block.lines[-1] - block.lines[0] >= len(block.lines):
            self._note(
                f"{self._file.name}: blank lines and comments do not count as steps; "
                "write NA where a value is missing"
            )

    def _rows(self, block: RawBlock, columns: dict[str, Column]) -> Batch:
        names = list(columns)
        cells = zip(*(column.values for column in columns.values()), strict=True)
        rows = [dict(zip(names, row)) for row in cells]  # noqa: B905 (the keyword costs a third of the time)
        return Batch(rows, list(rows), list(block.lines))

    def _messages(self, block: RawBlock, columns: dict[str, Column]) -> Batch:
        """A message that needs no mending is passed on byte for byte, as it would be on a topic."""
        rows: list[dict[str, Any]] = list(block.records)
        messages: list[Any] = [text.rstrip().encode("utf-8", "replace") for text in block.texts] or list(rows)
        for name, column in columns.items():
            renamed = name != column.name
            if column.values is column.cells and not renamed and "." not in name:
                continue
            for index, (cell, value) in enumerate(zip(column.cells, column.values, strict=True)):
                if cell is None and not (renamed and column.name in rows[index]):
                    continue
                mended = renamed or value != cell
                if mended or "." in name:
                    rows[index] = {**rows[index], name: value}
                if mended or isinstance(messages[index], dict):
                    messages[index] = rows[index]
        return Batch(rows, messages, list(block.lines))

    def _wide(self, block: RawBlock, columns: dict[str, Column]) -> Batch:
        """Each spread column gives a row of its own, with the column's name as its series or time."""
        spread = [self.columns.numbers(block, column) for column in self._layout.spread]
        label_field = self._wanted.series or "series"
        pairs = list(zip(self._layout.spread, spread, strict=True))
        if self._layout.spread_is_time:
            label_field = self._wanted.time or "t"
            pairs = list(zip(self.columns.header_times(label_field), spread, strict=True))
            pairs.sort(key=lambda pair: (isinstance(pair[0], str), pair[0]))
        value_field = self._wanted.values[0] if self._wanted.values else "y"
        problems, batch = _problems(block, columns), Batch()
        for index in self._good_rows(block, problems, self._decorations(block, problems), batch):
            shared = {name: column.values[index] for name, column in columns.items()}
            if months := self._layout.spread_months:
                label_field = self._wanted.time or "t"
                year = shared.pop(label_field)
                pairs = [(f"{year}-{month:02}", column) for month, column in zip(months, spread, strict=True)]
            for label, column in pairs:
                row = {label_field: label, **shared, value_field: column.values[index]}
                if index in column.faults:
                    row[value_field] = printable(column.cells[index])
                    batch.add(row, json.dumps(row).encode(), block.lines[index], column.problem(index))
                else:
                    batch.add(row, None, block.lines[index], None)
        return batch

    def _stacked(self, block: RawBlock, columns: dict[str, Column], stacked: tuple[str, str]) -> Batch:
        """Each row holds one variable of its period, and `sorting.join_periods` puts them together."""
        names = {folded(name): name for name in (*self._wanted.values, *self._wanted.exog)}
        variables = [names.get(folded(text_of(cell)), "") for cell in self._file.cells(block, stacked[0])]
        unwanted = {index for index, variable in enumerate(variables) if not variable} - block.broken.keys()
        values, batch = self.columns.numbers(block, stacked[1]), Batch()
        for index in self._good_rows(block, _problems(block, {**columns, "": values}), unwanted, batch):
            row = {name: column.values[index] for name, column in columns.items()}
            batch.add(row | {variables[index]: values.values[index]}, None, block.lines[index], None)
        return batch

    def _decorations(self, block: RawBlock, problems: Problems) -> set[int]:
        """The rows that are no data. With a time or series column, all such rows are among the problems."""
        if self._file.holds_messages:
            return set()
        suspects = set(problems)
        if not self._layout.times and not self._layout.series:
            suspects.update(index for index, record in enumerate(block.records) if not is_number(record[0]))
        described = self._descriptions(block) & suspects
        rest = sorted(suspects - described - block.broken.keys())
        return described | {i for i in rest if self._is_decoration(block, i) or self._is_total(block, i)}

    def _time_text(self, block: RawBlock, index: int) -> str:
        places = map(self._file.columns.index, self._layout.times.values())
        return "".join(text_of(block.records[index][place]) for place in places)

    def _descriptions(self, block: RawBlock) -> set[int]:
        """The rows between header and data that have a label for a time, though some hold a number.

        A unit among the labels, or a word among the values, tells them from readings with a bad time.
        """
        if not self._layout.times or block.lines[0] > self._heading_end:
            return set()
        labels = (self._time_text(block, index) for index in range(min(len(block.records), HEAD_ROWS)))
        count = next((i for i, label in enumerate(labels) if re.search(r"\d", label)), 0)
        rows = [index for index in range(count) if self._time_text(block, index)]
        if not any(is_number(cell) for index in rows for cell in block.records[index]):
            return set()
        columns = [*self._layout.numbers.values(), *self._layout.spread[:JUDGED_CELLS]]
        values = [block.records[i][self._file.columns.index(column)] for i in rows for column in columns]
        words = [i for i, cell in enumerate(values) if not is_number(cell) and not is_missing(cell)]
        units = [index for index in rows if _TIME_UNIT.fullmatch(self._time_text(block, index))]
        last = max([*units, *(rows[i // len(columns)] for i in words)], default=None)
        if last is None:
            return set()
        self._note(f"{self._file.name}, line {block.lines[rows[0]]}: leaving out a row of units or remarks")
        self._heading_end = max(self._heading_end, block.lines[last] + 1)
        return {index for index in rows if index <= last}

    def _is_total(self, block: RawBlock, index: int) -> bool:
        """A first or last row with no time and no label, whose value is the sum of all others."""
        last = index == len(block.records) - 1 and (block.last or block.unfinished)
        if self._file.live or not (last or block.lines[index] == self._file.first_line):
            return False
        if not self._layout.times or self._time_text(block, index) or not self._summed:
            return False
        value = self.columns.numbers(block, self._summed).values[index]
        # Each of the rounded numbers may be a little off.
        if not isinstance(value, int | float) or not math.isclose(2 * value, self._sum, rel_tol=1e-4):
            return False
        self._note(f"{self._file.name}, line {block.lines[index]}: leaving out a row of totals")
        return True

    @property
    def _summed(self) -> str:
        return next(iter([*self._layout.spread, *self._layout.numbers.values()]), "")

    @cached_property
    def _sum(self) -> float:
        blocks = self._file.blocks(self._file.start)
        values = (value for block in blocks for value in self.columns.numbers(block, self._summed).values)
        return sum(value for value in values if isinstance(value, int | float))

    def _is_decoration(self, block: RawBlock, index: int) -> bool:
        """An empty row, rows of units or formats under the header, or a total."""
        cells = [text for text in map(text_of, block.records[index]) if text]
        if not cells:  # where rows are all there is to count time by, an empty one is a missing value
            return bool(self._layout.times or self._layout.series)
        times = [block.records[index][self._file.columns.index(name)] for name in self._layout.times.values()]
        line = block.lines[index]
        first = self._file.first_line <= line <= self._heading_end
        if any(re.search(r"\d", text_of(time)) for time in times):
            formats = all(map(_FORMAT.fullmatch, cells)) and not all(map(is_missing, cells[1:]))
            if not (first and formats and not any(map(is_date, cells))):
                return False
        if first and not any(map(is_number, cells)) and (times or not all(map(is_missing, cells))):
            self._note(f"{self._file.name}, line {line}: leaving out a row of units or remarks")
            if times:  # with no times, a second such row is more likely a step that went wrong
                self._heading_end = max(self._heading_end, line + 1)
        elif any(map(_TOTAL.match, cells)):
            self._note(f"{self._file.name}, line {line}: leaving out a row of totals")
        else:
            return False
        return True


def _problems(block: RawBlock, columns: dict[str, Column]) -> Problems:
    problems = dict(block.broken)
    for column in columns.values():
        for index in column.faults:
            problems.setdefault(index, column.problem(index))
    return problems
