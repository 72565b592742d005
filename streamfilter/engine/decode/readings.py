"""From fields to the arrays that the filter steps through. Every way in ends here.

Messages come through `Decoder`, and a table's columns through `read_fields`. Both, and arrays too, then
pass `on_model_scale`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from types import NoneType
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.columns import Coded, Column, taken
from streamfilter.engine.decode.messages import ABSENT, Fields
from streamfilter.engine.decode.raw import raw_values, refuse_numbers
from streamfilter.engine.decode.values import (
    future_exog,
    invalid,
    matrix,
    noise_cov,
    number_column,
    regressor,
)
from streamfilter.engine.layout import NO_TICK, Floats, Index, Ints
from streamfilter.errors import InputError, Problems
from streamfilter.model.clock.clock import Clock
from streamfilter.model.clock.times import as_number
from streamfilter.model.clock.within import WithinClock
from streamfilter.model.document import Document
from streamfilter.model.document.gathering import Gathering
from streamfilter.model.transforms import transformed
from streamfilter.text.dates import parse_date

_SOME_MILLISECOND = 1_700_000_000_000


class Readings(NamedTuple):
    """n readings. An optional array has no rows when no message uses it, and NaN where one does not."""

    times: list[Any] | Coded  # optional; as the messages gave them; None where the engine names the period
    ticks: Ints  # NO_TICK asks for the series' next step
    y: Floats  # (n, p), on the model's scale; under `combine` or `counter`, first as raw.py describes
    exog: Floats  # (n, k)
    repeats: Ints  # optional (n,): the second tick of a local time that a clock change repeats
    obs_cov: Floats  # optional (n, p, p)
    design: Floats  # optional (n, p, m)
    future: Floats  # optional (n, horizon, k)

    def take(self, index: Index) -> "Readings":
        times = taken(self.times, index) if self.times else []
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
    transform: str | None
    state_dim: int
    obs_dim: int
    gathering: Gathering

    @property
    def names(self) -> tuple[str, ...]:
        return self.time, *self.values, *self.exog

    @classmethod
    def of(cls, document: Document) -> "Schema":
        columns, model = document.columns, document.model
        return cls(
            columns.time,
            tuple(columns.values),
            columns.known,
            WithinClock.of(document.clock) if document.combine else document.clock,
            _grid(document.clock),
            document.transform,
            model.state_dim,
            model.obs_dim,
            document.gathering,
        )


@lru_cache(maxsize=1024)
def _grid(clock: Clock) -> tuple[object, ...]:
    """Equal for clocks that read and write times alike, so that their series can share a batch."""
    tick = clock.ticks_of_timestamps([_SOME_MILLISECOND])[0] if clock.period else 0
    return (*clock.identity, clock.label(tick), clock.label(tick + 1))


def read_fields(
    fields: Fields, schema: Schema, problems: Problems, timestamps: Ints | None = None, horizon: int = 0
) -> Readings:
    """The readings as they were written. Those that cannot be read get an entry in `problems`."""
    m, p, k, count = schema.state_dim, schema.obs_dim, len(schema.exog), len(fields[schema.time])

    def optional(name: str, read: Callable[[Any], Floats], *shape: int) -> Floats:
        if name not in fields or name in schema.names or (name == "future" and not k):
            return np.empty((0, *shape))
        given = [position for position, value in enumerate(fields[name]) if value is not None]
        array = np.full((count if given else 0, *shape), np.nan)
        for position in given:
            try:
                array[position] = read(fields[name][position])
            except InputError as error:
                problems.setdefault(position, invalid(str(error)))
        return array

    y = _observed(fields, schema, problems)
    exog = np.empty((count, k))
    for column, name in enumerate(schema.exog):
        given = fields[name]
        if not isinstance(given, np.ndarray) and not {bool, str}.isdisjoint(map(type, given)):
            given = list(map(regressor, given))
        exog[:, column] = number_column(given, name, 1, problems)[:, 0]
    times, ticks, repeats = _times(fields[schema.time], schema, timestamps, problems)
    obs_cov = optional("obs_var", lambda value: noise_cov(value, p), p, p)
    design = optional("design", lambda value: matrix(value, "design", p, m), p, m)
    future = optional("future", lambda value: future_exog(value, schema.exog, horizon), horizon, k)
    return Readings(times, ticks, y, exog, repeats, obs_cov, design, future)


def on_model_scale(
    readings: Readings,
    schema: Schema,
    problems: Problems,
    fields: Fields | None = None,
    timestamps: Ints | None = None,
) -> Readings:
    """The readings under the model's transform, or raw if they are still to be gathered.

    Those that the model cannot take get an entry in `problems`.
    """
    for position in lacking_regressors(readings) if schema.exog else ():
        name = schema.exog[np.isnan(readings.exog[position]).argmax()]
        problems.setdefault(position, invalid(f"regressor {name!r} is missing: send it with every value"))
    if schema.transform is not None and schema.gathering.combine != "count":
        _refuse_out_of_scale(readings, schema.transform, problems)
    if schema.gathering:
        return _raw(readings, schema, problems, fields, timestamps)
    return readings._replace(y=transformed(readings.y, schema.transform)) if schema.transform else readings


def _raw(
    readings: Readings, schema: Schema, problems: Problems, fields: Fields | None, timestamps: Ints | None
) -> Readings:
    (combine, counter), clock = schema.gathering, schema.clock
    refuse_numbers(readings.y, readings.exog, counter, problems)
    for name, array in (("obs_var", readings.obs_cov), ("design", readings.design)):
        reason = (
            f"a reading's own {name!r} does not go with {'combine' if combine else 'counter'}: leave it out"
        )
        for position in np.flatnonzero(~np.isnan(array).all(axis=(1, 2))).tolist():
            problems.setdefault(position, invalid(reason))
    moments = None
    if isinstance(clock, WithinClock):
        for position in np.flatnonzero(readings.ticks == NO_TICK).tolist():
            problems.setdefault(position, invalid("combine needs each reading's time: add the time field"))
        if readings.times:
            moments = clock.moments(list(readings.times), timestamps)
    cells = [fields[name] for name in schema.values] if counter and fields is not None else []
    y = raw_values(readings.y, cells, moments)
    return readings._replace(y=y, obs_cov=readings.obs_cov[:0], design=readings.design[:0])


def _refuse_out_of_scale(readings: Readings, transform: str, problems: Problems) -> None:
    if transform == "log":
        wrong = readings.y <= 0
        cause = "has no logarithm, and the model takes logs: correct it, or fit without --log"
    else:
        wrong = readings.y < 0
        cause = "is below zero, and the model takes log1p: correct it, or fit without --log1p"
    for position in np.flatnonzero(wrong.any(axis=1)).tolist():
        lowest = np.nanmin(readings.y[position])
        hint = " (--log1p takes zeros)" if lowest == 0 else ""
        problems.setdefault(position, invalid(f"{lowest:g} {cause}{hint}"))


def lacking_regressors(readings: Readings) -> list[int]:
    """A period with nothing observed needs none."""
    lacking = np.isnan(readings.exog).any(axis=1) & ~np.isnan(readings.y).all(axis=1)
    return list(np.flatnonzero(lacking).tolist())


def _observed(fields: Fields, schema: Schema, problems: Problems) -> Floats:
    names = schema.values
    parts = [number_column(fields[name], name, schema.obs_dim // len(names), problems) for name in names]
    y = parts[0] if len(parts) == 1 else np.hstack(parts)
    if any(isinstance(fields[name], np.ndarray) for name in names):
        return y
    for position in np.flatnonzero(np.isnan(y[:, 0])).tolist():
        if all(fields[name][position] is ABSENT for name in names):
            wanted = ", ".join(map(repr, names))
            cure = "check the spelling, and send null for a missing value"
            problems.setdefault(position, invalid(f"the message has no value column ({wanted}): {cure}"))
    return y


def _times(
    times: Column, schema: Schema, timestamps: Ints | None, problems: Problems
) -> tuple[list[Any] | Coded, Ints, Ints]:
    """The `times`, `ticks` and `repeats` of Readings."""
    if not isinstance(times, Coded):
        listed = times.tolist() if isinstance(times, np.ndarray) else times
        return _each_time(listed, schema, timestamps, problems)
    times, unusable = times.take(slice(None)), Problems()
    values, ticks, repeats = _each_time(times.values, schema, np.zeros(len(times.values), np.int64), unusable)
    codes = times.codes
    ticks, repeats = ticks[codes], repeats[codes] if len(repeats) else repeats
    for position in np.flatnonzero(np.isin(codes, list(unusable))).tolist() if unusable else ():
        problems.setdefault(position, unusable[codes[position]])
    if schema.clock.period and not all(values):
        (untimed,) = np.array([value is None for value in values])[codes].nonzero()
        stamps = None if timestamps is None else timestamps[untimed]
        ticks[untimed], errors = _default_ticks(schema.clock, len(untimed), stamps)
        if len(repeats):
            repeats[untimed] = ticks[untimed]
        for i, error in errors.items():
            problems.setdefault(int(untimed[i]), invalid(f"{schema.time!r}: {error}"))
    return Coded(values, codes), ticks, repeats


def _each_time(
    times: list[Any], schema: Schema, timestamps: Ints | None, problems: Problems
) -> tuple[list[Any], Ints, Ints]:
    clock = schema.clock
    if (whole := _whole_numbers(times)) is not None and not any((plain := clock.read(whole))[1:]):
        return times, plain.ticks, plain.ticks[:0]
    kinds = set(map(type, times))
    if kinds.isdisjoint({NoneType, type(ABSENT)}):
        ticks, errors, later = clock.read(times)
    else:
        times = [None if time is ABSENT else time for time in times]
        ticks, errors, later = _read_or_default(clock, times, timestamps)
    for position, error in errors.items():
        problems.setdefault(position, invalid(f"{schema.time!r}: {error}"))
    repeats = ticks.copy() if later else ticks[:0]
    if later:
        repeats[list(later)] = list(later.values())
    if str in kinds and clock.period:
        times = _in_iso(times, times if len(kinds) == 1 else [time for time in times if type(time) is str])
    return times, ticks, repeats


def _in_iso(times: list[Any], texts: list[str]) -> list[Any]:
    """A result gives a date that does not begin with its year in ISO 8601, as a table's reader does."""
    year = min(texts)[:4]
    if len(year) == 4 and year.isdigit() and max(texts).startswith(year):  # then so do all between
        return times
    iso = {}
    for text in set(texts):
        if not text.strip()[:4].isdigit() and as_number(text) is None:
            with suppress(ValueError):
                iso[text] = parse_date(text)
    return [iso.get(time, time) if type(time) is str else time for time in times] if iso else times


