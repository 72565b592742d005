"""Under `lateness`, readings that come in order: each joins its series' window, and the oldest leave it.

This gives the bytes of late.py's replay, without an object for each reading. It works on copies of the rows
and adds entries past a window's end, so a series with anything unusual can still be left to the replay.
A window slides into its margin, and is copied only when that is used up. The margin is a share of its size,
so a reading costs the same however long the window is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import inline, inner, kernel
from streamfilter.compile.primitives import copy_chunk
from streamfilter.engine.columns import Coded
from streamfilter.engine.layout import (
    COUNTERS,
    LATE,
    NO_TICK,
    PERIOD,
    STATUS,
    TICK,
    TOUCHED,
    UNSTARTED,
    Index,
    Ints,
    Rows,
    array_header_size,
    encode_msgpack,
)
from streamfilter.engine.state.alerts import ALERTS
from streamfilter.engine.state.byte_store import START, STOP
from streamfilter.engine.state.packing import (
    BAD,
    LONGEST_HEADER,
    LONGEST_INT,
    SHORT_ARRAY,
    after,
    binary_header_size,
    count_size,
    put_binary_header,
    put_count,
    put_int,
    read_binary,
    read_count,
    read_int,
    skip_scalar,
)
from streamfilter.engine.state.table import Claim, SeriesTable
from streamfilter.engine.state.window import LONGEST_TIME
from streamfilter.engine.step.placement import gap_between, tick_for
from streamfilter.engine.step.stepper import Arrivals, Stepped, Stepper, take_rows
from streamfilter.kernels.layout import RESOLVED, UNRESOLVED, Array

_tick_for, _gap_between = inline(tick_for), inline(gap_between)

# What is noted of each series: the span of its new window, where its first reading is in the batch, how
# many entries it has, how many of them are new, its last tick, whether its further readings must wait,
# and the window's margins.
_FIRST, _COUNT, _ADDED, _LAST, _WAITS, _BEFORE, _AFTER = range(2, 9)
_NOTES = 9
_ENTRY = SHORT_ARRAY + 8
#: Of an entry, the bytes besides its time and its numbers.
_ENTRY_FRAME = 2 + LONGEST_INT + 2 * LONGEST_HEADER + 6
_WINDOW_FRAME = 1 + 2 * LONGEST_HEADER


def _margin_for(size: Any) -> Any:
    """After a window of this size: a share of it, and a few entries."""
    return size // 4 + 128


_margin = inline(_margin_for)


class _Incoming(NamedTuple):
    """n readings. Numbers are their bytes."""

    rows: Array  # (n,): of its series
    series: Array  # (n,): filled in with that series' number in the batch, or -1 for one that must wait
    ticks: Array  # (n,): filled in
    y: Array  # (n, 8p)
    exog: Array  # (n, 8k)
    codes: Array  # (n,): which of the times is its own
    times: Array  # in msgpack, end to end
    edges: Array  # of the times; filled in after the first


class _Closed(NamedTuple):
    """Room for the entries that leave their windows."""

    series: Array
    ticks: Array
    y: Array
    exog: Array


@inline
def _series_of(i: int, rows: Array, buckets: Array, notes: Array, count: int) -> int:
    """The number of reading i's series, by a hash of its row. `count` if it is new."""
    mask = len(buckets) - 1
    bucket = rows[i] * 0x9E3779B1 >> 16 & mask
    while buckets[bucket] >= 0 and rows[notes[buckets[bucket], _FIRST]] != rows[i]:
        bucket = bucket + 1 & mask
    if buckets[bucket] < 0:
        buckets[bucket] = count
    return any_int(buckets[bucket])


@kernel
def _admit(
    readings: _Incoming,
    given: Array,
    repeats: Array,
    models: Array,
    doubted: Array,
    counters: Array,
    continuous: bool,
    ordinary_gap: int,
    buckets: Array,
    notes: Array,
) -> int:
    """Find each series' readings up to its first that is not plainly the next. Returns how many series."""
    count, edges = any_int(0), readings.edges
    for i in range(len(edges) - 1):
        edges[i + 1] = skip_scalar(readings.times, edges[i], len(readings.times))
    for i in range(len(given)):
        number = _series_of(i, readings.rows, buckets, notes, count)
        note = notes[number]
        if number == count:
            own = counters[readings.rows[i]]
            is_new = own[PERIOD] == UNSTARTED and own[TICK] == NO_TICK and not models[i] & 1
            note[_FIRST], note[_LAST], note[_ADDED], count = i, own[TICK], 0, count + 1
            note[_WAITS] = not (own[PERIOD] >= 0 or is_new) or (len(doubted) > 0 and doubted[i])
        last = note[_LAST]
        tick = _tick_for(given[i], repeats[i] if len(repeats) > 0 else given[i], last, any_int(NO_TICK))
        start, stop = edges[readings.codes[i]], edges[readings.codes[i] + 1]
        if tick <= last or _gap_between(last, tick, continuous) > ordinary_gap:
            note[_WAITS] = True
        if note[_WAITS] or stop == BAD or stop - start > LONGEST_TIME:
            note[_WAITS], readings.series[i], readings.ticks[i] = True, -1, tick
        else:
            note[_LAST], readings.series[i], readings.ticks[i] = tick, number, tick
            note[_ADDED] += 1
    return count


