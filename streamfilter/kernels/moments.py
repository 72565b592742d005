"""What a state says about x and about y."""

import math

from streamfilter.compile.jit import inline, inner, kernel
from streamfilter.kernels.diffuse import add_resolved, independent_loadings, is_augmented, project_loadings
from streamfilter.kernels.factor import absorb_covariance
from streamfilter.kernels.layout import (
    FACTORED,
    RESOLVED,
    UNRESOLVED,
    Array,
    Dims,
    state_A,
    state_a,
    state_L,
    state_P,
    state_theta,
    work_cov,
    work_d,
    work_expected,
    work_F,
    work_H,
    work_loadings,
    work_mean,
    work_unbounded,
    work_w,
    work_X,
    work_Z,
)


@inner
def _square(U: Array, P: Array) -> None:
    """P ← U'U."""
    m = len(U)
    for i in range(m):
        for j in range(m):
            P[i, j] = 0.0
        for n in range(i + 1):
            for j in range(m):
                P[i, j] += U[n, i] * U[n, j]


@inline
def moments(state: Array, work: Array, dims: Dims) -> None:
    """Put the mean and the finite part of the covariance of x into `work`."""
    m = dims[0]
    mean, cov, P = work_mean(work, dims), work_cov(work, dims), state_P(state, dims)
    for i in range(m):
        mean[i] = state_a(state, dims)[i]
        for j in range(m):
            cov[i, j] = P[i, j]
    if state[FACTORED] != 0.0:
        _square(P, cov)
    if state[RESOLVED] > 0.0:
        independent_loadings(state, work_X(work, dims), dims)
        add_resolved(state, work_X(work, dims), mean, cov, m < 0, dims)


@inner
def is_unbounded(state: Array, index: int, dims: Dims) -> bool:
    """Whether x[index] still has infinite variance."""
    first = int(state[RESOLVED])
    found = False
    for i in range(first, first + int(state[UNRESOLVED])):
        found |= state_A(state, dims)[i, index] != 0.0
    return found


@inner
def _observe_augmented(state: Array, work: Array, dims: Dims) -> None:
    """Add the share of δ. Going through the covariance of x instead would cancel badly."""
    L, F, w = state_L(state, dims), work_F(work, dims), work_loadings(work, dims)
    for i in range(dims[1]):
        if project_loadings(state, work_Z(work, dims)[i], i < 0, w[i], dims):
            work_unbounded(work, dims)[i] = 1.0
        for n in range(int(state[RESOLVED]) - 1, -1, -1):
            for j in range(n):
                w[i, j] -= w[i, n] * L[n, j]
            work_expected(work, dims)[i] += w[i, n] * state_theta(state, dims)[n]
            for j in range(i + 1):
                F[i, j] += L[n, n] * w[i, n] * w[j, n]
                F[j, i] = F[i, j]


@inline
def observe(state: Array, work: Array, dims: Dims) -> None:
    """After `measure`: put d + Z a, F = Z P Z' + H and the `unbounded` marks into `work`."""
    m, p, _ = dims
    a, P, Z, F = state_a(state, dims), state_P(state, dims), work_Z(work, dims), work_F(work, dims)
    M, UZ, factored = work_w(work, dims), work_loadings(work, dims), state[FACTORED] != 0.0
    for i in range(p):
        expected = work_d(work, dims)[i]
        for j in range(m):
            expected += Z[i, j] * a[j]
            M[j] = 0.0
        for n in range(m):
            if Z[i, n] != 0.0:
                for j in range(m):
                    M[j] += P[j, n] * Z[i, n]
        for j in range(m):
            UZ[i, j] = M[j]
        other = UZ if factored else Z
        for j in range(i + 1):
            total = 0.0
            for n in range(m):
                total += M[n] * other[j, n]
            F[i, j] = F[j, i] = (max(total, 0.0) if i == j else total) + work_H(work, dims)[i, j]
        work_expected(work, dims)[i] = expected
        work_unbounded(work, dims)[i] = 0.0
    if is_augmented(state):
        _observe_augmented(state, work, dims)


@inline
def is_finite(state: Array, dims: Dims) -> bool:
    """False once the recursion has overflowed."""
    total = 0.0
    for i in range(dims[0]):
        total += 0.0 * state_a(state, dims)[i] + 0.0 * state_P(state, dims)[i, i]
    for i in range(int(state[RESOLVED])):
        total += 0.0 * state_theta(state, dims)[i] + 0.0 * state_L(state, dims)[i, i]
    for i in range(int(state[RESOLVED] + state[UNRESOLVED])):
        for j in range(dims[0]):
            total += 0.0 * state_A(state, dims)[i, j]
    return not math.isnan(total)


@kernel
def state_moments(state: Array, work: Array, dims: Dims) -> None:
    """`moments`, for Python."""
    moments(state, work, dims)


@inner
def change_form(state: Array, work: Array, dims: Dims) -> None:
    """Turn a covariance into its factor, or a factor into its covariance."""
    m = dims[0]
    P, old = state_P(state, dims), work_cov(work, dims)
    for i in range(m):
        for j in range(m):
            old[i, j], P[i, j] = P[i, j], 0.0
    if state[FACTORED] != 0.0:
        _square(old, P)
    else:
        absorb_covariance(P, old, work, dims)
    state[FACTORED] = 1.0 - state[FACTORED]


@kernel
def switch_form(state: Array, work: Array, dims: Dims) -> None:
    """`change_form`, for Python."""
    change_form(state, work, dims)
