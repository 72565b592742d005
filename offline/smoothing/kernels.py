"""The three loops over time that NumPy cannot batch. Letters are those of `streamfilter.kernels.layout`."""

import math

from streamfilter.compile.jit import inner, kernel, vectorised
from streamfilter.kernels.arithmetic import add_product
from streamfilter.kernels.layout import Array

#: A deviation that cancellation has cut to this share of its terms is zero.
CANCELLED = 2.0**-40
#: The square of anything smaller is about to underflow.
TINY = 1e-140


@kernel
def scan_means(steps: Array, means: Array) -> None:
    """means[t + 1] += steps[t] means[t], in order of t. `steps` is (n, m, m), `means` (n + 1, m, any)."""
    for t in range(len(steps)):
        add_product(means[t + 1], 1.0, steps[t], means[t])


@kernel
def scan_covariances(steps: Array, covs: Array, scratch: Array) -> None:
    """covs[t + 1] += steps[t] covs[t] steps[t]', in order of t. `scratch` (2, m, m) starts as zeros."""
    half, turned = scratch[0], scratch[1]
    for t in range(len(steps)):
        add_product(half, 1.0, steps[t], covs[t])
        for i in range(len(half)):
            for j in range(len(half)):
                turned[i, j], half[j, i] = half[j, i], 0.0
        add_product(covs[t + 1], 1.0, steps[t], turned)


@inner
def _length(X: Array, column: int) -> float:
    total = 0.0
    for k in range(len(X)):
        total += X[k, column] * X[k, column]
    return math.sqrt(total)


@vectorised
def _project_out(X: Array, i: int, length: float, weights: Array) -> None:
    """One step of modified Gram-Schmidt: take column i's direction out of the columns after it."""
    weights[i] = length
    later = weights[i + 1 :]
    for k in range(len(X)):
        X[k, i] = unit = X[k, i] / length
        if unit != 0.0:
            row = X[k, i + 1 :]
            for j in range(len(later)):
                later[j] += unit * row[j]
    for k in range(len(X)):
        unit = X[k, i]
        if unit != 0.0:
            row = X[k, i + 1 :]
            for j in range(len(later)):
                row[j] -= unit * later[j]


@inner
def _fill(X: Array, S: Array, T: Array, Z: Array, sizes: Array) -> None:
    """Add the last state's part to X, and the size of the terms in each column to `sizes`."""
    p, m = Z.shape
    for n in range(m):
        deviation = 0.0
        for k in range(m):
            deviation += abs(S[n, k])
        for j in range(m):
            if T[j, n] != 0.0:
                sizes[p + j] += abs(T[j, n]) * deviation
                for k in range(m):
                    X[k, p + j] += T[j, n] * S[n, k]
    for i in range(p):
        for j in range(m):
            if Z[i, j] != 0.0:
                sizes[i] += abs(Z[i, j]) * sizes[p + j]
                for k in range(len(X)):
                    X[k, i] += Z[i, j] * X[k, p + j]


@kernel
def factor_periods(T: Array, Z: Array, columns: Array, sizes: Array, weights: Array, roots: Array) -> None:
    """The square-root filter's covariances, one array triangularisation a period (Kailath et al. 2000, 12.3).

    T is (n, m, m), Z (n, p, m) and `roots` (n + 1, m, m).
    A column of `columns[t]` writes one variable in independent standard normals: those of the last
    state, the shocks and the noise. The variables are y, x, then any others to carry along. Afterwards
    `weights[t]` writes them in the standardised innovations and the new state's standard normals,
    `columns[t]` holds what is left over, and P[t] = roots[t + 1] roots[t + 1]'.
    """
    _, p, m = Z.shape
    for t in range(len(T)):
        X, size = columns[t], sizes[t]
        _fill(X, roots[t], T[t], Z[t], size)
        for i in range(p + m):
            if i == p:
                # A state that the values have pinned down must be left with no variance at all.
                for j in range(p, p + m):
                    if _length(X, j) <= CANCELLED * size[j]:
                        for k in range(len(X)):
                            X[k, j] = 0.0
            length = _length(X, i)
            if not length <= CANCELLED * size[i] + TINY:
                _project_out(X, i, length, weights[t, i])
        for i in range(m):
            for j in range(m):
                roots[t + 1, i, j] = weights[t, p + j, p + i]
