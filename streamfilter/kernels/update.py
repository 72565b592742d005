"""The update step (Durbin and Koopman 2012, section 4.3), and the steady state (section 4.3.4).

    v = y − d − Z a      F = Z P Z' + H      K = P Z' F⁻¹      a ← a + K v      P ← P − K F K'

Two routes end in one gain K[i] and one variance f[i] per observed value, given the values before it. The
joint route factorises F. The sequential route factorises H and takes one value at a time (section 6.4); it
alone copes with a singular F.

One period is `measure`, `choose_form`, `remember`, `predict`, `update`, `hold_if_steady`, in that order.
Every host and every loop calls these same pieces, which is why they all give the same bits.
"""

import math

from streamfilter.compile.hints import double
from streamfilter.compile.jit import inline, inner
from streamfilter.compile.primitives import add_outer, add_scaled, copy_array, epsilon, set_scaled
from streamfilter.kernels.arithmetic import (
    SAFE_CANCELLATION,
    density,
    point_density,
    sum_noise,
    variance_noise,
)
from streamfilter.kernels.diffuse import collapse_if_safe, is_augmented, update_augmented
from streamfilter.kernels.layout import (
    BLURRED,
    FACTORED,
    JOINT,
    PRIMED,
    STATE,
    SYSTEM,
    TOLERANCE,
    UNIVARIATE,
    WORK,
    Array,
    Dims,
)
from streamfilter.kernels.square_root import condition_factor

#: P has converged once a step changes it by no more than this share.
STEADY = 2.0**-44


@inline
def measure(row: Array, exog: Array, work: Array, dims: Dims) -> None:
    """Put d + exog (k,) B, Z and H into `work`. A missing regressor makes d, and so y, missing."""
    copy_array(WORK.measurement(work, dims), SYSTEM.measurement(row, dims))
    for j in range(dims[2]):
        for i in range(dims[1]):
            WORK.d(work, dims)[i] += exog[j] * SYSTEM.B(row, dims)[j, i]
            coefficient = int(SYSTEM.G(row, dims)[j, i])
            if coefficient >= 0 and not math.isnan(exog[j]):
                WORK.Z(work, dims)[i, coefficient] = exog[j]


@inline
def covariance_with(P: Array, z: Array, M: Array, m: int) -> float:
    """M (m,) ← P (m, m) z (m,). Returns z P z."""
    set_scaled(M, P[0], z[0])
    for i in range(1, m):
        if z[i] != 0.0:
            add_scaled(M, P[i], z[i])
    total = z[0] * M[0]
    for j in range(1, m):
        total += z[j] * M[j]
    return float(total)


@inline
def downdate(P: Array, M: Array, f: float, m: int) -> None:
    """P ← P − M M'/f, then M ← M/f: the gain."""
    inverse = 1.0 / f
    add_outer(P, M, -inverse)
    for i in range(m):
        M[i] *= inverse


@inline
def _refine(P: Array, z: Array, K: Array, f: float, h: float, residual: Array) -> None:
    """Restore P z = K h after a downdate that cancelled: Joseph's form, as a correction."""
    m = len(z)
    excess = covariance_with(P, z, residual, m)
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
    C, seen = WORK.C(work, dims), WORK.seen(work, dims)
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
    """Gains from F = C diag(f) C'. Returns False, with P unchanged, where F is too ill-conditioned."""
    m, p, _ = dims
    Z, H, C, seen = WORK.Z(work, dims), WORK.H(work, dims), WORK.C(work, dims), WORK.seen(work, dims)
    M, f = WORK.K(work, dims), WORK.f(work, dims)
    for i in range(p):
        if seen[i] != 0.0:
            C[i, i] = covariance_with(P, Z[i], M[i], m) + H[i, i]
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
            downdate(P, M[i], float(f[i]), m)
            WORK.log_f(work, dims)[i] = math.log(f[i])
    return True


