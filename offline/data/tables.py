"""From a user's file to the history of each series, through the engine's decode.

A file is more than a stream in that all its rows are at hand. So they may come in any order, and a
contradiction between them is an error and not a dead letter.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from offline.data.gathering import gather_file, resolve_second_passings
from offline.data.series import History
from streamfilter.engine.decode.messages import Fields
from streamfilter.engine.decode.readings import (
    Readings,
    Schema,
    lacking_regressors,
    on_model_scale,
    read_fields,
)
from streamfilter.engine.layout import NO_TICK, Ints
from streamfilter.engine.step.placement import long_gaps, tick_for
from streamfilter.engine.step.timeline import from_the_future, placed
from streamfilter.errors import InputError, Problems
from streamfilter.model.clock.clock import Clock, resolve_repeated_hours
from streamfilter.model.document import Columns, Document
from streamfilter.model.document.gathering import Totals
from streamfilter.tables import Batch, ReadOptions, Wanted, open_table
from streamfilter.tables.header import folded, listing, text_of
from streamfilter.tables.options import Note
from streamfilter.text import suggestion

_MATRICES = ("obs_var", "design")


class BadRow(NamedTuple):
    line: int
    series: str | None
    reason: str


@dataclass
class LoadedTable:
    """A whole file in memory: its readable rows in their order, column by column."""

    name: str
    columns: Columns
    fields: Fields  # None for an empty cell
    lines: list[int] = field(default_factory=list)
    series: list[str | None] = field(default_factory=list)
    bad_rows: list[BadRow] = field(default_factory=list)
    read_as: dict[str, Any] = field(default_factory=dict)

    @property
    def times(self) -> list[Any]:
        return list(self.fields[self.columns.time])

    @property
    def timed(self) -> bool:
        return self.uses(self.columns.time)

    def uses(self, column: str) -> bool:
        return any(cell is not None for cell in self.fields[column])

    def width(self, column: str) -> int:
        """How many numbers a cell of this column holds."""
        first = next((cell for cell in self.fields[column] if cell is not None), None)
        return len(first) if isinstance(first, list) else 1

    def add(self, batch: Batch) -> None:
        column_of_ids = "/".join(self.columns.series_names)
        for index, problem in batch.problems.items():
            written = {folded(name): cell for name, cell in batch.rows[index].items()}
            series = text_of(written.get(folded(column_of_ids)))
            legible = series and "\ufffd" not in series
            self.bad_rows.append(BadRow(batch.lines[index], series if legible else None, problem.message))
        self.lines += [line for index, line in enumerate(batch.lines) if index not in batch.problems]
        names = batch.column(column_of_ids)
        shared: dict[str, str] = {}  # one string for all rows of a series
        self.series += [None if name is None else shared.setdefault(str(name), str(name)) for name in names]
        for name, column in self.fields.items():
            column += batch.column(name)


def load_table(
    path: Path | str, name: str, options: ReadOptions, wanted: Wanted, columns: Columns, note: Note
) -> LoadedTable:
    """`name` is what messages call the file."""
    numeric = (*columns.values, *columns.known)
    loaded = LoadedTable(name, columns, {column: [] for column in (columns.time, *numeric, *_MATRICES)})
    with open_table(path, replace(options, order="file"), wanted, note=note, name=name) as table:
        for batch in table.batches():
            loaded.add(batch)
        loaded.read_as = table.read_as()
        for column in numeric:
            if loaded.lines and not table.has(column) and not loaded.uses(column):
                raise InputError(f"{name} has no column '{column}'; {suggestion(column, table.columns[:30])}")
    if not loaded.lines and not loaded.bad_rows:
        raise InputError(f"{name} has no rows of data; check that it is the right file")
    for column in (column for column in _MATRICES if column not in (columns.time, *numeric)):
        if loaded.uses(column):
            note(f"{name}: each reading takes its own {column} from the column of that name")
        else:
            del loaded.fields[column]
    return loaded


@dataclass
class Fleet:
    """The history of each series, in order of first appearance, and the reason for each that has none."""

    histories: dict[str, History] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    totals: dict[str, Totals] = field(default_factory=dict)  # under `counter`, as `End` has them


def split_by_series(
    table: LoadedTable,
    document_of: Callable[[str], Document | None],
    unnamed: str,
    skip_bad: bool,
    note: Note,
) -> Fleet:
    """The histories of the series that have a document. Rows that name no series are of `unnamed`.

    A bad row fails its series, or is left out under `skip_bad`.
    """
    rows_of: dict[str, list[int]] = {}
    for row, series in enumerate(table.series):
        rows_of.setdefault(series or unnamed, []).append(row)
    fleet, lacking, misdated, partial = Fleet(), [], [], []
    bad_rows = [bad for bad in table.bad_rows if bad.series is None or document_of(bad.series)]
    for series, rows in rows_of.items():
        if (document := document_of(series)) is None:
            continue
        lines = np.array([table.lines[row] for row in rows])
        fields = {name: [column[row] for row in rows] for name, column in table.fields.items()}
        readings, problems, dropped = _decode(fields, document)
        lacking += lines[dropped].tolist()
        bad_rows += [BadRow(lines[i], table.series[rows[i]] or None, why) for i, (_, why) in problems.items()]
        if problems:
            usable = np.delete(np.arange(len(rows)), list(problems))
            readings, lines = readings.take(usable), lines[usable]
        if len(wrong := from_the_future(readings.ticks, document)):
            misdated += lines[wrong].tolist()
            usable = np.delete(np.arange(len(lines)), wrong)
            readings, lines = readings.take(usable), lines[usable]
        try:
            if len(lines) and document.gathering:
                end = document.end if document.end and document.end.series == series else None
                found = gather_file(_raw_in_order(readings, lines, document, skip_bad), document, end)
                fleet.histories[series], fleet.totals[series] = (
                    found.history.with_gaps(document),
                    found.totals,
                )
                partial += [str(document.clock.label(tick)) for tick in found.partial]
            elif len(lines):
                fleet.histories[series] = _in_time_order(readings, lines, document, skip_bad)
        except InputError as error:
            fleet.failures[series] = f"{table.name}: {error}"
    _note_omissions(table.name, lacking, misdated, partial, note)
    bad_rows.sort(key=lambda bad: bad.line)
    if bad_rows and skip_bad:
        line, _, reason = bad_rows[0]
        note(f"{table.name}: leaving out {len(bad_rows)} bad row(s), first line {line}: {reason}")
    else:
        _fail_series(fleet, bad_rows, table.name)
    return fleet


def _note_omissions(
    name: str, lacking: list[int], misdated: list[int], partial: list[str], note: Note
) -> None:
    if lacking:
        note(
            f"{name}: a regressor is missing on {len(lacking)} row(s), first on line {min(lacking)}; "
            "their values count as missing"
        )
    if misdated:
        note(
            f"{name}: leaving out {len(misdated)} row(s) dated far ahead of those that follow, "
            f"first line {min(misdated)}; correct the time, or sort the file if it is right"
        )
    if partial:
        periods = listing(dict.fromkeys(partial), 3)
        note(f"{name} begins or ends within a period, whose value therefore counts as missing: {periods}")


def _fail_series(fleet: Fleet, bad_rows: list[BadRow], name: str) -> None:
    """Each series fails on its first bad row. One that could be of any series fails them all."""
    failures: dict[str, str] = {}
    for line, series, reason in bad_rows:
        message = f"{name}, line {line}: {reason} (--skip-bad-rows leaves such rows out)"
        if series is None:
            raise InputError(message)
        failures.setdefault(series, message)
        fleet.histories.pop(series, None)
    fleet.failures |= failures


def _decode(fields: Fields, document: Document) -> tuple[Readings, Problems, list[int]]:
    """One series' readings with their ticks, and those whose values are dropped for want of a regressor."""
    schema, problems = Schema.of(document), Problems()
    readings = read_fields(fields, schema, problems)
    lacking = lacking_regressors(readings) if schema.exog else []
    readings = on_model_scale(readings, replace(schema, exog=()) if lacking else schema, problems, fields)
    if lacking:
        readings.y[lacking, : schema.obs_dim] = np.nan
    ticks, repeats = readings.ticks, readings.repeats
    if len(repeats) and document.combine:
        resolve_second_passings(readings)
    elif len(repeats):
        twice = np.flatnonzero(repeats != ticks).tolist()
        resolve_repeated_hours(ticks, {position: int(repeats[position]) for position in twice})
    if (ticks == NO_TICK).any():
        # Before any is left out, so that the rows after a bad one keep their steps.
        last = NO_TICK
        for position, given in enumerate(ticks.tolist()):
            if given == NO_TICK or position not in problems:
                ticks[position] = tick = tick_for(given, given, last, NO_TICK)
                if not last - document.lateness < tick <= last:  # a correction does not move the count
                    last = tick
    return readings._replace(times=[], repeats=ticks[:0]), problems, lacking


