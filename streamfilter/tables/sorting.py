"""Finding rows that are out of time order, and sorting them on disk."""

import json
import math
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import pairwise
from typing import Any

import numpy as np

from streamfilter.errors import Problem
from streamfilter.model.clock import Clock
from streamfilter.tables.batch import Batch
from streamfilter.tables.plain import ColumnBatch
from streamfilter.text.durations import SECOND

# For each series, the last jump beyond reach that has most of its rows after it.
_FIND_STARTS = """
    CREATE TABLE start AS SELECT series, max(key) AS key FROM (
        SELECT series, key, key - lag(key) OVER by_time AS jump, row_number() OVER by_time - 1 AS earlier,
            count(*) OVER (PARTITION BY series) AS total
        FROM row WHERE key > -1e300 WINDOW by_time AS (PARTITION BY series ORDER BY key)
    ) WHERE jump > ? AND 2 * earlier < total GROUP BY series
"""

#: The sort key and the series of each row, and their batch.
KeyedBatch = tuple[list[float], Sequence[Any], Batch]


class OrderTracker:
    """Follows each series through the file, and counts its steps back in time."""

    def __init__(self, timezone: str) -> None:
        self.steps = self.steps_back = 0
        self.dated = False  # whether keys are the seconds of dates, or numbers as written
        self._clock = Clock("continuous", timezone)
        self._latest: dict[Any, float] = {}
        self._newest = -math.inf  # of all series, for `rises`
        self._peaks: dict[Any, float] = {}  # the latest times from which a series has stepped back
        self._falling: set[str] = set()  # the series whose last step went back

    def follow(self, series: Sequence[Any], times: Sequence[Any]) -> list[float]:
        """A sort key for each row. One with no usable time stays behind the last row of its series."""
        keys, latest = [], self._latest
        passings = self._passings(list({time for time in times if isinstance(time, str)}))
        for name, time in zip(series, times, strict=True):
            if not isinstance(name, str):
                name = str(name)
            before = latest.get(name, -math.inf)
            if isinstance(time, str):
                first, second = passings.get(time, (math.nan, math.nan))
                if first == second or before > second:
                    key = second
                else:
                    # When clocks go back, a local time that has been passed already is the repeated one.
                    # A file that runs backwards meets the two passings the other way round.
                    key = second if first <= before and name not in self._falling else first
            else:
                key = time if isinstance(time, int | float) and abs(time) < 1e300 else math.nan
            if key != key:
                key = before
            elif key < before:
                self.steps_back += 1
                self._peaks[name] = max(before, self._peaks.get(name, before))
                self._falling.add(name)
            elif self._falling and key > before:
                self._falling.discard(name)
            latest[name] = key
            keys.append(key)
        self.steps += len(keys)
        self.dated = self.dated or bool(passings)
        return keys

    def rises(self, batch: ColumnBatch) -> bool:
        """Whether time has never gone back from one row to the next, whatever their series."""
        keys = self._sure_keys(batch.times)
        if keys is None or (batch.codes[1:] < batch.codes[:-1]).any():
            return False
        before, self._newest = self._newest, keys[-1]
        return all(earlier <= later for earlier, later in pairwise([before, *keys]))

    def follow_runs(self, batch: ColumnBatch) -> None:
        """`follow`, without the rows inside a forward run of one series. `steps` does not count those."""
        ids, kept = batch.ids, np.ones(len(batch), np.bool_)
        names, series = ([None], np.zeros_like(batch.codes)) if ids is None else (ids.stored(), ids.codes)
        assert series is not None
        if (keys := self._sure_keys(batch.times)) is not None:
            moments = np.array(keys, np.float64)[batch.codes]
            onward = (series[1:] == series[:-1]) & (moments[1:] > moments[:-1])
            kept[1:-1] = ~(onward[1:] & onward[:-1])
        times = [batch.times[code] for code in batch.codes[kept].tolist()]
        self.follow([names[code] for code in series[kept].tolist()], times)

    def _sure_keys(self, times: Sequence[Any]) -> Sequence[float] | None:
        """The keys, unless one depends on the rows before it."""
        kinds = set(map(type, times))
        if str not in kinds:
            return times if max(map(abs, times)) < 1e300 else None
        if len(kinds) > 1:
            return None
        micros, errors, later = self._clock.read(times)
        return None if errors or later else [moment / SECOND for moment in micros.tolist()]

    def is_newest(self, series: Any) -> bool:
        """Whether no row of the series is later than the last one."""
        return self._latest[str(series)] >= self._peaks.get(str(series), -math.inf)

    def _passings(self, dates: list[str]) -> dict[str, tuple[float, float]]:
        """The two instants of each readable date, in seconds. They differ only in a repeated hour."""
        micros, errors, later = self._clock.read(dates)
        return {
            date: (first / SECOND, later.get(place, first) / SECOND)
            for place, (date, first) in enumerate(zip(dates, micros.tolist(), strict=True))
            if place not in errors
        }