@inline
def _rounding_floor(state: Array, z: Array, decorrelated: Array, dims: Dims) -> float:
    """The variance that rounding alone could give a value with no noise of its own."""
    P, factored = STATE.P(state, dims), state[FACTORED] != 0.0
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
    """H = C diag(h) C' and Zc = C⁻¹Z, over the values seen (Durbin and Koopman 2012, section 6.4.3)."""
    p = dims[1]
    Z, H, C, Zc = WORK.Z(work, dims), WORK.H(work, dims), WORK.C(work, dims), WORK.Zc(work, dims)
    h, floor = WORK.h(work, dims), WORK.floor(work, dims)
    for i in range(p):
        if WORK.seen(work, dims)[i] != 0.0:
            copy_array(Zc[i], Z[i])
            h[i], floor[i] = H[i, i], work[TOLERANCE]
            if i > 0:
                for j in range(i + 1):
                    C[i, j] = H[i, j]
                _eliminate(work, h, Zc, i, dims)
            if h[i] <= variance_noise(work) * H[i, i]:
                h[i] = 0.0
                rounding = _rounding_floor(state, Z[i], Zc[i], dims)
                floor[i] = rounding if work[BLURRED] != 0.0 else max(floor[i], rounding)


@inline
def _without_blur(f: float, i: int, work: Array, dims: Dims) -> float:
    """The variance f of noiseless value i, or 0 if all of it is the blur that `choose_form` added."""
    Z, Zc, floor = WORK.Z(work, dims), WORK.Zc(work, dims), double(WORK.floor(work, dims)[i])
    blur = SAFE_CANCELLATION * floor
    for j in range(dims[0]):
        blur += (Z[i, j] * Z[i, j] + Zc[i, j] * Zc[i, j]) * WORK.grain(work, dims)[j]
    WORK.slack(work, dims)[i] = max(work[TOLERANCE], f, floor)
    return f if f > max(blur, work[TOLERANCE]) else 0.0


@inline
def update_covariance(state: Array, work: Array, dims: Dims) -> None:
    """Condition P on the values marked in `seen`, and leave their gains in `work`."""
    m, p, _ = dims
    P, factored = STATE.P(state, dims), state[FACTORED] != 0.0
    joint = p > 1 and not (factored or work[UNIVARIATE] != 0.0 or is_augmented(state))
    work[JOINT] = 1.0 if joint and _joint_gains(P, work, dims) else 0.0
    if work[JOINT] != 0.0:
        return
    _decorrelate(state, work, dims)
    for i in range(p):
        if WORK.seen(work, dims)[i] == 0.0:
            continue
        z, K = WORK.Zc(work, dims)[i], WORK.K(work, dims)[i]
        h, zero = double(WORK.h(work, dims)[i]), double(WORK.floor(work, dims)[i])
        WORK.slack(work, dims)[i] = work[TOLERANCE]
        if factored:
            f = condition_factor(P, z, h, zero, K, WORK.u(work, dims))
            if h == 0.0 and work[BLURRED] != 0.0:
                f = _without_blur(f, i, work, dims)
        else:
            f = max(covariance_with(P, z, K, m), 0.0) + h
            if f <= zero:
                f = 0.0
                for j in range(m):
                    K[j] = 0.0
            else:
                downdate(P, K, f, m)
                if f > SAFE_CANCELLATION * h:
                    _refine(P, z, K, f, h, WORK.u(work, dims))
        WORK.f(work, dims)[i] = f
        WORK.log_f(work, dims)[i] = math.log(f)


@inline
def _center(y: Array, work: Array, dims: Dims) -> None:
    """yc ← y − d, decorrelated where the gains are sequential."""
    yc, C, seen = WORK.yc(work, dims), WORK.C(work, dims), WORK.seen(work, dims)
    for i in range(dims[1]):
        WORK.e(work, dims)[i] = math.nan
        total = y[i] - WORK.d(work, dims)[i]
        if work[JOINT] == 0.0:
            for j in range(i):
                if seen[j] != 0.0:
                    total -= C[i, j] * yc[j]
        yc[i] = total


