"""The prediction step: a ← c + T a, P ← T P T' + W (Durbin and Koopman 2012, section 4.3)."""

import math

from streamfilter.compile.hints import any_int, non_negative, unsigned
from streamfilter.compile.jit import inline, inner
from streamfilter.compile.primitives import combine_rows, flattened, move_adding
from streamfilter.kernels.diffuse import is_augmented, predict_loadings
from streamfilter.kernels.layout import ALWAYS, FACTORED, PRIMED, STATE, SYSTEM, WORK, Array, Dims
from streamfilter.kernels.square_root import predict_factor

#: Up to this many states, looking for the zeros of T costs more than multiplying by them.
DENSE_UP_TO = 3
#: The first and one past the last of the states that are each a lag of the one before, as in a dummy season.
#: The second is `_DENSE` where T has too few zeros to go by.
Lags = tuple[int, int]
_DENSE = -1


@inline
def propagate_mean(row: Array, a: Array, work: Array, dims: Dims) -> None:
    """a (m,) ← c + T a."""
    m = dims[0]
    c, T, span, u = SYSTEM.c(row, dims), SYSTEM.T(row, dims), SYSTEM.span(row, dims), WORK.u(work, dims)
    for i in range(m):
        first, stop = (0, m) if m <= DENSE_UP_TO else (non_negative(int(span[i, 0])), int(span[i, 1]))
        total = c[i] + T[i, first] * a[first]
        for j in range(first + 1, stop):
            total += T[i, j] * a[j]
        u[i] = total
    for i in range(m):
        a[i] = u[i]


@inline
def steer(row: Array, exog: Array, primed: bool, unknown: float, a: Array, dims: Dims) -> None:
    """a (m,) ← a + exog (k,) U, after a prediction from a state that was `primed` or not.

    A missing input counts as `unknown`.
    """
    for j in range(dims[2]):
        steers = SYSTEM.steers(row, dims)[j]
        if steers == ALWAYS or (steers != 0.0 and not primed):
            for i in range(dims[0]):
                a[i] += (unknown if math.isnan(exog[j]) else exog[j]) * SYSTEM.U(row, dims)[j, i]


@inline
def _multiply_row(row: Array, i: int, right: Array, product: Array, dims: Dims) -> None:
    T, span = SYSTEM.T(row, dims), SYSTEM.span(row, dims)
    combine_rows(product[i], right, T[i], int(span[i, 0]), int(span[i, 1]))


@inner
def multiply(row: Array, right: Array, product: Array, dims: Dims) -> None:
    """product (m, m) ← T right (m, m), skipping the zeros of T."""
    for i in range(dims[0]):
        _multiply_row(row, i, right, product, dims)


@inner
def _propagate_dense(row: Array, P: Array, work: Array, dims: Dims) -> None:
    """Two products by rows, since dot products cannot be vectorised without reordering their sums."""
    m = dims[0]
    W, X, Y = SYSTEM.W(row, dims), WORK.X(work, dims), WORK.Y(work, dims)
    multiply(row, P, X, dims)
    for i in range(m):
        for j in range(m):
            Y[i, j] = X[j, i]
    multiply(row, Y, X, dims)
    for i in range(m):
        for j in range(i + 1):
            P[i, j] = P[j, i] = X[i, j] + W[i, j]


@inner
def _find_lags(row: Array, dims: Dims) -> Lags:
    m, T, span = dims[0], SYSTEM.T(row, dims), SYSTEM.span(row, dims)
    low = high = run = products = 0
    for i in range(m):
        first, stop = int(span[i, 0]), int(span[i, 1])
        run = run + 1 if first == i - 1 and stop == i and T[i, non_negative(first)] == 1.0 else 0
        if run > high - low:
            low, high = i + 1 - run, i + 1
        products += (stop - first) * (m - i)
    return low, _DENSE if products > 3 * m * m else high


@inline
def find_lags(row: Array, dims: Dims) -> Lags:
    """What `propagate_with_lags` needs to know of T. A loop may ask once."""
    return _find_lags(row, dims) if dims[0] > DENSE_UP_TO else (any_int(0), any_int(0))


@inner
def _propagate_sparse(row: Array, P: Array, lags: Lags, work: Array, dims: Dims) -> None:
    """The block of the lags only moves."""
    m, (low, high) = dims[0], lags
    T, span, W, X = SYSTEM.T(row, dims), SYSTEM.span(row, dims), SYSTEM.W(row, dims), WORK.X(work, dims)
    if high == _DENSE:
        _propagate_dense(row, P, work, dims)
        return
    for i in range(m):
        if not low <= i < high:
            _multiply_row(row, i, P, X, dims)
    if high > low:
        # Whole rows move one step down the diagonal; their other columns are written again below.
        start, stop = low * (m + 1), (high - 1) * (m + 1) + 1
        move_adding(flattened(P)[start:stop], flattened(P)[start - m - 1 :], flattened(W)[start:])
    for j in range(m):
        if low <= j < high:
            continue
        first, stop = non_negative(int(span[j, 0])), int(span[j, 1])
        for i in range(max(low, 1), high):
            at = unsigned(i)
            P[at, j] = P[j, at] = W[j, at] + X[j, unsigned(i - 1)]
        i = j
        while i < m:
            at = unsigned(i)
            total = W[j, at]
            for n in range(first, stop):
                total += T[j, n] * X[at, n]
            P[at, j] = P[j, at] = total
            i = high if i + 1 == low else i + 1


@inline
def propagate_covariance(row: Array, P: Array, work: Array, dims: Dims) -> None:
    """P (m, m) ← T P T' + W, symmetric to the last bit. P may be the row's own W."""
    propagate_with_lags(row, P, find_lags(row, dims), work, dims)


@inline
def propagate_with_lags(row: Array, P: Array, lags: Lags, work: Array, dims: Dims) -> None:
    m = dims[0]
    if m > DENSE_UP_TO:
        _propagate_sparse(row, P, lags, work, dims)
        return
    T, W, X = SYSTEM.T(row, dims), SYSTEM.W(row, dims), WORK.X(work, dims)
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
    propagate_mean(row, STATE.a(state, dims), work, dims)
    if state[FACTORED] != 0.0:
        predict_factor(row, state, work, dims)
    else:
        propagate_covariance(row, STATE.P(state, dims), work, dims)
    if is_augmented(state):
        predict_loadings(row, state, work, dims)


@inline
def predict_with_inputs(row: Array, exog: Array, state: Array, work: Array, dims: Dims) -> None:
    """`predict`, and then this period's inputs. A missing one counts as 0, as in a gap."""
    primed = state[PRIMED] != 0.0
    predict(row, state, work, dims)
    steer(row, exog, primed, 0.0, STATE.a(state, dims), dims)
