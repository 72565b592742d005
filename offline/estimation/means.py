"""Intercepts, regression coefficients and initial means by generalised least squares.

The innovations are affine in them, so their sum of squares is a quadratic that differences give exactly.
A search would crawl: under a large offset the best values lie millions of units from any guess, and move
as far again with each change of the dynamics.
"""

from collections.abc import Callable

import numpy as np

from streamfilter.kernels.layout import Array

#: From row numbers and parameter values for each to the sum of squared standardised innovations.
Squares = Callable[[Array, Array], Array]
#: A step that leaves less than this share of the sum has lost digits, and is followed by another.
_PRECISE = 1e-8
#: A mean that bends the sum by less than this share has no effect; likewise a combination of means.
_FLAT, _COLLINEAR = 1e-7, 1e-13


def _quadratic(
    squares: Squares, rows: Array, values: Array, here: Array, steps: Array
) -> tuple[Array, Array]:
    """The gradient and the Hessian along `steps` (rows, means, unknowns), in units of those."""
    count = steps.shape[1]
    i, j = np.tril_indices(count, -1)
    points = values[:, None] + np.concatenate([steps, -steps, steps[:, i] + steps[:, j]], axis=1)
    found = squares(rows.repeat(points.shape[1]), np.concatenate(points)).reshape(points.shape[:2])
    up, down, both = np.split(found - here[:, None], [count, 2 * count], axis=1)
    hessian = (up + down)[:, :, None] * np.eye(count)
    hessian[:, i, j] = hessian[:, j, i] = both - up[:, i] - up[:, j]
    usable = np.isfinite(found).all(axis=1)
    return np.where(usable[:, None], (up - down) / 2, 0.0), np.where(usable[:, None, None], hessian, 0.0)


def least_squares(
    squares: Squares, values: Array, units: Array, means: Array, low: Array, high: Array
) -> Array:
    """Each row of `values` with the best of the unknowns that `means` marks, between `low` and `high`."""
    values, rows = values.copy(), np.arange(len(values))
    low, high = low[means], high[means]
    for _ in range(4):
        here, before = squares(rows, values[rows]), values[rows][:, means]
        sizes = units[rows][:, means] * np.sqrt(np.maximum(np.nan_to_num(here, posinf=0.0), 1.0))[:, None]
        steps = sizes[:, :, None] * np.eye(len(means))[means]
        gradient, hessian = _quadratic(squares, rows, values[rows], here, steps)
        bends = hessian.diagonal(axis1=1, axis2=2)
        held = (bends <= _FLAT * here[:, None]) | np.where(gradient > 0, before <= low, before >= high)
        scale = np.where(held | (bends <= 0), np.inf, bends) ** -0.5
        inverse = np.linalg.pinv(hessian * scale[:, :, None] * scale[:, None], _COLLINEAR, hermitian=True)
        move = -scale * (inverse * (scale * gradient)[:, None]).sum(axis=2)
        best = before + move * sizes
        values[np.ix_(rows, means)] = inside = np.clip(best, low, high)
        left = here + (gradient * move).sum(axis=1) / 2
        rows = rows[(left < _PRECISE * here) | (inside != best).any(axis=1)]
        if len(rows) == 0:
            break
    return values