def sort_on_disk(keyed: Iterable[KeyedBatch], size: int, reach: Callable[[], float]) -> Iterator[Batch]:
    """Batches in order of key, and of the file among equal keys. `reach` is asked once all is read."""
    # An empty name gives a temporary database, which spills to disk and is deleted on closing.
    with closing(sqlite3.connect("")) as database:
        try:
            database.execute("CREATE TABLE row (key REAL, series, line, cells, message, problem)")
            for rows in keyed:
                database.executemany("INSERT INTO row VALUES (?, ?, ?, ?, ?, ?)", _stored(*rows))
            _put_strays_last(database, reach())
            found = database.execute("SELECT line, cells, message, problem FROM row ORDER BY key, rowid")
            while part := found.fetchmany(size):
                batch = Batch()
                for line, cells, message, problem in part:
                    batch.add(json.loads(cells), message, line, problem and Problem(*json.loads(problem)))
                yield batch
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot sort the rows ({error}); set TMPDIR to a disk with more room") from error


def _put_strays_last(database: sqlite3.Connection, reach: float) -> None:
    """A mistyped year, sorted to the front, would start its series and put all other rows out of reach."""
    (span,) = database.execute("SELECT max(key) - min(key) FROM row WHERE key > -1e300").fetchone()
    if span is None or span <= reach:
        return
    database.execute(_FIND_STARTS, (reach,))
    database.execute("CREATE INDEX by_series ON start (series)")
    database.execute(
        "UPDATE row SET key = 1e308 WHERE key < (SELECT key FROM start WHERE series = row.series)"
    )


def join_periods(batches: Iterable[Batch], series: str, time: str, size: int) -> Iterator[Batch]:
    """Join rows, sorted by time, that hold different variables of one series and period."""
    joined, now = Batch(), None
    current: dict[Any, dict[str, Any]] = {}
    for batch in batches:
        for row, message, line, problem in _entries(batch):
            if isinstance(message, bytes):
                joined.add(row, message, line, problem)
                continue
            if row[time] != now:
                now, current = row[time], {}
                while len(joined) >= size:
                    yield joined.part(0, size)
                    joined = joined.part(size, len(joined))
            earlier = current.get(row.get(series))
            if earlier is not None and all(earlier.get(name, value) == value for name, value in row.items()):
                earlier.update(row)
            else:
                current[row.get(series)] = row
                joined.add(row, None, line, None)
    yield from (joined.part(first, first + size) for first in range(0, len(joined), size))


def _entries(batch: Batch) -> Iterator[tuple[dict[str, Any], object, int, Problem | None]]:
    problems = map(batch.problems.get, range(len(batch)))
    return zip(batch.rows, batch.messages, batch.lines, problems, strict=True)


def _stored(keys: list[float], series: Sequence[Any], batch: Batch) -> Iterator[tuple[Any, ...]]:
    encode = json.JSONEncoder(default=str).encode
    for key, name, (row, message, line, problem) in zip(keys, series, _entries(batch), strict=True):
        written = message if isinstance(message, bytes) else None
        yield float(key), ascii(name), line, encode(row), written, problem and encode(problem)