def _raw_in_order(readings: Readings, lines: Ints, document: Document, skip_bad: bool) -> Readings:
    """A counter without `combine` has one total per period, so its rows must agree like any others."""
    if document.combine:
        order = np.argsort(readings.y[:, -1], kind="stable")
        return _sorted(readings.take(order), lines[order], document)[0]
    ticks, y, exog = _one_per_period(*_sorted(readings, lines, document), document, skip_bad)[:3]
    return readings._replace(ticks=ticks, y=y, exog=exog)


def _in_time_order(readings: Readings, lines: Ints, document: Document, skip_bad: bool) -> History:
    return _one_per_period(*_sorted(readings, lines, document), document, skip_bad).with_gaps(document)


def _sorted(readings: Readings, lines: Ints, document: Document) -> tuple[Readings, Ints]:
    if (readings.ticks[1:] < readings.ticks[:-1]).any():
        order = np.argsort(readings.ticks, kind="stable")
        readings, lines = readings.take(order), lines[order]
    for at in long_gaps(readings.ticks, document)[:1]:
        before, after = (f"{document.clock.label(readings.ticks[i])} (line {lines[i]})" for i in (at, at + 1))
        raise InputError(f"the time jumps from {before} to {after}; correct it, or raise the model's max_gap")
    return readings, lines


