"""Messages as the arrays that the filter steps through."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import NoneType
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.decode import values as cells
from streamfilter.engine.decode.messages import ABSENT, Parser, Value
from streamfilter.engine.layout import NO_TICK, Floats, Index, Ints
from streamfilter.engine.outcome import INVALID_VALUE
from streamfilter.errors import InputError, Problem, Problems
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Document

_SOME_MILLISECOND = 1_700_000_000_000


class Readings(NamedTuple):
    """n readings. An optional array has no rows when no message uses it, and NaN where one does not."""

    times: list[Any]  # optional; as the messages gave them; None where the engine names the period
    ticks: Ints  # NO_TICK asks for the series' next step
    y: Floats  # (n, p), on the model's scale
    exog: Floats  # (n, k)
    repeats: Ints  # optional (n,): the second tick of a local time that a clock change repeats
    obs_cov: Floats  # optional (n, p, p)
    design: Floats  # optional (n, p, m)
    future: Floats  # optional (n, horizon, k)

    def take(self, index: Index) -> "Readings":
        times = [self.times[i] for i in index.tolist()] if self.times else []
        arrays: list[Any] = [array[index] if len(array) else array for array in self[1:]]
        return Readings(times, *arrays)


@dataclass(frozen=True)
class Schema:
    """Everything in a document that decides how its messages are read."""

    time: str
    values: tuple[str, ...]
    exog: tuple[str, ...]
    clock: Clock = field(compare=False)
    grid: tuple[object, ...]
    log: bool
    state_dim: int
    obs_dim: int

    @classmethod
    def of(cls, document: Document) -> "Schema":
        columns, model = document.columns, document.model
        return cls(
            columns.time,
            tuple(columns.values),
            tuple(columns.exog),
            document.clock,
            _grid(document.clock),
            document.transform == "log",
            model.state_dim,
            model.obs_dim,
        )


@lru_cache(maxsize=1024)
def _grid(clock: Clock) -> tuple[object, ...]:
    """Equal for clocks that read and write times alike, so that their series can share a batch."""
    tick = clock.ticks_of_timestamps([_SOME_MILLISECOND])[0] if clock.period else 0
    return (*clock.identity, clock.label(tick), clock.label(tick + 1))


class Decoder:
    """Turns a batch of messages into Readings, a column at a time."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._parser = Parser([schema.time, *schema.values, *schema.exog])

    def decode(
        self, values: Sequence[Value], timestamps: Ints | None, horizon: int
    ) -> tuple[Readings, Problems]:
        """A reading for every value, and by position those that must not be used."""
        problems: Problems = {}
        rows = self._parser.parse(values, problems)
        y = self._observed(rows, problems)
        exog = self._regressors(rows, y, problems)
        times, ticks, repeats = self._times(rows, timestamps, problems)
        optional = self._optional(rows, horizon, problems)
        if self._schema.log:
            y = take_logs(y, problems)
        return Readings(times, ticks, y, exog, repeats, *optional), problems

    def _observed(self, rows: list[Any], problems: Problems) -> Floats:
        names = self._schema.values
        columns = [self._parser.column(rows, name) for name in names]
        width = self._schema.obs_dim // len(names)
        blocks = [
            cells.number_column(*column, width, problems) for column in zip(columns, names, strict=True)
        ]
        y = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        for position in np.flatnonzero(np.isnan(y[:, 0])).tolist():
            if all(column[position] is ABSENT for column in columns):
                wanted = ", ".join(map(repr, names))
                cure = "check the spelling, and send null for a missing value"
                problems.setdefault(position, _invalid(f"the message has no value column ({wanted}): {cure}"))
        return y

    def _regressors(self, rows: list[Any], y: Floats, problems: Problems) -> Floats:
        exog = np.empty((len(rows), len(self._schema.exog)))
        for column, name in enumerate(self._schema.exog):
            given = self._parser.column(rows, name)
            if not {bool, str}.isdisjoint(map(type, given)):
                given = list(map(cells.regressor, given))
            exog[:, column] = cells.number_column(given, name, 1, problems)[:, 0]
        refuse_missing_regressors(y, exog, self._schema.exog, problems)
        return exog

    def _times(
        self, rows: list[Any], timestamps: Ints | None, problems: Problems
    ) -> tuple[list[Any], Ints, Ints]:
        clock, name = self._schema.clock, self._schema.time
        times = self._parser.column(rows, name)
        if (whole := _whole_numbers(times)) is not None and not any((plain := clock.read(whole))[1:]):
            return times, plain.ticks, plain.ticks[:0]
        if {NoneType, type(ABSENT)}.isdisjoint(map(type, times)):
            ticks, errors, later = clock.read(times)
        else:
            times = [None if time is ABSENT else time for time in times]
            ticks, errors, later = _read_or_default(clock, times, timestamps)
        for position, error in errors.items():
            problems.setdefault(position, _invalid(f"{name!r}: {error}"))
        repeats = ticks.copy() if later else ticks[:0]
        if later:
            repeats[list(later)] = list(later.values())
        return times, ticks, repeats

    def _optional(self, rows: list[Any], horizon: int, problems: Problems) -> tuple[Floats, Floats, Floats]:
        p, m, names = self._schema.obs_dim, self._schema.state_dim, self._schema.exog
        # A list, because a generator would cost twice as much in the usual case that it finds nothing.
        used = [
            row for row in rows if row.obs_var is not None or row.design is not None or row.future is not None
        ]
        obs_cov, design, future = {}, {}, {}
        for position, row in enumerate(rows if used else ()):
            try:
                if row.obs_var is not None:
                    obs_cov[position] = cells.noise_cov(row.obs_var, p)
                if row.design is not None:
                    design[position] = cells.matrix(row.design, "design", p, m)
                if row.future is not None and names:
                    future[position] = cells.future_exog(row.future, names, horizon)
            except InputError as error:
                problems.setdefault(position, _invalid(str(error)))
        n = len(rows)
        return spread(obs_cov, n, p, p), spread(design, n, p, m), spread(future, n, horizon, len(names))


