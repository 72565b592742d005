"""The square-root filter (Durbin and Koopman 2012, section 6.3).

It keeps the upper triangular U (m, m) of P = U'U, and changes it only by Givens rotations.
"""

import math

from streamfilter.compile.jit import inner
from streamfilter.compile.primitives import copy_array, epsilon
from streamfilter.kernels.arithmetic import flushed, variance_noise
from streamfilter.kernels.layout import STATE, SYSTEM, WORK, Array, Dims


@inner
def square_factor(U: Array, P: Array) -> None:
    """P (m, m) ← U'U."""
    m = len(U)
    for i in range(m):
        for j in range(m):
            P[i, j] = 0.0
        for n in range(i + 1):
            for j in range(m):
                P[i, j] += U[n, i] * U[n, j]


@inner
def absorb_row(U: Array, row: Array) -> None:
    """U'U += row'row, for a row (m,). Destroys `row`."""
    m = len(row)
    for i in range(m):
        if row[i] != 0.0:
            length = math.sqrt(U[i, i] * U[i, i] + row[i] * row[i])
            if length == 0.0:
                continue
            cosine, sine = U[i, i] / length, row[i] / length
            for j in range(i, m):
                U[i, j], row[j] = cosine * U[i, j] + sine * row[j], cosine * row[j] - sine * U[i, j]


@inner
def absorb_covariance(U: Array, W: Array, work: Array, dims: Dims) -> None:
    """U'U += W (m, m), by a pivoted Cholesky factorisation, which a singular W needs."""
    m = dims[0]
    rest, row = WORK.Y(work, dims), WORK.u(work, dims)
    copy_array(rest, W)
    for _ in range(m):
        pivot, largest = -1, max(4.0 * m * epsilon(work), variance_noise(work))
        for i in range(m):
            if rest[i, i] > largest * W[i, i] > 0.0:
                pivot, largest = i, rest[i, i] / W[i, i]
        if pivot < 0:
            return
        deviation = math.sqrt(rest[pivot, pivot])
        for j in range(m):
            row[j] = rest[pivot, j] / deviation
        for i in range(m):
            if row[i] != 0.0:
                for j in range(m):
                    rest[i, j] -= row[i] * row[j]
        rest[pivot, pivot] = 0.0
        absorb_row(U, row)


@inner
def predict_factor(row: Array, state: Array, work: Array, dims: Dims) -> None:
    """U'U ← T U'U T' + W, by triangularising the stack of U T' and a root of W."""
    m = dims[0]
    T, span, U, X = SYSTEM.T(row, dims), SYSTEM.span(row, dims), STATE.P(state, dims), WORK.X(work, dims)
    for i in range(m):
        for j in range(m):
            total = terms = 0.0
            for n in range(max(i, int(span[j, 0])), int(span[j, 1])):
                total += U[i, n] * T[j, n]
                terms += abs(U[i, n] * T[j, n])
            X[i, j] = flushed(total, terms, variance_noise(U))
        for j in range(m):
            U[i, j] = 0.0
    for i in range(m):
        absorb_row(U, X[i])
    absorb_covariance(U, SYSTEM.W(row, dims), work, dims)


@inner
def condition_factor(U: Array, z: Array, h: float, zero: float, K: Array, projected: Array) -> float:
    """Condition on one value z x + N(0, h): rotate [√h 0; Uz U] to [√f √f K; 0 U].

    z, K and the scratch `projected` are (m,). Returns f, or 0 with U unchanged where f is at most `zero`.
    """
    m = len(z)
    # Without noise, what cancellation leaves behind would pass for a variance.
    f, noise = h, variance_noise(U) if h == 0.0 else 0.0
    for i in range(m):
        total = terms = 0.0
        for j in range(i, m):
            total += U[i, j] * z[j]
            terms += abs(U[i, j] * z[j])
        projected[i] = total = flushed(total, terms, noise)
        f += total * total
        K[i] = 0.0
    if f <= zero:
        return 0.0
    root = math.sqrt(h)
    for i in range(m - 1, -1, -1):
        length = math.sqrt(root * root + projected[i] * projected[i])
        if length > 0.0:
            cosine, sine = root / length, projected[i] / length
            for j in range(i, m):
                kept, taken = cosine * U[i, j], sine * K[j]
                K[j], U[i, j] = cosine * K[j] + sine * U[i, j], flushed(kept - taken, abs(kept), noise)
            root = length
    for i in range(m):
        K[i] /= root
    return f
