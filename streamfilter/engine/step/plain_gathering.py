"""The commonest gathering, in compiled code: one value, in order, for a series that has begun.

It rewrites the stored bytes of `Gathered` as gathering.py would, and leaves all else to that.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import inline, inner, kernel
from streamfilter.compile.primitives import copy_chunk, on_stack
from streamfilter.engine.decode.readings import Readings
from streamfilter.engine.layout import NO_TICK, Floats, Index, Ints, encode_msgpack
from streamfilter.engine.model_group import Settings
from streamfilter.engine.state.byte_store import START, STOP, ByteStore
from streamfilter.engine.state.packing import (
    BAD,
    NIL,
    SHORT_ARRAY,
    after,
    byte_at,
    put_float,
    put_int,
    read_float,
    read_int,
)
from streamfilter.engine.step.gathering import kind_of
from streamfilter.engine.step.placement import gap_between, tick_for
from streamfilter.kernels.layout import Array
from streamfilter.model.document.gathering import COMBINATIONS
from streamfilter.text.durations import SECOND
from streamfilter.text.numbers import LARGEST_EXACT

_tick_for, _gap_between = inline(tick_for), inline(gap_between)

#: What becomes of a reading: it is left to the general way, only taken in, or also gives a value.
WAITS, TAKEN, PASSES_ON = range(3)
_MEAN, _SUM, _MIN, _MAX, _LAST_ONE, _COUNTED = map(
    COMBINATIONS.index, ("mean", "sum", "min", "max", "last", "count")
)
_UNCOMBINED = -1

# A series in hand: the whole numbers of its Gathered, its Total and its Period, and then their floats.
_TOTAL_AT, _NUMBERED, _LAST, _SEEN, _FLOOR, _FIRST, _DONE, _OPEN, _COUNT = range(9)
_VALUE, _REST, _NUMBER, _MOMENT = range(4)
# The steps that read or write its bytes, after its kind. Any other step is a byte that must be there.
_INT, _FLOAT, _FLAG, _UNLESS_NIL = 0x100, 0x200, 0x300, 0x400
_TOTAL = [_UNLESS_NIL, SHORT_ARRAY + 3, _INT + _TOTAL_AT, _FLOAT + _VALUE, _FLOAT + _REST]
_NO_DOUBTS = [SHORT_ARRAY + 2, SHORT_ARRAY, SHORT_ARRAY]
_TIMES = [
    _FLAG + _NUMBERED,
    _INT + _LAST,
    _INT + _SEEN,
    *_NO_DOUBTS,
    _INT + _FLOOR,
    _INT + _FIRST,
    _INT + _DONE,
]
_ONE, _FALSE = SHORT_ARRAY + 1, 0xC2
_PERIOD = [
    SHORT_ARRAY + 5,
    _INT + _OPEN,
    _ONE,
    _FLOAT + _NUMBER,
    _ONE,
    _INT + _COUNT,
    _ONE,
    _FLOAT + _MOMENT,
    0xC4,
    0,
]
_TOTAL_STEPS = len(_TOTAL)


class _Rules(NamedTuple):
    combine: int
    counter: bool
    adds_up: bool
    continuous: bool
    ordinary_gap: int


class Gathering(NamedTuple):
    """For each of n readings."""

    fates: Array
    ticks: Ints  # of the value that it passes on
    values: Floats
    numbered: Array  # as in Gathered


@inline
def _read(data: Array, at: int, stop: int, steps: Array, whole: Array, floats: Array) -> bool:
    """Whether these bytes have the form of `steps`."""
    i, whole[_TOTAL_AT] = any_int(0), NO_TICK
    while i < len(steps) and at != BAD:
        step, place = steps[i] & ~0xFF, steps[i] & 0xFF
        if step == _INT:
            whole[place], at = read_int(data, at, stop)
        elif step == _FLOAT:
            at = read_float(data, at, stop, floats, place)
        elif step == _FLAG:
            whole[place] = byte_at(data, at, stop) & 1
            at = after(_FALSE + whole[place], data, at, stop)
        elif step != _UNLESS_NIL:
            at = after(place, data, at, stop)
        elif byte_at(data, at, stop) == NIL:
            i, at = i + _TOTAL_STEPS - 1, at + 1
        i += 1
    return at == stop


@inline
def _write(data: Array, at: int, steps: Array, whole: Array, floats: Array) -> int:
    i = any_int(0)
    while i < len(steps):
        step, place = steps[i] & ~0xFF, steps[i] & 0xFF
        if step == _INT:
            at = put_int(data, at, whole[place])
        elif step == _FLOAT:
            at = put_float(data, at, floats, place)
        elif step != _UNLESS_NIL:
            data[unsigned(at)], at = _FALSE + whole[place] if step == _FLAG else place, at + 1
        elif whole[_TOTAL_AT] == NO_TICK:
            data[unsigned(at)], i, at = NIL, i + _TOTAL_STEPS - 1, at + 1
        i += 1
    return at


@inline
def _increase(row: Array, whole: Array, floats: Array) -> tuple[float, int]:
    """As `Gatherer._increase`, for a reading that has a value."""
    increase, before = (row[0] - floats[_VALUE]) + (row[1] - floats[_REST]), whole[_TOTAL_AT]
    whole[_TOTAL_AT], floats[_VALUE], floats[_REST] = whole[_LAST], row[0], row[1]
    if before == NO_TICK:
        return 0.0, any_int(0)
    return row[0] if increase < 0.0 else increase, whole[_LAST] - before


@inline
def _add(row: Array, rules: _Rules, whole: Array, floats: Array) -> None:
    """As `Gatherer._add`, likewise."""
    value, how, newest = row[0], rules.combine, row[2] >= floats[_MOMENT]
    if newest:
        floats[_MOMENT] = row[2]
    if rules.counter:
        if newest:
            increase, span = _increase(row, whole, floats)
            floats[_NUMBER] += increase
            whole[_COUNT] += span
        return
    if how <= _SUM:
        floats[_NUMBER] += value
    elif not whole[_COUNT] or (newest if how == _LAST_ONE else (value < floats[_NUMBER]) == (how == _MIN)):
        floats[_NUMBER] = value
    whole[_COUNT] += 1


@inline
def _end_period(tick: int, rules: _Rules, whole: Array, floats: Array) -> float:
    """Open period `tick`. Returns the value of the one before."""
    number, count, ended = floats[_NUMBER], whole[_COUNT], whole[_OPEN]
    whole[_FIRST] = ended if whole[_FIRST] == NO_TICK else min(whole[_FIRST], ended)
    whole[_DONE], whole[_FLOOR] = max(whole[_DONE], ended), max(whole[_FLOOR], tick - 1)
    whole[_OPEN], whole[_COUNT], floats[_NUMBER], floats[_MOMENT] = tick, 0, 0.0, -math.inf
    if not count:
        return math.nan
    if rules.counter or rules.combine == _MEAN:
        return float(number / count)
    return float(count) if rules.combine == _COUNTED else float(number)


@inline
def _is_plain(tick: int, repeat: int, rules: _Rules, whole: Array) -> bool:
    last, total_at = whole[_LAST], whole[_TOTAL_AT]
    if last == NO_TICK or tick < last or (total_at != NO_TICK and tick - total_at >= LARGEST_EXACT):
        return False
    if rules.combine == _UNCOMBINED:
        return bool(tick > last and _gap_between(last, tick, rules.continuous) <= rules.ordinary_gap)
    has_empty_periods = tick > last + 1 or NO_TICK < whole[_DONE] < last - 1 or whole[_FIRST] > last
    if rules.adds_up and tick > last and has_empty_periods:  # they would come to zero
        return False
    return bool(repeat == tick and whole[_OPEN] == last and tick - last - 1 <= rules.ordinary_gap)


@inner
def _take(tick: int, row: Array, rules: _Rules, whole: Array, floats: Array) -> float:
    """Returns the value that the reading passes on, if it is of a later period."""
    value, moves = math.nan, tick > whole[_LAST]
    if moves:
        whole[_SEEN] += 1 if rules.continuous else tick - whole[_LAST]
        whole[_LAST] = tick
    if rules.combine != _UNCOMBINED:
        if moves:
            value = _end_period(tick, rules, whole, floats)
        if not math.isnan(row[0]):
            _add(row, rules, whole, floats)
    elif not math.isnan(row[0]):
        increase, span = _increase(row, whole, floats)
        if span:
            value = increase / (span / SECOND if rules.continuous else span)
    return value


@kernel
def _gather(
    slots: Index,
    given: Ints,
    repeats: Ints,
    raw: Floats,
    rules: _Rules,
    kind: Array,
    steps: Array,
    data: Array,
    spans: Array,
    at: int,
    waits: Array,
    out: Gathering,
) -> int:
    """`spans` and `waits` are by slot. New bytes go to `data` from `at` on. Returns where they end."""
    whole, floats = on_stack(9).view(np.int64), on_stack(4)
    for i in range(len(slots)):
        span, out.fates[i], combines = spans[slots[i]], WAITS, rules.combine != _UNCOMBINED
        plain = not waits[slots[i]] and span[STOP] - span[START] > len(kind)
        for j in range(len(kind) if plain else 0):
            plain &= data[unsigned(span[START] + j)] == kind[unsigned(j)]
        plain = plain and _read(data, span[START] + len(kind), span[STOP], steps, whole, floats)
        repeat = repeats[i] if len(repeats) > 0 else given[i]
        tick = given[i] if combines else _tick_for(given[i], repeat, whole[_LAST], any_int(NO_TICK))
        if not (plain and _is_plain(tick, repeat, rules, whole)):
            waits[slots[i]] = True
            continue
        out.fates[i] = PASSES_ON if tick > whole[_LAST] else TAKEN
        out.ticks[i], out.numbered[i] = whole[_LAST], whole[_NUMBERED]
        out.values[i] = _take(tick, raw[i], rules, whole, floats)
        copy_chunk(data, at, kind, any_int(0), len(kind))
        span[START], at = at, _write(data, at + len(kind), steps, whole, floats)
        span[STOP] = at
    return at


def gather_plainly(settings: Settings, kept: ByteStore, slots: Index, readings: Readings) -> Gathering:
    """Take in each series' readings up to its first that is not plain."""
    schema, times, count = settings.schema, settings.time_rules, len(slots)
    combine, counter = schema.gathering
    out = Gathering(
        np.zeros(count, np.uint8), np.empty(count, np.int64), np.empty(count), np.empty(count, bool)
    )
    if schema.obs_dim > 1 or settings.lateness or (combine and schema.exog) or not count:
        return out
    how = COMBINATIONS.index(combine) if combine else _UNCOMBINED
    rules = _Rules(how, counter, schema.gathering.adds_up, times.continuous, int(times.ordinary_gap))
    kind = np.frombuffer(bytearray([SHORT_ARRAY + 10]) + encode_msgpack(kind_of(schema)), np.uint8)
    totals, periods = (
        [_ONE, *_TOTAL] if counter else [SHORT_ARRAY],
        [_ONE, *_PERIOD] if combine else [SHORT_ARRAY],
    )
    steps = np.array([*totals, *_TIMES, *periods])
    at = kept.reserve(count * (len(kind) + len(steps) + 8 * int(np.count_nonzero(steps >= _INT))))
    spans = kept.all_spans(slots)
    columns = slots, readings.ticks, readings.repeats, np.ascontiguousarray(readings.y)
    kept.written(_gather(*columns, rules, kind, steps, kept.data, spans, at, np.zeros(len(spans), bool), out))
    return out