def _whole_numbers(times: list[Any]) -> Ints | None:
    """The usual case, which msgspec confirms several times faster than a look at each type."""
    try:
        return np.fromiter(msgspec.convert(times, list[int]), np.int64, len(times))
    except (msgspec.ValidationError, OverflowError, UnicodeEncodeError):
        return None


def _default_ticks(clock: Clock, count: int, timestamps: Ints | None) -> tuple[Ints, dict[int, str]]:
    """Without a time, a reading is the next step, or under a period at its record's timestamp."""
    if clock.period is None:
        return np.full(count, NO_TICK, np.int64), {}
    stamps = np.full(count, -1) if timestamps is None else timestamps
    reason = "the message has no time and its record no timestamp: add the time field"
    return clock.ticks_of_timestamps(stamps), dict.fromkeys(np.flatnonzero(stamps < 0).tolist(), reason)


def _read_or_default(
    clock: Clock, times: list[Any], timestamps: Ints | None
) -> tuple[Ints, dict[int, str], dict[int, int]]:
    timed = [position for position, time in enumerate(times) if time is not None]
    ticks, errors = _default_ticks(clock, len(times), timestamps)
    errors = {position: error for position, error in errors.items() if times[position] is None}
    if not timed:
        return ticks, errors, {}
    ticks[timed], wrong, later = clock.read([times[position] for position in timed])
    errors.update((timed[i], error) for i, error in wrong.items())
    return ticks, errors, {timed[i]: tick for i, tick in later.items()}
