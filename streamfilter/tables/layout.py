"""Which of a file's columns hold what."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamfilter.errors import InputError
from streamfilter.tables.formats.base import RawBlock, TableFile
from streamfilter.tables.header import (
    HEAD_ROWS,
    JUDGED_CELLS,
    count_names,
    find_column,
    folded,
    listing,
    text_of,
)
from streamfilter.tables.header_times import header_months, header_times
from streamfilter.tables.options import Note, ReadOptions, Wanted
from streamfilter.tables.time_column import TimeFinder, guess_time
from streamfilter.tables.time_parts import Parts
from streamfilter.text.dates import is_date
from streamfilter.text.numbers import is_missing, is_number, split_unit

EXTRAS = ("obs_var", "design", "future")  # optional fields of a message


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
    spread_times: list[str] = field(default_factory=list)  # what the names say, without the text around it
    spread_months: list[int] = field(default_factory=list)  # in place of those, if each row is a year
    stacked: tuple[str, str] | None = None  # if a row holds one variable: the columns of name and value
    time_parts: Parts = field(default_factory=dict)  # if several columns make the time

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


def find_layout(
    file: TableFile, sample: RawBlock, wanted: Wanted, options: ReadOptions, note: Note
) -> Layout:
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
    _find_time(layout, file, sample, wanted, options, note)
    lacks_value = not has_value and len(wanted.values) == 1
    wide = options.wide or (lacks_value and bool(wanted.series_ids & set(file.columns)))
    time = next(iter(layout.times.values()), None)
    if lacks_value and (layout.series or not wide) and (months := months_across(file, sample, time)):
        layout.spread, layout.spread_months = list(months), list(months.values())
        note(f"{file.name}: taking the year from '{time}' and the month from the names of the columns")
    elif wide:
        _spread(layout, file, column_kinds(file, sample), wanted, note)
    elif not wanted.values and not file.holds_messages:
        _take_everything(layout, column_kinds(file, sample))
    elif not has_value and layout.times and not file.holds_messages:
        _stack(layout, file, sample, wanted, note)
    if not file.holds_messages:
        _check(layout, file, sample, wanted, note)
    return layout


def _take_everything(layout: Layout, kinds: dict[str, str]) -> None:
    for column, kind in kinds.items():
        if column not in (*layout.times, *layout.texts.values(), *layout.extras.values()):
            (layout.numbers if kind == "number" else layout.texts)[column] = column


def _stack(layout: Layout, file: TableFile, sample: RawBlock, wanted: Wanted, note: Note) -> None:
    """Look for the wanted names among the cells of a column, with their values in another."""
    groups = (layout.times, layout.time_parts, layout.numbers, layout.texts, layout.extras)
    taken = {column for group in groups for column in group.values()}
    kinds = {column: kind for column, kind in column_kinds(file, sample).items() if column not in taken}
    names = [column for column in kinds if count_names(file.cells(sample, column), wanted.values)]
    numbers = [column for column, kind in kinds.items() if kind == "number"]
    numbers = [column for column in numbers if folded(column) == "value"] or numbers
    if len(names) == 1 and len(numbers) == 1:
        layout.stacked = (names[0], numbers[0])
        note(f"{file.name}: each row gives, in '{numbers[0]}', the variable that '{names[0]}' names")


def _find_time(
    layout: Layout, file: TableFile, sample: RawBlock, wanted: Wanted, options: ReadOptions, note: Note
) -> None:
    """Join the columns that make one time, and pass over a column T that is none."""
    finder = time_finder(layout, file, sample, wanted)
    if not wanted.values and not wanted.time and not file.holds_messages:
        kinds = {c: kind for c, kind in column_kinds(file, sample).items() if c not in layout.texts.values()}
        column, parts = finder.guess(kinds, options.date_format, needs_values=True)
        name = column or free_time_name(file.columns)
    elif len(wanted.times) == 1:
        name = wanted.times[0]
        column = layout.times.get(name) if layout.times.get(name) in file.columns else None
        if column not in (None, name) and _is_no_time(column or "", layout, file, sample, wanted, finder):
            column = None
            layout.times = {name: name} if file.holds_messages else {}
        parts = finder.parts(column, wanted) if wanted.dated and sample.records else {}
    else:
        return
    if anchor := column or next(iter(parts.values()), None):
        layout.times, layout.time_parts = {name: anchor}, parts
    if list(parts) == ["date", "time_of_day"]:
        note(
            f"{file.name}: taking the date from '{anchor}' and the time of day from '{parts['time_of_day']}'"
        )
    elif parts:
        note(f"{file.name}: joining the columns {listing(parts.values())} to one time")


def time_finder(layout: Layout, file: TableFile, sample: RawBlock, wanted: Wanted) -> TimeFinder:
    values = [column for name, column in layout.numbers.items() if name in wanted.values]
    return TimeFinder(file, sample, [layout.texts[name] for name in layout.ids], values)


def free_time_name(taken: Iterable[str]) -> str:
    """A name for a time that no single column holds."""
    used = set(map(folded, taken))
    return next((name for name in ("t", "time", "date", "period") if name not in used), "joined time")


def _is_no_time(
    column: str, layout: Layout, file: TableFile, sample: RawBlock, wanted: Wanted, finder: TimeFinder
) -> bool:
    """For a column that has the time's name only if case does not count."""
    if column in layout.numbers.values() or wanted.read_as.get("time_columns") == {}:
        return True
    if (
        column != "T"
        or file.live
        or file.holds_messages
        or column_kind(file.cells(sample, column)) != "number"
    ):
        return False
    return "date" in column_kinds(file, sample).values() and not finder.counts_time(column, has_rival=False)


