"""The Chandrasekhar recursions (Herbst 2015): constant matrices and no missing values.

The predicted covariance changes by P[t+1] − P[t] = W' M W, where W has few rows, so a period costs
m² times their number rather than m³. With G = Z P and F = G Z' + H:

    G[t+1] = G + Z W' M W                      F[t+1] = F + Z W' M W Z'
    M[t+1] = M + M W Z' F[t]⁻¹ Z W' M          W[t+1] = (W − W Z' F[t+1]⁻¹ G[t+1]) T'
"""

import math
from typing import NamedTuple

from streamfilter.compile.jit import inner, kernel, vectorised
from streamfilter.kernels.layout import Array
from streamfilter.kernels.recording import History
from streamfilter.kernels.rounding import LOG_2PI, SAFE_CANCELLATION

#: A change of P by this share is below its last digit.
CONVERGED = 2.0**-54


class Recursion(NamedTuple):
    """What the recursions carry and their scratch space. All are matrices: a vector is one row."""

    c: Array
    Tt: Array  # T'
    Zt: Array  # Z'
    a: Array
    P: Array
    G: Array
    F: Array
    W: Array
    M: Array
    largest: Array  # each value's largest variance so far
    whiten: Array  # C⁻¹, where F = C C'
    whitened: Array  # C⁻¹ G
    gain: Array  # F⁻¹ G
    filtered_a: Array
    filtered_P: Array
    v: Array
    e: Array
    WZ: Array
    ZM: Array
    whitened_ZM: Array
    spare_W: Array


@vectorised
def _add(total: Array, sign: float, left: Array, right: Array) -> None:
    """total += sign left right."""
    for i in range(left.shape[0]):
        for n in range(left.shape[1]):
            weight = sign * left[i, n]
            if weight != 0.0:
                for j in range(right.shape[1]):
                    total[i, j] += weight * right[n, j]


@vectorised
def _copy(target: Array, source: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner
def _product(target: Array, left: Array, right: Array) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = 0.0
    _add(target, 1.0, left, right)


@inner
def _factorise(s: Recursion) -> float:
    """Fill `whiten` and return log det F; NaN once cancellation has cost too many digits.

    These recursions never forget a rounding error, so it is measured against the largest F so far.
    """
    F, C = s.F, s.whiten
    log_determinant = 0.0
    for i in range(len(F)):
        s.largest[0, i] = max(s.largest[0, i], F[i, i])
        pivot = F[i, i]
        for j in range(i):
            C[i, j] = 0.0
        for n in range(i):
            covariance = 0.0
            for j in range(n + 1):
                covariance += C[n, j] * F[i, j]
            pivot -= covariance * covariance
            for j in range(n + 1):
                C[i, j] -= covariance * C[n, j]
        if not pivot * SAFE_CANCELLATION > s.largest[0, i]:
            return math.nan
        C[i, i] = 1.0
        for j in range(i + 1):
            C[i, j] /= math.sqrt(pivot)
        log_determinant += math.log(pivot)
    return log_determinant


@inner
def _change_covariances(s: Recursion) -> bool:
    """Move P, G, F and M one period on. Returns whether P has stopped changing."""
    _product(s.spare_W, s.M, s.W)
    _add(s.P, 1.0, s.W.T, s.spare_W)
    _product(s.WZ, s.W, s.Zt)
    _product(s.ZM, s.WZ.T, s.M)
    _add(s.G, 1.0, s.ZM, s.W)
    _add(s.F, 1.0, s.ZM, s.WZ)
    _product(s.whitened_ZM, s.whiten, s.ZM)
    _add(s.M, 1.0, s.whitened_ZM.T, s.whitened_ZM)
    for i in range(len(s.W)):
        weight = 0.0
        for n in range(len(s.W)):
            weight += abs(s.M[i, n])
        for j in range(len(s.P)):
            if not weight * s.W[i, j] * s.W[i, j] <= CONVERGED * abs(s.P[j, j]):
                return False
    return True


@inner
def _update_mean(s: Recursion, centered: Array) -> float:
    """Returns v' F⁻¹ v."""
    _copy(s.v, centered)
    _add(s.v, -1.0, s.a, s.Zt)
    squares = 0.0
    for i in range(len(s.F)):
        total = 0.0
        for j in range(i + 1):
            total += s.whiten[i, j] * s.v[0, j]
        s.e[0, i] = total
        squares += total * total
    _copy(s.filtered_a, s.a)
    _add(s.filtered_a, 1.0, s.e, s.whitened)
    return squares


@inner
def _keep(kept: Array, t: int, matrix: Array) -> None:
    if len(kept) > 0:
        _copy(kept[t], matrix)


@kernel
def run_chandrasekhar(s: Recursion, centered: Array, out: History) -> bool:
    """Filter y − d (n, 1, p) from the prediction in `s`; the last state is left in its `filtered` parts.

    Vectors in `out` are rows too, and `expected` gets the innovations. False means that it gave up.
    """
    steady, log_determinant = False, 0.0
    for t in range(len(centered)):
        if not steady:
            steady = t > 0 and _change_covariances(s)
            log_determinant = _factorise(s)
            _product(s.whitened, s.whiten, s.G)
            if t > 0:
                _product(s.gain, s.whiten.T, s.whitened)
                _copy(s.spare_W, s.W)
                _add(s.spare_W, -1.0, s.WZ, s.gain)
                _product(s.W, s.spare_W, s.Tt)
        out.loglik[t] = -0.5 * (len(s.F) * LOG_2PI + log_determinant + _update_mean(s, centered[t]))
        if not math.isfinite(out.loglik[t]):
            return False
        if len(out.filtered_cov) > 0 or t == len(centered) - 1:
            _copy(s.filtered_P, s.P)
            _add(s.filtered_P, -1.0, s.whitened.T, s.whitened)
        out.steady[t] = steady
        _keep(out.predicted_mean, t, s.a)
        _keep(out.predicted_cov, t, s.P)
        _keep(out.filtered_mean, t, s.filtered_a)
        _keep(out.filtered_cov, t, s.filtered_P)
        _keep(out.expected, t, s.v)
        _keep(out.expected_cov, t, s.F)
        _keep(out.standardized, t, s.e)
        _copy(s.a, s.c)
        _add(s.a, 1.0, s.filtered_a, s.Tt)
    return True
