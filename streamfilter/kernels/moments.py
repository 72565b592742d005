"""What a state says about x, and about y (Durbin and Koopman 2012, section 4.11), in any of its forms."""

import math

from streamfilter.compile.hints import any_bool, double, nan_unless_finite
from streamfilter.compile.jit import compact_kernel, inline, inner
from streamfilter.kernels.arithmetic import find_pivots, sum_noise
from streamfilter.kernels.diffuse import add_resolved, independent_loadings, is_augmented, project_loadings
from streamfilter.kernels.layout import FACTORED, RESOLVED, STATE, UNRESOLVED, WORK, Array, Dims
from streamfilter.kernels.square_root import square_factor

#: Weights that follow the golden ratio have no pattern in which states could cancel.
_GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0
#: A prediction is diffuse still while the rounding error in its terms passes this share of its noise.
TRUSTED_SHARE = 0.003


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
        square_factor(P, cov)
    if state[RESOLVED] > 0.0:
        independent_loadings(state, WORK.X(work, dims), dims)
        add_resolved(state, WORK.X(work, dims), mean, cov, any_bool(False), dims)


@inner
def make_semidefinite(work: Array, dims: Dims) -> None:
    """After `moments`: if rounding has left `cov` no covariance, add the least to its diagonal that mends it.

    Values without noise can shrink every variance to the rounding error of much larger ones.
    """
    m, cov, C, pivots = dims[0], WORK.cov(work, dims), WORK.X(work, dims), WORK.u(work, dims)
    added, largest, shift = WORK.w(work, dims), 0.0, 0.0
    for i in range(m):
        cov[i, i] = max(cov[i, i], 0.0)
        for j in range(m):
            largest = max(largest, abs(cov[i, j]))
    while 0.0 < largest < math.inf and shift < math.inf and shift <= 10.0 * m * largest:
        for i in range(m):
            others = 0.0
            for j in range(m):
                C[i, j] = cov[i, j]
                others += abs(cov[i, j]) * (j != i)
            added[i] = min(shift, others)
            C[i, i] += added[i] + 100.0 * sum_noise(cov) * max(cov[i, i], 1e-6 * largest)
        find_pivots(C, pivots)
        positive = True
        for i in range(m):
            positive &= pivots[i] > 0.0
        if positive:
            for i in range(m):
                cov[i, i] += added[i]
            return
        shift = max(10.0 * shift, 1e-16 * largest, 5e-324)


@inner
def is_unbounded(state: Array, index: int, dims: Dims) -> bool:
    """Whether x[index] still has infinite variance."""
    first = int(state[RESOLVED])
    found = False
    for i in range(first, first + int(state[UNRESOLVED])):
        found |= STATE.A(state, dims)[i, index] != 0.0
    return found


@inner
def _is_lost(state: Array, z: Array, given: float, u: Array, dims: Dims) -> bool:
    """Whether the states in z x so dwarf its variance `given` δ that their sum has no digits left.

    So it is in the first weeks of a yearly season. The true variance is then larger than the computed one.
    """
    A, L = STATE.A(state, dims), STATE.L(state, dims)
    resolved, terms = int(state[RESOLVED]), 0.0
    for n in range(resolved):
        u[n] = 0.0
    for j in range(dims[0]):
        if z[j] != 0.0:
            weight = z[j] * ((j + 1) * _GOLDEN % 1.0)
            for n in range(resolved):
                u[n] += A[n, j] * weight
    for n in range(resolved - 1, -1, -1):
        for j in range(n):
            u[j] -= u[n] * L[n, j]
        terms += L[n, n] * u[n] * u[n]
    return given > 0.0 and sum_noise(state) * math.sqrt(terms) > max(
        TRUSTED_SHARE, 1e5 * sum_noise(state)
    ) * math.sqrt(given)


@inner
def _observe_augmented(state: Array, work: Array, dims: Dims) -> None:
    """Add the share of δ. Going through the covariance of x instead would cancel badly."""
    L, F, w = STATE.L(state, dims), WORK.F(work, dims), WORK.loadings(work, dims)
    for i in range(dims[1]):
        if project_loadings(state, WORK.Z(work, dims)[i], any_bool(False), w[i], dims):
            WORK.unbounded(work, dims)[i] = 1.0
        elif _is_lost(state, WORK.Z(work, dims)[i], double(F[i, i]), WORK.u(work, dims), dims):
            WORK.unbounded(work, dims)[i], F[i, i] = 1.0, math.inf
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


@compact_kernel
def state_moments(state: Array, work: Array, dims: Dims) -> None:
    """`moments`, for Python."""
    moments(state, work, dims)
    make_semidefinite(work, dims)
