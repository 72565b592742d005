"""When the standard filter carries a factor of P instead of P.

A covariance holds a variance only to the rounding error of the largest that was added to it. Before a step
that would lose too many digits so, the state takes the square-root form, which holds twice as many, and it
goes back once that is safe. The choice rests on the state and the period's matrices alone.
"""

import math

from streamfilter.compile.hints import any_bool, double, non_negative
from streamfilter.compile.jit import inline, inner, kernel
from streamfilter.compile.primitives import epsilon
from streamfilter.kernels.arithmetic import find_pivots, sum_noise
from streamfilter.kernels.diffuse import is_augmented
from streamfilter.kernels.layout import (
    BLURRED,
    FACTORED,
    KEEP_FACTOR,
    PRIMED,
    STATE,
    SYSTEM,
    WORK,
    Array,
    Dims,
)
from streamfilter.kernels.square_root import absorb_covariance, absorb_row, square_factor

#: The way back is so much narrower than the way out, lest a state change form in every period.
MARGIN = 16.0


@inline
def widest_ratio(state: Array) -> float:
    """How far apart the variances that meet in one covariance may be: 2e6 in float64."""
    return math.pow(epsilon(state), -0.4)


@inner
def change_form(state: Array, work: Array, dims: Dims) -> None:
    """Turn a covariance into its factor, or a factor into its covariance."""
    m = dims[0]
    P, old = STATE.P(state, dims), WORK.cov(work, dims)
    for i in range(m):
        for j in range(m):
            old[i, j], P[i, j] = P[i, j], 0.0
    if state[FACTORED] != 0.0:
        square_factor(old, P)
    else:
        absorb_covariance(P, old, work, dims)
    state[FACTORED] = 1.0 - state[FACTORED]


@kernel
def switch_form(state: Array, work: Array, dims: Dims) -> None:
    """`change_form`, for Python."""
    change_form(state, work, dims)


@inline
def prediction_swamps(row: Array, P: Array, limit: float, work: Array, dims: Dims) -> bool:
    """Whether T P T' + W buries a state's own variance under others'. Leaves the terms' sizes in `w`."""
    m = dims[0]
    T, span, W, sizes = SYSTEM.T(row, dims), SYSTEM.span(row, dims), SYSTEM.W(row, dims), WORK.w(work, dims)
    found = False
    for i in range(m):
        first, stop = (0, m) if m <= 2 else (non_negative(int(span[i, 0])), int(span[i, 1]))
        total = W[i, i]
        for j in range(first, stop):
            total += T[i, j] * T[i, j] * P[j, j]
        sizes[i] = total
        own = W[i, i] + T[i, i] * T[i, i] * P[i, i]
        if total > limit * own and own > 0.0:
            found = True
    return found


@inline
def _least_variances(row: Array, shocks: bool, work: Array, dims: Dims) -> None:
    """h ← the pivots of H, or of H + Z W Z'. No innovation has less variance."""
    m, p, _ = dims
    Z, W, C = WORK.Z(work, dims), SYSTEM.W(row, dims), WORK.C(work, dims)
    for i in range(p):
        for j in range(i, p):
            C[i, j] = WORK.H(work, dims)[i, j]
        for n in range(m if shocks else 0):
            if Z[i, n] != 0.0 and W[n, n] != 0.0:
                for j in range(i, p):
                    for k in range(m):
                        C[i, j] += Z[i, n] * W[n, k] * Z[j, k]
    if p > 1:
        find_pivots(C, WORK.h(work, dims))
    else:
        WORK.h(work, dims)[0] = C[0, 0]


@inline
def _update_cancels(limit: float, work: Array, dims: Dims) -> bool:
    """Whether the terms of Z P Z', by the sizes in `w`, dwarf a variance in `h`."""
    Z, found = WORK.Z(work, dims), False
    for i in range(dims[1]):
        terms = 0.0
        for j in range(dims[0]):
            terms += Z[i, j] * Z[i, j] * WORK.w(work, dims)[j]
        found |= terms > limit * WORK.h(work, dims)[i]
    return found


@inline
def is_at_risk(
    row: Array, P: Array, moves: bool, shocks: bool, limit: float, work: Array, dims: Dims
) -> bool:
    """After `measure`: whether the period would cost the covariance P too many digits.

    `moves` says that the prediction is still to come, and `shocks` that W is that of one period.
    """
    if dims[0] == 1:
        return False
    if not moves:
        for i in range(dims[0]):
            WORK.w(work, dims)[i] = P[i, i]
    elif prediction_swamps(row, P, limit, work, dims):
        return True
    _least_variances(row, any_bool(False), work, dims)
    if not _update_cancels(limit, work, dims):
        return False
    _least_variances(row, shocks, work, dims)
    return _update_cancels(limit, work, dims)


