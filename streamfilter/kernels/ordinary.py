"""The likelihood's commonest periods: one observed value, no regressors, and a state past its start.

These are the general loop's own functions, and so its bits, without the tests that cannot come true here.
"""

import math

from streamfilter.compile.hints import any_bool, any_int, fixed, non_negative
from streamfilter.compile.jit import inline, vectorised
from streamfilter.compile.primitives import copy_array, on_stack_like
from streamfilter.kernels.forms import is_at_risk, safe_trace, widest_ratio
from streamfilter.kernels.layout import BLURRED, STATE, SYSTEM, TOLERANCE, WORK, Array, Dims
from streamfilter.kernels.predict import find_lags, propagate_mean, propagate_with_lags
from streamfilter.kernels.update import hold_if_steady, update_covariance, update_mean

#: The next period to do, and the sums of what `update` returns. The log-likelihood is NaN after an overflow.
Progress = tuple[int, float, float, int]

_SMALL = (2, 1, 0)
_STATE_SIZE, _WORK_SIZE = STATE.size(_SMALL), WORK.size(_SMALL)
_FLAGS, _OPTIONS = STATE.offset("a", _SMALL), WORK.offset("d", _SMALL)


@inline
def is_ordinary(state: Array, dims: Dims) -> bool:
    flags = 0.0
    for j in range(_FLAGS):
        flags += state[j]
    return bool(flags == 0.0 and dims[1] == 1 and dims[2] == 0)


@inline
def _run(
    row: Array, state: Array, y: Array, done: Progress, terms: Array, work: Array, dims: Dims
) -> Progress:
    first, loglik, squares, degrees = done
    P, limit, steady = STATE.P(state, dims), widest_ratio(state), False
    lags, safe = find_lags(row, dims), safe_trace(row, limit, dims)
    copy_array(WORK.measurement(work, dims), SYSTEM.measurement(row, dims))
    work[BLURRED] = 0.0
    for t in range(non_negative(first), len(y)):
        seen = not math.isnan(y[t, 0] - WORK.d(work, dims)[0])
        if math.isinf(y[t, 0]):
            return t, loglik, squares, degrees
        if not (steady and seen):
            trace = 0.0
            for j in range(dims[0]):
                trace += P[j, j] if P[j, j] >= 0.0 else math.inf
            if not trace < safe and is_at_risk(row, P, any_bool(True), any_bool(True), limit, work, dims):
                return t, loglik, squares, degrees
            copy_array(WORK.previous(work, dims), P)
            propagate_with_lags(row, P, lags, work, dims)
            WORK.seen(work, dims)[0] = 1.0 if seen else 0.0
            update_covariance(state, work, dims)
            steady = hold_if_steady(state, work, dims) and seen
        propagate_mean(row, STATE.a(state, dims), work, dims)
        term, square, count = update_mean(state, y[t], work, dims)
        if math.isnan(term):
            return t, math.nan, squares, degrees
        if len(terms) > 0:
            terms[t] = term
        loglik += term
        squares += square
        degrees += count
    return len(y), loglik, squares, degrees


@inline
def _run_in_registers(
    row: Array, given: Array, y: Array, done: Progress, terms: Array, options: Array, dims: Dims
) -> Progress:
    """On the stack and with fixed dimensions, the state and the scratch space never touch memory."""
    state, work = on_stack_like(given, _STATE_SIZE), on_stack_like(given, _WORK_SIZE)
    size = len(STATE.settled(state, dims))
    for j in range(size):
        state[j] = 0.0 if j < _FLAGS else given[j]
    for j in range(_OPTIONS):
        work[j] = options[j] if j == TOLERANCE else 0.0
    done = _run(row, state, y, done, terms, work, dims)
    for j in range(_FLAGS, size):
        given[j] = state[j]
    return done


@vectorised
def run_ordinary(
    row: Array, state: Array, y: Array, done: Progress, terms: Array, work: Array, m: int
) -> Progress:
    """Carry on through y (n, 1), up to an infinity or a period for which the state must change form."""
    if m == 1:
        return _run_in_registers(row, state, y, done, terms, work, fixed(1, 1, 0))
    if m == 2:
        return _run_in_registers(row, state, y, done, terms, work, fixed(2, 1, 0))
    return _run(row, state, y, done, terms, work, (m, any_int(1), any_int(0)))
