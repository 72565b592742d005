"""One reading of one series: the time before it, the update within the outlier gate, and its result."""

import math
from typing import NamedTuple

from streamfilter.compile.hints import any_int, unsigned
from streamfilter.compile.jit import inline, inner, kernel, vectorised
from streamfilter.compile.primitives import copy_array
from streamfilter.engine.fields import Offsets
from streamfilter.engine.layout import (
    DEGREES,
    HUGE,
    LOGLIK,
    MISSING,
    NUMERICAL,
    OK,
    OUTLIER,
    SQUARES,
    WARMING,
    Batch,
    Report,
)
from streamfilter.engine.step.learning import learn, learned_width, noise_scale
from streamfilter.kernels.arithmetic import find_pivots
from streamfilter.kernels.diffuse import is_augmented
from streamfilter.kernels.gaps import discretise, skip
from streamfilter.kernels.layout import FACTORED, RESOLVED, STATE, SYSTEM, UNRESOLVED, WORK, Array, Dims
from streamfilter.kernels.moments import is_finite, is_unbounded, moments, observe
from streamfilter.kernels.predict import predict, predict_with_inputs, steer
from streamfilter.kernels.series import row_at
from streamfilter.kernels.update import hold_if_steady, measure, remember, update

#: Once outliers outnumber the probable readings among them by so many, the next one is a real change.
LONGEST_OUTLIER_RUN = 3
#: The most by which such a change multiplies P; more would leave the next updates too few digits.
WIDEST = 1e10
LOG, LOG1P = 1, 2


class Rules(NamedTuple):
    """What a model group's settings and a host's options ask of every step."""

    periods: int  # where the schedule of matrices ends
    ordinary_gap: int  # a longer one is deferred; ENDLESS for steps that are planned already
    ticks_per_unit: float  # 0 in discrete time
    gate: float  # a p-value below this is an outlier; 0 for none
    factored: bool
    transform: int  # 0 for none, or LOG or LOG1P
    horizon: int
    interval_width: float
    at: Offsets
    learned: int  # where a row has what its series has learned; 0 without `adaptive`
    level: float  # of the intervals


class Scratch(NamedTuple):
    work: Array  # (WORK,)
    state: Array  # (STATE,): the series in hand; stored only if the step succeeds
    other: Array  # (STATE,): the prediction, to go back to after an outlier
    unknown_exog: Array  # (k,): all NaN
    learned: Array  # of the series in hand; empty without `adaptive`


@inner
def pass_time(
    system: Array,
    starts: Array,
    period: int,
    ticks: int,
    per_unit: float,
    state: Array,
    work: Array,
    dims: Dims,
) -> None:
    """Predict over `ticks` from `period` on. In continuous time this is a reading's whole prediction."""
    if per_unit > 0.0:
        spare = WORK.spare(work, dims)
        discretise(system[0], ticks / per_unit, spare, work, dims)
        skip(spare, state, any_int(1), work, dims)
        return
    index, stop = row_at(starts, period), period + ticks
    while period < stop:
        until = min(stop, starts[index + 1]) if index + 1 < len(starts) else stop
        skip(system[index], state, until - period, work, dims)
        period, index = until, index + 1


@inline
def _put(out: Array, column: int, value: float) -> None:
    """Unsigned, the column needs no test for counting from the end."""
    out[unsigned(column)] = value


@inner
def _blank_unbounded(state: Array, out: Array, at: Offsets, dims: Dims) -> None:
    m = dims[0]
    for i in range(m):
        if is_unbounded(state, i, dims):
            out[at.state_var + i] = math.nan
    for i in range(m if at.state_cov >= 0 else 0):
        for j in range(m):
            if math.isnan(out[at.state_var + i]) and math.isnan(out[at.state_var + j]):
                out[at.state_cov + i * m + j] = math.nan


@inline
def _report_state(state: Array, out: Array, at: Offsets, work: Array, dims: Dims) -> None:
    m = dims[0]
    moments(state, work, dims)
    cov = WORK.cov(work, dims)
    for i in range(m):
        _put(out, at.state + i, WORK.mean(work, dims)[i])
        _put(out, at.state_var + i, cov[i, i])
        if at.state_cov >= 0:
            for j in range(m):
                _put(out, at.state_cov + i * m + j, cov[i, j])
    if state[UNRESOLVED] > 0.0:
        _blank_unbounded(state, out, at, dims)


@inline
def _observed_moments(i: int, work: Array, dims: Dims) -> tuple[float, float]:
    """After `observe`: the mean and variance of value i, or NaN while it is diffuse or lacks a regressor."""
    mean = WORK.expected(work, dims)[i]
    if WORK.unbounded(work, dims)[i] != 0.0 or math.isnan(mean):
        return math.nan, math.nan
    return mean, WORK.F(work, dims)[i, i]


@inline
def _in_data_units(value: float, transform: int) -> float:
    if transform == LOG1P:
        return 0.0 if value <= 0.0 else math.expm1(value)
    return math.exp(value) if transform == LOG else value


