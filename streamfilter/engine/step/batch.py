"""One step for each reading of a batch, in order, on a table of series.

A step works on a copy of its series and stores it only on success, so a refused reading changes nothing.
"""

from streamfilter.compile.hints import any_int, fixed, non_negative
from streamfilter.compile.jit import inline, inner, kernel, vectorised
from streamfilter.compile.primitives import copy_array
from streamfilter.engine.layout import (
    AT,
    COUNTERS,
    DEFERRED,
    DUPLICATE,
    ENDLESS,
    GAP,
    HELD,
    LATE,
    NO_TICK,
    OK,
    PAST_SCHEDULE,
    PERIOD,
    RUN,
    STATUS,
    TICK,
    TOUCHED,
    UNSTARTED,
    YOUNG,
    Batch,
    Models,
    Report,
    Rows,
)
from streamfilter.engine.state.learned import QUIET_SUM, SCALE, UNIT
from streamfilter.engine.step.placement import gap_between, tick_for
from streamfilter.engine.step.reading import (
    Rules,
    Scratch,
    learn_afterwards,
    measure_reading,
    pass_time,
    report_forecast,
    scale_covariance,
    take_reading,
)
from streamfilter.engine.step.small import DECLINED, is_plain_batch, is_plain_step, plain_step
from streamfilter.kernels.diffuse import is_augmented
from streamfilter.kernels.forms import change_form, choose_form
from streamfilter.kernels.layout import FACTORED, PRIMED, STATE, Array, Dims
from streamfilter.kernels.series import row_at

_tick_for, _gap_between = inline(tick_for), inline(gap_between)


@inline
def _load_state(rows: Rows, row: int, state: Array, dims: Dims) -> None:
    settled = STATE.settled(state, dims)
    copy_array(settled, rows.heads[row][COUNTERS:])
    if is_augmented(state):
        copy_array(state[len(settled) :], rows.tails[row])


@inline
def _store_state(state: Array, rows: Rows, row: int, dims: Dims) -> None:
    copy_array(rows.heads[row][COUNTERS : COUNTERS + len(STATE.settled(state, dims))], state)
    if is_augmented(state):
        copy_array(rows.tails[row], state[len(STATE.settled(state, dims)) :])


@inline
def _into_form(factored: bool, scratch: Scratch, dims: Dims) -> None:
    """A stored state may have been written under another method."""
    if factored and scratch.state[FACTORED] == 0.0:
        change_form(scratch.state, scratch.work, dims)


@inner
def _follow_unit(unit: float, scratch: Scratch, dims: Dims) -> None:
    """A new model may state the same noise in variances of another size. What is known of it must stay."""
    learned = scratch.learned
    if learned[UNIT] != unit and learned[UNIT] > 0.0:
        ratio = min(max(unit / learned[UNIT], 1e-100), 1e100)
        scale_covariance(scratch.state, ratio, dims)
        learned[SCALE] = min(learned[SCALE] / ratio, 1e300)
        learned[QUIET_SUM] = min(learned[QUIET_SUM] / ratio, 1e300)
    learned[UNIT] = unit


@inner
def _start_state(
    models: Models, model: int, warm: bool, last: int, rules: Rules, scratch: Scratch, dims: Dims
) -> int:
    """Begin from the model's end state, carried on to tick `last`, or from nothing. Returns the period."""
    state = scratch.state
    copy_array(state, (models.end if warm else models.initial)[model])
    _into_form(rules.factored, scratch, dims)
    if rules.learned:
        for j in range(len(scratch.learned)):
            scratch.learned[j] = models.learned[model, j] if warm else 0.0
        _follow_unit(models.units[model], scratch, dims)
    if not warm:
        return 0
    period, behind = int(models.end_at[model, PERIOD]), last - int(models.end_at[model, TICK])
    if behind > 0:
        pass_time(
            models.rows[model], models.starts, period, behind, rules.ticks_per_unit, state, scratch.work, dims
        )
    return period if rules.ticks_per_unit > 0.0 else period + behind


@inline
def _place(i: int, last: int, end: int, batch: Batch) -> tuple[int, int, bool]:
    """The reading's tick, the tick before it, and whether that is the `end` of a fit's history or later."""
    given = batch.ticks[i]
    tick = _tick_for(given, batch.repeats[i] if len(batch.repeats) > 0 else given, last, end)
    warm = NO_TICK < end < tick
    return tick, max(last, end) if warm else last, warm


@inline
def _shift_row(models: Models, tick: int) -> int:
    """Where seasons follow the local clock, the model's row at this tick. Otherwise 0."""
    if len(models.shift_starts) == 0:
        return 0
    return int(models.shift_rows[row_at(models.shift_starts, tick)])


@inline
def _is_in_doubt(tick: int, last: int, period: int, warm: bool, rules: Rules) -> bool:
    """Whether the reading may start a doubt about the series' time, which timeline.py has to settle."""
    if last == NO_TICK or rules.ordinary_gap == ENDLESS:
        return False
    if tick <= last:
        return 0 < period <= YOUNG and last - tick > rules.ordinary_gap
    restarts = period == UNSTARTED and not warm
    return restarts or _gap_between(last, tick, rules.ticks_per_unit > 0.0) > rules.ordinary_gap