@inline
def update_mean(state: Array, y: Array, work: Array, dims: Dims) -> tuple[float, float, int]:
    """a ← a + K v with the gains in `work`. Returns the same as `update`."""
    m, p, _ = dims
    _center(y, work, dims)
    a, K, v, seen = STATE.a(state, dims), WORK.K(work, dims), WORK.v(work, dims), WORK.seen(work, dims)
    joint = p > 1 and work[JOINT] != 0.0
    Z = WORK.Z(work, dims) if joint else WORK.Zc(work, dims)
    loglik = squares = 0.0
    degrees = 0
    for i in range(p):
        if seen[i] == 0.0:
            continue
        innovation, f = double(WORK.yc(work, dims)[i]), double(WORK.f(work, dims)[i])
        for j in range(m):
            innovation -= Z[i, j] * a[j]
        if joint:
            for j in range(i):
                if seen[j] != 0.0:
                    innovation -= WORK.C(work, dims)[i, j] * v[j]
        else:
            for j in range(m):
                a[j] += K[i, j] * innovation
        v[i] = innovation
        if f == 0.0:
            terms = double(abs(y[i]) + abs(WORK.d(work, dims)[i]))
            for j in range(m):
                terms += abs(Z[i, j] * a[j])
            loglik += point_density(innovation, terms, sum_noise(state), double(WORK.slack(work, dims)[i]))
        else:
            loglik += density(innovation, f, double(WORK.log_f(work, dims)[i]))
            WORK.e(work, dims)[i] = innovation / math.sqrt(f)
            squares += innovation * innovation / f
            degrees += 1
    if joint:
        for i in range(p):
            if seen[i] != 0.0:
                for j in range(m):
                    a[j] += K[i, j] * v[i]
    return loglik, squares, degrees


@inline
def update(state: Array, y: Array, work: Array, dims: Dims) -> tuple[float, float, int]:
    """Condition a predicted state on y (p,), where NaN is missing.

    Returns the log-likelihood, v'F⁻¹v, and the degrees of freedom of that chi-square: the observed
    values that were neither diffuse nor of zero variance.
    """
    observed = False
    for i in range(dims[1]):
        present = not math.isnan(y[i] - WORK.d(work, dims)[i])
        WORK.seen(work, dims)[i] = 1.0 if present else 0.0
        observed |= present
    if observed and is_augmented(state):
        collapse_if_safe(state, work, dims)
    update_covariance(state, work, dims)
    if is_augmented(state):
        _center(y, work, dims)
        return update_augmented(state, y, work, dims)
    return update_mean(state, y, work, dims)


@inline
def remember(state: Array, work: Array, dims: Dims) -> None:
    """Keep P for `hold_if_steady`. A start is no fixed point, whatever P does."""
    previous = WORK.previous(work, dims)
    copy_array(previous, STATE.P(state, dims))
    if state[PRIMED] != 0.0 or is_augmented(state):
        previous[0, 0] = math.nan


@inline
def hold_if_steady(state: Array, work: Array, dims: Dims) -> bool:
    """If this step hardly changed P, put the old P back, and say so.

    P is then an exact fixed point: a loop that reuses the gains gives the same bits as one that
    computes them again, so no state needs to record that it is steady.
    """
    m = dims[0]
    P, previous = STATE.P(state, dims), WORK.previous(work, dims)
    limit = max(STEADY, 4.0 * epsilon(state))
    for i in range(m):
        for j in range(i, m):
            if state[FACTORED] != 0.0:
                scale = double(abs(P[i, j]) + abs(P[j, j]))
            else:
                scale = double(P[i, i]) if i == j else math.sqrt(double(P[i, i] * P[j, j]))
            if not abs(P[i, j] - previous[i, j]) <= limit * scale < math.inf:
                return False
    copy_array(STATE.P(state, dims), WORK.previous(work, dims))
    return True
