"""Weighing and resampling. A particle's misfit is e' H⁻¹ e / 2, where e is its measurement error."""

import math
from collections.abc import Callable

import numpy as np

from streamfilter.kernels.layout import Array


def weigh(misfits: Array, step: float) -> tuple[Array, float]:
    """The weights exp(−step misfit) scaled to sum to 1, and the log of their mean before scaling."""
    least = float(misfits.min())
    weights = np.exp(step * (least - misfits))
    total = float(weights.sum())
    return weights / total, math.log(total / len(misfits)) - step * least


def next_exponent(misfits: Array, exponent: float, r_star: float) -> float:
    """The exponent, at most 1, whose weights have the inefficiency mean(w²) / mean(w)² = r_star.

    Herbst and Schorfheide (2019, section 3). Impossible particles weigh nothing at any exponent, and do
    not count. The root is sought in the log of the step, which an outlier makes as small as it likes.
    """
    excess = misfits[np.isfinite(misfits)]
    excess = excess - excess.min()

    def surplus(step: float) -> tuple[float, float]:
        """log(inefficiency / r_star), and its slope in the log of the step."""
        weights = np.exp(-step * excess)
        squares = weights * weights
        first, second = float(weights.sum()), float(squares.sum())
        slope = 2 * step * (float(weights @ excess) / first - float(squares @ excess) / second)
        return math.log(len(excess) * second / first**2 / r_star), slope

    if surplus(1.0 - exponent)[0] <= 0.0:
        return 1.0
    # Below this step no weight is under 1 / r_star of the largest, so the inefficiency is below r_star.
    low, high = math.log(math.log(r_star) / excess.max()), math.log(1.0 - exponent)
    guess = min(max(-math.log(excess.mean()), low), high)
    for _ in range(100):
        error, slope = surplus(math.exp(guess))
        if abs(error) < 1e-6:
            break
        low, high = (guess, high) if error < 0 else (low, guess)
        newton = guess - error / slope if slope > 0 else math.nan
        guess = newton if low < newton < high else (low + high) / 2
    return min(exponent + math.exp(guess), 1.0)


def _systematic(weights: Array, generator: np.random.Generator) -> Array:
    totals = np.cumsum(weights)
    reached = np.ceil(totals / totals[-1] * len(weights) - generator.random()).astype(np.intp)
    return np.repeat(np.arange(len(weights)), np.diff(reached, prepend=0))


def _multinomial(weights: Array, generator: np.random.Generator) -> Array:
    alive = np.flatnonzero(weights)
    return np.repeat(alive, generator.multinomial(len(weights), weights[alive]))


#: Each returns the index of every survivor.
RESAMPLERS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "systematic": _systematic,
    "multinomial": _multinomial,
}
