"""The update step, and the steady state.

One period is `remember`, `predict`, `measure`, `update`, `settle`, in that order. Every host and
every loop calls these same pieces, which is why they all give the same bits.
"""

import math

from streamfilter.compile.jit import inline
from streamfilter.compile.row_operations import set_scaled
from streamfilter.kernels.diffuse import collapse_if_safe, is_augmented, update_augmented
from streamfilter.kernels.gains import update_covariance
from streamfilter.kernels.layout import (
    FACTORED,
    JOINT,
    PRIMED,
    TOLERANCE,
    Array,
    Dims,
    epsilon,
    state_a,
    state_P,
    state_P_flat,
    system_B,
    system_G,
    system_measurement,
    work_C,
    work_d,
    work_e,
    work_f,
    work_K,
    work_log_f,
    work_measurement,
    work_previous,
    work_previous_flat,
    work_seen,
    work_v,
    work_yc,
    work_Z,
    work_Zc,
)
from streamfilter.kernels.rounding import density, point_density, sum_noise

#: P has converged once a step changes it by no more than this share.
STEADY = 2.0**-44


@inline
def measure(row: Array, exog: Array, work: Array, dims: Dims) -> None:
    """Put this period's d, Z and H into `work`. A missing regressor makes d, and so y, missing."""
    set_scaled(work_measurement(work, dims), 1.0, system_measurement(row, dims), 1.0)
    for j in range(dims[2]):
        for i in range(dims[1]):
            work_d(work, dims)[i] += exog[j] * system_B(row, dims)[j, i]
            coefficient = int(system_G(row, dims)[j, i])
            if coefficient >= 0 and not math.isnan(exog[j]):
                work_Z(work, dims)[i, coefficient] = exog[j]


@inline
def _center(y: Array, work: Array, dims: Dims) -> None:
    """yc ← y − d, decorrelated where the gains are sequential."""
    yc, C, seen = work_yc(work, dims), work_C(work, dims), work_seen(work, dims)
    for i in range(dims[1]):
        work_e(work, dims)[i] = math.nan
        total = y[i] - work_d(work, dims)[i]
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
    a, K, v, seen = state_a(state, dims), work_K(work, dims), work_v(work, dims), work_seen(work, dims)
    joint = p > 1 and work[JOINT] != 0.0
    Z = work_Z(work, dims) if joint else work_Zc(work, dims)
    loglik = squares = 0.0
    degrees = 0
    for i in range(p):
        if seen[i] == 0.0:
            continue
        innovation, f = work_yc(work, dims)[i] + 0.0, work_f(work, dims)[i] + 0.0
        for j in range(m):
            innovation -= Z[i, j] * a[j]
        if joint:
            for j in range(i):
                if seen[j] != 0.0:
                    innovation -= work_C(work, dims)[i, j] * v[j]
        else:
            for j in range(m):
                a[j] += K[i, j] * innovation
        v[i] = innovation
        if f == 0.0:
            terms = abs(y[i]) + abs(work_d(work, dims)[i]) + 0.0
            for j in range(m):
                terms += abs(Z[i, j] * a[j])
            loglik += point_density(innovation, terms, sum_noise(state), work[TOLERANCE] + 0.0)
        else:
            loglik += density(innovation, f, work_log_f(work, dims)[i] + 0.0)
            work_e(work, dims)[i] = innovation / math.sqrt(f)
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
    """Condition a predicted state on y, where NaN is missing.

    Returns the log-likelihood, v'F⁻¹v, and the degrees of freedom of that chi-square: the observed
    values that were neither diffuse nor of zero variance.
    """
    observed = False
    for i in range(dims[1]):
        present = not math.isnan(y[i] - work_d(work, dims)[i])
        work_seen(work, dims)[i] = 1.0 if present else 0.0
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
    """Keep P for `settle`. A start is no fixed point, whatever P does."""
    previous = work_previous_flat(work, dims)
    set_scaled(previous, 1.0, state_P_flat(state, dims), 1.0)
    if state[PRIMED] != 0.0 or is_augmented(state):
        previous[0] = math.nan


@inline
def settle(state: Array, work: Array, dims: Dims) -> bool:
    """If this step hardly changed P, put the old P back, and say so.

    P is then an exact fixed point: a loop that reuses the gains gives the same bits as one that
    computes them again, so no state needs to record that it is steady.
    """
    m = dims[0]
    P, previous = state_P(state, dims), work_previous(work, dims)
    limit = max(STEADY, 4.0 * epsilon(state))
    for i in range(m):
        for j in range(i, m):
            if state[FACTORED] != 0.0:
                scale = abs(P[i, j]) + abs(P[j, j]) + 0.0
            else:
                scale = P[i, i] + 0.0 if i == j else math.sqrt(P[i, i] * P[j, j] + 0.0)
            if not abs(P[i, j] - previous[i, j]) <= limit * scale < math.inf:
                return False
    set_scaled(state_P_flat(state, dims), 1.0, work_previous_flat(work, dims), 1.0)
    return True
