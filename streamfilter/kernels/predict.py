"""The prediction step: a ← c + T a, P ← T P T' + W (Durbin and Koopman 2012, section 4.3)."""

from streamfilter.kernels.diffuse import is_augmented, predict_loadings
from streamfilter.kernels.factor import predict_factor
from streamfilter.kernels.jit import inline, vectorised
from streamfilter.kernels.layout import (
    FACTORED,
    PRIMED,
    Array,
    Dims,
    state_a,
    state_P,
    system_c,
    system_span,
    system_T,
    system_W,
    work_u,
    work_X,
    work_Y,
)

#: Up to this many states, looking for the zeros of T costs more than multiplying by them.
DENSE_UP_TO = 3


@inline
def propagate_mean(row: Array, a: Array, work: Array, dims: Dims) -> None:
    """a ← c + T a."""
    m = dims[0]
    c, T, span, u = system_c(row, dims), system_T(row, dims), system_span(row, dims), work_u(work, dims)
    for i in range(m):
        first, stop = (0, m) if m <= DENSE_UP_TO else (max(int(span[i, 0]), 0), int(span[i, 1]))
        total = c[i]
        for j in range(first, stop):
            total += T[i, j] * a[j]
        u[i] = total
    for i in range(m):
        a[i] = u[i]


@vectorised
def multiply(row: Array, right: Array, product: Array, dims: Dims) -> None:
    """product ← T right, skipping the zeros of T."""
    m = dims[0]
    T, span = system_T(row, dims), system_span(row, dims)
    for i in range(m):
        first = min(max(int(span[i, 0]), 0), m - 1)
        weight = T[i, first]
        for j in range(m):
            product[i, j] = weight * right[first, j]
        for n in range(first + 1, int(span[i, 1])):
            weight = T[i, n]
            if weight != 0.0:
                for j in range(m):
                    product[i, j] += weight * right[n, j]


@vectorised
def _propagate_sparse(row: Array, P: Array, work: Array, dims: Dims) -> None:
    m = dims[0]
    T, span, W = system_T(row, dims), system_span(row, dims), system_W(row, dims)
    X, Y = work_X(work, dims), work_Y(work, dims)
    multiply(row, P, X, dims)
    products = 0.0
    for i in range(m):
        products += (span[i, 1] - span[i, 0]) * (i + 1)
    if products > 2 * m * m:
        # Too many nonzeros for dot products, which cannot be vectorised without reordering their sums.
        for i in range(m):
            for j in range(m):
                Y[i, j] = X[j, i]
        multiply(row, Y, X, dims)
        for i in range(m):
            for j in range(i + 1):
                P[i, j] = P[j, i] = X[i, j] + W[i, j]
        return
    for i in range(m):
        first, stop = max(int(span[i, 0]), 0), int(span[i, 1])
        if stop == first + 1:
            weight = T[i, first]
            for j in range(i + 1):
                P[i, j] = P[j, i] = W[i, j] + weight * X[j, first]
            continue
        for j in range(i + 1):
            total = W[i, j]
            for n in range(first, stop):
                total += T[i, n] * X[j, n]
            P[i, j] = P[j, i] = total


@inline
def propagate_covariance(row: Array, P: Array, work: Array, dims: Dims) -> None:
    """P ← T P T' + W, symmetric to the last bit. P may be the row's own W."""
    m = dims[0]
    if m > DENSE_UP_TO:
        _propagate_sparse(row, P, work, dims)
        return
    T, W, X = system_T(row, dims), system_W(row, dims), work_X(work, dims)
    for i in range(m):
        for j in range(m):
            total = T[i, 0] * P[0, j]
            for n in range(1, m):
                total += T[i, n] * P[n, j]
            X[i, j] = total
    for i in range(m):
        for j in range(i + 1):
            total = W[i, j]
            for n in range(m):
                total += X[i, n] * T[j, n]
            P[i, j] = P[j, i] = total


@inline
def predict(row: Array, state: Array, work: Array, dims: Dims) -> None:
    """Move `state` one period on. Only the dynamics of `row` are read."""
    if state[PRIMED] != 0.0:
        state[PRIMED] = 0.0
        return
    propagate_mean(row, state_a(state, dims), work, dims)
    if state[FACTORED] != 0.0:
        predict_factor(row, state, work, dims)
    else:
        propagate_covariance(row, state_P(state, dims), work, dims)
    if is_augmented(state):
        predict_loadings(row, state, work, dims)
