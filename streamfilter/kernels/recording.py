"""The filter over one series, recording each period. A forecast is this loop over missing values."""

import math
from typing import NamedTuple

from streamfilter.compile.jit import inner, kernel
from streamfilter.kernels.layout import (
    UNRESOLVED,
    Array,
    Dims,
    work_cov,
    work_e,
    work_expected,
    work_F,
    work_mean,
    work_unbounded,
)
from streamfilter.kernels.likelihood import design_is_constant, has_infinity, is_complete, row_at
from streamfilter.kernels.moments import is_finite, moments, observe
from streamfilter.kernels.predict import predict
from streamfilter.kernels.update import measure, remember, settle, update


class History(NamedTuple):
    """One row per period. The first seven arrays may be empty, and are then not recorded."""

    predicted_mean: Array
    predicted_cov: Array
    filtered_mean: Array
    filtered_cov: Array
    expected: Array
    expected_cov: Array
    standardized: Array
    unbounded: Array
    loglik: Array
    diffuse: Array
    steady: Array


@inner
def _record(vector: Array, matrix: Array, vectors: Array, matrices: Array, t: int) -> None:
    for i in range(len(vector)):
        if len(vectors) > 0:
            vectors[t, i] = vector[i]
        if len(matrices) > 0:
            for j in range(len(vector)):
                matrices[t, i, j] = matrix[i, j]


@inner
def _record_state(state: Array, means: Array, covs: Array, t: int, work: Array, dims: Dims) -> None:
    if len(means) + len(covs) > 0:
        moments(state, work, dims)
        _record(work_mean(work, dims), work_cov(work, dims), means, covs, t)


@kernel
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
    """As `run_likelihood`, to the last bit. Returns how many periods were done."""
    may_settle = design_is_constant(rows[0], dims)
    for t in range(len(y)):
        if has_infinity(y, exog, t, dims):
            return t
        row = rows[row_at(starts, period + t)]
        remember(state, work, dims)
        predict(row, state, work, dims)
        measure(row, exog[t], work, dims)
        out.diffuse[t] = state[UNRESOLVED] > 0.0
        _record_state(state, out.predicted_mean, out.predicted_cov, t, work, dims)
        observe(state, work, dims)
        _record(work_expected(work, dims), work_F(work, dims), out.expected, out.expected_cov, t)
        out.loglik[t] = update(state, y[t], work, dims)[0]
        out.steady[t] = settle(state, work, dims) and may_settle and is_complete(y, exog, t, dims)
        for i in range(dims[1]):
            out.unbounded[t, i] = work_unbounded(work, dims)[i] != 0.0
            if len(out.standardized) > 0:
                out.standardized[t, i] = work_e(work, dims)[i]
        _record_state(state, out.filtered_mean, out.filtered_cov, t, work, dims)
        if math.isnan(out.loglik[t]) or not is_finite(state, dims):
            return t
    return len(y)
