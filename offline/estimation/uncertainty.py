"""The covariance of maximum-likelihood estimates (Hamilton 1994, section 5.8)."""

from collections.abc import Callable, Sequence

import numpy as np

from streamfilter.kernels.layout import Array

#: From parameter values to each period's log-likelihood; None where the model is not valid.
Terms = Callable[[Array], Array | None]
#: Differencing steps, as a share of a parameter's standard error with the others held still.
SCORE_STEP, HESSIAN_STEP = 1e-4, 1e-2
#: An information matrix, scaled to a unit diagonal, says nothing along an eigenvalue below this.
SINGULAR = 1e-9
#: A step must change the terms by this many times their rounding error, but by no more than the longest.
ABOVE_NOISE, LONGEST_STEP = 300.0, 0.06


def _rounding(terms: Terms, values: Array, center: Array, units: Array, held: Array) -> Array:
    """Each term's rounding error: its change over a step too short to matter."""
    moved = terms(values + 1e-11 * np.minimum(abs(values), units) * ~held)
    return np.zeros_like(center) if moved is None else moved - center


def _block_starts(rounding: Array, lengths: Sequence[int]) -> Array:
    """Where each block of terms begins. A series' first block takes in the terms that are too imprecise.

    While a slow season is barely identified, rounding moves likelihood from one period to the next,
    which would pass for information. Their sum is precise.
    """
    if rounding @ rounding <= (LONGEST_STEP / ABOVE_NOISE) ** 2 / len(lengths):
        return np.arange(len(rounding))
    begins = np.ones(len(rounding), dtype=bool)
    stops = np.cumsum(lengths)
    for first, stop in zip(stops - lengths, stops, strict=True):
        to_come = np.cumsum(rounding[first:stop][::-1] ** 2)
        imprecise = int((to_come > (LONGEST_STEP / ABOVE_NOISE) ** 2 / len(lengths)).sum())
        # Errors that do not cancel come from the size of the values, and no sum is better than its terms.
        if imprecise and rounding[first : first + imprecise].sum() ** 2 < to_come[-1] / 4:
            begins[first + 1 : first + imprecise] = False
    return np.flatnonzero(begins)


def _score(terms: Terms, values: Array, center: Array, j: int, unit: float, target: float) -> Array:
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
        change = np.linalg.norm(score) * step / target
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


def along_ridge(
    periods: Terms, lengths: Sequence[int], values: Array, units: Array, held: Array, kind: str, ridge: Array
) -> Array:
    """`covariance`, with each parameter taking the means along by its column of `ridge`.

    Under a large offset a root and an intercept have the same scores to a dozen digits; apart they do not.
    """
    basis = np.eye(len(values)) + ridge * ~held[:, None]
    found = covariance(lambda x: periods(values + basis @ (x - values)), lengths, values, units, held, kind)
    return np.where(np.isnan(found), np.nan, basis @ np.nan_to_num(found) @ basis.T)


def covariance(
    periods: Terms, lengths: Sequence[int], values: Array, units: Array, held: Array, kind: str
) -> Array:
    """By "opg", "hessian" or "sandwich". NaN for parameters that are `held`, or that the data leave open.

    `periods` gives the terms of series of these `lengths`, laid end to end.
    """
    result = np.full((len(values), len(values)), np.nan)
    places, center = np.flatnonzero(~held), periods(values)
    if center is None or len(places) == 0:
        return result
    rounding = _rounding(periods, values, center, units, held)
    blocks = _block_starts(rounding, lengths)

    def terms(point: Array) -> Array | None:
        found = periods(point)
        return found if found is None or len(blocks) == len(found) else np.add.reduceat(found, blocks)

    if 2 * len(blocks) < len(center):
        kind = "hessian"  # Too few blocks are left for an outer product.
    if len(blocks) < len(center):
        center, rounding = np.add.reduceat(center, blocks), np.add.reduceat(rounding, blocks)
    noise = float(np.linalg.norm(rounding))
    target = min(max(ABOVE_NOISE * noise, SCORE_STEP), LONGEST_STEP)
    scores = np.array([_score(terms, values, center, j, units[j], target) for j in places.tolist()])
    sizes = np.linalg.norm(scores, axis=1)
    places, scores, sizes = places[sizes > 0], scores[sizes > 0], sizes[sizes > 0]
    outer = scores @ scores.T
    steps = min(max((ABOVE_NOISE * noise) ** 0.5, HESSIAN_STEP), 0.3) / sizes
    information = outer if kind == "opg" else _curvature(terms, values, center, places, steps)
    inverse, open_ = _inverse(information)
    if kind == "sandwich":
        inverse = inverse @ outer @ inverse
    inverse[open_] = inverse[:, open_] = np.nan
    result[np.ix_(places, places)] = inverse
    return result
