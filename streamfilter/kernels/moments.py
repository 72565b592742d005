"""What a state says about x, and about y (Durbin and Koopman 2012, section 4.11), in any of its forms."""

import math

from streamfilter.compile.hints import any_bool, nan_unless_finite
from streamfilter.compile.jit import inline, inner, kernel
from streamfilter.kernels.diffuse import add_resolved, independent_loadings, is_augmented, project_loadings
from streamfilter.kernels.layout import FACTORED, RESOLVED, STATE, UNRESOLVED, WORK, Array, Dims
from streamfilter.kernels.square_root import absorb_covariance


@inner
def _square(U: Array, P: Array) -> None:
    """P (m, m) ← U'U."""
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
    mean, cov, P = WORK.mean(work, dims), WORK.cov(work, dims), STATE.P(state, dims)
    for i in range(m):
        mean[i] = STATE.a(state, dims)[i]
        for j in range(m):
            cov[i, j] = P[i, j]
    if state[FACTORED] != 0.0:
        _square(P, cov)
    if state[RESOLVED] > 0.0:
        independent_loadings(state, WORK.X(work, dims), dims)
        add_resolved(state, WORK.X(work, dims), mean, cov, any_bool(False), dims)


@inner
def is_unbounded(state: Array, index: int, dims: Dims) -> bool:
    """Whether x[index] still has infinite variance."""
    first = int(state[RESOLVED])
    found = False
    for i in range(first, first + int(state[UNRESOLVED])):
        found |= STATE.A(state, dims)[i, index] != 0.0
    return found


@inner
def _observe_augmented(state: Array, work: Array, dims: Dims) -> None:
    """Add the share of δ. Going through the covariance of x instead would cancel badly."""
    L, F, w = STATE.L(state, dims), WORK.F(work, dims), WORK.loadings(work, dims)
    for i in range(dims[1]):
        if project_loadings(state, WORK.Z(work, dims)[i], any_bool(False), w[i], dims):
            WORK.unbounded(work, dims)[i] = 1.0
        for n in range(int(state[RESOLVED]) - 1, -1, -1):
            for j in range(n):
                w[i, j] -= w[i, n] * L[n, j]
            WORK.expected(work, dims)[i] += w[i, n] * STATE.theta(state, dims)[n]
            for j in range(i + 1):
                F[i, j] += L[n, n] * w[i, n] * w[j, n]
                F[j, i] = F[i, j]


@inline
def observe(state: Array, work: Array, dims: Dims) -> None:
    """After `measure`: put d + Z a, F = Z P Z' + H and the `unbounded` marks into `work`."""
    m, p, _ = dims
    a, P, Z, F = STATE.a(state, dims), STATE.P(state, dims), WORK.Z(work, dims), WORK.F(work, dims)
    M, UZ, factored = WORK.w(work, dims), WORK.loadings(work, dims), state[FACTORED] != 0.0
    for i in range(p):
        expected = WORK.d(work, dims)[i]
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
            F[i, j] = F[j, i] = (max(total, 0.0) if i == j else total) + WORK.H(work, dims)[i, j]
        WORK.expected(work, dims)[i] = expected
        WORK.unbounded(work, dims)[i] = 0.0
    if is_augmented(state):
        _observe_augmented(state, work, dims)


@inline
def is_finite(state: Array, dims: Dims) -> bool:
    """False once the recursion has overflowed."""
    a, P, A, L = STATE.a(state, dims), STATE.P(state, dims), STATE.A(state, dims), STATE.L(state, dims)
    total = 0.0
    for i in range(dims[0]):
        total += nan_unless_finite(a[i]) + nan_unless_finite(P[i, i])
    for i in range(int(state[RESOLVED])):
        total += nan_unless_finite(STATE.theta(state, dims)[i]) + nan_unless_finite(L[i, i])
    for i in range(int(state[RESOLVED] + state[UNRESOLVED])):
        for j in range(dims[0]):
            total += nan_unless_finite(A[i, j])
    return not math.isnan(total)


@kernel
def state_moments(state: Array, work: Array, dims: Dims) -> None:
    """`moments`, for Python."""
    moments(state, work, dims)


@inner
def change_form(state: Array, work: Array, dims: Dims) -> None:
    """Turn a covariance into its factor, or a factor into its covariance."""
    m = dims[0]
    P, old = STATE.P(state, dims), WORK.cov(work, dims)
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
