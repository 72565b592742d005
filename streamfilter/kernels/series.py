"""The filter over one series. A forecast is the same loop over missing values.

`rows` (K, SYSTEM) are the matrices that take effect in the periods `starts` (K,). `period` is the next
one of `state`, which the loops change. y is (n, p), with NaN where missing, and exog is (n, k).
"""

import math
from typing import NamedTuple

from streamfilter.compile.hints import any_bool, any_int, nan_unless_finite
from streamfilter.compile.jit import compact_kernel, inline, inner
from streamfilter.kernels.arithmetic import SAFE_CANCELLATION
from streamfilter.kernels.forms import choose_form
from streamfilter.kernels.layout import JOINT, STATE, SYSTEM, UNRESOLVED, WORK, Array, Dims
from streamfilter.kernels.moments import is_finite, make_semidefinite, moments, observe
from streamfilter.kernels.ordinary import is_ordinary, run_ordinary
from streamfilter.kernels.predict import predict_with_inputs, propagate_mean, steer
from streamfilter.kernels.update import hold_if_steady, measure, remember, update, update_mean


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
def _is_complete(y: Array, exog: Array, t: int, dims: Dims) -> bool:
    """Whether period t has all its values and regressors, and all are finite."""
    total = 0.0
    for i in range(dims[1]):
        total += nan_unless_finite(y[t, i])
    for j in range(dims[2]):
        total += nan_unless_finite(exog[t, j])
    return not math.isnan(total)


@inline
def _has_infinity(y: Array, exog: Array, t: int, dims: Dims) -> bool:
    found = False
    for i in range(dims[1]):
        found |= math.isinf(y[t, i])
    for j in range(dims[2]):
        found |= math.isinf(exog[t, j])
    return found


@inline
def _design_is_constant(row: Array, dims: Dims) -> bool:
    """False where regressors enter Z, which rules out a steady state."""
    constant = True
    for j in range(dims[2]):
        for i in range(dims[1]):
            constant &= SYSTEM.G(row, dims)[j, i] < 0.0
    return constant


@compact_kernel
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
    """log L = Σ log N(v[t]; 0, F[t]) (Durbin and Koopman 2012, section 7.2).

    Returns how many periods were done, and the sums of what `update` returns. Fewer than n means that
    the next one holds an infinity or overflowed. `terms` (n,), unless empty, gets each period's share.
    """
    index = row_at(starts, period)
    may_settle = _design_is_constant(rows[0], dims)
    steered = dims[2] > 0 and SYSTEM.steers(rows[0], dims)[dims[2] - 1] != 0.0
    steady = False
    loglik = squares = 0.0
    t = degrees = any_int(0)
    while t < len(y):
        if index + 1 < len(starts) and starts[index + 1] <= period + t:
            index += 1
            steady = False
        row = rows[index]
        if is_ordinary(state, dims):
            stop = min(starts[index + 1] - period, len(y)) if index + 1 < len(starts) else len(y)
            done = (t, loglik, squares, degrees)
            t, loglik, squares, degrees = run_ordinary(row, state, y[:stop], done, terms, work, dims[0])
            steady = False
            if math.isnan(loglik):
                return t, loglik, squares, degrees
            if t == stop:
                continue
        complete = _is_complete(y, exog, t, dims)
        if not complete and _has_infinity(y, exog, t, dims):
            return t, loglik, squares, degrees
        if steady and complete:
            propagate_mean(row, STATE.a(state, dims), work, dims)
            if steered:
                steer(row, exog[t], any_bool(False), 0.0, STATE.a(state, dims), dims)
            if dims[2] > 0:
                measure(row, exog[t], work, dims)
            term, square, count = update_mean(state, y[t], work, dims)
        else:
            measure(row, exog[t], work, dims)
            changed = choose_form(row, state, any_bool(True), work, dims)
            remember(state, work, dims)
            predict_with_inputs(row, exog[t], state, work, dims)
            term, square, count = update(state, y[t], work, dims)
            steady = hold_if_steady(state, work, dims) and complete and may_settle and not changed
        if math.isnan(term):
            return t, loglik, squares, degrees
        if len(terms) > 0:
            terms[t] = term
        t, loglik, squares, degrees = t + 1, loglik + term, squares + square, degrees + count
    return len(y) - (not is_finite(state, dims)), loglik, squares, degrees


