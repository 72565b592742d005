"""The diffuse part δ of the start, by generalised least squares on the innovations (de Jong 1991)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from streamfilter.kernels.layout import Array

#: A combination of δ that shows in the data by less than this share of its terms is not determined.
UNSEEN = 1e-11


class Equations(NamedTuple):
    """design δ = target + N(0, I), with no noise in the `exact` rows. `target` has a column per draw.

    `terms` is the design without cancellation. `weight` undoes the differences in precision between
    rows, which have no say in what the data determine.
    """

    design: Array
    target: Array
    exact: Array
    terms: Array
    weight: Array


class Posterior(NamedTuple):
    """δ = mean + root N(0, I) + undetermined times anything."""

    mean: Array
    root: Array
    undetermined: Array


def _split(matrix: Array) -> tuple[Array, Array, Array]:
    """The pseudo-inverse, and bases of the directions that the matrix sees and does not see."""
    left, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    rank = int((values > UNSEEN).sum())
    return (right[:rank].T / values[:rank]) @ left[:, :rank].T, right[:rank].T, right[rank:].T


def _least_squares(design: Array, target: Array) -> tuple[Array, Array]:
    """The solution and a root of its covariance. Sorted rows and pivoting suit any spread of weights."""
    count = design.shape[1]
    factor = np.zeros((count, count))
    if count == 0:
        return np.zeros((0, target.shape[1])), factor
    order = np.argsort(-abs(design).max(axis=1))
    rotation, triangle, pivots = qr(design[order], mode="economic", pivoting=True)
    factor[pivots] = solve_triangular(triangle, np.eye(count))
    solution = np.empty((count, target.shape[1]))
    solution[pivots] = solve_triangular(triangle, rotation.T @ target[order])
    return solution, factor


def solve(equations: Equations) -> Posterior:
    design, target, exact, terms, weight = equations
    scale = np.linalg.norm(terms * weight[:, None], axis=0)
    scale[scale == 0.0] = 1.0
    design = design / scale
    balanced = design * weight[:, None]
    inverse, _, free = _split(balanced[exact])
    mean = inverse @ (target[exact] * weight[exact, None])
    _, seen, unseen = _split(balanced[~exact] @ free)
    basis = free @ seen if unseen.size else free
    rest, factor = _least_squares(design[~exact] @ basis, target[~exact] - design[~exact] @ mean)
    undetermined = free @ unseen
    undetermined[abs(undetermined) < 0.1 * UNSEEN] = 0.0
    mean, factor, undetermined = (
        part / scale[:, None] for part in (mean + basis @ rest, basis @ factor, undetermined)
    )
    if undetermined.size:
        # The limit of the prior N(0, κI) has no mean along what the data do not see.
        along = undetermined @ np.linalg.pinv(undetermined)
        mean, factor = mean - along @ mean, factor - along @ factor
    return Posterior(mean, factor, undetermined)
