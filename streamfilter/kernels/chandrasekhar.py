"""The Chandrasekhar recursions (Herbst 2015): constant matrices and no missing values.

The predicted covariance changes by P[t+1] − P[t] = W' M W, where W has few rows, so a period costs
m² times their number rather than m³. With G = Z P and F = G Z' + H:

    G[t+1] = G + Z W' M W                      F[t+1] = F + Z W' M W Z'
    M[t+1] = M + M W Z' F[t]⁻¹ Z W' M          W[t+1] = (W − W Z' F[t+1]⁻¹ G[t+1]) T'
"""

import math
from typing import NamedTuple

from streamfilter.compile.jit import inner, kernel
from streamfilter.compile.primitives import copy_array
from streamfilter.kernels.arithmetic import LOG_2PI, SAFE_CANCELLATION, add_product
from streamfilter.kernels.layout import Array
from streamfilter.kernels.series import History

#: A change of P by this share is below its last digit.
CONVERGED = 2.0**-54


class Recursion(NamedTuple):
    """What the recursions carry and their scratch space. All are matrices: a vector is one row."""

    c: Array  # (1, m)
    Tt: Array  # (m, m): T'
    Zt: Array  # (m, p): Z'
    a: Array  # (1, m)
    P: Array  # (m, m)
    G: Array  # (p, m)
    F: Array  # (p, p)
    W: Array  # (r, m), where r is the rank of the change of P
    M: Array  # (r, r)
    largest: Array  # (1, p): each value's largest variance so far
    whiten: Array  # (p, p): C⁻¹, where F = C C'
    whitened: Array  # (p, m): C⁻¹ G
    gain: Array  # (p, m): F⁻¹ G
    filtered_a: Array  # (1, m)
    filtered_P: Array  # (m, m)
    v: Array  # (1, p)
    e: Array  # (1, p): C⁻¹ v
    WZ: Array  # (r, p): W Z'
    ZM: Array  # (p, r): Z W' M
    whitened_ZM: Array  # (p, r)
    spare_W: Array  # (r, m)


@inner
def _product(target: Array, left: Array, right: Array) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = 0.0
    add_product(target, 1.0, left, right)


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
    add_product(s.P, 1.0, s.W.T, s.spare_W)
    _product(s.WZ, s.W, s.Zt)
    _product(s.ZM, s.WZ.T, s.M)
    add_product(s.G, 1.0, s.ZM, s.W)
    add_product(s.F, 1.0, s.ZM, s.WZ)
    _product(s.whitened_ZM, s.whiten, s.ZM)
    add_product(s.M, 1.0, s.whitened_ZM.T, s.whitened_ZM)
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
    """v = y − d − Z a, and the filtered mean a + G' F⁻¹ v. Returns v' F⁻¹ v."""
    copy_array(s.v, centered)
    add_product(s.v, -1.0, s.a, s.Zt)
    squares = 0.0
    for i in range(len(s.F)):
        total = 0.0
        for j in range(i + 1):
            total += s.whiten[i, j] * s.v[0, j]
        s.e[0, i] = total
        squares += total * total
    copy_array(s.filtered_a, s.a)
    add_product(s.filtered_a, 1.0, s.e, s.whitened)
    return squares


@inner
def _keep(kept: Array, t: int, matrix: Array) -> None:
    if len(kept) > 0:
        copy_array(kept[t], matrix)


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
                copy_array(s.spare_W, s.W)
                add_product(s.spare_W, -1.0, s.WZ, s.gain)
                _product(s.W, s.spare_W, s.Tt)
        out.loglik[t] = -0.5 * (len(s.F) * LOG_2PI + log_determinant + _update_mean(s, centered[t]))
        if not math.isfinite(out.loglik[t]):
            return False
        if len(out.filtered_cov) > 0 or t == len(centered) - 1:
            copy_array(s.filtered_P, s.P)
            add_product(s.filtered_P, -1.0, s.whitened.T, s.whitened)
        out.steady[t] = steady
        _keep(out.predicted_mean, t, s.a)
        _keep(out.predicted_cov, t, s.P)
        _keep(out.filtered_mean, t, s.filtered_a)
        _keep(out.filtered_cov, t, s.filtered_P)
        _keep(out.expected, t, s.v)
        _keep(out.expected_cov, t, s.F)
        _keep(out.standardized, t, s.e)
        copy_array(s.a, s.c)
        add_product(s.a, 1.0, s.filtered_a, s.Tt)
    return True
