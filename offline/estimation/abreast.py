"""The likelihood of one observed value at eight parameter points at once.

A search asks for many points, and one filter's steps each wait for the step before. Eight abreast cost
little more than one. This is the textbook recursion (Durbin and Koopman 2012, section 4.3) with none of
the core's safeguards: it takes over after the diffuse start, and says where it cannot be trusted.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamfilter.compile.jit import inline, kernel
from streamfilter.compile.primitives import WIDTH, larger, load, smaller, splat, store
from streamfilter.kernels.arithmetic import LOG_2PI
from streamfilter.kernels.layout import STATE, SYSTEM, Array, Dims

#: Periods whose variances are multiplied before one logarithm is taken.
BLOCK = 32
#: Rows of the totals. The product is of variances divided by the first, which keeps it in range.
_SQUARES, _COUNT, _LOGS, _PRODUCT, _LARGEST, _SMALLEST, _FIRST = range(7)
#: Variances that differ by more than this factor may have lost digits to cancellation.
TRUSTED_RANGE = 1e5


class Places(NamedTuple):
    """The row at which each array begins, in a table with one column per point."""

    c: int
    T: int
    W: int
    d: int
    Z: int
    H: int
    B: int
    a: int
    P: int
    #: The last update, which the next step applies to P: M = P z and the gain K = M / f.
    M: int
    K: int
    zero: int
    scratch: int


@inline
def _advance(table: Array, at: Places, bounds: Array, columns: Array) -> None:
    """a ← c + T a, and the upper triangle of P ← T (P − K M') T' + W. Row i of T has a slice of `columns`."""
    c, T, W, a, P, X = at.c, at.T, at.W, at.a, at.P, at.scratch
    m = P - a
    u = X + m * m
    for i in range(m):
        gain = load(table, at.K + i)
        for j in range(i, m):
            entry = load(table, P + i * m + j) - gain * load(table, at.M + j)
            store(table, P + i * m + j, entry)
            store(table, P + j * m + i, entry)
    for i in range(m):
        total = load(table, c + i)
        for entry in range(bounds[i], bounds[i + 1]):
            n = columns[entry]
            weight = load(table, T + i * m + n)
            total = total + weight * load(table, a + n)
            for j in range(m):
                term = weight * load(table, P + n * m + j)
                store(table, X + j * m + i, term if entry == bounds[i] else load(table, X + j * m + i) + term)
        store(table, u + i, total)
    for i in range(m):
        store(table, a + i, load(table, u + i))
        source = W
        for entry in range(bounds[i], bounds[i + 1]):
            n = columns[entry]
            weight = load(table, T + i * m + n)
            for j in range(i, m):
                term = weight * load(table, X + n * m + j)
                store(table, P + i * m + j, load(table, source + i * m + j) + term)
            source = P


@inline
def _block(table: Array, at: Places, i: int, j: int) -> Any:
    """The entries of T among states i and j, row by row. A state that is paired with itself has no others."""
    row_i, row_j = at.T + i * (at.P - at.a), at.T + j * (at.P - at.a)
    above, below = (at.zero, at.zero) if i == j else (row_i + j, row_j + i)
    return load(table, row_i + i), load(table, above), load(table, below), load(table, row_j + j)


@inline
def _advance_pairs(table: Array, at: Places, pairs: Array) -> None:
    """`_advance`, to the last bit, where T and W join only the states within each of `pairs`.

    Each 2 × 2 block of P then moves by itself and in place, in one pass that stays in the fastest cache.
    """
    a, P, W = at.a, at.P, at.W
    m = P - a
    for upper in range(len(pairs)):
        i, j = pairs[upper, 0], pairs[upper, 1]
        T_ii, T_ij, T_ji, T_jj = _block(table, at, i, j)
        a_i, a_j, K_i, K_j = (
            load(table, a + i),
            load(table, a + j),
            load(table, at.K + i),
            load(table, at.K + j),
        )
        store(table, a + i, load(table, at.c + i) + T_ii * a_i + T_ij * a_j)
        store(table, a + j, load(table, at.c + j) + T_ji * a_i + T_jj * a_j)
        row_i, row_j = P + i * m, P + j * m
        for lower in range(upper, len(pairs)):
            u, v = pairs[lower, 0], pairs[lower, 1]
            T_uu, T_uv, T_vu, T_vv = _block(table, at, u, v)
            M_u, M_v = load(table, at.M + u), load(table, at.M + v)
            iu, iv = load(table, row_i + u) - K_i * M_u, load(table, row_i + v) - K_i * M_v
            ju = iv if lower == upper else load(table, row_j + u) - K_j * M_u
            jv = load(table, row_j + v) - K_j * M_v
            iu, iv = T_uu * iu + T_uv * iv, T_vu * iu + T_vv * iv
            ju, jv = T_uu * ju + T_uv * jv, T_vu * ju + T_vv * jv
            if lower == upper:
                store(table, row_i + i, load(table, W + i * m + i) + T_ii * iu + T_ij * ju)
                store(table, row_i + j, load(table, W + i * m + j) + T_ii * iv + T_ij * jv)
                store(table, row_j + j, load(table, W + j * m + j) + T_ji * iv + T_jj * jv)
            else:
                store(table, row_i + u, T_ii * iu + T_ij * ju)
                store(table, row_i + v, T_ii * iv + T_ij * jv)
                store(table, row_j + u, T_ji * iu + T_jj * ju)
                store(table, row_j + v, T_ji * iv + T_jj * jv)


@inline
def _update(table: Array, at: Places, used: Array, data: Array, row: int, totals: Array, fresh: bool) -> None:
    """This row of `data` is 1 where the value in the next is observed. z is zero outside `used`."""
    d, Z, H, a, P, M = at.d, at.Z, at.H, at.a, at.P, at.M
    m = P - a
    seen, one = load(data, row), splat(1.0)
    v, f = load(data, row + 1) - load(table, d), load(table, H)
    for i in range(m):
        total = splat(0.0)
        for n in used:
            total = total + load(table, Z + n) * load(table, P + min(i, n) * m + max(i, n))
        store(table, M + i, total)
    for n in used:
        v = v - load(table, Z + n) * load(table, a + n)
        f = f + load(table, Z + n) * load(table, M + n)
    if fresh:
        for i in range(_LARGEST, _FIRST + 1):
            store(totals, i, f)
    f = seen * f + (one - seen) * load(totals, _FIRST)
    inverse = seen / f
    for i in range(m):
        gain = load(table, M + i) * inverse
        store(table, a + i, load(table, a + i) + gain * v)
        store(table, at.K + i, gain)
    store(totals, _SQUARES, load(totals, _SQUARES) + v * v * inverse)
    store(totals, _COUNT, load(totals, _COUNT) + seen)
    store(totals, _PRODUCT, load(totals, _PRODUCT) * (f / load(totals, _FIRST)))
    store(totals, _LARGEST, larger(f, load(totals, _LARGEST)))
    store(totals, _SMALLEST, smaller(f, load(totals, _SMALLEST)))


@inline
def _gather(table: Array, B: int, spans: Array, offset: int, y: Array, exog: Array, data: Array) -> None:
    """For each period of a block: whether seen, y less the fixed regression, then the regressors."""
    k = exog.shape[1]
    for point in range(WIDTH):
        for step in range(BLOCK):
            t, first = spans[point, 0] + offset + step, step * (k + 2)
            value = y[t, 0] if t < spans[point, 1] else math.nan
            for j in range(k):
                regressor = exog[t, j] if t < spans[point, 1] else math.nan
                value -= regressor * table[B + j, point]
                data[first + 2 + j, point] = 0.0 if math.isnan(regressor) else regressor
            data[first, point] = 0.0 if math.isnan(value) else 1.0
            data[first + 1, point] = 0.0 if math.isnan(value) else value


@kernel
def _run(
    tables: Array,
    places: tuple[int, ...],
    pattern: tuple[Array, Array, Array, Array],
    pairs: Array | None,
    spans: Array,
    y: Array,
    exog: Array,
    data: Array,
    totals: Array,
) -> None:
    """Filter each group's `tables` (groups, rows, WIDTH) over its `spans` (groups, WIDTH, 2) of y.

    It is compiled apart with and without `pairs`, and each time only the branch that is taken.
    """
    at = Places(*places)
    bounds, columns, used, coefficients = pattern
    k = len(coefficients)
    for group in range(len(tables)):
        table, own, longest = tables[group], totals[group], 0
        for point in range(WIDTH):
            longest = max(longest, spans[group, point, 1] - spans[group, point, 0])
        for offset in range(0, longest, BLOCK):
            _gather(table, at.B, spans[group], offset, y, exog, data)
            store(own, _PRODUCT, splat(1.0))
            for step in range(min(BLOCK, longest - offset)):
                if pairs is None:
                    _advance(table, at, bounds, columns)
                else:
                    _advance_pairs(table, at, pairs)
                for j in range(k):
                    if coefficients[j] >= 0:
                        store(table, at.Z + coefficients[j], load(data, step * (k + 2) + 2 + j))
                _update(table, at, used, data, step * (k + 2), own, offset + step == 0)
            for point in range(WIDTH):
                own[_LOGS, point] += math.log(own[_PRODUCT, point])


def find_pairs(joined: Array) -> Array | None:
    """The first and last of each group of states that is `joined` (m, m), unless one is more than a pair."""
    joined = joined | joined.T
    with_next = joined.diagonal(1)
    if np.triu(joined, 2).any() or (with_next[1:] & with_next[:-1]).any():
        return None
    return np.column_stack(
        [np.flatnonzero(~np.r_[False, with_next]), np.flatnonzero(~np.r_[with_next, False])]
    )


@lru_cache(maxsize=64)
def _pattern(nonzero: bytes, dims: Dims) -> tuple[Array, Array, Array, Array | None]:
    """Which entries of T are in use, row by row, and which of Z; and what `find_pairs` gives."""
    marks = np.frombuffer(nonzero, dtype=bool).copy()
    T = SYSTEM.view(marks, "T", dims)
    pairs = find_pairs(T | SYSTEM.view(marks, "W", dims))
    T[~T.any(axis=1), 0] = True
    bounds = np.concatenate([[0], np.cumsum(T.sum(axis=1))])
    return bounds, np.nonzero(T)[1].copy(), np.flatnonzero(SYSTEM.view(marks, "Z", dims)), pairs


def _aligned(shape: tuple[int, ...]) -> Array:
    """Zeros whose rows do not straddle cache lines."""
    flat = np.zeros(math.prod(shape) + WIDTH)
    first = -flat.ctypes.data % (8 * WIDTH) // 8
    return flat[first : first + math.prod(shape)].reshape(shape)


def finish(rows: Array, states: Array, spans: Array, y: Array, exog: Array, dims: Dims) -> Array:
    """The three sums of `sweep` for each row, its settled state and its span of y; NaN where not trusted."""
    (count, width), m = rows.shape, dims[0]
    order = np.minimum(np.arange(-(-count // WIDTH) * WIDTH), count - 1).reshape(-1, WIDTH)
    first, M = STATE.offset("a", dims), width + m + m * m
    offsets = (SYSTEM.offset(name, dims) for name in "cTWdZHB")
    at = Places._make([*offsets, width, width + m, M, M + m, M + 2 * m, M + 2 * m + 1])
    tables = _aligned((len(order), at.scratch + m * m + m, WIDTH))
    tables[:, :width] = rows[order].swapaxes(1, 2)
    tables[:, width:M] = states[order, first : first + m + m * m].swapaxes(1, 2)
    nonzero = np.asarray(rows.any(axis=0))
    coefficients = rows[0, SYSTEM.offset("G", dims) :][: dims[2]].astype(np.int64)
    nonzero[at.Z + coefficients[coefficients >= 0]] = True
    totals, data = _aligned((len(order), _FIRST + 1, WIDTH)), _aligned((BLOCK * (dims[2] + 2), WIDTH))
    bounds, columns, used, pairs = _pattern(nonzero.tobytes(), dims)
    _run(tables, tuple(at), (bounds, columns, used, coefficients), pairs, spans[order], y, exog, data, totals)
    by_point = totals.swapaxes(0, 1).reshape(_FIRST + 1, -1)[:, :count]
    squares, degrees, logs, _, largest, smallest, unit = by_point
    loglik = -(degrees * (LOG_2PI + np.log(unit)) + logs + squares) / 2
    loglik[~(np.isfinite(loglik) & (largest < TRUSTED_RANGE * smallest))] = np.nan
    return np.array([loglik, squares, degrees]).T
