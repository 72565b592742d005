"""The numbers of a result. They lie in the order of `engine.results.number_fields`."""

import math

from streamfilter.compile.jit import inline, inner, kernel, vectorised
from streamfilter.engine.step.layout import DEGREES, LOGLIK, SQUARES
from streamfilter.kernels.layout import (
    UNRESOLVED,
    Array,
    Dims,
    work_cov,
    work_expected,
    work_F,
    work_mean,
    work_unbounded,
)
from streamfilter.kernels.moments import is_unbounded, moments


@inline
def state_width(with_cov: bool, dims: Dims) -> int:
    return dims[0] * (2 + dims[0] * with_cov)


@inner
def _blank_unbounded(state: Array, out: Array, with_cov: bool, dims: Dims) -> None:
    m = dims[0]
    for i in range(m):
        if is_unbounded(state, i, dims):
            out[m + i] = math.nan
    for i in range(m * with_cov):
        for j in range(m):
            if math.isnan(out[m + i]) and math.isnan(out[m + j]):
                out[(2 + i) * m + j] = math.nan


@inline
def report_state(state: Array, out: Array, with_cov: bool, work: Array, dims: Dims) -> None:
    m = dims[0]
    moments(state, work, dims)
    cov = work_cov(work, dims)
    for i in range(m):
        out[i] = work_mean(work, dims)[i]
        out[m + i] = cov[i, i]
        if with_cov:
            for j in range(m):
                out[(2 + i) * m + j] = cov[i, j]
    if state[UNRESOLVED] > 0.0:
        _blank_unbounded(state, out, with_cov, dims)


@inline
def observed_moments(i: int, work: Array, dims: Dims) -> tuple[float, float]:
    """After `observe`: the mean and variance of value i, or NaN while it is diffuse or lacks a regressor."""
    mean = work_expected(work, dims)[i]
    if work_unbounded(work, dims)[i] != 0.0 or math.isnan(mean):
        return math.nan, math.nan
    return mean, work_F(work, dims)[i, i]


@inline
def in_data_units(value: float, log: bool) -> float:
    return math.exp(value) if log else value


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