@vectorised
def p_value(scores: Array) -> float:
    """The chi-square tail of a reading's innovation, by the finite series for whole degrees of freedom."""
    if scores[LOGLIK] == -math.inf:
        return 0.0
    half, degrees = 0.5 * scores[SQUARES], int(scores[DEGREES])
    if degrees == 0:
        return math.nan
    odd = degrees % 2
    total = math.erfc(math.sqrt(half)) if odd else 0.0
    if degrees > 1:
        term = math.exp(-half) * (2.0 * math.sqrt(half / math.pi) if odd else 1.0)
        for i in range(degrees // 2):
            total += term
            term *= half / (i + 1 + 0.5 * odd)
    return min(total, 1.0)


@kernel
def report_p_values(scores: Array, numbers: Array, column: int) -> None:
    """A pass of its own, which a caller who wants only the states can leave out."""
    for i in range(len(scores)):
        numbers[i, column] = p_value(scores[i])


@inner
def _override(
    row: Array, obs_cov: Array, design: Array, exog: Array, i: int, work: Array, dims: Dims
) -> None:
    """Put a message's own H and Z in place. Regressors keep their entries of Z."""
    m, p, k = dims
    H, Z, G = WORK.H(work, dims), WORK.Z(work, dims), SYSTEM.G(row, dims)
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
def _widen(state: Array, y: Array, noise: float, work: Array, dims: Dims) -> None:
    """After `observe`: scale the state's covariance until it explains the innovation."""
    scale = 1.0
    for i in range(dims[1]):
        signal = WORK.F(work, dims)[i, i] - WORK.H(work, dims)[i, i]
        innovation = (y[i] - WORK.expected(work, dims)[i]) / math.sqrt(noise)
        if WORK.unbounded(work, dims)[i] == 0.0 and innovation * innovation > scale * signal:
            scale = min(innovation * innovation / signal, WIDEST) if signal > 0.0 else WIDEST
    scale_covariance(state, scale, dims)


@inner
def scale_covariance(state: Array, scale: float, dims: Dims) -> None:
    """Multiply the state's covariance by `scale`, in whichever form it is."""
    P, factor = (STATE.P(state, dims), math.sqrt(scale) if state[FACTORED] != 0.0 else scale)
    for i in range(dims[0]):
        for j in range(dims[0]):
            P[i, j] *= factor
    for i in range(int(state[RESOLVED])):
        STATE.L(state, dims)[i, i] *= scale


@inner
def _log_determinant(y: Array, work: Array, dims: Dims) -> float:
    """After `observe`: that of F, over the values that can be judged.

    It cannot be had from the log-likelihood, which under a model of the wrong scale is all squares.
    """
    p, C, pivots = dims[1], WORK.C(work, dims), WORK.yc(work, dims)
    for i in range(p):
        pivots[i] = not math.isnan(y[i]) and WORK.unbounded(work, dims)[i] == 0.0
        for j in range(i + 1):
            C[j, i] = WORK.F(work, dims)[j, i] if pivots[i] * pivots[j] != 0.0 else 0.0
    find_pivots(C, pivots)
    total = 0.0
    for i in range(p):
        total += math.log(pivots[i]) if pivots[i] > 0.0 else 0.0
    return total


@inline
def _condition(
    y: Array, run: int, gate: float, noise: float, scratch: Scratch, scores: Array, dims: Dims
) -> int:
    """Update the predicted state unless y is an outlier at the scale `noise`.

    Returns the new run of improbable readings.
    """
    state, work = scratch.state, scratch.work
    if gate > 0.0:
        copy_array(scratch.other if is_augmented(state) else STATE.settled(scratch.other, dims), state)
    widened = False
    while True:
        loglik, squares, degrees = update(state, y, work, dims)
        if widened:
            return run + 1
        scores[LOGLIK], scores[SQUARES], scores[DEGREES] = loglik, squares, degrees
        if gate == 0.0:
            return 0
        scores[SQUARES] = squares / noise
        probability = p_value(scores)
        scores[SQUARES] = squares
        if not probability < gate or run > LONGEST_OUTLIER_RUN:
            if not probability >= gate:
                return run  # after a change the gate stays open until a reading is probable again
            return 0 if run > LONGEST_OUTLIER_RUN else max(run - 1, 0)
        copy_array(state, scratch.other)
        if run < LONGEST_OUTLIER_RUN:
            return run + 1
        _widen(state, y, noise, work, dims)
        widened = True


@inline
def measure_reading(row: Array, i: int, batch: Batch, work: Array, dims: Dims) -> None:
    """`measure` for reading i."""
    measure(row, batch.exog[i], work, dims)
    if len(batch.obs_cov) + len(batch.design) > 0:
        _override(row, batch.obs_cov, batch.design, batch.exog[i], i, work, dims)


@inline
def take_reading(
    row: Array, i: int, run: int, batch: Batch, rules: Rules, scratch: Scratch, report: Report, dims: Dims
) -> tuple[int, int]:
    """After `measure_reading`: take in reading i and write all but its p-value and forecasts.

    Returns the status and the run.
    """
    state, work, y, out, p = (scratch.state, scratch.work, batch.y[i], report.numbers[i], dims[1])
    remember(state, work, dims)
    if rules.ticks_per_unit == 0.0:
        predict_with_inputs(row, batch.exog[i], state, work, dims)
    observe(state, work, dims)
    at, status = rules.at, MISSING
    for j in range(p):
        mean, variance = _observed_moments(j, work, dims)
        _put(out, at.expected + j, _in_data_units(mean, rules.transform))
        _put(out, at.expected_var + j, variance)
        _put(out, at.value + j, y[j])
        if not math.isnan(y[j]):
            unbounded = WORK.unbounded(work, dims)[j] != 0.0
            status = WARMING if unbounded or status == WARMING else OK
            if not (abs(y[j] - WORK.expected(work, dims)[j]) < math.inf and abs(y[j]) < HUGE):
                return NUMERICAL, run
            if not (WORK.F(work, dims)[j, j] < math.inf or unbounded):
                return NUMERICAL, run
    for j in range(dims[2]):
        if abs(batch.exog[i, j]) >= HUGE:
            return NUMERICAL, run
    noise, log_determinant = 1.0, 0.0
    if rules.learned:
        noise, log_determinant = noise_scale(scratch.learned), _log_determinant(y, work, dims)
    new_run = _condition(y, run, rules.gate if noise > 0.0 else 0.0, noise, scratch, report.scores[i], dims)
    hold_if_steady(state, work, dims)
    if math.isnan(report.scores[i, LOGLIK]) or not is_finite(state, dims):
        return NUMERICAL, run
    _put(out, at.loglik, report.scores[i, LOGLIK])
    _report_state(state, out, at, work, dims)
    observe(state, work, dims)
    for j in range(p):
        _put(out, at.estimate + j, _in_data_units(_observed_moments(j, work, dims)[0], rules.transform))
    if run < new_run <= LONGEST_OUTLIER_RUN:
        status = OUTLIER
    if rules.learned:
        status = learn(
            scratch.learned, y, any_int(status), noise, log_determinant, report.scores[i], out, at, dims
        )
    return status, new_run


@inner
def _learned_spread(
    variance: float, first: float, level: float, normal: float, learned: Array
) -> tuple[float, float]:
    """A forecast's variance and half-width. `first` is the first step's learned variance, or NaN at it.

    The learned tails are those of one step. Many steps' errors add up to something more like the normal.
    """
    variance *= noise_scale(learned)
    share = first / variance if first < variance else 1.0
    return variance, (normal + share * (learned_width(learned, level, normal) - normal)) * math.sqrt(variance)


@inline
def _put_forecast(
    mean: float, variance: float, step: int, j: int, p: int, rules: Rules, learned: Array, out: Array
) -> None:
    at, half, place = rules.at, rules.interval_width * math.sqrt(variance), step * p + j
    if rules.learned:
        first = out[at.forecast_var + j] if step else math.nan
        variance, half = _learned_spread(variance, first, rules.level, rules.interval_width, learned)
    _put(out, at.forecast + place, mean)
    _put(out, at.forecast_var + place, variance)
    _put(out, at.forecast_lower + place, mean - half)
    _put(out, at.forecast_upper + place, mean + half)
    # Without this test, the compiler would take all three exponentials and then choose.
    if rules.transform:
        for start in (at.forecast, at.forecast_lower, at.forecast_upper):
            out[start + place] = _in_data_units(out[start + place], rules.transform)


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
    """Write one step of the four forecast fields. This moves the state in hand on."""
    state, work, p = scratch.state, scratch.work, dims[1]
    row = system[row_at(starts, period + step)]
    if rules.ticks_per_unit > 0.0:
        pass_time(system, starts, period, int(rules.ticks_per_unit), rules.ticks_per_unit, state, work, dims)
    else:
        predict(row, state, work, dims)
    exog = batch.future[i, step] if len(batch.future) > 0 else scratch.unknown_exog
    steer(row, exog, False, math.nan, STATE.a(state, dims), dims)
    measure(row, exog, work, dims)
    observe(state, work, dims)
    for j in range(p):
        mean, variance = _observed_moments(j, work, dims)
        if period + step >= rules.periods:
            mean = variance = math.nan
        _put_forecast(mean, variance, step, j, p, rules, scratch.learned, out)


@vectorised
def learn_afterwards(
    learned: Array, y: Array, status: int, rules: Rules, scores: Array, out: Array, dims: Dims
) -> int:
    """Add `adaptive` to the step of one value that was taken without it. Returns the status.

    That step must have had no outlier gate, no diffuse state, and no transform in its forecasts.
    """
    at = rules.at
    variance = out[at.expected_var]
    log_determinant = math.log(variance) if variance > 0.0 else 0.0
    status = learn(learned, y, status, noise_scale(learned), log_determinant, scores, out, at, dims)
    for step in range(rules.horizon):
        mean, variance = out[at.forecast + step], out[at.forecast_var + step]
        _put_forecast(mean, variance, step, any_int(0), any_int(1), rules, learned, out)
    return status
