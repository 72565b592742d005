"""Finding rows that are out of time order, and sorting them on disk."""

import json
import math
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from datetime import datetime, timedelta
from typing import Any

from streamfilter.model.clock_times import find_zone
from streamfilter.tables.dates import parse_date
from streamfilter.tables.rows import Batch
from streamfilter.tables.source import Problem

_EPOCH = datetime(1970, 1, 1)


class Timeline:
    """Follows each series through the file, and counts its steps back in time."""

    def __init__(self, timezone: str) -> None:
        self.steps = self.steps_back = 0
        self._zone = None if timezone == "UTC" else find_zone(timezone)
        self._latest: dict[Any, float] = {}
        self._peaks: dict[Any, float] = {}  # the latest times from which a series has stepped back

    def follow(self, series: Sequence[Any], times: Sequence[Any]) -> list[float]:
        """A sort key for each row. One with no usable time stays behind the last row of its series."""
        keys, latest = [], self._latest
        known: dict[str, tuple[float, float]] = {}
        for name, time in zip(series, times, strict=True):
            if not isinstance(name, str):
                name = str(name)
            before = latest.get(name, -math.inf)
            if isinstance(time, str):
                first, second = known.get(time) or known.setdefault(time, self._instants(time))
                # When clocks go back, a local time that has been passed already is the repeated one.
                key = second if first <= before <= second else first
            else:
                key = time if isinstance(time, int | float) and abs(time) < 1e300 else math.nan
            if key != key:
                key = before
            elif key < before:
                self.steps_back += 1
                self._peaks[name] = max(before, self._peaks.get(name, before))
            latest[name] = key
            keys.append(key)
        self.steps += len(keys)
        return keys

    def is_newest(self, series: Any) -> bool:
        """Whether no row of the series is later than the last one."""
        return self._latest[str(series)] >= self._peaks.get(str(series), -math.inf)

    def _instants(self, text: str) -> tuple[float, float]:
        try:
            if len(text) == 7:  # 2026-03 or 2026-Q1
                text = parse_date(text, None)
            moment = datetime.fromisoformat(text)
            if moment.tzinfo is None and self._zone is not None:
                first, second = (moment.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1))
                return first, max(first, second)
            seconds = moment.timestamp() if moment.tzinfo else (moment - _EPOCH) / timedelta(seconds=1)
        except (ValueError, OverflowError):
            seconds = math.nan
        return seconds, seconds


def sort_on_disk(keyed: Iterable[tuple[list[float], Batch]], size: int) -> Iterator[Batch]:
    """Batches in order of key, and of the file among equal keys."""
    # An empty name gives a temporary database, which spills to disk and is deleted on closing.
    with closing(sqlite3.connect("")) as database:
        try:
            database.execute("CREATE TABLE row (key REAL, line, cells, message, problem)")
            for keys, batch in keyed:
                database.executemany("INSERT INTO row VALUES (?, ?, ?, ?, ?)", _stored(keys, batch))
            found = database.execute("SELECT * FROM row ORDER BY key, rowid")
            while part := found.fetchmany(size):
                batch = Batch()
                for _, line, cells, message, problem in part:
                    batch.add(json.loads(cells), message, line, problem and Problem(*json.loads(problem)))
                yield batch
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot sort the rows ({error}); set TMPDIR to a disk with more room") from error


def join_periods(batches: Iterable[Batch], series: str, time: str, size: int) -> Iterator[Batch]:
    """Join rows, sorted by time, that hold different variables of one series and period."""
    joined, now = Batch(), None
    current: dict[Any, dict[str, Any]] = {}
    for batch in batches:
        for index, (row, message, line) in enumerate(
            zip(batch.rows, batch.messages, batch.lines, strict=True)
        ):
            if isinstance(message, bytes):
                joined.add(row, message, line, batch.problems.get(index))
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


def _stored(keys: list[float], batch: Batch) -> Iterator[tuple[Any, ...]]:
    encode = json.JSONEncoder(default=str).encode
    for index, (key, line, row, message) in enumerate(
        zip(keys, batch.lines, batch.rows, batch.messages, strict=True)
    ):
        problem = batch.problems.get(index)
        yield (
            float(key),
            line,
            encode(row),
            message if isinstance(message, bytes) else None,
            problem and encode(problem),
        )