@inline
def _has_tail(head: Array) -> bool:
    return bool(head[COUNTERS + RESOLVED] + head[COUNTERS + UNRESOLVED] > 0.0)


@inner
def _copy_row(target: Rows, row: int, source: Rows, source_row: int) -> None:
    first, head = any_int(0), source.heads[source_row]
    copy_chunk(target.heads[row].view(np.uint8), first, head.view(np.uint8), first, 8 * len(head))
    if _has_tail(head):
        tail = source.tails[source_row].view(np.uint8)
        copy_chunk(target.tails[row].view(np.uint8), first, tail, first, len(tail))


@inline
def _put_numbers(data: Array, at: int, numbers: Array) -> int:
    at = put_binary_header(data, at, len(numbers))
    copy_chunk(data, at, numbers, any_int(0), len(numbers))
    return at + len(numbers)


@inline
def _put_entry(data: Array, at: int, i: int, readings: _Incoming) -> int:
    data[unsigned(at)] = _ENTRY
    at, start = put_int(data, at + 1, readings.ticks[i]), readings.edges[readings.codes[i]]
    size = readings.edges[readings.codes[i] + 1] - start
    data[unsigned(at)] = 0  # its revision
    copy_chunk(data, at + 1, readings.times, start, size)
    at = _put_numbers(data, _put_numbers(data, at + 1 + size, readings.y[i]), readings.exog[i])
    for _ in range(3):
        at = put_binary_header(data, at, any_int(0))
    return at


@inline
def _read_entry(data: Array, at: int, stop: int, closed: _Closed, place: int) -> int:
    """Into `closed`. Its end is BAD if it is for another model, or has a noise or design of its own."""
    closed.ticks[place], at = read_int(data, after(any_int(_ENTRY), data, at, stop), stop)
    for _ in range(2):
        at = skip_scalar(data, at, stop)
    for field in range(5):
        start, at = read_binary(data, at, stop)
        numbers = closed.y[place] if field == 0 else closed.exog[place]
        if at == BAD or (field < 4 and at - start != (len(numbers) if field < 2 else 0)):
            return BAD
        if field < 2:
            copy_chunk(numbers, any_int(0), data, start, len(numbers))
    return at


@inline
def _open_window(data: Array, start: int, stop: int, trial: Rows, base: int) -> tuple[int, int]:
    """Read its base into that row. Returns the count of its entries, and where they start."""
    head, tail = trial.heads[base].view(np.uint8), trial.tails[base].view(np.uint8)
    start, at = read_binary(data, after(any_int(SHORT_ARRAY + 2), data, start, stop), stop)
    if at == BAD or not (at - start == len(head) or at - start == len(head) + len(tail)):
        return any_int(0), any_int(BAD)
    copy_chunk(head, any_int(0), data, start, len(head))
    copy_chunk(tail, any_int(0), data, start + len(head), at - start - len(head))
    return read_count(data, at, stop)


