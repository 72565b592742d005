"""The statistical judgements of a refit: where the noise changed, what has drifted, and which model wins."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.special import chdtr

from offline.estimation.selection import MARGIN
from offline.refit.replay import Replay, square_of
from streamfilter.kernels.layout import Array

#: Twice the log-likelihood ratio past which a change of variance is believed.
CHANGE_EVIDENCE = 25.0
#: The level of each test for drift.
DRIFT_LEVEL = 0.001
#: Variances that are off by less than this factor leave a 95% interval between 92% and 97%.
TOLERATED_RATIO = 1.25
#: A gain must be this many standard errors, so that it does not rest on one or two readings.
STANDARD_ERRORS = 1.645
#: Leaving out readings more probable than this would bias the variances downwards.
OUTLIER_LEVEL = 0.001

_MEDIAN_SQUARE = 0.4549  # of a standard normal variable
_SPIKES = 3
_NEIGHBOURS = 51


def last_change(squares: Array, shortest: int) -> int:
    """Where the last stretch of even variance begins among these squared innovations; 0 without a change.

    Binary segmentation on the Gaussian likelihood ratio, leaving at least `shortest` values.
    """
    first = 0
    while cut := _best_cut(squares[first:], shortest):
        first += cut
    return first


def _best_cut(squares: Array, shortest: int) -> int:
    count = len(squares)
    cuts = np.arange(shortest // 4, count - shortest + 1)
    if not len(cuts):
        return 0
    # The largest few are capped, or every spike would be a change.
    cap = np.sort(squares)[-max(_SPIKES + 1, count // 200)]
    if not cap:
        return 0
    squares = np.clip(squares, cap * 1e-12, cap)
    before, after = np.cumsum(squares)[cuts - 1], np.cumsum(squares[::-1])[count - cuts - 1]
    cost = cuts * np.log(before / cuts) + (count - cuts) * np.log(after / (count - cuts))
    cut = int(cuts[cost.argmin()])
    ratio = count * math.log(squares.mean()) - cost.min()
    # Heavy tails inflate the ratio by the variance of the squares, which is 2 for normal innovations.
    spread = np.concatenate([part / part.mean() for part in (squares[:cut], squares[cut:])]).var() / 2
    return cut if ratio > CHANGE_EVIDENCE * max(spread, 1.0) else 0


def outliers(squares: Array, threshold: float | None) -> NDArray[np.bool_]:
    """The readings that stand out from their neighbours, however much the model underrates the noise.

    A worker's own verdict would not do: after the noise has grown, it refuses the very readings that show it.
    """
    found, known = np.zeros(len(squares), bool), ~np.isnan(squares)
    if threshold is not None:
        scale = np.maximum(median_filter(squares[known], _NEIGHBOURS, mode="reflect") / _MEDIAN_SQUARE, 1.0)
        found[known] = squares[known] > scale * square_of(min(threshold, OUTLIER_LEVEL))
    return found


def is_misjudged(squares: Array) -> bool:
    """Whether the innovations are larger or smaller than the model expects, beyond chance and by enough."""
    below = chdtr(len(squares), squares.sum())
    tolerated = 1 / TOLERATED_RATIO < squares.mean() < TOLERATED_RATIO
    return not tolerated and min(below, 1 - below) < DRIFT_LEVEL / 2


class Score(NamedTuple):
    """One model on the held-out readings."""

    loglik: float  # per reading
    coverage: float  # of its 95% intervals


class Comparison(NamedTuple):
    current: Score
    new: Score
    gains: Array  # of log-likelihood, reading by reading

    @property
    def is_better(self) -> bool:
        total, error = self.gains.sum(), self.gains.std(ddof=1) * math.sqrt(len(self.gains))
        # A spike can swell the error far more than the total, and hide a gain that stands without it.
        return bool(total > max(MARGIN, STANDARD_ERRORS * error) or self._broad_gain > 3 * MARGIN)

    @property
    def is_mostly_worse(self) -> bool:
        return self._broad_gain < -3 * MARGIN

    @property
    def _broad_gain(self) -> float:
        """Without the few readings that favour the new model most."""
        return float(np.sort(self.gains)[:-_SPIKES].sum())


def compare(current: Replay, new: Replay, threshold: float | None) -> Comparison:
    """Both replays hold the same readings, and no NaN."""
    logliks = np.array([current.loglik, new.loglik])
    if threshold is not None:
        # A worker sets an outlier aside, so its size must not decide between the two.
        typical = np.median(logliks, axis=1).min()
        logliks = np.maximum(logliks, typical - square_of(min(threshold, OUTLIER_LEVEL)) / 2)
    # A reading that is impossible under a variance of zero has no finite log-likelihood.
    logliks = np.maximum(logliks, -1e100)
    scores = [
        Score(float(loglik.mean()), float((each.squares <= square_of(0.05)).mean()))
        for loglik, each in zip(logliks, (current, new), strict=True)
    ]
    return Comparison(scores[0], scores[1], logliks[1] - logliks[0])
