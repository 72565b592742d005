"""From cells as written to rows of clean values."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from unicodedata import normalize

from streamfilter.errors import InputError, Problem
from streamfilter.tables.conventions import Conventions, each
from streamfilter.tables.header import folded, text_of
from streamfilter.tables.layout import Layout
from streamfilter.tables.options import Note, Wanted
from streamfilter.tables.source import Block, Source
from streamfilter.text import UnreadableError
from streamfilter.text.numbers import (
    flag_as_number,
    is_missing,
    is_number,
    plain_numbers,
    read_structure,
    read_value,
)

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|average|mean)\b", re.IGNORECASE)
_DASHES = frozenset("-–—")  # accountants write zero so
_UNDECODED = re.compile("[\ud800-\udfff]")


@dataclass
class Batch:
    rows: list[dict[str, Any]] = field(default_factory=list)  # for a problem, the cells as written
    messages: list[bytes | dict[str, Any]] = field(default_factory=list)  # a JSON line as it is, else the row
    lines: list[int] = field(default_factory=list)
    problems: dict[int, Problem] = field(default_factory=dict)  # rows that must not be filtered
    position: dict[str, Any] | None = None  # where to resume; None if this batch must be read again

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, row: dict[str, Any], message: bytes | None, line: int, problem: Problem | None) -> None:
        if problem is not None:
            self.problems[len(self.rows)] = problem
        self.rows.append(row)
        self.messages.append(row if message is None else message)
        self.lines.append(line)

    def part(self, start: int, stop: int) -> "Batch":
        problems = {
            index - start: problem for index, problem in self.problems.items() if start <= index < stop
        }
        return Batch(self.rows[start:stop], self.messages[start:stop], self.lines[start:stop], problems)


@dataclass
class _Column:
    name: str  # in the file
    cells: Sequence[Any]
    values: Sequence[Any]
    faults: dict[int, str]

    def problem(self, index: int) -> Problem:
        cell = self.cells[index]
        shown = "the empty cell" if cell is None or cell == "" else repr(str(cell)[:60])
        return Problem("invalid_value", f"{shown} in column '{self.name}' {self.faults[index]}")


class RowReader:
    def __init__(self, source: Source, layout: Layout, wanted: Wanted, conventions: Conventions, note: Note):
        self._source, self._layout, self._wanted = source, layout, wanted
        self._conventions, self._note = conventions, note
        self._numeric = [*layout.numbers.values(), *layout.spread, *layout.times.values()]
        self._numeric += layout.stacked[1:] if layout.stacked else ()
        self._numeric += [column for name, column in layout.extras.items() if name == "obs_var"]
        self._regressors = {column for name, column in layout.numbers.items() if name in wanted.exog}
        self._value = wanted.values[0] if wanted.values else "y"

    def order_of(self, block: Block) -> tuple[Sequence[Any], Sequence[Any]]:
        """Only the series and time of each record."""
        layout = self._layout
        series = self._texts(block, layout.series).values if layout.series else [None] * len(block.records)
        return series, self._times(block, next(iter(layout.times.values()))).values

    def read(self, block: Block) -> Batch:
        if not block.records:
            return Batch()
        layout = self._layout
        if len(self._source.columns) == 1 and not self._source.self_describing:
            self._note_blank_lines(block)
        columns = {name: self._texts(block, name) for name in layout.texts}
        columns |= {name: self._times(block, column) for name, column in layout.times.items()}
        columns |= {name: self._numbers(block, column) for name, column in layout.numbers.items()}
        columns |= {name: self._extra(block, name, column) for name, column in layout.extras.items()}
        if layout.spread:
            return self._wide(block, columns)
        if layout.stacked:
            return self._stacked(block, columns, layout.stacked)
        batch = self._messages(block, columns) if self._source.self_describing else self._rows(block, columns)
        problems = _problems(block, columns)
        suspect = self._suspects(block, problems)
        if not problems and not suspect:
            return batch
        checked = Batch()
        for index, (row, message) in enumerate(zip(batch.rows, batch.messages, strict=True)):
            if index in suspect and self._is_decoration(block, index):
                continue
            if index in problems:
                self._add_problem(checked, block, index, problems[index])
            else:
                checked.add(row, message if isinstance(message, bytes) else None, block.lines[index], None)
        return checked

    def _note_blank_lines(self, block: Block) -> None:
        """A spreadsheet saves an empty cell of a single column as a blank line; later steps then move."""
        if block.lines[-1] - block.lines[0] >= len(block.lines):
            self._note(
                f"{self._source.name}: blank lines and comments do not count as steps; "
                "write NA where a value is missing"
            )

    def _rows(self, block: Block, columns: dict[str, _Column]) -> Batch:
        names = list(columns)
        cells = zip(*(column.values for column in columns.values()), strict=True)
        rows = [dict(zip(names, row)) for row in cells]  # noqa: B905 (the keyword costs a third of the time)
        return Batch(rows, list(rows), list(block.lines))

    def _messages(self, block: Block, columns: dict[str, _Column]) -> Batch:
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

    def _wide(self, block: Block, columns: dict[str, _Column]) -> Batch:
        spread = [self._numbers(block, column) for column in self._layout.spread]
        field_name, labels = self._wanted.series or "series", list[Any](self._layout.spread)
        if self._layout.spread_is_time:
            field_name = self._wanted.time or "t"
            times, faults = self._conventions.times(field_name, labels, None, lambda: None)
            for index, fault in faults.items():
                raise InputError(f"{self._source.name}: the column name '{labels[index]}' {fault}")
            labels = list(times)
        pairs = list(zip(labels, spread, strict=True))
        if self._layout.spread_is_time:
            pairs.sort(key=lambda pair: (isinstance(pair[0], str), pair[0]))
        problems = _problems(block, columns)
        suspect = self._suspects(block, problems)
        batch = Batch()
        for index, line in enumerate(block.lines):
            if index in suspect and self._is_decoration(block, index):
                continue
            if index in problems:
                self._add_problem(batch, block, index, problems[index])
                continue
            shared = {name: column.values[index] for name, column in columns.items()}
            for label, column in pairs:
                row = {field_name: label, **shared, self._value: column.values[index]}
                if index in column.faults:
                    row[self._value] = _printable(column.cells[index])
                    batch.add(row, json.dumps(row).encode(), line, column.problem(index))
                else:
                    batch.add(row, None, line, None)
        return batch

    def _stacked(self, block: Block, columns: dict[str, _Column], stacked: tuple[str, str]) -> Batch:
        """Each row holds one variable of its period, and `order.join_periods` puts them together."""
        names = {folded(name): name for name in (*self._wanted.values, *self._wanted.exog)}
        variables = [names.get(folded(text_of(cell))) for cell in self._source.cells(block, stacked[0])]
        values = self._numbers(block, stacked[1])
        problems, batch = _problems(block, {**columns, "": values}), Batch()
        for index, variable in enumerate(variables):
            if index in problems and (variable or index in block.broken):
                self._add_problem(batch, block, index, problems[index])
            elif variable:
                row = {name: column.values[index] for name, column in columns.items()}
                batch.add(row | {variable: values.values[index]}, None, block.lines[index], None)
        return batch

    def _suspects(self, block: Block, problems: dict[int, Problem]) -> set[int]:
        """Rows that may be no data at all. With a time or series column, all such rows are problems."""
        if self._source.self_describing:
            return set()
        if self._layout.times or self._layout.series:
            return set(problems)
        rows = enumerate(block.records)
        return {*problems, *(index for index, record in rows if not is_number(record[0]))}

    def _is_decoration(self, block: Block, index: int) -> bool:
        """An empty row, a row of units under the header, or a total."""
        cells = [text for text in map(text_of, block.records[index]) if text]
        if index in block.broken:
            return False
        if not cells:  # where rows are all there is to count time by, an empty one is a missing value
            return bool(self._layout.times or self._layout.series)
        times = [self._source.cells(_one(block, index), column)[0] for column in self._layout.times.values()]
        if any(re.search(r"\d", text_of(time)) for time in times):
            return False
        line = block.lines[index]
        first = line == self._source.first_line
        if any(map(_TOTAL.match, cells)):
            self._note(f"{self._source.name}, line {line}: leaving out a row of totals")
        elif first and not any(map(is_number, cells)) and (times or not all(map(is_missing, cells))):
            self._note(f"{self._source.name}, line {line}: leaving out a row of units or remarks")
        else:
            return False
        return True

    def _add_problem(self, batch: Batch, block: Block, index: int, problem: Problem) -> None:
        record = block.records[index]
        if index in block.broken:
            record = {}
        elif not isinstance(record, dict):
            record = dict(zip(map(_printable, self._source.columns), map(_printable, record), strict=True))
        if block.texts:
            written = block.texts[index].rstrip("\r\n").encode("utf-8", "backslashreplace")
        else:
            written = json.dumps(record).encode()
        batch.add(record, written, block.lines[index], problem)

    def _numbers(self, block: Block, column: str) -> _Column:
        cells, faults = self._source.cells(block, column), dict[int, str]()
        values = plain_numbers(cells, None)
        if values is None:
            mark = self._conventions.decimal_mark(column, self._numeric, block)
            given = list(map(flag_as_number, cells)) if column in self._regressors else cells
            values = plain_numbers(cells, mark) or each(given, lambda cell: read_value(cell, mark), faults)
            if any(isinstance(cell, str) and cell.strip() in _DASHES for cell in cells):
                self._note(
                    f"{self._source.name}: a dash in column '{column}' is read as a missing value; "
                    "if it stands for zero, write 0"
                )
        return _Column(column, cells, values, faults)

    def _times(self, block: Block, column: str) -> _Column:
        cells = self._source.cells(block, column)
        if self._layout.time_of_day:
            pairs = zip(cells, self._source.cells(block, self._layout.time_of_day), strict=True)
            cells = [f"{text_of(day)} {text_of(hour) or '?'}" if day else day for day, hour in pairs]
        values, faults = self._conventions.times(
            column, cells, block, lambda: self._conventions.decimal_mark(column, self._numeric, block)
        )
        if None in values:
            # A message may leave its time out, but in a table that is an oversight.
            for index, (cell, value) in enumerate(zip(cells, values, strict=True)):
                optional = cell is None if self._source.self_describing else len(self._layout.times) > 1
                if value is None and not optional:
                    faults.setdefault(index, "is no time; fill it in or remove the row")
        return _Column(column, cells, values, faults)

    def _texts(self, block: Block, name: str) -> _Column:
        column = self._layout.texts[name]
        cells, faults = self._source.cells(block, column), dict[int, str]()
        if name != self._layout.series:
            return _Column(column, cells, [_printable(text_of(cell)) or None for cell in cells], faults)
        read = _message_series if self._source.self_describing else _table_series
        try:
            if set(map(type, cells)) <= {str, type(None)} and all(read(cell) == cell for cell in set(cells)):
                return _Column(column, cells, cells, faults)
        except UnreadableError:
            pass
        return _Column(column, cells, each(cells, read, faults), faults)

    def _extra(self, block: Block, name: str, column: str) -> _Column:
        if name == "obs_var":
            return self._numbers(block, column)
        cells, faults = self._source.cells(block, column), dict[int, str]()
        if self._source.self_describing:
            return _Column(column, cells, cells, faults)
        values = each(
            cells, lambda c: None if is_missing(c) else read_structure(c) if isinstance(c, str) else c, faults
        )
        return _Column(column, cells, values, faults)


def _one(block: Block, index: int) -> Block:
    return Block([block.records[index]], [block.lines[index]], block.end)


def _problems(block: Block, columns: dict[str, _Column]) -> dict[int, Problem]:
    problems = dict(block.broken)
    for column in columns.values():
        for index in column.faults:
            problems.setdefault(index, column.problem(index))
    return problems


def _table_series(cell: object) -> str:
    name = text_of(cell)
    if not name:
        raise UnreadableError("names no series; fill it in on every row")
    if _UNDECODED.search(name):
        raise UnreadableError(
            "has bytes that are not UTF-8; correct them, or name the encoding with --charset"
        )
    return name


def _message_series(cell: object) -> object:
    return normalize("NFC", cell) if isinstance(cell, str) else cell


def _printable(cell: Any) -> str:
    return "" if cell is None else _UNDECODED.sub("\ufffd", str(cell))
