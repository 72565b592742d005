"""One step for each reading of a batch, in order, on a table of series.

A step works on a copy of its series and stores it only on success, so a refused reading changes nothing.
"""

import math

from streamfilter.kernels.batch_layout import (
    AT,
    CELLS,
    DEGREES,
    DUPLICATE,
    GAP,
    GAP_TOO_LARGE,
    LATE,
    LOGLIK,
    MISSING,
    NO_TICK,
    NUMERICAL,
    OK,
    OUTLIER,
    PAST_SCHEDULE,
    PERIOD,
    RUN,
    SQUARES,
    STATUS,
    TICK,
    TOUCHED,
    UNSTARTED,
    WARMING,
    Batch,
    Models,
    Report,
    Rows,
    Rules,
    Scratch,
)
from streamfilter.kernels.batch_report import (
    chi_square_tail,
    in_data_units,
    observed_moments,
    report_state,
    state_width,
)
from streamfilter.kernels.diffuse import is_augmented
from streamfilter.kernels.gaps import discretise, skip
from streamfilter.kernels.jit import inline, inner, kernel
from streamfilter.kernels.layout import (
    FACTORED,
    PRIMED,
    RESOLVED,
    UNRESOLVED,
    Array,
    Dims,
    fixed,
    state_L,
    state_P,
    state_settled,
    system_G,
    work_expected,
    work_F,
    work_H,
    work_spare,
    work_Z,
)
from streamfilter.kernels.likelihood import row_at
from streamfilter.kernels.moments import is_finite, observe, switch_form
from streamfilter.kernels.predict import predict
from streamfilter.kernels.update import measure, remember, settle, update

#: After so many outliers in a row, the next improbable reading counts as a real change.
LONGEST_OUTLIER_RUN = 3
#: The most by which such a change multiplies P; more would leave the next updates too few digits.
WIDEST = 1e10
#: A number past this overflows when squared. Letting it into a state would spoil every later step.
HUGE = 1e150


@inner
def _copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    for i in range(count):
        target[at + i] = source[start + i]


@inline
def _copy_state(source: Array, target: Array, dims: Dims) -> None:
    settled = len(state_settled(source, dims))
    for i in range(settled):
        target[i] = source[i]
    if is_augmented(source):
        _copy(source, settled, target, settled, len(source) - settled)


@inline
def _load(rows: Rows, row: int, state: Array, dims: Dims) -> None:
    settled = len(state_settled(state, dims))
    for i in range(settled):
        state[i] = rows.heads[row, CELLS + i]
    if is_augmented(state):
        _copy(rows.tails[row], 0, state, settled, len(state) - settled)


@inline
def _store(state: Array, rows: Rows, row: int, dims: Dims) -> None:
    settled = len(state_settled(state, dims))
    for i in range(settled):
        rows.heads[row, CELLS + i] = state[i]
    if is_augmented(state):
        _copy(state, settled, rows.tails[row], 0, len(state) - settled)


@inner
def _pass_time(
    system: Array, starts: Array, period: int, ticks: int, per_unit: float, state: Array, work: Array, dims: Dims
) -> None:
    """Predict over `ticks` from `period` on. In continuous time this is a reading's whole prediction."""
    if per_unit > 0.0:
        spare = work_spare(work, dims)
        discretise(system[0], ticks / per_unit, spare, work, dims)
        skip(spare, state, int(ticks >= 0), work, dims)
        return
    index, stop = row_at(starts, period), period + ticks
    while period < stop:
        until = min(stop, starts[index + 1]) if index + 1 < len(starts) else stop
        skip(system[index], state, until - period, work, dims)
        period, index = until, index + 1


@inner
def _override(row: Array, obs_cov: Array, design: Array, exog: Array, i: int, work: Array, dims: Dims) -> None:
    """Put a message's own H and Z in place. Regressors keep their entries of Z."""
    m, p, k = dims
    H, Z, G = work_H(work, dims), work_Z(work, dims), system_G(row, dims)
    for j in range(p):
        for n in range(p if len(obs_cov) > 0 else 0):
            if not math.isnan(obs_cov[i, j, n]):
                H[j, n] = obs_cov[i, j, n]
        for n in range(m if len(design) > 0 else 0):
            if not math.isnan(design[i, j, n]):
                Z[j, n] = design[i, j, n]
        for n in range(k):
            if G[n, j] >= 0.0 and not math.isnan(exog[n]):
                Z[j, int(G[n, j])] = exog[n]