@inline
def _step(
    i: int,
    models: Models,
    rules: Rules,
    rows: Rows,
    batch: Batch,
    scratch: Scratch,
    report: Report,
    dims: Dims,
) -> int:
    source, target, model = batch.sources[i], batch.targets[i], batch.models[i] >> 1
    start_only = source < 0
    if start_only:
        source = target = -1 - source
    state, system, notes, before = scratch.state, models.rows[model], report.notes[i], rows.counters[source]
    if before[PERIOD] < UNSTARTED:
        return DEFERRED
    unstarted, continuous = before[PERIOD] == UNSTARTED, rules.ticks_per_unit > 0.0
    end = models.end_at[model, TICK] if unstarted and batch.models[i] & 1 else NO_TICK
    tick, last, warm = _place(i, before[TICK], end, batch)
    notes[AT] = last
    if _is_in_doubt(tick, last, before[PERIOD], warm, rules):
        before[PERIOD] = HELD - before[PERIOD]
        return DEFERRED
    if tick <= last:
        return DUPLICATE if tick == last else LATE
    notes[GAP] = gap = _gap_between(last, tick, continuous)
    if unstarted:
        period = _start_state(models, model, warm, last, rules, scratch, dims)
    else:
        period = before[PERIOD]
        _load_state(rows, source, state, dims)
        _into_form(rules.factored, scratch, dims)
        if rules.learned:
            copy_array(scratch.learned, rows.heads[source][rules.learned :])
            _follow_unit(models.units[model], scratch, dims)
    status, run, touched = OK, before[RUN], before[TOUCHED]
    if not start_only:
        if gap > 0 and (warm or not unstarted):
            pass_time(system, models.starts, period, gap, rules.ticks_per_unit, state, scratch.work, dims)
            period += gap * (not continuous)
        if continuous:
            state[PRIMED], notes[GAP] = 0.0, 0
        if period >= rules.periods:
            return PAST_SCHEDULE
        row = system[row_at(models.starts, period) + _shift_row(models, tick)]
        measure_reading(row, i, batch, scratch.work, dims)
        choose_form(row, state, not continuous, scratch.work, dims)
        status, run = take_reading(row, i, run, batch, rules, scratch, report, dims)
        if status >= LATE:
            return status
        last, period = tick, period + 1
    _store_state(state, rows, target, dims)
    if rules.learned:
        copy_array(rows.heads[target][rules.learned : rules.learned + len(scratch.learned)], scratch.learned)
    after = rows.counters[target]
    notes[AT], after[TICK], after[PERIOD], after[RUN] = last, last, period, run
    after[TOUCHED] = max(touched, batch.timestamps[i]) if len(batch.timestamps) > 0 else touched
    for step in range(rules.horizon):
        ahead = system[_shift_row(models, last + 1 + step) :]
        report_forecast(ahead, models.starts, period, step, i, batch, rules, scratch, report.numbers[i], dims)
    return status


@vectorised
def _plain_steps(
    first: int, models: Models, rules: Rules, rows: Rows, batch: Batch, report: Report, dims: Dims
) -> int:
    """Take plain steps from reading `first` on. Returns the first reading that needs more."""
    if not is_plain_batch(models, rules, batch, dims):
        return first
    for i in range(non_negative(first), len(batch.ticks)):
        if not is_plain_step(i, models, rules, rows, batch):
            return i
        if dims[0] == 1:
            status = plain_step(i, models, rules, rows, batch, report, fixed(1, 1, 0))
        else:
            status = plain_step(i, models, rules, rows, batch, report, fixed(2, 1, 0))
        if status == DECLINED:
            return i
        report.notes[i, STATUS] = status
    return len(batch.ticks)


@inline
def _learn_from(
    first: int, stop: int, models: Models, rules: Rules, rows: Rows, batch: Batch, report: Report, dims: Dims
) -> None:
    """What is learned has no say in a plain step, so it can follow a whole run of them."""
    for i in range(first, stop):
        status = report.notes[i, STATUS]
        if status < LATE:
            learned = rows.heads[batch.sources[i]][rules.learned : rules.learned + models.learned.shape[1]]
            report.notes[i, STATUS] = learn_afterwards(
                learned, batch.y[i], status, rules, report.scores[i], report.numbers[i], dims
            )


@kernel
def step_batch(
    models: Models, rules: Rules, rows: Rows, batch: Batch, scratch: Scratch, report: Report, dims: Dims
) -> None:
    """Fill `report` with one row per reading."""
    plain = is_plain_batch(models, rules, batch, dims)
    i = any_int(0)
    while i < len(batch.ticks):
        if plain and is_plain_step(i, models, rules, rows, batch):
            first, i = i, _plain_steps(i, models, rules, rows, batch, report, dims)
            if rules.learned:
                _learn_from(first, i, models, rules, rows, batch, report, dims)
        if i < len(batch.ticks):
            report.notes[i, STATUS] = _step(i, models, rules, rows, batch, scratch, report, dims)
            i += 1
