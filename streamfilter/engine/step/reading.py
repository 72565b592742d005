"""One reading of one series: the outlier gate around the update, and the forecasts after it."""

import math

from streamfilter.compile.jit import inline, inner
from streamfilter.engine.step.advance import copy_run, copy_state, pass_time
from streamfilter.engine.step.layout import (
    DEGREES,
    LOGLIK,
    MISSING,
    NUMERICAL,
    OK,
    OUTLIER,
    SQUARES,
    WARMING,
    Batch,
    Report,
    Rules,
    Scratch,
)
from streamfilter.engine.step.report import (
    in_data_units,
    observed_moments,
    p_value,
    report_state,
    state_width,
)
from streamfilter.kernels.layout import (
    FACTORED,
    RESOLVED,
    UNRESOLVED,
    Array,
    Dims,
    state_L,
    state_P,
    system_G,
    work_expected,
    work_F,
    work_H,
    work_Z,
)
from streamfilter.kernels.likelihood import row_at
from streamfilter.kernels.moments import is_finite, observe
from streamfilter.kernels.predict import predict
from streamfilter.kernels.update import measure, remember, settle, update

#: After so many outliers in a row, the next improbable reading counts as a real change.
LONGEST_OUTLIER_RUN = 3
#: The most by which such a change multiplies P; more would leave the next updates too few digits.
WIDEST = 1e10
#: A number past this overflows when squared. Letting it into a state would spoil every later step.
HUGE = 1e150


@inner
def _override(
    row: Array, obs_cov: Array, design: Array, exog: Array, i: int, work: Array, dims: Dims
) -> None:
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
    P, factor = (state_P(state, dims), math.sqrt(scale) if state[FACTORED] != 0.0 else scale)
    for i in range(dims[0]):
        for j in range(dims[0]):
            P[i, j] *= factor
    for i in range(int(state[RESOLVED])):
        state_L(state, dims)[i, i] *= scale


@inline
def _condition(y: Array, run: int, gate: float, scratch: Scratch, scores: Array, dims: Dims) -> int:
    """Update the predicted state unless y is an outlier. Returns the new run of improbable readings."""
    state, work = scratch.state, scratch.work
    if gate > 0.0:
        copy_state(state, scratch.other, dims)
    widened = False
    while True:
        loglik, squares, degrees = update(state, y, work, dims)
        if widened:
            return run + 1
        scores[LOGLIK], scores[SQUARES], scores[DEGREES] = loglik, squares, degrees
        if gate == 0.0:
            return 0
        probability = p_value(scores)
        if not probability < gate or run > LONGEST_OUTLIER_RUN:
            # After a change the gate stays open until a reading is probable again.
            return 0 if probability >= gate else run
        copy_run(scratch.other, 0, state, 0, len(state))
        if run < LONGEST_OUTLIER_RUN:
            return run + 1
        _widen(state, y, work, dims)
        widened = True


@inline
def take_reading(
    row: Array, i: int, run: int, batch: Batch, rules: Rules, scratch: Scratch, report: Report, dims: Dims
) -> tuple[int, int]:
    """Take in reading i and write all but its p-value and forecasts. Returns the status and the run."""
    state, work, y, out, p = (scratch.state, scratch.work, batch.y[i], report.numbers[i], dims[1])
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
    new_run = _condition(y, run, rules.gate, scratch, report.scores[i], dims)
    settle(state, work, dims)
    if math.isnan(report.scores[i, LOGLIK]) or not is_finite(state, dims):
        return NUMERICAL, run
    out[at + 3 * p] = report.scores[i, LOGLIK]
    report_state(state, out, rules.state_cov, work, dims)
    observe(state, work, dims)
    for j in range(p):
        out[at + j] = in_data_units(observed_moments(j, work, dims)[0], rules.log)
    return OUTLIER if run < new_run <= LONGEST_OUTLIER_RUN else status, new_run


@inline
def report_forecast(
    system: Array,
    starts: Array,
    period: int,
    step: int,
    i: int,
    batch: Batch,
    rules: Rules,
    scratch: Scratch,
    out: Array,
    dims: Dims,
) -> None:
    """Write one step of the four forecast fields, which end a result. This moves the state in hand on."""
    state, work, p = scratch.state, scratch.work, dims[1]
    size = rules.horizon * p
    row = system[row_at(starts, period + step)]
    if rules.ticks_per_unit > 0.0:
        pass_time(system, starts, period, int(rules.ticks_per_unit), rules.ticks_per_unit, state, work, dims)
    else:
        predict(row, state, work, dims)
    measure(row, batch.future[i, step] if len(batch.future) > 0 else scratch.unknown_exog, work, dims)
    observe(state, work, dims)
    for j in range(p):
        mean, variance = observed_moments(j, work, dims)
        if period + step >= rules.periods:
            mean = variance = math.nan
        half, at = (rules.interval_width * math.sqrt(variance), len(out) - 4 * size + step * p + j)
        out[at], out[at + size] = mean, variance
        out[at + 2 * size], out[at + 3 * size] = mean - half, mean + half
        # With `in_data_units` here, the compiler would take all three exponentials and then choose.
        if rules.log:
            for field in (0, 2, 3):
                out[at + field * size] = math.exp(out[at + field * size])
