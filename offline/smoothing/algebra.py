"""Small operations on stacks of matrices."""

import numpy as np

from offline.smoothing.kernels import scan_covariances, scan_means
from streamfilter.kernels.layout import Array

#: An eigenvalue of a correlation matrix below this is rounding error.
NEGLIGIBLE = 256 * float(np.finfo(float).eps)
#: From this many multiplications a period, BLAS repays a loop in Python.
WORTH_BLAS = 6000


def root(cov: Array, variances: Array | None = None) -> Array:
    """A square S with S S' = cov, which may be singular. Rounding error is judged against `variances`."""
    own = np.maximum(np.diagonal(cov, axis1=-2, axis2=-1), 0.0)
    if variances is None and np.count_nonzero(cov) == np.count_nonzero(own):
        diagonal: Array = np.sqrt(own)[..., None] * np.eye(cov.shape[-1])
        return diagonal
    scale = np.sqrt(own if variances is None else variances)[..., None]
    inverse = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(inverse * cov * inverse.mT)
    kept = values > NEGLIGIBLE * np.maximum(values[..., -1:], 1.0)
    factor: Array = scale * vectors * np.sqrt(values * kept)[..., None, :]
    return factor


def square(factor: Array) -> Array:
    product: Array = factor @ factor.mT
    return product


def row_squares(factor: Array) -> Array:
    """The diagonal of `square`."""
    squares: Array = np.einsum("...ij,...ij->...i", factor, factor)
    return squares


def run_means(start: Array, steps: Array, inputs: Array) -> Array:
    """u[0] = start and u[t + 1] = steps[t] u[t] + inputs[t]."""
    means = np.empty((len(steps) + 1, *start.shape))
    means[0], means[1:] = start, inputs
    steps = np.require(steps, requirements=["C", "W"])
    if start.size * len(start) < WORTH_BLAS:
        scan_means(steps, means)
    else:
        for t, step in enumerate(steps):
            means[t + 1] += step @ means[t]
    return means


def run_covariances(start: Array, steps: Array, inputs: Array) -> Array:
    """V[0] = start and V[t + 1] = steps[t] V[t] steps[t]' + inputs[t]."""
    covs = np.empty((len(steps) + 1, *start.shape))
    covs[0], covs[1:] = start, inputs
    steps = np.require(steps, requirements=["C", "W"])
    if start.size * len(start) < WORTH_BLAS:
        scan_covariances(steps, covs, np.zeros((2, *start.shape)))
    else:
        for t, step in enumerate(steps):
            covs[t + 1] += step @ covs[t] @ step.T
    return covs