def _one_per_period(readings: Readings, lines: Ints, document: Document, skip_bad: bool) -> History:
    """Rows of one period revise each other, as on a stream, if the model takes corrections."""
    optional = (array if len(array) else None for array in (readings.obs_cov, readings.design))
    history = History(readings.ticks, readings.y, readings.exog, *optional)
    if len(repeats := np.flatnonzero(history.ticks[1:] == history.ticks[:-1]) + 1):
        firsts = np.searchsorted(history.ticks, history.ticks[repeats])
        if document.lateness:
            _revise(readings, np.union1d(firsts, repeats), np.unique(firsts), document)
        else:
            pairs = zip(firsts.tolist(), repeats.tolist(), strict=True)
            clashes = [(first, row) for first, row in pairs if not _fill_in(history, first, row)]
            # A few are bad rows. So many are a second series, or readings within the period.
            if clashes and (not skip_bad or len(clashes) > max(2, (len(lines) - len(repeats)) / 4)):
                first, row = clashes[0]
                raise _disagreement(lines[first], lines[row], history.ticks[row], document.clock)
        history = history.take(np.delete(np.arange(len(lines)), repeats))
    return history


def _revise(readings: Readings, rows: Ints, firsts: Ints, document: Document) -> None:
    """Write the last revision of each period among `rows` over its first row."""
    ranks = np.searchsorted(firsts, rows, side="right")  # as ticks, they leave no gap for `max_gap` to refuse
    revised = placed(readings.take(rows)._replace(ticks=ranks), document, lateness=1)
    for array, new in zip(readings[2:], revised[2:], strict=True):
        if len(array):
            array[firsts] = new if len(new) else np.nan


def _fill_in(history: History, first: int, row: int) -> bool:
    """Give a period's first row the numbers that only a later one has. Returns whether the others agree."""
    agree = True
    for array in history[1:]:
        if array is not None:
            np.copyto(array[first], array[row], where=np.isnan(array[first]))
            agree &= bool((np.isnan(array[row]) | (array[row] == array[first])).all())
    return agree


def _disagreement(first: int, other: int, tick: int, clock: Clock) -> InputError:
    sub_daily = clock.period is not None and not clock.step.on_calendar
    zone = " (or --timezone, if clocks went back)" if sub_daily and clock.timezone == "UTC" else ""
    combine = "" if clock.continuous else "make one value of them with --combine mean (or sum), "
    return InputError(
        f"line {first} and line {other} give different values for {clock.label(tick)}; remove one, {combine}"
        f"name the column that tells series apart with --by, or set a shorter --period{zone}"
    )
