"""From raw readings to one value per period, under `combine` and `counter`.

This comes before the filter, which sees only the values. The engine and the histories to fit both use it.
Wrong times are mended by the rule of timeline.py, in which a period here stands for a reading.
"""

import math
from bisect import bisect_left
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from streamfilter.engine.decode.readings import Readings, Schema
from streamfilter.engine.layout import LATE, NO_TICK, UNSTARTED, Floats, Index, Ints
from streamfilter.engine.state.gathered import Gathered, Kind, Period, Total
from streamfilter.engine.state.window import Entry, contents, padded
from streamfilter.engine.step.placement import gap_between, tick_for
from streamfilter.engine.step.timeline import Refusal, Timeline
from streamfilter.engine.time_rules import TimeRules
from streamfilter.limits import MAX_EMPTY_PERIODS
from streamfilter.model.clock.within import WithinClock
from streamfilter.model.transforms import transformed
from streamfilter.text.durations import MINUTE, SECOND

#: A local time that is so much before the one that came last is in the second passing of a repeated hour.
CLOCK_WENT_BACK = 30 * MINUTE

_tick = attrgetter("tick")


class Start(NamedTuple):
    """What is known of a series that has gathered nothing yet."""

    closed: int = NO_TICK  # a period that has been filtered, or begun in another way
    end: int = NO_TICK  # of the fit that the series may go on from
    end_periods: int = 0
    totals: tuple[Total | None, ...] = ()  # a counter's, at that end


class _Times(Timeline):
    """Only judges times. What a series had gathered before a jump has gone to the filter already."""

    def save(self) -> Any:
        return True

    def restore(self, saved: Any) -> None:
        pass


def kind_of(schema: Schema) -> Kind:
    return schema.gathering.name, schema.clock.period, schema.obs_dim, len(schema.exog)


def as_values(
    raw: Readings, schema: Schema, sources: Index, ticks: Ints, numbers: Floats, ahead: list[bytes]
) -> Readings:
    """The `numbers` that the readings `sources` gave. Under `combine`, with regressors, ticks and futures."""
    p = schema.obs_dim
    y = transformed(numbers[:, :p].copy(), schema.transform)
    if not schema.gathering.combine:
        return raw.take(sources)._replace(y=y)
    future = padded(ahead, *raw.future.shape[1:]) if any(ahead) else raw.future[:0]
    return Readings([], ticks, y, numbers[:, p:].copy(), ticks[:0], raw.obs_cov, raw.design, future)


