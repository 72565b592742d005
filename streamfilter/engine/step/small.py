"""The commonest step, held in registers: a small model's next period, past its start, with no extras.

What `adaptive` learns from it is added afterwards.

These are the general step's own functions, and so its bits. With fixed dimensions, constant flags and
scratch space on the stack, the compiler drops their other branches and nearly all their memory traffic.
One call that stays out of line, however rare, is enough to send the scratch space back to memory.
"""

from streamfilter.compile.hints import any_bool, any_int, non_negative
from streamfilter.compile.jit import inline
from streamfilter.compile.primitives import on_stack
from streamfilter.engine.layout import (
    AT,
    COUNTERS,
    GAP,
    LATE,
    NO_TICK,
    PERIOD,
    RUN,
    TICK,
    TOUCHED,
    Batch,
    Models,
    Report,
    Rows,
)
from streamfilter.engine.state.learned import UNIT
from streamfilter.engine.step.reading import Rules, Scratch, measure_reading, report_forecast, take_reading
from streamfilter.kernels.forms import is_at_risk, widest_ratio
from streamfilter.kernels.layout import STATE, WORK, Dims

#: In place of a status: the state must change form, which is for the general step.
DECLINED = -1
_LARGEST = (2, 1, 0)
_STATE_SIZE, _WORK_SIZE = STATE.size(_LARGEST), WORK.size(_LARGEST)
_FLAGS, _OPTIONS = STATE.offset("a", _LARGEST), WORK.offset("d", _LARGEST)


@inline
def is_plain_batch(models: Models, rules: Rules, batch: Batch, dims: Dims) -> bool:
    return (
        dims[0] <= _LARGEST[0]
        and dims[1] == 1
        and dims[2] == 0
        and len(models.starts) + len(models.shift_starts) == 1
        and rules.ticks_per_unit == rules.gate == 0.0
        and not rules.factored
        and len(batch.obs_cov) + len(batch.design) + len(batch.future) == 0
    )


@inline
def is_plain_step(i: int, models: Models, rules: Rules, rows: Rows, batch: Batch) -> bool:
    row: int = batch.sources[i]
    if row < 0 or row != batch.targets[i] or not 0 <= rows.counters[row, PERIOD] < rules.periods:
        return False
    if rules.learned and rows.heads[row, rules.learned + UNIT] != models.units[batch.models[i] >> 1]:
        return False
    flags = 0.0
    for j in range(_FLAGS):
        flags += rows.heads[row, COUNTERS + j]
    return bool(
        flags == 0.0 and (batch.ticks[i] == rows.counters[row, TICK] + 1 or batch.ticks[i] == NO_TICK)
    )


@inline
def _without_extras(batch: Batch) -> Batch:
    """A plain batch has none, but the compiler has to see that."""
    sources, targets, models, ticks, y, exog, repeats, obs_cov, design, future, timestamps = batch
    return Batch(
        sources, targets, models, ticks, y, exog, repeats, obs_cov[:0], design[:0], future[:0], timestamps
    )


@inline
def _constant_rules(rules: Rules, transform: int) -> Rules:
    """Likewise: discrete time, no outlier gate, no learning and the standard recursion."""
    periods, ordinary_gap, _, _, _, _, horizon, interval_width, at, _, level = rules
    return Rules(
        periods, ordinary_gap, 0.0, 0.0, False, transform, horizon, interval_width, at, any_int(0), level
    )


@inline
def plain_step(
    i: int, models: Models, given: Rules, rows: Rows, batch: Batch, report: Report, dims: Dims
) -> int:
    state, work = on_stack(_STATE_SIZE), on_stack(_WORK_SIZE)
    row = non_negative(batch.sources[i])
    head, counters, size = rows.heads[row], rows.counters[row], len(STATE.settled(state, dims))
    for j in range(size):
        state[j] = 0.0 if j < _FLAGS else head[COUNTERS + j]
    for j in range(_OPTIONS):
        work[j] = 0.0
    scratch = Scratch(work, state, state, batch.exog[i], state)
    rules = _constant_rules(given, given.transform)
    batch = _without_extras(batch)
    system, notes = models.rows[batch.models[i] >> 1], report.notes[i]
    measure_reading(system[0], i, batch, work, dims)
    if is_at_risk(
        system[0], STATE.P(state, dims), any_bool(True), any_bool(True), widest_ratio(state), work, dims
    ):
        return DECLINED
    notes[AT], notes[GAP] = counters[TICK], 0
    status, run = take_reading(system[0], i, counters[RUN], batch, rules, scratch, report, dims)
    if status < LATE:
        for j in range(_FLAGS, size):
            head[COUNTERS + j] = state[j]
        notes[AT] = counters[TICK] = counters[TICK] + 1
        counters[PERIOD], counters[RUN] = counters[PERIOD] + 1, run
        if len(batch.timestamps) > 0:
            counters[TOUCHED] = max(counters[TOUCHED], batch.timestamps[i])
        period, out = counters[PERIOD], report.numbers[i]
        rules = _constant_rules(given, 0 if given.learned else given.transform)  # see `learn_afterwards`
        for step in range(rules.horizon):
            # They are zero already, but the compiler would not know after a turn of the loop.
            for j in range(_FLAGS):
                state[j] = 0.0
            report_forecast(system, models.starts, period, step, i, batch, rules, scratch, out, dims)
    return status
