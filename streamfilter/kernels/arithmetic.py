"""What all recursions share: a matrix product, the normal density, and what counts as rounding error.

Every threshold is relative, so units do not matter.
"""

import math

from streamfilter.compile.jit import inline, vectorised
from streamfilter.compile.primitives import add_scaled, epsilon
from streamfilter.kernels.layout import Array

LOG_2PI = math.log(2 * math.pi)
#: A subtraction may shrink a variance by this factor (four digits) before a safer route is taken.
SAFE_CANCELLATION = 1e4


@vectorised
def add_product(total: Array, sign: float, left: Array, right: Array) -> None:
    """total (a, c) += sign · left (a, b) right (b, c), skipping the zeros of `left`."""
    for i in range(left.shape[0]):
        for n in range(left.shape[1]):
            weight = sign * left[i, n]
            if weight != 0.0:
                for j in range(right.shape[1]):
                    total[i, j] += weight * right[n, j]


@inline
def variance_noise(array: Array) -> float:
    """The share of a variance that one update may leave behind as rounding error."""
    return 256.0 * epsilon(array)


@inline
def sum_noise(array: Array) -> float:
    """The share of its terms that a sum may keep after many steps and still be zero: 1e-11 in float64."""
    return math.pow(epsilon(array), 0.7)


@inline
def flushed(total: float, terms: float, noise: float) -> float:
    """`total`, or exactly zero where it is what cancellation left of terms of that size."""
    return 0.0 if abs(total) <= noise * terms else total


@vectorised
def find_pivots(C: Array, pivots: Array) -> None:
    """pivots (n,) ← each variable's variance given those before it, or 0 where that is no more than rounding.

    Reads and destroys the upper triangle of the covariance C (n, n).
    """
    for i in range(len(C)):
        pivots[i] = variance_noise(C) * abs(C[i, i])
    for i in range(len(C)):
        pivots[i] = C[i, i] if C[i, i] > pivots[i] else 0.0
        for j in range(i + 1, len(C) if pivots[i] > 0.0 else 0):
            if C[i, j] != 0.0:
                add_scaled(C[j, j:], C[i, j:], -C[i, j] / pivots[i])


@inline
def density(v: float, f: float, log_f: float) -> float:
    """log N(v; 0, f)."""
    return -0.5 * (LOG_2PI + log_f + v * v / f)


@inline
def point_density(v: float, terms: float, noise: float, tolerance: float) -> float:
    """Under zero variance the predicted value tells nothing, and any other is impossible."""
    return 0.0 if abs(v) <= noise * terms + 10.0 * math.sqrt(tolerance) else -math.inf