def months_across(file: TableFile, sample: RawBlock, time: str | None) -> dict[str, int]:
    """The month of each column, in a table that has a row for each year."""
    if time not in file.columns or file.holds_messages:
        return {}
    months = header_months(file.columns[:JUDGED_CELLS])
    if len(months) < 12:
        return {}
    years = [text_of(cell) for cell in file.cells(sample, time or "")[:HEAD_ROWS]]
    return months if 2 * sum(bool(re.fullmatch(r"[12]\d{3}", year)) for year in years) > len(years) else {}


def _spread(layout: Layout, file: TableFile, kinds: dict[str, str], wanted: Wanted, note: Note) -> None:
    if len(wanted.values) > 1:
        raise InputError("--wide takes each column as a series of its own, so it needs a model of one value")
    layout.numbers = {name: column for name, column in layout.numbers.items() if name in wanted.exog}
    layout.times = {name: column for name, column in layout.times.items() if column in file.columns}
    taken = {*layout.times.values(), *layout.time_parts.values()}
    taken |= {*layout.numbers.values(), *layout.extras.values()}
    rest = [column for column in file.columns if column not in taken]
    ids = [column for column in layout.texts.values() if column in file.columns]
    periods = {} if layout.times else times_across(rest, kinds, ids)
    labels = [column for column in rest if column not in periods]
    if len(periods) > 1 and labels:
        layout.series = wanted.series or "series"
        layout.texts = layout.texts or {layout.series: labels[0]}
        layout.spread, layout.spread_is_time = [column for column in rest if column in periods], True
        layout.spread_times = [periods[column] for column in layout.spread]
        skipped = [column for column in labels if column not in layout.texts.values()]
        _check_distinct(file.name, periods)
    elif ids and not layout.times and not wanted.has_models and wanted.series != "series":
        raise InputError(
            f"{file.name} has no times across the top, only {listing(rest)}; name those columns like 2026 or "
            "2026-03, or leave out --by if each column is a series"
        )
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


def times_across(columns: Sequence[str], kinds: dict[str, str], ids: Sequence[str]) -> dict[str, str]:
    """The time that each column stands for. Months with no year count as steps."""
    labelled = bool(ids) or any(kinds[column] == "text" for column in columns[:1])
    times = header_times(columns, labelled)
    if len(times) < 2 and labelled:
        return {column: str(step) for step, column in enumerate(header_months(columns), 1)}
    return times


def _check_distinct(name: str, periods: dict[str, str]) -> None:
    first: dict[str, str] = {}
    for column, time in periods.items():
        if first.setdefault(time, column) != column:
            raise InputError(
                f"{name} has the columns '{first[time]}' and '{column}' for one time; remove one"
            )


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
        if other is not None and other not in layout.numbers.values() and folded(other) != wanted.time:
            note(f"{file.name} has no column '{wanted.time}', so rows count as steps; '{other}' is unused")
