"""Which of a file's columns hold what."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from streamfilter.errors import InputError
from streamfilter.tables.dates import is_date
from streamfilter.tables.header import HEAD_ROWS, TIME_NAMES, folded, listing, match
from streamfilter.tables.numbers import is_missing, is_number
from streamfilter.tables.options import Note, Wanted
from streamfilter.tables.source import Block, Source

EXTRAS = ("obs_var", "design", "future")  # optional fields of a message


@dataclass
class Layout:
    """The maps lead from a name in the rows that are read to a column of the file."""

    times: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, str] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    extras: dict[str, str] = field(default_factory=dict)
    series: str | None = None  # its name among `texts`
    # In a wide table each of these columns gives a row of its own, and its name is that row's series or time.
    spread: list[str] = field(default_factory=list)
    spread_is_time: bool = False


def column_kind(cells: Sequence[Any]) -> str:
    """What most cells hold: "date", "number" or "text"; "empty" if none holds anything."""
    cells = [cell for cell in cells if not is_missing(cell)][:HEAD_ROWS]
    if not cells:
        return "empty"
    if 2 * sum(map(is_number, cells)) > len(cells):
        return "number"
    return "date" if 2 * sum(map(is_date, cells)) > len(cells) else "text"


def column_kinds(source: Source, sample: Block) -> dict[str, str]:
    return {column: column_kind(source.cells(sample, column)) for column in source.columns}


def guess_time(kinds: dict[str, str]) -> str | None:
    """The only column of dates, else the one with the most telling name."""
    dates = [column for column, kind in kinds.items() if kind == "date"]
    if len(dates) == 1:
        return dates[0]
    pool = dates or [column for column, kind in kinds.items() if kind != "text"]
    return next((column for name in TIME_NAMES for column in pool if folded(column) == name), None)


def plan(source: Source, sample: Block, wanted: Wanted, wide: bool, note: Note) -> Layout:
    def found(names: Sequence[str]) -> dict[str, str]:
        columns = {name: match(source.name, source.columns, name) for name in names}
        if source.self_describing:  # a later message may have a field that the first ones lack
            return {name: column or name for name, column in columns.items()}
        return {name: column for name, column in columns.items() if column is not None}

    texts = found([wanted.series] if wanted.series else [])
    layout = Layout(found(wanted.times), found((*wanted.values, *wanted.exog)), texts)
    layout.series = next(iter(texts), None)
    layout.extras = found([name for name in EXTRAS if name not in wanted.names])
    if not source.columns and not source.self_describing:
        return layout
    has_value = any(
        column in source.columns for name, column in layout.numbers.items() if name in wanted.values
    )
    if wide or (not has_value and len(wanted.values) == 1 and wanted.series_ids & set(source.columns)):
        _spread(layout, source, column_kinds(source, sample), wanted, note)
    elif not wanted.values and not source.self_describing:
        _take_everything(layout, column_kinds(source, sample))
    if not source.self_describing:
        _check(layout, source, sample, wanted, note)
    return layout


def _take_everything(layout: Layout, kinds: dict[str, str]) -> None:
    time = guess_time(kinds)
    for column, kind in kinds.items():
        if column in layout.texts.values() or column in layout.extras.values():
            continue
        group = layout.times if column == time else layout.numbers if kind == "number" else layout.texts
        group[column] = column


def _spread(layout: Layout, source: Source, kinds: dict[str, str], wanted: Wanted, note: Note) -> None:
    if len(wanted.values) > 1:
        raise InputError("--wide takes each column as a series of its own, so it needs a model of one value")
    layout.numbers = {name: column for name, column in layout.numbers.items() if name in wanted.exog}
    layout.times = {name: column for name, column in layout.times.items() if column in source.columns}
    if not wanted.values and (time := guess_time(kinds)):
        layout.times = {time: time}
    taken = {*layout.times.values(), *layout.numbers.values(), *layout.extras.values()}
    rest = [column for column in source.columns if column not in taken]
    periods = [column for column in rest if is_date(column) or column.isdecimal()]
    labels = [column for column in rest if column not in periods]
    if not layout.times and len(periods) > 1 and labels:
        layout.series = wanted.series or "series"
        layout.texts = {layout.series: next(iter(layout.texts.values()), labels[0])}
        layout.spread, layout.spread_is_time = periods, True
        skipped = [column for column in labels if column != layout.texts[layout.series]]
    else:
        layout.texts, layout.series = {}, None
        layout.spread = [c for c in rest if c in wanted.series_ids or kinds[c] in ("number", "empty")]
        skipped = [column for column in rest if column not in layout.spread]
    if not layout.spread:
        raise InputError(
            f"{source.name} has no columns of numbers for --wide; it has {listing(source.columns)}"
        )
    if len(set(layout.spread)) < len(layout.spread):
        for column in layout.spread:
            match(source.name, source.columns, column)
    if skipped:
        note(f"{source.name}: leaving out the columns {listing(skipped)}")


def _check(layout: Layout, source: Source, sample: Block, wanted: Wanted, note: Note) -> None:
    present = {*layout.times, *layout.numbers, *layout.texts}
    if layout.spread:
        present |= {*wanted.values, *(wanted.times if layout.spread_is_time else ())}
    for name in wanted.needed:
        if name not in present:
            garbled = any("\ufffd" in ascii(c) or "\\udc" in ascii(c) for c in source.columns)
            cure = "set --charset" if garbled else "rename one"
            if name in wanted.values and not garbled:
                cure += ", or add --wide if each column is a series"
            raise InputError(f"{source.name} has no column '{name}', only {listing(source.columns)}; {cure}")
    if wanted.time and not layout.times and not layout.spread_is_time:
        other = guess_time(column_kinds(source, sample))
        if other is not None and other not in layout.numbers.values():
            note(f"{source.name} has no column '{wanted.time}', so rows count as steps; '{other}' is unused")