@kernel
def _extend(
    readings: _Incoming, rows: Rows, trial: Rows, data: Array, spans: Array, moves: Array, notes: Array
) -> None:
    """Copy each series to two `trial` rows, and add its new entries to the others.

    Those are first copied to its place in `moves`, unless that is 0.
    """
    for number in range(len(notes)):  # only to bring both ends into the cache: here the misses overlap
        start, last = spans[number, START], spans[number, STOP] - 1
        if last > start:
            seen = data[unsigned(last)]
            for line in range(4):
                seen |= data[unsigned(min(start + 64 * line, last))]
            notes[number, _COUNT] = seen
    for number in range(len(notes)):
        note, base = notes[number], len(notes) + number
        row, start, stop = readings.rows[note[_FIRST]], spans[number, START], spans[number, STOP]
        note[_COUNT] = 0
        if note[_ADDED]:
            _copy_row(trial, number, rows, row)
            if start == stop:
                _copy_row(trial, base, rows, row)
            else:
                note[_COUNT], start = _open_window(data, start, stop, trial, base)
        if start == BAD or not note[_ADDED]:
            note[_ADDED] = 0
            continue
        if moves[number]:
            copy_chunk(data, moves[number], data, start, stop - start)
            start, stop = moves[number], moves[number] + stop - start
        note[START], note[STOP] = start, stop
    for i in range(len(readings.series)):
        if readings.series[i] >= 0 and notes[readings.series[i], _ADDED]:
            note = notes[readings.series[i]]
            stop = _put_entry(data, note[STOP], i, readings)
            note[_AFTER] -= stop - note[STOP]
            note[STOP], note[_COUNT] = stop, note[_COUNT] + 1


@kernel
def _close(data: Array, notes: Array, lateness: int, continuous: bool, closed: _Closed) -> int:
    """Take out the entries that can no longer change, as `OpenPeriods.close` does. Returns how many."""
    count = any_int(0)
    for number in range(len(notes)):
        note, before = notes[number], count
        while note[_ADDED]:
            end = _read_entry(data, note[START], note[STOP], closed, count)
            if end == BAD:
                note[_ADDED], count = 0, before
            elif note[_COUNT] > lateness or (
                not continuous and closed.ticks[count] <= note[_LAST] - lateness
            ):
                closed.series[count], note[START], count = number, end, count + 1
                note[_COUNT] -= 1
            else:
                break
    return count


@kernel
def _keep(rows: Rows, claimed: Array, trial: Rows, data: Array, room: int, notes: Array) -> None:
    """Store the heads of the series that have new entries, and put their bases before their entries."""
    for number in range(len(notes)):
        note, base = notes[number], len(notes) + number
        if note[_ADDED]:
            _copy_row(rows, claimed[note[_FIRST]], trial, number)
            trial.counters[base, TOUCHED] = -1
            head, tail = trial.heads[base].view(np.uint8), trial.tails[base].view(np.uint8)
            size = len(head) + len(tail) * _has_tail(trial.heads[base])
            front = 1 + binary_header_size(size) + size + count_size(note[_COUNT])
            note[START], note[_BEFORE] = note[START] - front, room - front
            note[_AFTER] = min(note[_AFTER], _margin(note[STOP] - note[START]))
            data[note[START]] = SHORT_ARRAY + 2
            at = put_binary_header(data, note[START] + 1, size)
            copy_chunk(data, at, head, any_int(0), len(head))
            copy_chunk(data, at + len(head), tail, any_int(0), size - len(head))
            put_count(data, at + size, note[_COUNT])


def _incoming(arrivals: Arrivals, rows: Index) -> _Incoming:
    readings, count = arrivals.readings, len(rows)
    # One spelling of NaN, as in `contents`.
    y, exog = (
        np.where(np.isnan(each), math.nan, each).view(np.uint8) for each in (readings.y, readings.exog)
    )
    given = readings.times or Coded([None], np.zeros(count, np.intp))
    values, codes = (given.values, given.codes) if isinstance(given, Coded) else (given, np.arange(count))
    times = np.frombuffer(bytearray(encode_msgpack(values)), np.uint8)
    edges = np.full(len(values) + 1, array_header_size(len(values)))
    series, ticks = np.empty((2, count), np.int64)
    return _Incoming(rows, series, ticks, y, exog, codes.astype(np.intp), times, edges)