def spread(given: dict[int, Floats], count: int, rows: int, columns: int) -> Floats:
    """An optional array of Readings, from the matrices that were given by position."""
    if not given:
        return np.empty((0, rows, columns))
    array = np.full((count, rows, columns), np.nan)
    array[list(given)] = list(given.values())
    return array


def take_logs(y: Floats, problems: Problems) -> Floats:
    for position in np.flatnonzero((y <= 0).any(axis=1)).tolist():
        message = f"the model takes logs, but a value is {np.nanmin(y[position])}: send values above zero"
        problems.setdefault(position, _invalid(message))
    with np.errstate(all="ignore"):
        return np.log(y)


def refuse_missing_regressors(y: Floats, exog: Floats, names: Sequence[str], problems: Problems) -> None:
    """A period with nothing observed needs no regressors."""
    if not names:
        return
    unknown = np.isnan(exog)
    for position in np.flatnonzero(unknown.any(axis=1) & ~np.isnan(y).all(axis=1)).tolist():
        name = names[unknown[position].argmax()]
        problems.setdefault(position, _invalid(f"regressor {name!r} is missing: send it with every value"))


def _whole_numbers(times: list[Any]) -> Ints | None:
    """The usual case, which msgspec confirms several times faster than a look at each type."""
    try:
        return np.fromiter(msgspec.convert(times, list[int]), np.int64, len(times))
    except (msgspec.ValidationError, OverflowError):
        return None


def _read_or_default(
    clock: Clock, times: list[Any], timestamps: Ints | None
) -> tuple[Ints, dict[int, str], dict[int, int]]:
    """Without a time, a reading is the next step, or under a period at its record's timestamp."""
    timed = [position for position, time in enumerate(times) if time is not None]
    ticks = np.full(len(times), NO_TICK, np.int64)
    errors: dict[int, str] = {}
    if clock.period is not None:
        stamps = np.full(len(times), -1) if timestamps is None else timestamps
        ticks = clock.ticks_of_timestamps(stamps)
        reason = "the message has no time and its record no timestamp: add the time field"
        errors = {i: reason for i in np.flatnonzero(stamps < 0).tolist() if times[i] is None}
    if not timed:
        return ticks, errors, {}
    ticks[timed], wrong, later = clock.read([times[position] for position in timed])
    errors.update((timed[i], error) for i, error in wrong.items())
    return ticks, errors, {timed[i]: tick for i, tick in later.items()}


def _invalid(message: str) -> Problem:
    return Problem(INVALID_VALUE, message)
