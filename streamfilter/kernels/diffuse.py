"""The exact diffuse start, as de Jong's (1991) augmented filter.

The filter runs as if the unknown start δ were zero, carries how the mean depends on δ (the rows of A),
and regresses the innovations on δ. That gives the numbers of Durbin and Koopman (2012, section 5.2).
Their recursion folds δ into P as soon as it is identified. With a slow trigonometric season P is then
1e20 times the noise and nothing survives the next updates, so here the fold waits until it is harmless.
"""

import math

from streamfilter.compile.hints import double
from streamfilter.compile.jit import inline, inner
from streamfilter.compile.primitives import add_scaled, copy_array, epsilon
from streamfilter.kernels.arithmetic import (
    SAFE_CANCELLATION,
    density,
    flushed,
    point_density,
    sum_noise,
    variance_noise,
)
from streamfilter.kernels.layout import (
    FACTORED,
    RESOLVED,
    STATE,
    SYSTEM,
    TOLERANCE,
    UNRESOLVED,
    WORK,
    Array,
    Dims,
)
from streamfilter.kernels.square_root import absorb_row


@inline
def is_augmented(state: Array) -> bool:
    """Whether the part of the state vector after P is in use."""
    return bool(state[RESOLVED] + state[UNRESOLVED] > 0.0)


@inner
def _drop_vanished(state: Array, dims: Dims) -> None:
    """Forget unresolved entries of δ that no state depends on any longer."""
    A = STATE.A(state, dims)
    first = kept = int(state[RESOLVED])
    for i in range(first, first + int(state[UNRESOLVED])):
        present = False
        for j in range(dims[0]):
            A[kept, j] = A[i, j]
            present |= A[i, j] != 0.0
        kept += present
    state[UNRESOLVED] = kept - first


@inner
def predict_loadings(row: Array, state: Array, work: Array, dims: Dims) -> None:
    """A ← A T'."""
    m = dims[0]
    T, span, A, u = SYSTEM.T(row, dims), SYSTEM.span(row, dims), STATE.A(state, dims), WORK.u(work, dims)
    resolved = int(state[RESOLVED])
    for i in range(resolved + int(state[UNRESOLVED])):
        noise = sum_noise(state) if i >= resolved else 0.0
        for j in range(m):
            total = terms = 0.0
            for n in range(int(span[j, 0]), int(span[j, 1])):
                term = T[j, n] * A[i, n]
                total += term
                terms += abs(term)
            u[j] = flushed(total, terms, noise)
        for j in range(m):
            A[i, j] = u[j]
    _drop_vanished(state, dims)


@inner
def project_loadings(state: Array, z: Array, exact: bool, u: Array, dims: Dims) -> bool:
    """u (m,) ← A z (m,). Returns whether z x depends on an unresolved entry of δ.

    `exact` says that the value has no noise, so that rounding error could pass for information.
    """
    A = STATE.A(state, dims)
    resolved = int(state[RESOLVED])
    unbounded = False
    for i in range(resolved + int(state[UNRESOLVED])):
        total = terms = 0.0
        for j in range(dims[0]):
            term = A[i, j] * z[j]
            total += term
            terms += abs(term)
        u[i] = flushed(total, terms, sum_noise(state) if exact or i >= resolved else 0.0)
        unbounded |= i >= resolved and u[i] != 0.0
    return unbounded


@inner
def _undo_drift(state: Array, z: Array, dims: Dims) -> None:
    """Where z x is free of an unresolved entry of δ but for rounding error, take that error out of A.

    Over a long run it would add up, until a state that is never seen seemed to be.
    """
    A, first = STATE.A(state, dims), int(state[RESOLVED])
    for i in range(first, first + int(state[UNRESOLVED])):
        total = terms = 0.0
        for j in range(dims[0]):
            total += A[i, j] * z[j]
            terms += abs(A[i, j] * z[j])
        if 4.0 * epsilon(state) * terms < abs(total) <= 4.0 * variance_noise(state) * terms:
            for j in range(dims[0]):
                if z[j] != 0.0:
                    A[i, j] -= total / terms * math.copysign(A[i, j], z[j])


@inner
def _rotate_onto_first(state: Array, u: Array, dims: Dims) -> None:
    """Turn the unresolved entries of δ, whose prior is isotropic, until only the first is in `u`."""
    A, noise = STATE.A(state, dims), sum_noise(state)
    first = int(state[RESOLVED])
    for i in range(first + 1, first + int(state[UNRESOLVED])):
        if u[i] != 0.0:
            length = math.hypot(u[first], u[i])
            cosine, sine = u[first] / length, u[i] / length
            u[first], u[i] = length, 0.0
            for j in range(dims[0]):
                top, low = A[first, j], A[i, j]
                A[first, j] = flushed(cosine * top + sine * low, abs(cosine * top) + abs(sine * low), noise)
                A[i, j] = flushed(cosine * low - sine * top, abs(cosine * low) + abs(sine * top), noise)