class Slide:
    """One batch of a model group. Trial row j is the head of its j-th series; the bases follow the heads."""

    def __init__(self, stepper: Stepper, table: SeriesTable, arrivals: Arrivals) -> None:
        self._stepper, self._table, self._arrivals = stepper, table, arrivals
        self._rules = stepper.group.settings.time_rules
        self._claim: Claim = table.claim(arrivals.slots, stepper.group.settings.shape)
        self._readings = _incoming(arrivals, self._claim.rows)
        self._notes = self._admit()
        heads, _, tails = self._claim.states.rows
        heads, tails = (np.empty((2 * len(self._notes), each.shape[1])) for each in (heads, tails))
        self._trial = Rows(heads, heads.view(np.int64), tails)
        self._room = _WINDOW_FRAME + 8 * (heads.shape[1] + tails.shape[1])  # for all before the entries

    def run(self) -> tuple[Stepped, Index]:
        """Also returns the positions that are left to the replay: all of a series from some reading on."""
        arrivals, notes, claim, series = self._arrivals, self._notes, self._claim, self._readings.series
        self._extend()
        self._step_bases()
        taken = np.flatnonzero((series >= 0) & (notes[series, _ADDED] > 0))
        own = arrivals if len(taken) == len(series) else arrivals.take(taken)
        readings = own.readings._replace(ticks=self._readings.ticks[taken], repeats=taken[:0])
        heads = series[taken]
        report = self._stepper.run_planned(
            self._trial, heads, heads, own.models & ~1, readings, own.timestamps
        )
        if (failed := report.notes[:, STATUS] >= LATE).any():
            notes[heads[failed], _ADDED] = 0
            passed = np.flatnonzero(notes[heads, _ADDED])
            taken, readings, report = taken[passed], readings.take(passed), take_rows(report, passed)
        _keep(claim.states.rows, claim.rows, self._trial, self._table.windows.data, self._room, notes)
        kept = notes if notes[:, _ADDED].all() else notes[notes[:, _ADDED] > 0]
        slots = arrivals.slots[kept[:, _FIRST]]
        self._table.commit(claim, slots)
        self._table.windows.assign(slots, kept[:, : STOP + 1], kept[:, _BEFORE:])
        left = taken[:0] if len(taken) == len(series) else np.delete(np.arange(len(series)), taken)
        return Stepped(taken, readings.times or Coded([None], np.zeros_like(taken)), 0, report, {}), left

    def _admit(self) -> Array:
        _, slots, models, _, readings = self._arrivals
        doubted = self._table.in_doubt(slots) if self._table.doubts else np.empty(0, np.bool_)
        buckets = np.full(2 << len(slots).bit_length(), -1, np.int32)
        notes, rules = np.empty((len(slots), _NOTES), np.int64), self._rules
        series = models, doubted, self._claim.states.rows.counters, rules.continuous, int(rules.ordinary_gap)
        return notes[: _admit(self._readings, readings.ticks, readings.repeats, *series, buckets, notes)]

    def _extend(self) -> None:
        readings, notes, trial, windows = self._readings, self._notes, self._trial, self._table.windows
        entry = (
            _ENTRY_FRAME
            + int(np.diff(readings.edges).max(initial=0))
            + readings.y.shape[1]
            + readings.exog.shape[1]
        )
        slots = self._arrivals.slots[notes[:, _FIRST]]
        # A newcomer's window is from another model.
        strangers = np.isin(slots, self._claim.newcomers) if len(self._claim.newcomers) else slots[:0]
        notes[:, _AFTER] = windows.margins(slots)[:, STOP]
        notes[strangers, _AFTER] = 0
        moves = self._make_room(slots, notes[:, _ADDED] * entry)
        spans = windows.spans(slots)
        spans[strangers] = 0
        _extend(readings, self._claim.states.rows, trial, windows.data, spans, moves, notes)

    def _make_room(self, slots: Index, added: Ints) -> Ints:
        """Where the entries of each window must go for so many bytes to be added; 0 if they can stay."""
        notes, windows, moves = self._notes, self._table.windows, np.zeros(len(slots), np.int64)
        if len(full := np.flatnonzero(added > notes[:, _AFTER])):
            starts, stops = windows.spans(slots[full]).T
            notes[full, _AFTER] = added[full] + _margin_for(stops - starts)
            sizes = self._room + stops - starts + notes[full, _AFTER]
            ends = windows.reserve(int(sizes.sum())) + sizes.cumsum()
            windows.written(int(ends[-1]))
            moves[full] = ends - sizes + self._room
        return moves

    def _step_bases(self) -> None:
        notes, (_, p, k) = self._notes, self._stepper.group.settings.dims
        self._trial.heads[len(notes) :, self._claim.states.shape.place(ALERTS)] = 0.0  # only a head has any
        most = int(notes[:, _COUNT].sum())
        y, exog = np.empty((most, p)), np.empty((most, k))
        closed = _Closed(
            np.empty(most, np.intp), np.empty(most, np.int64), y.view(np.uint8), exog.view(np.uint8)
        )
        count = _close(self._table.windows.data, notes, self._rules.lateness, self._rules.continuous, closed)
        series = closed.series[:count]
        models = self._arrivals.models[notes[series, _FIRST]] & ~1
        failed = self._stepper.run_unseen(
            self._trial, len(notes) + series, models, closed.ticks[:count], y[:count], exog[:count]
        )
        notes[series[failed], _ADDED] = 0