class History(NamedTuple):
    """One row per period. The first seven arrays may be empty, and are then not recorded."""

    predicted_mean: Array  # (n, m)
    predicted_cov: Array  # (n, m, m)
    filtered_mean: Array  # (n, m)
    filtered_cov: Array  # (n, m, m)
    expected: Array  # (n, p)
    expected_cov: Array  # (n, p, p)
    standardized: Array  # (n, p)
    unbounded: Array  # (n, p), bool
    loglik: Array  # (n,)
    diffuse: Array  # (n,), bool
    steady: Array  # (n,), bool


@inner
def _record(vector: Array, matrix: Array, vectors: Array, matrices: Array, t: int) -> None:
    for i in range(len(vector)):
        if len(vectors) > 0:
            vectors[t, i] = vector[i]
        if len(matrices) > 0:
            for j in range(len(vector)):
                matrices[t, i, j] = matrix[i, j]


@inline
def _has_shrunk(work: Array, dims: Dims) -> bool:
    """After `update`: whether a value had next to no noise, so that P may be mostly rounding error."""
    found = False
    for i in range(dims[1] if work[JOINT] == 0.0 else 0):
        if WORK.seen(work, dims)[i] != 0.0:
            found |= WORK.f(work, dims)[i] > SAFE_CANCELLATION * WORK.h(work, dims)[i]
    return found


@inner
def _record_state(
    state: Array, means: Array, covs: Array, t: int, shrunk: bool, work: Array, dims: Dims
) -> None:
    if len(means) + len(covs) > 0:
        moments(state, work, dims)
        if shrunk and len(covs) > 0:
            make_semidefinite(work, dims)
        _record(WORK.mean(work, dims), WORK.cov(work, dims), means, covs, t)


@compact_kernel
def run_history(
    rows: Array,
    starts: Array,
    period: int,
    state: Array,
    y: Array,
    exog: Array,
    out: History,
    work: Array,
    dims: Dims,
) -> int:
    """As `run_likelihood`, to the last bit, but recording each period. Returns how many periods were done."""
    may_settle = _design_is_constant(rows[0], dims)
    for t in range(len(y)):
        if _has_infinity(y, exog, t, dims):
            return t
        row = rows[row_at(starts, period + t)]
        measure(row, exog[t], work, dims)
        changed = choose_form(row, state, any_bool(True), work, dims)
        remember(state, work, dims)
        predict_with_inputs(row, exog[t], state, work, dims)
        out.diffuse[t] = state[UNRESOLVED] > 0.0
        _record_state(state, out.predicted_mean, out.predicted_cov, t, any_bool(False), work, dims)
        observe(state, work, dims)
        _record(WORK.expected(work, dims), WORK.F(work, dims), out.expected, out.expected_cov, t)
        out.loglik[t] = update(state, y[t], work, dims)[0]
        held = hold_if_steady(state, work, dims) and not changed
        out.steady[t] = held and may_settle and _is_complete(y, exog, t, dims)
        for i in range(dims[1]):
            out.unbounded[t, i] = WORK.unbounded(work, dims)[i] != 0.0
            if len(out.standardized) > 0:
                out.standardized[t, i] = WORK.e(work, dims)[i]
        _record_state(state, out.filtered_mean, out.filtered_cov, t, _has_shrunk(work, dims), work, dims)
        if math.isnan(out.loglik[t]) or not is_finite(state, dims):
            return t
    return len(y)
