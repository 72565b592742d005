"""Judging models by what a worker would make of them: a history is run through the engine, and scored."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from offline.estimation.selection.scoring import MARGIN
from offline.estimation.series import Sample, Series
from streamfilter.engine import Catalog, Engine, Options, Steps
from streamfilter.engine.layout import Ints
from streamfilter.errors import NumericalError
from streamfilter.kernels.layout import Array
from streamfilter.model.document import Document, End
from streamfilter.model.model import Model

#: A gain must be this many standard errors, so that it does not rest on one or two readings.
STANDARD_ERRORS = 1.645
#: Leaving out readings more probable than this would bias the variances downwards.
OUTLIER_LEVEL = 0.001
#: So many of the most extreme readings decide nothing.
SPIKES = 3

_KEY = "series"
_LARGEST = 1e100
_OPTIONS = Options(horizon=0)


class Replay(NamedTuple):
    """One row per period; NaN where nothing was seen or the prediction was still diffuse."""

    loglik: Array  # in the data's own units, so that models with and without a transform compare
    squares: Array  # the squared standardised innovation; for several values, one that is as probable


def square_of(p_value: float) -> float:
    return float(ndtri(p_value / 2) ** 2)


def replay(model: Model, series: Series, like: Document) -> Replay:
    """`like` gives the outlier threshold, the transform and `adaptive`. `series` is on the model's scale."""
    sample = Sample(model, series)
    start = None if sample.state is None else End(_KEY, -1, sample.state)
    document = Document(
        sample.view(model), outlier_threshold=like.outlier_threshold, end=start, adaptive=like.adaptive
    )
    count = len(sample.y)
    engine = Engine(Catalog([document]), _OPTIONS)
    steps = engine.step([_KEY.encode()] * count, sample.y, np.arange(count), sample.exog)
    if steps.rejections:
        raise NumericalError(steps.rejections[0].message)
    judged = np.isin(steps["status"], ("ok", "outlier"))
    loglik = steps["loglik"] - (np.nansum(sample.y, axis=1) if like.transform else 0.0)
    return Replay(np.where(judged, loglik, np.nan), np.where(judged, _squares(steps, sample.y), np.nan))


def _squares(steps: Steps, y: Array) -> Array:
    squares: Array = ndtri(steps["p_value"] / 2) ** 2
    if (far := np.isinf(squares)).any():  # the p-value has underflowed
        with np.errstate(all="ignore"):
            # A flat series' first move has no scale to be measured by.
            variances = np.where(steps["expected_var"] > 0, steps["expected_var"], np.nan)
            largest = np.fmax.reduce((y - steps["expected"]) ** 2 / variances, axis=1)
        squares[far] = np.fmin(np.fmax(largest[far], square_of(1e-300)), _LARGEST)
    return squares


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
        return float(np.sort(self.gains)[:-SPIKES].sum())


def compare(current: Replay, new: Replay, rows: Ints, threshold: float | None) -> Comparison:
    """On these rows, where neither replay has NaN."""
    logliks = np.array([current.loglik[rows], new.loglik[rows]])
    if threshold is not None:
        # A worker sets an outlier aside, so its size must not decide between the two.
        typical = np.median(logliks, axis=1).min()
        logliks = np.maximum(logliks, typical - square_of(min(threshold, OUTLIER_LEVEL)) / 2)
    # A reading that is impossible under a variance of zero has no finite log-likelihood.
    logliks = np.maximum(logliks, -1e100)
    scores = [
        Score(float(loglik.mean()), float((each.squares[rows] <= square_of(0.05)).mean()))
        for loglik, each in zip(logliks, (current, new), strict=True)
    ]
    return Comparison(scores[0], scores[1], logliks[1] - logliks[0])
