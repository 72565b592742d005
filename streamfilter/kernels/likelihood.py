"""The filter over one series, keeping nothing but the log-likelihood and the last state."""

import math

from streamfilter.compile.jit import inline, kernel
from streamfilter.kernels.layout import Array, Dims, fixed, state_a, system_G
from streamfilter.kernels.moments import is_finite
from streamfilter.kernels.predict import predict, propagate_mean
from streamfilter.kernels.update import measure, remember, settle, update, update_mean


@inline
def row_at(starts: Array, period: int) -> int:
    """The index of the matrices in force in a period."""
    low, high = 0, len(starts)
    while high - low > 1:
        middle = (low + high) // 2
        if starts[middle] <= period:
            low = middle
        else:
            high = middle
    return low


@inline
def is_complete(y: Array, exog: Array, t: int, dims: Dims) -> bool:
    """Whether period t has all its values and regressors, and all are finite."""
    total = 0.0
    for i in range(dims[1]):
        total += 0.0 * y[t, i]
    for j in range(dims[2]):
        total += 0.0 * exog[t, j]
    return not math.isnan(total)


@inline
def has_infinity(y: Array, exog: Array, t: int, dims: Dims) -> bool:
    found = False
    for i in range(dims[1]):
        found |= math.isinf(y[t, i])
    for j in range(dims[2]):
        found |= math.isinf(exog[t, j])
    return found


@inline
def design_is_constant(row: Array, dims: Dims) -> bool:
    """False where regressors enter Z, which rules out a steady state."""
    constant = True
    for j in range(dims[2]):
        for i in range(dims[1]):
            constant &= system_G(row, dims)[j, i] < 0.0
    return constant


@inline
def filter_series(
    rows: Array,
    starts: Array,
    period: int,
    state: Array,
    y: Array,
    exog: Array,
    terms: Array,
    work: Array,
    dims: Dims,
) -> tuple[int, float, float, int]:
    index = row_at(starts, period)
    may_settle = design_is_constant(rows[0], dims)
    steady = False
    loglik = squares = 0.0
    degrees = 0
    for t in range(len(y)):
        if index + 1 < len(starts) and starts[index + 1] <= period + t:
            index += 1
            steady = False
        row = rows[index]
        complete = is_complete(y, exog, t, dims)
        if not complete and has_infinity(y, exog, t, dims):
            return t, loglik, squares, degrees
        if steady and complete:
            propagate_mean(row, state_a(state, dims), work, dims)
            if dims[2] > 0:
                measure(row, exog[t], work, dims)
            term, square, count = update_mean(state, y[t], work, dims)
        else:
            remember(state, work, dims)
            predict(row, state, work, dims)
            measure(row, exog[t], work, dims)
            term, square, count = update(state, y[t], work, dims)
            steady = settle(state, work, dims) and complete and may_settle
        if math.isnan(term):
            return t, loglik, squares, degrees
        if len(terms) > 0:
            terms[t] = term
        loglik += term
        squares += square
        degrees += count
    return len(y) - (not is_finite(state, dims)), loglik, squares, degrees


@kernel
def run_likelihood(
    rows: Array,
    starts: Array,
    period: int,
    state: Array,
    y: Array,
    exog: Array,
    terms: Array,
    work: Array,
    dims: Dims,
) -> tuple[int, float, float, int]:
    """Filter y (n, p) with exog (n, k), changing `state`, whose next period is `period`.

    Returns how many periods were done, and the sums of what `update` returns. Fewer than n means that
    the next one holds an infinity or overflowed. `terms`, unless empty, gets each period's log-likelihood.
    """
    if dims[0] == 1 and dims[1] == 1 and dims[2] == 0:
        return filter_series(rows, starts, period, state, y, exog, terms, work, fixed(1, 1, 0))
    if dims[0] == 2 and dims[1] == 1 and dims[2] == 0:
        return filter_series(rows, starts, period, state, y, exog, terms, work, fixed(2, 1, 0))
    return filter_series(rows, starts, period, state, y, exog, terms, work, dims)
