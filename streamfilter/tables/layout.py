"""Which of a file's columns hold what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from streamfilter.errors import InputError
from streamfilter.tables.formats.base import RawBlock, TableFile
from streamfilter.tables.header import (
    HEAD_ROWS,
    TIME_NAMES,
    count_names,
    find_column,
    folded,
    listing,
    text_of,
)
from streamfilter.tables.options import Note, Wanted
from streamfilter.text.dates import is_date
from streamfilter.text.numbers import is_missing, is_number, split_unit

EXTRAS = ("obs_var", "design", "future")  # optional fields of a message
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")


@dataclass
class Layout:
    """The maps lead from a name in the rows that are read to a column of the file."""

    times: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, str] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    extras: dict[str, str] = field(default_factory=dict)
    series: str | None = None  # the name of the series id in the rows
    series_parts: tuple[str, ...] = ()  # the names among `texts` that are joined to make it
    # In a wide table each of these columns gives a row of its own, and its name is that row's series or time.
    spread: list[str] = field(default_factory=list)
    spread_is_time: bool = False
    stacked: tuple[str, str] | None = None  # if a row holds one variable: the columns of name and value
    time_of_day: str | None = None  # a column that completes the dates

    @property
    def ids(self) -> tuple[str, ...]:
        """The names among `texts` that say which series a row is of."""
        return self.series_parts or ((self.series,) if self.series else ())

    @property
    def numeric(self) -> list[str]:
        """The columns of the file that may hold numbers."""
        others = [*(self.stacked or ())[1:], *filter(None, [self.extras.get("obs_var")])]
        return [*self.numbers.values(), *self.spread, *self.times.values(), *others]


def column_kind(cells: Sequence[Any]) -> str:
    """What most cells hold: "date", "number" or "text"; "empty" if none holds anything."""
    cells = [cell for cell in cells if not is_missing(cell)][:HEAD_ROWS]
    if not cells:
        return "empty"
    if 2 * sum(map(is_number, cells)) > len(cells):
        return "number"
    return "date" if 2 * sum(map(is_date, cells)) > len(cells) else "text"


def column_kinds(file: TableFile, sample: RawBlock) -> dict[str, str]:
    kinds = {column: column_kind(file.cells(sample, column)) for column in file.columns}
    # Beside a column of plain numbers, one of "5 kg" or "3A" may as well be a label.
    time = guess_time(kinds)
    if not any(kind == "number" and column != time for column, kind in kinds.items()):
        texts = (column for column, kind in kinds.items() if kind == "text")
        kinds |= {c: "number" for c in texts if _has_one_unit(file.cells(sample, c)[:HEAD_ROWS])}
    return kinds


def _has_one_unit(cells: Sequence[Any]) -> bool:
    units = [split_unit(cell)[1] for cell in cells if not is_missing(cell)]
    return len(set(units) - {""}) == 1 and 2 * units.count("") < len(units)


def guess_time(kinds: dict[str, str]) -> str | None:
    """The only column of dates, else the one with the most telling name."""
    dates = [column for column, kind in kinds.items() if kind == "date"]
    if len(dates) == 1:
        return dates[0]
    pool = dates or [column for column, kind in kinds.items() if kind != "text"]
    return next((column for name in TIME_NAMES for column in pool if folded(column) == name), None)


def find_layout(file: TableFile, sample: RawBlock, wanted: Wanted, wide: bool, note: Note) -> Layout:
    def found(names: Sequence[str]) -> dict[str, str]:
        columns = {name: find_column(file.name, file.columns, name) for name in names}
        if file.holds_messages:  # a later message may have a field that the first ones lack
            return {name: column or name for name, column in columns.items()}
        return {name: column for name, column in columns.items() if column is not None}

    texts = found([wanted.series] if wanted.series else [])
    layout = Layout(found(wanted.times), found((*wanted.values, *wanted.exog)), texts)
    layout.series = next(iter(texts), None)
    if parts := found(wanted.series_parts):
        for name in (name for name in wanted.series_parts if name not in parts):
            raise InputError(
                f"{file.name} has no column '{name}', and a series is named by "
                f"{listing(wanted.series_parts)} together; add it"
            )
        layout.texts, layout.series, layout.series_parts = parts, wanted.series, wanted.series_parts
    layout.extras = found([name for name in EXTRAS if name not in wanted.names])
    if not file.columns and not file.holds_messages:
        return layout
    has_value = any(
        column in file.columns for name, column in layout.numbers.items() if name in wanted.values
    )
    if wide or (not has_value and len(wanted.values) == 1 and wanted.series_ids & set(file.columns)):
        _spread(layout, file, column_kinds(file, sample), wanted, note)
    elif not wanted.values and not file.holds_messages:
        _take_everything(layout, column_kinds(file, sample))
    elif not has_value and layout.times and not file.holds_messages:
        _stack(layout, file, sample, wanted, note)
    if not file.holds_messages:
        _find_time_of_day(layout, file, sample, wanted, note)
        _check(layout, file, sample, wanted, note)
    return layout


def _take_everything(layout: Layout, kinds: dict[str, str]) -> None:
    time = guess_time(kinds)
    for column, kind in kinds.items():
        if column in layout.texts.values() or column in layout.extras.values():
            continue
        group = layout.times if column == time else layout.numbers if kind == "number" else layout.texts
        group[column] = column


def _stack(layout: Layout, file: TableFile, sample: RawBlock, wanted: Wanted, note: Note) -> None:
    """Look for the wanted names among the cells of a column, with their values in another."""
    groups = (layout.times, layout.numbers, layout.texts, layout.extras)
    taken = {column for group in groups for column in group.values()}
    kinds = {column: kind for column, kind in column_kinds(file, sample).items() if column not in taken}
    names = [column for column in kinds if count_names(file.cells(sample, column), wanted.values)]
    numbers = [column for column, kind in kinds.items() if kind == "number"]
    numbers = [column for column in numbers if folded(column) == "value"] or numbers
    if len(names) == 1 and len(numbers) == 1:
        layout.stacked = (names[0], numbers[0])
        note(f"{file.name}: each row gives, in '{numbers[0]}', the variable that '{names[0]}' names")


def _find_time_of_day(layout: Layout, file: TableFile, sample: RawBlock, wanted: Wanted, note: Note) -> None:
    """A separate column of hours counts where the dates alone cannot tell the rows apart."""
    if len(layout.times) != 1 or wanted.whole_days or not wanted.dated or not sample.records:
        return

    def texts(column: str | None) -> list[str]:
        return [text_of(cell) for cell in file.cells(sample, column)[:HEAD_ROWS]] if column else []

    (dates,) = layout.times.values()
    days = texts(dates)
    hours = [
        c for c in file.columns if 2 * sum(bool(_TIME_OF_DAY.fullmatch(t)) for t in texts(c)) > len(days)
    ]
    rows = list(zip_longest(days, *(texts(layout.texts[name]) for name in layout.ids)))
    if len(hours) == 1 and ":" not in "".join(days) and (wanted.periods or len(set(rows)) < len(rows)):
        layout.time_of_day = hours[0]
        note(f"{file.name}: taking the date from '{dates}' and the time of day from '{hours[0]}'")


def _spread(layout: Layout, file: TableFile, kinds: dict[str, str], wanted: Wanted, note: Note) -> None:
    if len(wanted.values) > 1:
        raise InputError("--wide takes each column as a series of its own, so it needs a model of one value")
    layout.numbers = {name: column for name, column in layout.numbers.items() if name in wanted.exog}
    layout.times = {name: column for name, column in layout.times.items() if column in file.columns}
    if not wanted.values and (time := guess_time(kinds)):
        layout.times = {time: time}
    taken = {*layout.times.values(), *layout.numbers.values(), *layout.extras.values()}
    rest = [column for column in file.columns if column not in taken]
    periods = [column for column in rest if is_date(column) or column.isdecimal()]
    labels = [column for column in rest if column not in periods]
    if not layout.times and len(periods) > 1 and labels:
        layout.series = wanted.series or "series"
        layout.texts = layout.texts or {layout.series: labels[0]}
        layout.spread, layout.spread_is_time = periods, True
        skipped = [column for column in labels if column not in layout.texts.values()]
    else:
        layout.texts, layout.series, layout.series_parts = {}, None, ()
        layout.spread = [c for c in rest if c in wanted.series_ids or kinds[c] in ("number", "empty")]
        skipped = [column for column in rest if column not in layout.spread]
    if not layout.spread:
        raise InputError(f"{file.name} has no columns of numbers for --wide; it has {listing(file.columns)}")
    if len(set(layout.spread)) < len(layout.spread):
        for column in layout.spread:
            find_column(file.name, file.columns, column)
    if skipped:
        note(f"{file.name}: leaving out the columns {listing(skipped)}")


def _check(layout: Layout, file: TableFile, sample: RawBlock, wanted: Wanted, note: Note) -> None:
    present = {*layout.times, *layout.numbers, *layout.texts}
    if layout.spread:
        present |= {*wanted.values, *(wanted.times if layout.spread_is_time else ())}
    if layout.stacked:
        present |= {*wanted.values, *wanted.exog}
    for name in wanted.needed:
        if name not in present:
            garbled = any("\udc80" <= character <= "\udcff" for character in "".join(file.columns))
            cure = "set --charset" if garbled else "rename one"
            if name in wanted.values and not garbled:
                cure += ", or add --wide if each column is a series"
            raise InputError(f"{file.name} has no column '{name}', only {listing(file.columns)}; {cure}")
    if wanted.time and not layout.times and not layout.spread_is_time:
        other = guess_time(column_kinds(file, sample))
        if other is not None and other not in layout.numbers.values():
            note(f"{file.name} has no column '{wanted.time}', so rows count as steps; '{other}' is unused")