@inner
def _widen(state: Array, y: Array, work: Array, dims: Dims) -> None:
    """After `observe`: scale the state's covariance until it explains the innovation."""
    scale = 1.0
    for i in range(dims[1]):
        signal = work_F(work, dims)[i, i] - work_H(work, dims)[i, i]
        innovation = y[i] - work_expected(work, dims)[i]
        if innovation * innovation > scale * signal:
            scale = min(innovation * innovation / signal, WIDEST) if signal > 0.0 else WIDEST
    P, factor = state_P(state, dims), math.sqrt(scale) if state[FACTORED] != 0.0 else scale
    for i in range(dims[0]):
        for j in range(dims[0]):
            P[i, j] *= factor
    for i in range(int(state[RESOLVED])):
        state_L(state, dims)[i, i] *= scale


@inline
def _condition(
    y: Array, run: int, gate: float, scratch: Scratch, scores: Array, dims: Dims
) -> tuple[float, int]:
    """Update the predicted state unless y is an outlier. Returns the p-value and the new run of outliers."""
    state, work = scratch.state, scratch.work
    if gate > 0.0:
        _copy_state(state, scratch.other, dims)
    p_value, widened = math.nan, False
    while True:
        loglik, squares, degrees = update(state, y, work, dims)
        if widened:
            return p_value, run + 1
        scores[LOGLIK], scores[SQUARES], scores[DEGREES] = loglik, squares, degrees
        p_value = 0.0 if loglik == -math.inf else chi_square_tail(squares, degrees) if degrees else math.nan
        if not p_value < gate or run > LONGEST_OUTLIER_RUN:
            # After a change the gate stays open until a reading is probable again.
            return p_value, 0 if p_value >= gate else run
        _copy(scratch.other, 0, state, 0, len(state))
        if run < LONGEST_OUTLIER_RUN:
            return p_value, run + 1
        _widen(state, y, work, dims)
        widened = True


@inline
def _forecast(
    system: Array, starts: Array, period: int, i: int, batch: Batch, rules: Rules, scratch: Scratch, out: Array, dims: Dims
) -> None:
    """Write the four forecast fields, which end a result. This uses up the state in hand."""
    state, work, p = scratch.state, scratch.work, dims[1]
    size = rules.horizon * p
    for step in range(rules.horizon):
        row = system[row_at(starts, period + step)]
        if rules.ticks_per_unit > 0.0:
            _pass_time(system, starts, period, int(rules.ticks_per_unit), rules.ticks_per_unit, state, work, dims)
        else:
            predict(row, state, work, dims)
        measure(row, batch.future[i, step] if len(batch.future) > 0 else scratch.unknown_exog, work, dims)
        observe(state, work, dims)
        for j in range(p):
            mean, variance = observed_moments(j, work, dims)
            if period + step >= rules.periods:
                mean = variance = math.nan
            half, at = rules.interval_width * math.sqrt(variance), len(out) - 4 * size + step * p + j
            out[at] = in_data_units(mean, rules.log)
            out[at + size] = variance
            out[at + 2 * size] = in_data_units(mean - half, rules.log)
            out[at + 3 * size] = in_data_units(mean + half, rules.log)


@inline
def _filter(
    row: Array, i: int, run: int, batch: Batch, rules: Rules, scratch: Scratch, report: Report, dims: Dims
) -> tuple[int, int]:
    """Take in reading i and write all but the forecasts. Returns the status and the run of outliers."""
    state, work, y, out, p = scratch.state, scratch.work, batch.y[i], report.numbers[i], dims[1]
    remember(state, work, dims)
    if rules.ticks_per_unit == 0.0:
        predict(row, state, work, dims)
    measure(row, batch.exog[i], work, dims)
    if len(batch.obs_cov) + len(batch.design) > 0:
        _override(row, batch.obs_cov, batch.design, batch.exog[i], i, work, dims)
    observe(state, work, dims)
    at, status = state_width(rules.state_cov, dims), MISSING
    for j in range(p):
        mean, variance = observed_moments(j, work, dims)
        out[at + p + j], out[at + 2 * p + j] = in_data_units(mean, rules.log), variance
        if not math.isnan(y[j]):
            status = WARMING if state[UNRESOLVED] > 0.0 else OK
            if not (abs(y[j] - work_expected(work, dims)[j]) < math.inf and abs(y[j]) < HUGE):
                return NUMERICAL, run
            if not work_F(work, dims)[j, j] < math.inf:
                return NUMERICAL, run
    for j in range(dims[2]):
        if abs(batch.exog[i, j]) >= HUGE:
            return NUMERICAL, run
    p_value, new_run = _condition(y, run, rules.gate, scratch, report.scores[i], dims)
    settle(state, work, dims)
    if math.isnan(report.scores[i, LOGLIK]) or not is_finite(state, dims):
        return NUMERICAL, run
    out[at + 3 * p], out[at + 3 * p + 1] = report.scores[i, LOGLIK], p_value
    report_state(state, out, rules.state_cov, work, dims)
    observe(state, work, dims)
    for j in range(p):
        out[at + j] = in_data_units(observed_moments(j, work, dims)[0], rules.log)
    return OUTLIER if run < new_run <= LONGEST_OUTLIER_RUN else status, new_run