@inline
def safe_trace(row: Array, limit: float, dims: Dims) -> float:
    """For one observed value: while P's variances are 0 or more and sum to less, it is not `is_at_risk`."""
    T, span, W = SYSTEM.T(row, dims), SYSTEM.span(row, dims), SYSTEM.W(row, dims)
    safe, half = math.inf, limit / 2.0
    growth, room = 0.0, half * SYSTEM.H(row, dims)[0, 0]
    for i in range(dims[0]):
        others = 0.0
        for j in range(int(span[i, 0]), int(span[i, 1])):
            others += T[i, j] * T[i, j] * (j != i)
        if others > 0.0 and (W[i, i] != 0.0 or T[i, i] != 0.0):
            safe = min(safe, half * W[i, i] / others)
        weight = SYSTEM.Z(row, dims)[0, i] * SYSTEM.Z(row, dims)[0, i]
        growth += weight * (others + T[i, i] * T[i, i])
        room -= weight * W[i, i]
    return min(safe, room / growth) if growth > 0.0 else 0.0


@kernel
def shock_sizes(row: Array, sizes: Array, dims: Dims) -> None:
    """sizes (m,) ← each state's variance from the first shocks to reach it; 0 if none ever does."""
    m, T = dims[0], SYSTEM.T(row, dims)
    for i in range(m):
        sizes[i] = SYSTEM.W(row, dims)[i, i]
    spreading = True
    while spreading:
        spreading = False
        for i in range(m):
            if sizes[i] == 0.0:
                total = 0.0
                for j in range(m):
                    total += T[i, j] * T[i, j] * sizes[j]
                sizes[i] = total
                spreading |= sizes[i] > 0.0


@inner
def _blur(row: Array, state: Array, work: Array, dims: Dims) -> None:
    """Give the states the variance of their own rounding error, if some value has no noise.

    A value that the others determine then still has a gain. Without one, nothing holds the mean to it, and
    rounding error may grow from period to period. The likelihood counts such a variance as zero.
    """
    _least_variances(row, any_bool(False), work, dims)
    noiseless = False
    for i in range(dims[1]):
        noiseless |= WORK.h(work, dims)[i] == 0.0
    if not noiseless:
        return
    grain, added, noise = WORK.grain(work, dims), WORK.u(work, dims), sum_noise(state)
    shock_sizes(row, grain, dims)
    for i in range(dims[0]):
        for j in range(dims[0]):
            added[j] = noise * math.sqrt(grain[i]) if j == i else 0.0
        absorb_row(STATE.P(state, dims), added)
        grain[i] *= noise
    work[BLURRED] = 1.0


@inner
def _tend_factor(row: Array, state: Array, discrete: bool, work: Array, dims: Dims) -> bool:
    """Blur a factor that is still needed, and square one that is not. Returns whether it did either."""
    if work[KEEP_FACTOR] != 0.0 and dims[1] == 1:
        return False
    U, P, limit = STATE.P(state, dims), WORK.cov(work, dims), widest_ratio(state) / MARGIN
    square_factor(U, P)
    if is_at_risk(row, P, discrete and state[PRIMED] == 0.0, discrete, limit, work, dims):
        if dims[1] > 1 and discrete and not is_augmented(state):
            _blur(row, state, work, dims)
        return bool(work[BLURRED] != 0.0)
    if work[KEEP_FACTOR] != 0.0:
        return False
    for i in range(dims[0]):
        if not P[i, i] <= limit * double(U[i, i]) * U[i, i]:
            return False
    change_form(state, work, dims)
    return True


@inline
def choose_form(row: Array, state: Array, discrete: bool, work: Array, dims: Dims) -> bool:
    """After `measure`: ready the state for the period. Returns whether that changed it.

    In continuous time the prediction has been made already.
    """
    work[BLURRED] = 0.0
    if state[FACTORED] != 0.0:
        return _tend_factor(row, state, any_bool(discrete), work, dims)
    moves = discrete and state[PRIMED] == 0.0
    if not is_at_risk(row, STATE.P(state, dims), moves, any_bool(discrete), widest_ratio(state), work, dims):
        return False
    change_form(state, work, dims)
    _tend_factor(row, state, any_bool(discrete), work, dims)
    return True