class Gatherer:
    """One batch of raw readings. `take` each in turn; `values` then has what is to be filtered.

    A counter without `combine` gives a value for every reading, which is missing where its time is
    refused. The filter refuses it in turn, and so mends its own time in step with the counter's.
    """

    def __init__(self, schema: Schema, rules: TimeRules, readings: Readings) -> None:
        self._schema, self._rules, self._readings = schema, rules, readings
        self._combine, self._counter = schema.gathering
        self._adds_up, self._p, self._k = schema.gathering.adds_up, schema.obs_dim, len(schema.exog)
        self.kind = kind_of(schema)
        self._given, self._rows = readings.ticks.tolist(), readings.y.tolist()
        self._repeats = readings.repeats.tolist() or self._given
        self._exog = readings.exog.tolist() if self._k else []
        self._futures = [content[-1] for content in contents(readings)] if len(readings.future) else []
        self._position = 0
        self._sources: list[int] = []
        self._ticks: list[int] = []
        self._numbers: list[list[float]] = []
        self._ahead: list[bytes] = []

    def begin(self, position: int, start: Start) -> Gathered | Refusal:
        """A series for the reading at `position`, which is still to be taken."""
        given = self._given[position]
        if self._combine and given in (start.closed, start.end):
            return Refusal(LATE, given)
        series = Gathered(self.kind, [None] * self._p if self._counter else [])
        if start.closed <= start.end != NO_TICK and (given > start.end or given == NO_TICK):
            series.last, series.seen = start.end, start.end_periods
            series.totals = list(start.totals) or series.totals
        if isinstance(clock := self._schema.clock, WithinClock):
            times = self._readings.times
            series.numbered = bool(times) and clock.is_epoch(times[position])
            series.floor = max((tick for tick in start[:2] if tick < given), default=NO_TICK)
        return series

    def take(self, series: Gathered, position: int) -> Refusal | None:
        """Take in a reading, or say why not."""
        self._position, tick, last = position, self._given[position], series.last
        if not self._combine:
            self._take_total(series, tick_for(tick, self._repeats[position], last, NO_TICK))
            return None
        if self._repeats[position] != tick and self._is_second_passing(series, tick):
            tick = self._repeats[position]
        if tick == last and series.periods:
            self._add(series, series.periods[-1])
        elif max(series.floor, last - self._rules.lateness - 1) < tick < last:
            self._take_late(series, tick)
        elif refusal := self._move(series, tick):
            return refusal
        else:
            self._open(series, last, tick)
        return None

    def close(self, series: Gathered, position: int) -> None:
        """End the open period, as if the reading at `position` had."""
        self._position = position
        if series.periods:
            self._pass_on(series, series.periods[-1])
            series.floor, series.periods = series.last, []

    def values(self) -> tuple[Index, Readings]:
        """The position of the reading that gave rise to each value, and the values on the model's scale."""
        sources, ticks = np.array(self._sources, np.intp), np.array(self._ticks, np.int64)
        numbers = np.array(self._numbers).reshape(len(sources), self._p + self._k * bool(self._combine))
        return sources, as_values(self._readings, self._schema, sources, ticks, numbers, self._ahead)

    def _move(self, series: Gathered, tick: int) -> Refusal | None:
        """Make `tick` the series' last, if it is to be believed."""
        rules, last = self._rules, series.last
        gap = gap_between(last, tick, rules.continuous)
        if tick > last != NO_TICK and gap <= rules.ordinary_gap and not series.doubts:
            series.seen += 1 if rules.continuous else tick - last
        else:
            times = _Times(0, rules.continuous, last, [], rules, series.seen, series.doubts, NO_TICK, 0)
            refusal = times.take(Entry(tick, 0, None, b"", b"", b"", b"", b""))
            series.seen, series.doubts = max(times.periods, UNSTARTED), times.doubts
            if refusal:
                return refusal
            if tick < last or gap > rules.gap_limit:
                series.totals = [None] * len(series.totals)
        series.last = tick
        return None

    def _take_total(self, series: Gathered, tick: int) -> None:
        values = [math.nan] * self._p
        if self._move(series, tick) is None:
            for j in range(self._p):
                increase, span = self._increase(series, j)
                if span:
                    values[j] = increase / (span / SECOND if self._rules.continuous else span)
        self._sources.append(self._position)
        self._numbers.append(values)

    def _increase(self, series: Gathered, j: int) -> tuple[float, int]:
        """Of value j since its total before, and the ticks since then: 0 if either total is lacking."""
        row, before = self._rows[self._position], series.totals[j]
        value, rest = row[j], row[self._p + j]
        if value != value:
            return 0.0, 0
        series.totals[j] = Total(series.last, value, rest)
        if before is None:
            return 0.0, 0
        increase = (value - before.value) + (rest - before.rest)
        return value if increase < 0 else increase, series.last - before.tick

    def _is_second_passing(self, series: Gathered, tick: int) -> bool:
        if tick != series.last or not series.periods:
            return tick < series.last
        return bool(self._rows[self._position][-1] < max(series.periods[-1].moments) - CLOCK_WENT_BACK)

    def _open(self, series: Gathered, last: int, tick: int) -> None:
        """Go on from period `last` to period `tick`."""
        rules, periods = self._rules, series.periods
        if tick > last and periods:
            self._pass_on(series, periods[-1])
        if tick < last or gap_between(last, tick, False) > rules.gap_limit:
            series.floor, series.first, series.done = tick - 1, NO_TICK, NO_TICK
            periods.clear()
        elif tick - last - 1 <= rules.jump:
            # The zeros of a jump wait for the end of the period after it, as its time may be wrong.
            self._pass_zeros(series, tick)
        series.floor = max(series.floor, tick - rules.lateness - 1)
        del periods[: bisect_left(periods, series.floor + 1, key=_tick)]
        periods.append(self._new_period(tick))
        self._add(series, periods[-1])

    def _new_period(self, tick: int) -> Period:
        width = self._p + self._k
        return Period(tick, [0.0] * width, [0] * width, [-math.inf] * self._p)

    def _take_late(self, series: Gathered, tick: int) -> None:
        periods, before = series.periods, None
        place = bisect_left(periods, tick, key=_tick)
        if place < len(periods) and periods[place].tick == tick:
            before = self._content(periods[place])
        else:
            periods.insert(place, self._new_period(tick))
            if self._adds_up and not self._k and series.first <= tick <= series.done:
                before = [0.0] * self._p, b""
        self._add(series, periods[place])
        numbers, future = self._content(periods[place])
        if before and not any(periods[place].counts[: self._p]) and before[0][0] == 0:
            del periods[place]  # a null withdraws nothing, so the zero stands
        elif not (before and future == before[1] and np.array_equal(numbers, before[0], equal_nan=True)):
            self._pass_on(series, periods[place])

    def _add(self, series: Gathered, period: Period) -> None:
        row, numbers, counts, moments = (
            self._rows[self._position],
            period.numbers,
            period.counts,
            period.moments,
        )
        how, moment = self._combine, row[-1]
        for j in range(self._p):
            if (value := row[j]) != value:
                continue
            if newest := moment >= moments[j]:
                moments[j] = moment
            if self._counter:
                if newest:  # an older total is part of a newer one
                    increase, span = self._increase(series, j)
                    numbers[j] += increase
                    counts[j] += span
                continue
            if how in ("mean", "sum"):
                numbers[j] += value
            elif not counts[j] or (newest if how == "last" else (value < numbers[j]) == (how == "min")):
                numbers[j] = value
            counts[j] += 1
        for j, value in enumerate(self._exog[self._position] if self._k else (), self._p):
            if value == value:
                numbers[j] += value
                counts[j] += 1
        if self._futures:
            period.future = self._futures[self._position] or period.future

    def _content(self, period: Period) -> tuple[list[float], bytes]:
        """The period's values and regressors, and its `future`."""
        p, pairs = self._p, zip(period.numbers, period.counts, strict=True)
        numbers = [number / count if count else math.nan for number, count in pairs]
        if self._adds_up and any(period.counts[:p]):
            numbers[:p] = period.numbers[:p] if self._combine == "sum" else map(float, period.counts[:p])
        elif self._combine in ("min", "max", "last") and not self._counter:
            numbers[:p] = [period.numbers[j] if period.counts[j] else math.nan for j in range(p)]
        return numbers, period.future

    def _pass_on(self, series: Gathered, period: Period) -> None:
        tick = period.tick
        self._pass_zeros(series, tick)
        self._emit(tick, *self._content(period))
        if series.first != NO_TICK:
            self._emit_zeros(tick, series.first)
        series.first = tick if series.first == NO_TICK else min(series.first, tick)
        series.done = max(series.done, tick)

    def _pass_zeros(self, series: Gathered, stop: int) -> None:
        if series.done != NO_TICK and self._emit_zeros(series.done, stop):
            series.done = stop - 1

    def _emit_zeros(self, after: int, stop: int) -> bool:
        """For the periods between two others. One without its regressors, or in an outage, stays a gap."""
        if not self._adds_up or self._k or not 0 < stop - after - 1 <= MAX_EMPTY_PERIODS:
            return False
        for tick in range(after + 1, stop):
            self._emit(tick, [0.0] * self._p, b"")
        return True

    def _emit(self, tick: int, numbers: list[float], future: bytes) -> None:
        self._sources.append(self._position)
        self._ticks.append(tick)
        self._numbers.append(numbers)
        self._ahead.append(future)


def gathered(
    readings: Readings, schema: Schema, rules: TimeRules, start: Start, *, to_the_end: bool
) -> tuple[Readings, Gathered | None]:
    """The values that an engine makes of one series' raw readings, and the series after them."""
    gatherer, series = Gatherer(schema, rules, readings), None
    for position in range(len(readings.ticks)):
        if series is None and isinstance(begun := gatherer.begin(position, start), Gathered):
            series = begun
        if series is not None:
            gatherer.take(series, position)
    if series is not None and to_the_end:
        gatherer.close(series, len(readings.ticks) - 1)
    return gatherer.values()[1], series
