"""Long steps: many periods at once, or an interval of continuous time. Both square the dynamics.

Durbin and Koopman (2012) have missing periods in section 4.10, and continuous time in section 3.8.
"""

import math

from streamfilter.compile.jit import inner, kernel
from streamfilter.compile.primitives import copy_array
from streamfilter.kernels.forms import change_form, prediction_swamps, widest_ratio
from streamfilter.kernels.layout import FACTORED, PRIMED, STATE, SYSTEM, WORK, Array, Dims
from streamfilter.kernels.predict import multiply, predict, propagate_covariance, propagate_mean

#: Gaps up to this long are stepped through, which is cheaper than squaring.
SHORT_GAP = 16
#: With ‖drift‖ × interval at most 1/4, the Taylor terms after these are below 1e-18.
TAYLOR_TERMS = 16


@inner
def _find_spans(row: Array, dims: Dims) -> None:
    T, span = SYSTEM.T(row, dims), SYSTEM.span(row, dims)
    for i in range(dims[0]):
        span[i, 0] = span[i, 1] = 0.0
        for j in range(dims[0]):
            if T[i, j] != 0.0:
                if span[i, 1] == 0.0:
                    span[i, 0] = j
                span[i, 1] = j + 1


@inner
def _double(row: Array, work: Array, dims: Dims) -> None:
    """The dynamics of two steps: c ← c + T c, W ← T W T' + W, T ← T T."""
    T, X = SYSTEM.T(row, dims), WORK.X(work, dims)
    propagate_mean(row, SYSTEM.c(row, dims), work, dims)
    propagate_covariance(row, SYSTEM.W(row, dims), work, dims)
    multiply(row, T, X, dims)
    copy_array(T, X)
    _find_spans(row, dims)


@inner
def skip(row: Array, state: Array, periods: int, work: Array, dims: Dims) -> None:
    """`predict` over so many periods, at a cost of O(log periods)."""
    if periods > 0 and state[PRIMED] != 0.0:
        state[PRIMED] = 0.0
        periods -= 1
    power = WORK.spare(work, dims)
    copy_array(power, SYSTEM.dynamics(row, dims))
    while periods > 0:
        if periods <= SHORT_GAP or periods % 2 == 1:
            P, limit = STATE.P(state, dims), widest_ratio(state)
            if state[FACTORED] == 0.0 and prediction_swamps(power, P, limit, work, dims):
                change_form(state, work, dims)
            predict(power, state, work, dims)
            periods -= 1
        else:
            _double(power, work, dims)
            periods //= 2


@inner
def _taylor(row: Array, interval: float, out: Array, work: Array, dims: Dims) -> None:
    """T = exp(D s), c = ∫ exp(D t) c dt and W = ∫ exp(D t) W exp(D t)' dt over a short interval s."""
    m = dims[0]
    D, X, u = SYSTEM.T(row, dims), WORK.X(work, dims), WORK.u(work, dims)
    T, c, W = SYSTEM.T(out, dims), SYSTEM.c(out, dims), SYSTEM.W(out, dims)
    T_term, c_term, W_term = WORK.Y(work, dims), WORK.mean(work, dims), WORK.cov(work, dims)
    for i in range(m):
        c[i] = c_term[i] = SYSTEM.c(row, dims)[i] * interval
        for j in range(m):
            T[i, j] = T_term[i, j] = 1.0 if i == j else 0.0
            W[i, j] = W_term[i, j] = SYSTEM.W(row, dims)[i, j] * interval
    for order in range(1, TAYLOR_TERMS):
        size = 0.0
        multiply(row, T_term, X, dims)
        for i in range(m):
            u[i] = 0.0
            for j in range(m):
                u[i] += D[i, j] * c_term[j]
                T_term[i, j] = X[i, j] * interval / order
                T[i, j] += T_term[i, j]
        multiply(row, W_term, X, dims)
        for i in range(m):
            c_term[i] = u[i] * interval / (order + 1)
            c[i] += c_term[i]
            for j in range(m):
                W_term[i, j] = (X[i, j] + X[j, i]) * interval / (order + 1)
                W[i, j] += W_term[i, j]
                size += abs(T_term[i, j]) + abs(W_term[i, j])
        if size == 0.0:
            break


@inner
def discretise(row: Array, interval: float, out: Array, work: Array, dims: Dims) -> None:
    """Write to `out` the exact dynamics of a continuous system over `interval`, by scaling and squaring.

    `out` may be `WORK.spare(work, dims)`; pass it to `predict`.
    """
    norm = 0.0
    for i in range(dims[0]):
        total = 0.0
        for j in range(dims[0]):
            total += abs(SYSTEM.T(row, dims)[i, j])
        norm = max(norm, total)
    squarings = 0
    while 0.25 < norm * interval < math.inf:
        interval *= 0.5
        squarings += 1
    _taylor(row, interval, out, work, dims)
    _find_spans(out, dims)
    for _ in range(squarings):
        _double(out, work, dims)


@kernel
def skip_periods(row: Array, state: Array, periods: int, work: Array, dims: Dims) -> None:
    """`skip`, for Python."""
    skip(row, state, periods, work, dims)


@kernel
def discretise_each(row: Array, intervals: Array, rows: Array, work: Array, dims: Dims) -> None:
    """`discretise` each of `intervals` (n,) into its own of `rows` (n, SYSTEM)."""
    for t in range(len(intervals)):
        discretise(row, intervals[t], rows[t], work, dims)
