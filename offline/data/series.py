"""The past of each series, laid on its clock's grid as estimators and smoothers take it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline.data.records import Records
from offline.estimation.series import Series
from streamfilter.engine.decode import values as cells
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.clock.clock import resolve_repeated_hours
from streamfilter.model.document import Document, End
from streamfilter.tables.options import Note

Ints = NDArray[np.int64]

FIRST_STEP = 0  # of a series whose rows have no time
MOST_PERIODS = 20_000_000


class History(NamedTuple):
    """One row per period, NaN where nothing was seen; under continuous time, one per reading."""

    ticks: Ints
    y: Array  # (n, p), on the model's scale
    exog: Array  # (n, k)
    obs_cov: Array | None = None  # (n, p, p), NaN where the model's own applies
    design: Array | None = None  # (n, p, m), likewise

    def take(self, rows: Any) -> "History":
        return History(*(None if array is None else array[rows] for array in self))  # type: ignore[arg-type]

    @property
    def observed_until(self) -> int:
        """How many rows there are up to the last value. Any after it are the future."""
        seen = np.flatnonzero(~np.isnan(self.y).all(axis=1))
        return int(seen[-1]) + 1 if len(seen) else 0

    def on_ticks(self, ticks: Ints) -> "History":
        """The rows at these sorted ticks, which are empty where the history has none."""
        shared, mine, theirs = np.intersect1d(self.ticks, ticks, assume_unique=True, return_indices=True)
        arrays: list[Any] = []
        for array in self[1:]:
            arrays.append(None if array is None else np.full((len(ticks), *array.shape[1:]), np.nan))
            if array is not None and len(shared):
                arrays[-1][theirs] = array[mine]
        return History(ticks, *arrays)

    def after(self, end: End | None, document: Document) -> "History":
        """With an empty row for each period between an earlier state and the first row."""
        if end is None or document.clock.continuous:
            return self
        return self.on_ticks(periods(end.tick + 1, int(self.ticks[-1]) + 1))


def as_series(history: History, document: Document, start: End | None = None) -> Series:
    """The history as estimators take it. `start` is the state just before its first row."""
    obs_var = times = since = None
    if history.obs_cov is not None:
        obs_var = np.diagonal(history.obs_cov, axis1=1, axis2=2)
        if np.nansum(np.abs(history.obs_cov) * (1 - np.eye(obs_var.shape[1]))):
            raise InputError(
                "outside the stream, obs_var holds variances and no covariances; give one for each value"
            )
    if document.clock.continuous:
        times = document.clock.elapsed(history.ticks - (start.tick if start else history.ticks[0]))
        since = 0.0 if start else None
    exog = history.exog if history.exog.shape[1] else None
    return Series(history.y, exog, times, obs_var, history.design, start.state if start else None, since)


@dataclass
class Fleet:
    """The history of each series, in order of first appearance, and the reason for each that has none."""

    histories: dict[str, History] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


def on_grid(
    readings: History, document: Document, keep: str = "refuse", place: Callable[[int], str] = str
) -> History:
    """Put one series' readings, in any order, on the grid. `place` names a reading by its position.

    Readings of one period are merged value by value. Where they disagree, `keep` says whether to take
    the "first" or the "last", or to "refuse".
    """
    order = np.argsort(readings.ticks, kind="stable")
    history = readings.take(order)
    steps = np.diff(history.ticks)
    clock = document.clock
    if len(steps) and steps.max() - (not clock.continuous) > document.gap_limit:
        at = int(steps.argmax())
        before, after = (f"{clock.label(history.ticks[i])} ({place(int(order[i]))})" for i in (at, at + 1))
        raise InputError(f"the time jumps from {before} to {after}; correct it, or raise the model's max_gap")
    if (steps == 0).any():
        history = _merged(history, keep, lambda i: place(int(order[i])), document)
    if clock.continuous or not (steps > 1).any():
        return history
    return history.on_ticks(periods(int(history.ticks[0]), int(history.ticks[-1]) + 1))


def periods(first: int, stop: int) -> Ints:
    if stop - first > MOST_PERIODS:
        raise InputError(f"the rows span {stop - first} periods; check the times, or set a longer --period")
    return np.arange(first, stop, dtype=np.int64)


def _merged(history: History, keep: str, place: Callable[[int], str], document: Document) -> History:
    is_first = np.diff(history.ticks, prepend=history.ticks[0] - 1) != 0
    firsts = np.flatnonzero(is_first)
    for row in np.flatnonzero(~is_first).tolist():
        first = int(firsts[np.searchsorted(firsts, row) - 1])
        for array in history[1:]:
            if array is None:
                continue
            old, new = array[first], array[row]
            given = ~np.isnan(new)
            if keep == "refuse" and (given & ~np.isnan(old) & (old != new)).any():
                clock = document.clock
                sub_daily = clock.period is not None and not clock.step.on_calendar
                zone = (
                    " (or --timezone, if clocks went back)" if sub_daily and clock.timezone == "UTC" else ""
                )
                raise InputError(
                    f"{place(first)} and {place(row)} give different values for "
                    f"{clock.label(history.ticks[row])}; remove one, name the column that tells "
                    f"series apart with --by, or set a shorter --period{zone}"
                )
            np.copyto(old, new, where=given if keep == "last" else np.isnan(old))
    return history.take(firsts)


def histories(
    records: Records,
    document_of: Callable[[str], Document | None],
    like: Document,
    skip_bad: bool,
    note: Note,
) -> Fleet:
    """Split a file by series. `like` says how rows are read; each series' own document sets its grid.

    A bad row fails its series, or is left out under `skip_bad`. Rows with no series go by the model's name.
    """
    reasons: dict[int, str] = {}
    readings = _readings(records, like, reasons, note)
    rows_of: dict[str, list[int]] = {}
    for row, series in enumerate(records.series):
        rows_of.setdefault(series or like.name, []).append(row)
    fleet, ticks_of = Fleet(), {}
    for series, rows in rows_of.items():
        if (document := document_of(series)) is not None:
            ticks_of[series] = _ticks(records, rows, document, reasons)
    faults = records.faults + [(records.lines[row], records.series[row], why) for row, why in reasons.items()]
    faults = [fault for fault in faults if fault[1] is None or document_of(fault[1]) is not None]
    _settle(sorted(faults, key=lambda fault: fault[0]), records, fleet, skip_bad, note)
    for series, ticks in ticks_of.items():
        document = document_of(series)
        usable = [row not in reasons for row in rows_of[series]]
        if document is None or series in fleet.failures or not any(usable):
            continue
        rows = np.array(rows_of[series])[usable].tolist()
        keep = "last" if document.lateness else "first" if skip_bad else "refuse"
        try:
            own = readings.take(rows)._replace(ticks=ticks[usable])
            fleet.histories[series] = on_grid(own, document, keep, partial(_line, records, rows))
        except InputError as error:
            fleet.failures[series] = f"{records.name}: {error}"
    return fleet


def _line(records: Records, rows: list[int], position: int) -> str:
    return f"line {records.lines[rows[position]]}"


def _ticks(records: Records, rows: list[int], document: Document, reasons: dict[int, str]) -> Ints:
    times = [records.times[row] for row in rows]
    if document.clock.period is None and None in times:
        return _counted(times, rows, document, reasons)
    ticks, errors, later = document.clock.read(times)
    if later:
        resolve_repeated_hours(ticks, later)
    for position, error in errors.items():
        reasons.setdefault(rows[position], f"column '{document.columns.time}': {error}")
    return ticks


def _counted(times: list[Any], rows: list[int], document: Document, reasons: dict[int, str]) -> Ints:
    """A row with no time is the step after the row before it."""
    ticks, errors = document.clock.ticks([0 if time is None else time for time in times])
    reasons.update((rows[position], error) for position, error in errors.items())
    step = FIRST_STEP - 1
    for position, time in enumerate(times):
        if time is None:
            ticks[position] = step + 1
        step = step if position in errors else int(ticks[position])
    return ticks


def _readings(records: Records, document: Document, reasons: dict[int, str], note: Note) -> History:
    columns, p, m = document.columns, document.model.obs_dim, document.model.state_dim
    y = records.numbers(columns.values, p // len(columns.values), reasons)
    exog = records.numbers(columns.exog, 1, reasons)
    if document.transform == "log":
        for row in np.flatnonzero((y <= 0).any(axis=1)).tolist():
            reasons.setdefault(
                row, f"{np.nanmin(y[row]):g} has no logarithm; correct it, or fit without --log"
            )
        y = np.log(np.where(y > 0, y, np.nan))
    blind = np.flatnonzero(np.isnan(exog).any(axis=1) & ~np.isnan(y).all(axis=1))
    if len(blind):
        y[blind] = np.nan
        note(
            f"{records.name}: a regressor is missing on {len(blind)} row(s), first on line "
            f"{records.lines[blind[0]]}; their values count as missing"
        )
    obs_cov = _matrices(records, "obs_var", columns, lambda cell: cells.noise_cov(cell, p), reasons)
    design = _matrices(records, "design", columns, lambda cell: cells.matrix(cell, "design", p, m), reasons)
    for name, array in (("obs_var", obs_cov), ("design", design)):
        if array is not None:
            note(f"{records.name}: each reading takes its own {name} from the column of that name")
    return History(np.zeros(len(y), np.int64), y, exog, obs_cov, design)


def _matrices(
    records: Records, name: str, columns: Any, read: Callable[[Any], Array | None], reasons: dict[int, str]
) -> Array | None:
    array = None
    for row, cell in enumerate(() if name in (*columns.values, *columns.exog) else records.values[name]):
        try:
            matrix = None if cell is None else read(cell)
        except InputError as error:
            reasons.setdefault(row, str(error))
            continue
        if matrix is not None:
            array = np.full((len(records.lines), *matrix.shape), np.nan) if array is None else array
            array[row] = matrix
    return array


def _settle(
    faults: list[tuple[int, str | None, str]], records: Records, fleet: Fleet, skip_bad: bool, note: Note
) -> None:
    if faults and skip_bad:
        line, _, reason = faults[0]
        note(f"{records.name}: leaving out {len(faults)} bad row(s), first line {line}: {reason}")
        return
    for line, series, reason in faults:
        message = f"{records.name}, line {line}: {reason} (--skip-bad-rows leaves such rows out)"
        if series is None:
            raise InputError(message)
        fleet.failures.setdefault(series, message)