@inner
def _start(
    models: Models, model: int, warm: bool, last: int, rules: Rules, scratch: Scratch, dims: Dims
) -> int:
    """Begin from the model's end state, carried on to tick `last`, or from its initial one. Returns the period."""
    state = scratch.state
    _copy((models.end if warm else models.initial)[model], 0, state, 0, len(state))
    if (state[FACTORED] != 0.0) != rules.factored:
        switch_form(state, scratch.work, dims)
    if not warm:
        return 0
    period, behind = int(models.end_at[model, PERIOD]), last - int(models.end_at[model, TICK])
    if behind > 0:
        _pass_time(models.rows[model], models.starts, period, behind, rules.ticks_per_unit, state, scratch.work, dims)
    return period if rules.ticks_per_unit > 0.0 else period + behind


@inline
def _place(i: int, last: int, end: int, batch: Batch) -> tuple[int, int, bool]:
    """The reading's tick, the tick before it, and whether that is the `end` of a fit's history or later."""
    tick = batch.ticks[i]
    known = last if last != NO_TICK else end
    if tick == NO_TICK:
        tick = 0 if known == NO_TICK else known + 1
    elif len(batch.repeats) > 0 and tick <= last:
        tick = batch.repeats[i]
    warm = NO_TICK < end < tick
    return tick, max(last, end) if warm else last, warm


@inline
def _step(
    i: int, models: Models, rules: Rules, rows: Rows, batch: Batch, scratch: Scratch, report: Report, dims: Dims
) -> int:
    source, target, model = batch.sources[i], batch.targets[i], batch.models[i] >> 1
    start_only = source < 0
    if start_only:
        source = target = -1 - source
    state, work, system, notes = scratch.state, scratch.work, models.rows[model], report.notes[i]
    period, run, touched = rows.cells[source, PERIOD], rows.cells[source, RUN], rows.cells[source, TOUCHED]
    end = models.end_at[model, TICK] if period == UNSTARTED and batch.models[i] & 1 else NO_TICK
    tick, last, warm = _place(i, rows.cells[source, TICK], end, batch)
    notes[AT] = last
    if tick <= last:
        return DUPLICATE if tick == last else LATE
    continuous = rules.ticks_per_unit > 0.0
    gap = 0 if last == NO_TICK else tick - last - (not continuous)
    notes[GAP] = gap
    if gap > rules.gap_limit:
        return GAP_TOO_LARGE
    if period == UNSTARTED:
        if start_only and not warm:
            return OK
        period = _start(models, model, warm, last, rules, scratch, dims)
        gap *= warm
    else:
        _load(rows, source, state, dims)
        if (state[FACTORED] != 0.0) != rules.factored:
            switch_form(state, work, dims)
    if start_only:
        _store(state, rows, target, dims)
        rows.cells[target, TICK], rows.cells[target, PERIOD] = last, period
        return OK
    if period + gap * (not continuous) >= rules.periods:
        return PAST_SCHEDULE
    if gap > 0:
        _pass_time(system, models.starts, period, gap, rules.ticks_per_unit, state, work, dims)
    if continuous:
        state[PRIMED] = 0.0
        notes[GAP] = gap = 0
    period += gap
    status, run = _filter(system[row_at(models.starts, period)], i, run, batch, rules, scratch, report, dims)
    if status < LATE:
        _store(state, rows, target, dims)
        cells = rows.cells[target]
        notes[AT], cells[TICK], cells[PERIOD], cells[RUN] = tick, tick, period + 1, run
        cells[TOUCHED] = max(touched, batch.timestamps[i]) if len(batch.timestamps) > 0 else touched
        _forecast(system, models.starts, period + 1, i, batch, rules, scratch, report.numbers[i], dims)
    return status


@kernel
def step_batch(
    models: Models, rules: Rules, rows: Rows, batch: Batch, scratch: Scratch, report: Report, dims: Dims
) -> None:
    """Fill `report` with one row per reading."""
    if dims[0] == 2 and dims[1] == 1 and dims[2] == 0:
        for i in range(len(batch.ticks)):
            report.notes[i, STATUS] = _step(i, models, rules, rows, batch, scratch, report, fixed(2, 1, 0))
    else:
        for i in range(len(batch.ticks)):
            report.notes[i, STATUS] = _step(i, models, rules, rows, batch, scratch, report, dims)
