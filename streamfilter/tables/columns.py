"""From cells as written to clean values, a column at a time."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, time
from functools import cache, partial
from typing import Any, NamedTuple, Self
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from streamfilter.errors import InputError, Problem
from streamfilter.model.columns import joined_id
from streamfilter.tables.conventions import DASHED_CLOCKS, Conventions
from streamfilter.tables.formats.base import RawBlock
from streamfilter.tables.header import text_of
from streamfilter.tables.measures import FillValues, Units
from streamfilter.tables.time_parts import Parts, joined_time
from streamfilter.text import UnreadableError, dates
from streamfilter.text.numbers import (
    ALONE,
    LARGEST_EXACT,
    flag_as_number,
    is_missing,
    plain_numbers,
    read_structure,
    read_time_number,
    read_value,
    with_all_digits,
)

_DASHES = frozenset("-–—")  # accountants write zero so
_UNDECODED = re.compile("[\ud800-\udfff]")


class Column(NamedTuple):
    """A column of one block. A cell that cannot be read has the value None, and its reason in `faults`."""

    name: str  # in the file
    cells: Sequence[Any]
    values: Sequence[Any]
    faults: dict[int, str]

    def converted(self, convert: Callable[[Any], Any]) -> Self:
        values = []
        for index, value in enumerate(self.values):
            try:
                values.append(convert(value))
            except UnreadableError as error:
                self.faults[index] = str(error)
                values.append(None)
        return self._replace(values=values)

    def problem(self, index: int) -> Problem:
        cell = self.cells[index]
        shown = "the empty cell" if cell is None or cell == "" else repr(str(cell)[:60])
        return Problem("invalid_value", f"{shown} in column '{self.name}' {self.faults[index]}")


class ColumnReader:
    """Reads each column as what the layout says it holds, by the conventions of its file."""

    def __init__(self, conventions: Conventions) -> None:
        self._conventions, self._file, self._note = conventions, conventions.file, conventions.note
        self._layout, self._options = conventions.layout, conventions.options
        exog = conventions.wanted.exog
        self._regressors = {column for name, column in self._layout.numbers.items() if name in exog}
        self._told_of_short_years = False
        self._fills = FillValues(conventions)
        self._units = Units(conventions, self._fills)

    def read(self, block: RawBlock) -> dict[str, Column]:
        """All columns but the spread and stacked ones, under their names in the rows."""
        layout = self._layout
        return (
            {name: self._texts(block, name) for name in layout.texts}
            | {name: self._times(block, column) for name, column in layout.times.items()}
            | {name: self.numbers(block, column) for name, column in layout.numbers.items()}
            | {name: self._extra(block, name) for name in layout.extras}
        )

    def series_and_times(self, block: RawBlock) -> tuple[Sequence[Any], Sequence[Any]]:
        layout = self._layout
        parts = [self._texts(block, name).values for name in layout.ids] or [[None] * len(block.records)]
        series = list(map(series_of, zip(*parts, strict=True))) if layout.series_parts else parts[0]
        return series, self._times(block, next(iter(layout.times.values()))).values

    def header_times(self, name: str) -> Sequence[Any]:
        """The times that a wide table has as the names of its columns."""
        times = self._as_times(name, self._layout.spread_times, None)
        for index, fault in times.faults.items():
            raise InputError(f"{self._file.name}: the column name '{times.cells[index]}' {fault}")
        return times.values

    def numbers(self, block: RawBlock, name: str) -> Column:
        column = self._as_written(block, name)
        column = self._as_numbers(block, column._replace(values=self._fills.without_words(column.cells)))
        values = self._fills.without_numbers(name, column.values)
        if self._conventions.wanted.totals:
            values = list(map(with_all_digits, values, column.cells))
        return column._replace(values=values)

    def takes_bare_numbers(self, name: str) -> bool:
        """Whether it is settled that a bare number in this column stands for itself, or for a fill value."""
        return self._units.has_none(name) and self._fills.are_numbers_enough(
            self._conventions.known_mark(name)
        )

    def pass_bare_numbers(self, columns: dict[str, NDArray[np.float64]]) -> bool:
        """Treat the fill values of columns under their names in the rows. False if floats are not enough."""
        if self._conventions.wanted.totals and any(
            (each >= LARGEST_EXACT).any() for each in columns.values()
        ):
            return False
        for name, numbers in columns.items():
            self._fills.clean(self._layout.numbers[name], numbers)
        return True

    def settled_times(self, name: str, cells: Sequence[str]) -> Sequence[Any] | None:
        """The times in the distinct `cells` of a block; None if one is bad or raises a question."""
        if not self._conventions.has_settled(name, cells):
            return None
        times = self._as_times(name, cells, RawBlock([], [])).values
        return None if None in times else times

    def _as_numbers(self, block: RawBlock, column: Column) -> Column:
        name = column.name
        self._units.find(name, column.values)
        if unit := self._units.of(name):
            column = column.converted(partial(self._units.stripped, unit))
        if (plain := plain_numbers(column.values, None)) is not None:
            return column._replace(values=plain)
        mark = self._conventions.decimal_mark(name, block)
        if any(isinstance(cell, str) and cell.strip() in _DASHES for cell in column.values):
            self._note(
                f"{self._file.name}: a dash in column '{name}' is read as a missing value; "
                "if it stands for zero, write 0"
            )
        if plain := plain_numbers(column.values, mark):
            return column._replace(values=plain)
        if name in self._regressors:
            column = column.converted(flag_as_number)
        return column.converted(partial(self._by_convention, read_value, mark, ALONE, self._options.decimal))

    def _by_convention(
        self, read: Callable[[Any, Any], Any], convention: object, alone: object, option: object, cell: Any
    ) -> Any:
        """A message that goes against a guess about its file is read alone, as on a topic."""
        try:
            return read(cell, convention)
        except UnreadableError:
            if option or not self._file.holds_messages:
                raise
        return read(cell, alone)

    def _as_written(self, block: RawBlock, name: str) -> Column:
        cells = self._file.cells(block, name)
        return Column(name, cells, cells, {})

    def _texts(self, block: RawBlock, name: str) -> Column:
        column = self._as_written(block, self._layout.texts[name])
        if name not in self._layout.ids:
            return column.converted(lambda cell: printable(text_of(cell)) or None)
        read = _message_series if self._file.holds_messages else _table_series
        with suppress(UnreadableError):
            cells = column.cells
            if set(map(type, cells)) <= {str, type(None)} and all(read(cell) == cell for cell in set(cells)):
                return column
        return column.converted(read)

    def _extra(self, block: RawBlock, name: str) -> Column:
        if name == "obs_var":
            return self.numbers(block, self._layout.extras[name])
        column = self._as_written(block, self._layout.extras[name])
        return column if self._file.holds_messages else column.converted(_structure)

    def _times(self, block: RawBlock, name: str) -> Column:
        if self._layout.time_parts:
            column = self._joined_times(block, self._layout.time_parts)
        else:
            column = self._as_times(name, self._file.cells(block, name), block)
        if None in column.values:
            # A message may leave its time out, but in a table that is an oversight.
            for index, (cell, value) in enumerate(zip(column.cells, column.values, strict=True)):
                optional = cell is None if self._file.holds_messages else len(self._layout.times) > 1
                if value is None and not optional:
                    column.faults.setdefault(index, "is no time; fill it in or remove the row")
        return column

    def _joined_times(self, block: RawBlock, parts: Parts) -> Column:
        texts = {part: list(map(text_of, self._file.cells(block, column))) for part, column in parts.items()}
        cells = [" ".join(row).strip() or None for row in zip(*texts.values(), strict=True)]
        name, faults = " + ".join(parts.values()), {}
        if "date" in parts:
            whole = self._conventions.pattern(name, cells) if "time_of_day" in parts else None
            if whole and re.search("%[HIX]", whole):
                return self._as_times(name, cells, block)
            days = self._as_times(parts["date"], self._file.cells(block, parts["date"]), block)
            texts["date"], faults = list(map(text_of, days.values)), days.faults

        @cache
        def joined(row: tuple[str, ...]) -> str | None:
            return joined_time(dict(zip(parts, row, strict=True))) if row[0] else None

        return Column(name, cells, list(zip(*texts.values(), strict=True)), faults).converted(joined)

    def _as_times(self, name: str, cells: Sequence[Any], block: RawBlock | None) -> Column:
        """Each cell as a number or ISO 8601, or None if it is empty. `block` is None for the header."""
        written, pattern = cells, self._conventions.pattern(name, cells)
        if not pattern and self._conventions.has_ranges(name, cells):
            cells = [DASHED_CLOCKS.sub(r"\1:\2", cell) if isinstance(cell, str) else cell for cell in cells]
        plain = None if pattern else _plain_times(cells)
        column = Column(name, written, cells if plain is None else plain, {})
        if plain is None:
            order = None if pattern else self._conventions.date_order(name, block, cells)
            mark = self._conventions.decimal_mark(name, block) if block and not pattern else None
            days_only = all(cell.time() == time() for cell in cells if isinstance(cell, datetime))
            read: Callable[[Any], Any] = partial(self._time, pattern, order, mark, days_only)
            # Many series share each time. Equal instants in different zones are not the same time.
            if all(type(c) is str or (type(c) is datetime and c.tzinfo is None) for c in cells):
                read = cache(read)
            column = column.converted(read)
        values = column.values
        if values and isinstance(values[0], str) and set(map(type, values)) == {str}:
            return column
        form = self._conventions.numbers_as(name, block, [v for v in values if isinstance(v, int | float)])
        if form == "number":
            return column
        unpack = cache(dates.from_serial if form == "excel" else lambda v: dates.from_pattern(str(v), form))
        return column.converted(lambda value: unpack(value) if isinstance(value, int | float) else value)

    def _time(
        self, pattern: str | None, order: str | None, mark: str | None, days_only: bool, cell: Any
    ) -> Any:
        if is_missing(cell):
            return None
        if isinstance(cell, date):
            naive = isinstance(cell, datetime) and cell.tzinfo is None
            return cell.isoformat()[:10] if days_only and naive else cell.isoformat()
        if isinstance(cell, bool) or not isinstance(cell, str | int | float):
            raise UnreadableError("is not a date or a number")
        if pattern:
            return dates.from_pattern(text_of(cell), pattern)
        if isinstance(cell, str):
            text = cell.strip()
            if dates.ISO.fullmatch(text):
                return text
            cell = self._by_convention(read_time_number, mark, ALONE, self._options.decimal, text)
            if cell is None:
                return self._date(text, order)
        if not isinstance(cell, float):
            return cell
        if not math.isfinite(cell):
            raise UnreadableError("is not a finite number")
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell

    def _date(self, text: str, order: str | None) -> Any:
        iso = self._by_convention(dates.parse_date, order, None, self._options.date_format, text)
        if not self._told_of_short_years and dates.has_short_year(text):
            self._told_of_short_years, last = True, dates.LAST_SHORT_YEAR
            self._note(
                f"{self._file.name}: '{text}' is read as {iso}; two-digit years mean {last - 99} to {last}"
            )
        return iso


def _plain_times(cells: Sequence[Any]) -> Sequence[Any] | None:
    """The whole column at once if it is all whole numbers or all ISO 8601; else None."""
    kinds = set(map(type, cells))
    if kinds <= {int, type(None)}:
        return cells
    if kinds != {str}:
        return None
    if all(map(dates.ISO.fullmatch, set(cells))):
        return cells
    if "".join(cells).isdecimal() and "" not in cells and max(map(len, cells)) < 20:
        return list(map(int, cells))
    return None


def _structure(cell: object) -> object:
    if is_missing(cell):
        return None
    return read_structure(cell) if isinstance(cell, str) else cell


def series_of(parts: Sequence[Any]) -> str | None:
    """The id that several cells make, or None if the engine would refuse one of them."""
    usable = all(type(part) in (str, int) and part != "" for part in parts)
    return joined_id(list(map(str, parts))) if usable else None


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


def printable(cell: Any) -> str:
    return "" if cell is None else _UNDECODED.sub("\ufffd", str(cell))
