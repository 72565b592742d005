"""The covariance of maximum-likelihood estimates (Hamilton 1994, section 5.8)."""

from collections.abc import Callable

import numpy as np

from streamfilter.kernels.layout import Array

#: From parameter values to each period's log-likelihood; None where the model is not valid.
Terms = Callable[[Array], Array | None]
#: Differencing steps, as a share of a parameter's standard error with the others held still.
SCORE_STEP, HESSIAN_STEP = 1e-4, 1e-2
#: An information matrix, scaled to a unit diagonal, says nothing along an eigenvalue below this.
SINGULAR = 1e-9


def _score(terms: Terms, values: Array, center: Array, j: int, unit: float) -> Array:
    """Each period's derivative by parameter j; zeros where it has none."""
    step = 1e-5 * (abs(values[j]) or unit)
    score = np.zeros_like(center)
    for _ in range(6):
        shift = step * (np.arange(len(values)) == j)
        up, down = terms(values + shift), terms(values - shift)
        if up is None or down is None:
            # At the edge of what is valid one side must do, which needs a shorter step.
            if up is not None or down is not None:
                score = ((center if up is None else up) - (center if down is None else down)) / step
            step /= 10
            continue
        score = (up - down) / (2 * step)
        change = np.linalg.norm(score) * step / SCORE_STEP
        if 0.03 < change < 30 or step > 100 * max(abs(values[j]), unit):
            break
        step /= np.clip(change, 1e-3, 1e3)
    return score


def _curvature(terms: Terms, values: Array, center: Array, places: Array, steps: Array) -> Array:
    """Minus the Hessian of the total among `places`; NaN where a point that it needs is not valid."""

    def bend(shift: Array) -> float:
        sides = terms(values + shift), terms(values - shift)
        return sum(np.nan if side is None else float((center - side).sum()) for side in sides)

    shifts = np.eye(len(values))[places] * steps[:, None]
    for shift in shifts:
        for _ in range(3):
            if np.isnan(bend(shift) + bend(2 * shift)):
                shift /= 5
    own = [bend(shift) for shift in shifts]
    matrix = np.diag(own)
    for i, j in zip(*np.tril_indices(len(places), -1), strict=True):
        matrix[i, j] = matrix[j, i] = (bend(shifts[i] + shifts[j]) - bend(shifts[i] - shifts[j])) / 4
    steps = shifts.sum(axis=1)
    return np.asarray(matrix / np.outer(steps, steps))


def _inverse(information: Array) -> tuple[Array, Array]:
    """A generalised inverse, and which parameters the information does not determine."""
    usable = np.isfinite(information).all(axis=1) & (information.diagonal() > 0)
    scale = np.where(usable, information.diagonal(), np.inf) ** -0.5
    roots, vectors = np.linalg.eigh(np.nan_to_num(information) * np.outer(scale, scale))
    kept = roots > SINGULAR
    inverse = (vectors[:, kept] / roots[kept]) @ vectors[:, kept].T * np.outer(scale, scale)
    return inverse, (vectors[:, ~kept] ** 2).sum(axis=1) > 1e-4


def covariance(terms: Terms, values: Array, units: Array, held: Array, kind: str) -> Array:
    """By "opg", "hessian" or "sandwich". NaN for parameters that are `held`, or that the data leave open."""
    result = np.full((len(values), len(values)), np.nan)
    places, center = np.flatnonzero(~held), terms(values)
    if center is None or len(places) == 0:
        return result
    scores = np.array([_score(terms, values, center, j, units[j]) for j in places.tolist()])
    sizes = np.linalg.norm(scores, axis=1)
    places, scores, sizes = places[sizes > 0], scores[sizes > 0], sizes[sizes > 0]
    outer = scores @ scores.T
    information = outer if kind == "opg" else _curvature(terms, values, center, places, HESSIAN_STEP / sizes)
    inverse, open_ = _inverse(information)
    if kind == "sandwich":
        inverse = inverse @ outer @ inverse
    inverse[open_] = inverse[:, open_] = np.nan
    result[np.ix_(places, places)] = inverse
    return result
