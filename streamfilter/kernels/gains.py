"""The covariance half of the update: gains and the filtered P, which do not depend on the values seen.

Both routes end in one gain K[i] and one variance f[i] per observed value, given the values before it.
The joint route factorises F = Z P Z' + H (Durbin and Koopman 2012, section 4.3). The sequential route
factorises H and takes one value at a time (section 6.4); it alone copes with a singular F.
"""

import math

from streamfilter.compile.jit import inline, inner
from streamfilter.compile.row_operations import add_scaled, set_scaled
from streamfilter.kernels.diffuse import is_augmented
from streamfilter.kernels.factor import condition_factor
from streamfilter.kernels.layout import (
    FACTORED,
    JOINT,
    TOLERANCE,
    UNIVARIATE,
    Array,
    Dims,
    epsilon,
    state_P,
    work_C,
    work_f,
    work_floor,
    work_H,
    work_h,
    work_K,
    work_log_f,
    work_seen,
    work_u,
    work_Z,
    work_Zc,
)
from streamfilter.kernels.rounding import SAFE_CANCELLATION, variance_noise


@inline
def _covariance_with(P: Array, z: Array, M: Array, m: int) -> float:
    """M ← P z. Returns z P z."""
    set_scaled(M, z[0], P[0], 1.0)
    for i in range(1, m):
        if z[i] != 0.0:
            add_scaled(M, z[i], P[i], 1.0)
    total = z[0] * M[0]
    for j in range(1, m):
        total += z[j] * M[j]
    return float(total)


@inline
def _downdate(P: Array, M: Array, f: float, m: int) -> None:
    """P ← P − M M'/f, then M ← M/f: the gain."""
    inverse = 1.0 / f
    for i in range(m):
        add_scaled(P[i], M[i], M, -inverse)
    for i in range(m):
        M[i] *= inverse


@inline
def _refine(P: Array, z: Array, K: Array, f: float, h: float, residual: Array) -> None:
    """Restore P z = K h after a downdate that cancelled: Joseph's form, as a correction."""
    m = len(z)
    excess = _covariance_with(P, z, residual, m)
    for i in range(m):
        residual[i] -= K[i] * h
        excess -= z[i] * K[i] * h
    for i in range(m):
        residual[i] -= 0.5 * excess * K[i]
    for i in range(m):
        for j in range(m):
            P[i, j] -= K[i] * residual[j] + residual[i] * K[j]
    noise = variance_noise(P) * f if h == 0.0 else 0.0
    for i in range(m):
        if P[i, i] <= noise * K[i] * K[i]:
            for j in range(m):
                P[i, j] = P[j, i] = 0.0


@inner
def _eliminate(work: Array, pivots: Array, rows: Array, i: int, dims: Dims) -> None:
    """Row i of the factorisation C diag(pivots) C', and of C⁻¹ rows. C[i] holds the matrix's row."""
    C, seen = work_C(work, dims), work_seen(work, dims)
    pivots[i] = C[i, i]
    for j in range(i):
        if seen[j] == 0.0 or pivots[j] == 0.0:
            C[i, j] = 0.0
        elif C[i, j] != 0.0:
            covariance = C[i, j]
            C[i, j] = weight = covariance / pivots[j]
            pivots[i] -= weight * covariance
            for n in range(j + 1, i):
                C[i, n] -= covariance * C[n, j]
            for n in range(dims[0]):
                rows[i, n] -= weight * rows[j, n]


@inner
def _joint_gains(P: Array, work: Array, dims: Dims) -> bool:
    """Returns False, with P unchanged, where F is too ill-conditioned for this route."""
    m, p, _ = dims
    Z, H, C, seen = work_Z(work, dims), work_H(work, dims), work_C(work, dims), work_seen(work, dims)
    M, f = work_K(work, dims), work_f(work, dims)
    for i in range(p):
        if seen[i] != 0.0:
            C[i, i] = _covariance_with(P, Z[i], M[i], m) + H[i, i]
            for j in range(i):
                total = H[i, j]
                for n in range(m):
                    total += M[i, n] * Z[j, n]
                C[i, j] = total
            _eliminate(work, f, M, i, dims)
            if not (C[i, i] < SAFE_CANCELLATION * min(f[i], H[i, i]) and f[i] > work[TOLERANCE]):
                return False
    for i in range(p):
        if seen[i] != 0.0:
            _downdate(P, M[i], float(f[i]), m)
            work_log_f(work, dims)[i] = math.log(f[i])
    return True


@inline
def _rounding_floor(state: Array, z: Array, decorrelated: Array, dims: Dims) -> float:
    """The variance that rounding alone could give a value with no noise of its own."""
    P, factored = state_P(state, dims), state[FACTORED] != 0.0
    total = 0.0
    for j in range(dims[0]):
        weight = z[j] * z[j] + decorrelated[j] * decorrelated[j]
        if factored:
            for i in range(j + 1):
                total += weight * P[i, j] * P[i, j] * math.sqrt(epsilon(state))
        else:
            total += weight * P[j, j]
    return variance_noise(state) * total


@inline
def _decorrelate(state: Array, work: Array, dims: Dims) -> None:
    p = dims[1]
    Z, H, C, Zc = work_Z(work, dims), work_H(work, dims), work_C(work, dims), work_Zc(work, dims)
    h, floor = work_h(work, dims), work_floor(work, dims)
    for i in range(p):
        if work_seen(work, dims)[i] != 0.0:
            set_scaled(Zc[i], 1.0, Z[i], 1.0)
            h[i], floor[i] = H[i, i], work[TOLERANCE]
            if i > 0:
                for j in range(i + 1):
                    C[i, j] = H[i, j]
                _eliminate(work, h, Zc, i, dims)
            if h[i] <= variance_noise(work) * H[i, i]:
                h[i] = 0.0
                floor[i] = max(floor[i], _rounding_floor(state, Z[i], Zc[i], dims))


@inline
def update_covariance(state: Array, work: Array, dims: Dims) -> None:
    """Condition P on the values marked in `seen`, and leave their gains in `work`."""
    m, p, _ = dims
    P, factored = state_P(state, dims), state[FACTORED] != 0.0
    joint = p > 1 and not (factored or work[UNIVARIATE] != 0.0 or is_augmented(state))
    work[JOINT] = 1.0 if joint and _joint_gains(P, work, dims) else 0.0
    if work[JOINT] != 0.0:
        return
    _decorrelate(state, work, dims)
    for i in range(p):
        if work_seen(work, dims)[i] == 0.0:
            continue
        z, K = work_Zc(work, dims)[i], work_K(work, dims)[i]
        h, zero = work_h(work, dims)[i] + 0.0, work_floor(work, dims)[i] + 0.0
        if factored:
            f = condition_factor(P, z, h, zero, K, work_u(work, dims))
        else:
            f = max(_covariance_with(P, z, K, m), 0.0) + h
            if f <= zero:
                f = 0.0
                for j in range(m):
                    K[j] = 0.0
            else:
                _downdate(P, K, f, m)
                if f > SAFE_CANCELLATION * h:
                    _refine(P, z, K, f, h, work_u(work, dims))
        work_f(work, dims)[i] = f
        work_log_f(work, dims)[i] = math.log(f)