@inner
def _regress(state: Array, u: Array, v: float, f: float, dims: Dims) -> tuple[float, float, float]:
    """Add the equation u δ ~ N(v, f) by Gentleman's (1973) rotations, which allow f = 0.

    Returns the innovation, its variance and the size of the terms subtracted from it.
    """
    L, theta = STATE.L(state, dims), STATE.theta(state, dims)
    terms = 0.0
    for i in range(int(state[RESOLVED]) - 1, -1, -1):
        x = u[i]
        if x == 0.0:
            continue
        widened = f + x * x * L[i, i]
        keep, gain = (f / widened, x * L[i, i] / widened) if widened > 0.0 else (1.0, 0.0)
        noise = sum_noise(state) if widened == 0.0 else 0.0
        for j in range(i):
            explained = x * L[i, j]
            L[i, j] = keep * L[i, j] + gain * u[j]
            u[j] = flushed(u[j] - explained, abs(explained), noise)
        explained = x * theta[i]
        theta[i] = keep * theta[i] + gain * v
        L[i, i] *= keep
        terms += abs(explained)
        v, f = v - explained, widened
    return v, f, terms


@inner
def update_augmented(state: Array, y: Array, work: Array, dims: Dims) -> tuple[float, float, int]:
    """`update_mean` for a state that depends on δ."""
    m, p, _ = dims
    a, A, L = STATE.a(state, dims), STATE.A(state, dims), STATE.L(state, dims)
    Z, K, u, e = WORK.Zc(work, dims), WORK.K(work, dims), WORK.u(work, dims), WORK.e(work, dims)
    loglik = squares = 0.0
    degrees = 0
    for i in range(p):
        if WORK.seen(work, dims)[i] == 0.0:
            continue
        v, f, terms = double(WORK.yc(work, dims)[i]), double(WORK.f(work, dims)[i]), double(abs(y[i]))
        for j in range(m):
            v -= Z[i, j] * a[j]
            terms += abs(Z[i, j] * a[j])
        new = int(state[RESOLVED])
        unbounded = project_loadings(state, Z[i], f == 0.0, u, dims)
        if unbounded:
            _rotate_onto_first(state, u, dims)
        else:
            _undo_drift(state, Z[i], dims)
        for j in range(m):
            a[j] += K[i, j] * v
        for n in range(new + unbounded):
            add_scaled(A[n], K[i], -u[n])
        if unbounded:
            for j in range(new):
                L[new, j] = u[j] / u[new]
            L[new, new] = f / u[new] / u[new]
            STATE.theta(state, dims)[new] = v / u[new]
            state[RESOLVED] += 1.0
            state[UNRESOLVED] -= 1.0
            _drop_vanished(state, dims)
            loglik += density(0.0, 1.0, 2.0 * math.log(abs(u[new])))
            continue
        v, f, subtracted = _regress(state, u, v, f, dims)
        if f == 0.0:
            loglik += point_density(v, terms + subtracted, sum_noise(state), double(work[TOLERANCE]))
        else:
            loglik += density(v, f, math.log(f))
            e[i] = v / math.sqrt(f)
            squares += v * v / f
            degrees += 1
    return loglik, squares, degrees


@inner
def independent_loadings(state: Array, G: Array, dims: Dims) -> None:
    """G (m, m) ← L⁻ᵀA: the resolved part of x is Σ G[i] N(θ[i], L[i,i]), with independent terms."""
    A, L = STATE.A(state, dims), STATE.L(state, dims)
    resolved = int(state[RESOLVED])
    for i in range(resolved - 1, -1, -1):
        copy_array(G[i], A[i])
        for n in range(i + 1, resolved):
            add_scaled(G[i], G[n], -L[n, i])


@inner
def add_resolved(state: Array, G: Array, mean: Array, P: Array, factored: bool, dims: Dims) -> None:
    """Add the resolved part to a mean (m,) and to a covariance or its factor (m, m). Destroys G."""
    m = dims[0]
    for i in range(int(state[RESOLVED])):
        theta, deviation = STATE.theta(state, dims)[i], math.sqrt(STATE.L(state, dims)[i, i])
        for j in range(m):
            mean[j] += theta * G[i, j]
            G[i, j] *= deviation
        if factored:
            absorb_row(P, G[i])
        else:
            for j in range(m):
                add_scaled(P[j], G[i], G[i, j])


@inner
def collapse_if_safe(state: Array, work: Array, dims: Dims) -> None:
    """Fold a fully resolved δ into a and P, unless its variance would dwarf that of an innovation."""
    if state[UNRESOLVED] > 0.0:
        return
    m, p, _ = dims
    P, L, Z, G = STATE.P(state, dims), STATE.L(state, dims), WORK.Z(work, dims), WORK.X(work, dims)
    factored = state[FACTORED] != 0.0
    independent_loadings(state, G, dims)
    for i in range(p):
        f, added = double(WORK.H(work, dims)[i, i]), 0.0
        for j in range(m):
            total = 0.0
            for n in range(m):
                total += P[j, n] * Z[i, n]
            f += total * (total if factored else Z[i, j])
            for n in range(int(state[RESOLVED])):
                added += L[n, n] * (G[n, j] * Z[i, j]) * (G[n, j] * Z[i, j])
        if not added <= SAFE_CANCELLATION * max(f, 0.0):
            return
    add_resolved(state, G, STATE.a(state, dims), P, factored, dims)
    state[RESOLVED] = 0.0
