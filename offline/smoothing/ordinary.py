"""Koopman's smoother on plain covariances, for the bulk of a long series under an ordinary model.

Once the start is forgotten, most models cancel so little that the square roots of `forward.py` buy nothing,
and cost most of the time. Each period is checked for that. If one fails, the general smoother takes them all.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offline.smoothing.algebra import square
from offline.smoothing.backward import LostDigitsError
from offline.smoothing.problem import SmoothingProblem
from streamfilter.compile.hints import any_bool, any_int, non_negative
from streamfilter.compile.jit import inline, kernel
from streamfilter.compile.primitives import add_scaled, combine_rows, copy_array, flattened
from streamfilter.kernels.arithmetic import SAFE_CANCELLATION
from streamfilter.kernels.forms import is_at_risk
from streamfilter.kernels.layout import SYSTEM, WORK, Array, Dims
from streamfilter.kernels.predict import propagate_covariance, propagate_mean
from streamfilter.kernels.update import covariance_with, downdate

#: Fewer periods than this are not worth compiling for.
SHORTEST = 200
#: The filter may cancel three digits. The backward pass may cancel `SAFE_CANCELLATION` more.
FILTER_CANCELLATION = 1e3
#: The update multiplies two covariances. Under a noise with less variance than this, that may underflow.
LEAST_NOISE = 1e-30
#: Floats in the covariances of one stretch, which should stay in the processor's cache.
STRETCH_SIZE = 50_000


class Stretch(NamedTuple):
    """Consecutive periods: filtered by `_filter`, then smoothed in place by `_smooth`."""

    means: Array  # (n, m)
    covs: Array  # (n, m, m)
    gains: Array  # (n, m)
    innovations: Array  # (n, 2): v and 1/f, or zeros where y is missing
    terms: Array  # (n, m): the size of what each variance was computed from
    shocks: Array  # (n, r)
    shock_covs: Array  # (n, r, r)

    def project(self, weights: Array) -> tuple[Array, Array]:
        """The mean and the variance of weights (m,) · x, each (n,)."""
        variances = self.covs.reshape(len(self.covs), -1) @ np.outer(weights, weights).ravel()
        if not (self.terms @ weights**2 <= SAFE_CANCELLATION * variances).all():
            raise LostDigitsError
        return self.means @ weights, variances


@inline
def _dot(left: Array, right: Array, m: int) -> float:
    total = 0.0
    for j in range(m):
        total += left[j] * right[j]
    return total


@inline
def _clear(array: Array, size: int) -> None:
    flat = flattened(array)
    for j in range(size):
        flat[j] = 0.0


@inline
def _prediction_cancelled(P: Array, work: Array, dims: Dims) -> bool:
    """Whether the terms that `is_at_risk` left in `w` dwarf a variance, as for the gap between two twins."""
    found = False
    for i in range(dims[0] if dims[0] > 1 else 0):
        found |= WORK.w(work, dims)[i] > FILTER_CANCELLATION * P[i, i]
    return found


@kernel
def _filter(row: Array, y: Array, a: Array, P: Array, out: Stretch, work: Array) -> bool:
    """Carry a (m,) and P (m, m) through y (n,). False if a period would cancel too much."""
    dims = (len(a), any_int(1), any_int(0))
    m, z, h = dims[0], SYSTEM.Z(row, dims)[0], SYSTEM.H(row, dims)[0, 0]
    copy_array(WORK.measurement(work, dims), SYSTEM.measurement(row, dims))
    for t in range(len(y)):
        if is_at_risk(row, P, any_bool(True), any_bool(False), FILTER_CANCELLATION, work, dims):
            return False
        propagate_mean(row, a, work, dims)
        propagate_covariance(row, P, work, dims)
        if _prediction_cancelled(P, work, dims):
            return False
        out.innovations[t, 0] = out.innovations[t, 1] = 0.0
        if not math.isnan(y[t]):
            K, v = out.gains[t], y[t] - SYSTEM.d(row, dims)[0] - _dot(z, a, m)
            f = covariance_with(P, z, K, m) + h
            if not 0.0 < f <= FILTER_CANCELLATION * h:
                return False
            downdate(P, K, f, m)
            add_scaled(a, K, v)
            out.innovations[t, 0], out.innovations[t, 1] = v, 1.0 / f
        copy_array(out.means[t], a)
        copy_array(out.covs[t], P)
    return True


@inline
def _smooth_state(t: int, r: Array, N: Array, out: Stretch, work: Array, dims: Dims) -> bool:
    """x = a + P r and V = P − P N P."""
    m, P, terms = dims[0], out.covs[t], out.terms[t]
    X, V = WORK.X(work, dims), WORK.Y(work, dims)
    _clear(terms, m)
    for n in range(m):
        add_scaled(out.means[t], P[n], r[n])
        size = math.sqrt(abs(N[n, n]))
        for i in range(m):
            terms[i] += abs(P[n, i]) * size
        combine_rows(X[n], P, N[n], 0, m)
    for i in range(m):
        combine_rows(V[i], X, P[i], 0, m)
    sound = True
    for i in range(m):
        terms[i] = max(terms[i] * terms[i], P[i, i])
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] - V[i, j]
        sound &= terms[i] <= SAFE_CANCELLATION * P[i, i]
    return sound


@inline
def _take_innovation(
    z: Array, K: Array, v: float, weight: float, r: Array, N: Array, u: Array, m: int
) -> None:
    """r ← z v/f + L'r and N ← z z'/f + L'N L, with L = I − K z'."""
    add_scaled(r, z, v * weight - _dot(K, r, m))
    covariance_with(N, K, u, m)
    for i in range(m):
        if z[i] != 0.0:
            add_scaled(N[i], u, -z[i])
    for i in range(m):
        add_scaled(N[i], z, z[i] * weight - _dot(N[i], K, m))


@inline
def _smooth_shocks(t: int, QR: Array, Q: Array, r: Array, N: Array, out: Stretch, u: Array, m: int) -> bool:
    """η = Q R' r, with covariance Q − Q R' N R Q."""
    sound, cov = True, out.shock_covs[t]
    for i in range(len(Q)):
        out.shocks[t, i] = _dot(QR[i], r, m)
        covariance_with(N, QR[i], u, m)
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = Q[i, j] - _dot(QR[j], u, m)
        sound &= Q[i, i] <= SAFE_CANCELLATION * cov[i, i]
    return sound


@inline
def _step_back(row: Array, r: Array, N: Array, work: Array, dims: Dims) -> None:
    """r ← T'r and N ← T'N T, skipping the zeros of T."""
    m, T, span = dims[0], SYSTEM.T(row, dims), SYSTEM.span(row, dims)
    u, X, Y = WORK.u(work, dims), WORK.X(work, dims), WORK.Y(work, dims)
    _clear(u, m)
    _clear(X, m * m)
    for i in range(m):
        for j in range(non_negative(int(span[i, 0])), int(span[i, 1])):
            u[j] += T[i, j] * r[i]
            add_scaled(X[j], N[i], T[i, j])
    for i in range(m):
        r[i] = u[i]
        for j in range(m):
            Y[i, j] = X[j, i]
    _clear(N, m * m)
    for i in range(m):
        for j in range(non_negative(int(span[i, 0])), int(span[i, 1])):
            add_scaled(N[j], Y[i], T[i, j])


@kernel
def _smooth(row: Array, QR: Array, Q: Array, r: Array, N: Array, out: Stretch, work: Array) -> bool:
    """Carry r (m,) and N (m, m) back through a filtered stretch. False if a period cancels too much."""
    m = len(r)
    dims = (m, any_int(1), any_int(0))
    z, u, sound = SYSTEM.Z(row, dims)[0], WORK.u(work, dims), True
    for back in range(len(out.means)):
        t = non_negative(len(out.means) - 1 - back)
        sound &= _smooth_state(t, r, N, out, work, dims)
        if out.innovations[t, 1] != 0.0:
            _take_innovation(z, out.gains[t], out.innovations[t, 0], out.innovations[t, 1], r, N, u, m)
        sound &= _smooth_shocks(t, QR, Q, r, N, out, u, m)
        _step_back(row, r, N, work, dims)
    return sound


def is_ordinary(problem: SmoothingProblem) -> bool:
    """One observed value with noise of its own, constant matrices and no inputs."""
    system = problem.model.system
    return system.dims[1:] == (1, 0) and len(system.rows) == 1 and system.part("H").item() >= LEAST_NOISE


class OrdinaryPeriods:
    """Yields the spans and stretches from the last period back to `first`, or raises `LostDigitsError`.

    `mean` (m,) and `root` (m, m) are the filtered state before `first`. Afterwards `r` and `N` are those of
    that state. Each stretch is overwritten by the next.
    """

    def __init__(self, problem: SmoothingProblem, first: int, mean: Array, root: Array) -> None:
        m, r, system = problem.m, problem.r, problem.model.system
        self.periods = problem.periods(slice(first, first + 1))
        self._y, self._row, self._work = problem.y[:, 0], system.rows[0], np.zeros(WORK.size(system.dims))
        length = max(STRETCH_SIZE // (m * m), 32)
        self._spans = [slice(t, min(t + length, problem.n)) for t in range(first, problem.n, length)]
        shapes = ((m,), (m, m), (m,), (2,), (m,), (r,), (r, r))
        self._room = [np.empty((length, *shape)) for shape in shapes]
        cov = square(root)
        self._start = (mean.copy(), (cov + cov.T) / 2)
        self.r, self.N = np.zeros(m), np.zeros((m, m))

    def _filtered(self, span: slice, a: Array, P: Array) -> Stretch:
        stretch = Stretch(*(array[: span.stop - span.start] for array in self._room))
        sound = _filter(self._row, self._y[span].copy(), a, P, stretch, self._work)
        if not (sound and np.isfinite(a).all() and np.isfinite(P).all()):
            raise LostDigitsError
        return stretch

    def __iter__(self) -> Iterator[tuple[slice, Stretch]]:
        starts = [self._start]
        for span in self._spans[:-1]:
            starts.append((starts[-1][0].copy(), starts[-1][1].copy()))
            self._filtered(span, *starts[-1])
        Q = square(self.periods.Q_root[0])
        QR = Q @ self.periods.R[0].T
        for span in reversed(self._spans):
            stretch = self._filtered(span, *starts.pop())
            if not _smooth(self._row, QR, Q, self.r, self.N, stretch, self._work):
                raise LostDigitsError
            yield span, stretch
