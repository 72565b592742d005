"""What a model's innovations say of the noise: its size, its last change and its outliers."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import label, median_filter
from scipy.special import chdtr

from offline.estimation.series import Series
from offline.refit.scoring import OUTLIER_LEVEL, SPIKES, Replay, replay, square_of
from streamfilter.engine.layout import Ints
from streamfilter.kernels.layout import Array
from streamfilter.model.document import Document
from streamfilter.model.families.regimes import RegimeFamily
from streamfilter.model.model import Model

#: Twice the log-likelihood ratio past which a change of variance is believed.
CHANGE_EVIDENCE = 25.0
#: The level of each test for drift.
DRIFT_LEVEL = 0.001
#: Variances that are off by less than this factor leave a 95% interval between 92% and 97%.
TOLERATED_RATIO = 1.25
FEWEST_HELD_OUT = 10

_MEDIAN_SQUARE = 0.4549  # of a standard normal variable
_NEIGHBOURS = 51
#: A burst lies so many times further from its neighbours than the median reading does.
_FAR = 6.0


def last_change(squares: Array, shortest: int) -> int:
    """Where the last segment of even variance begins among these squared innovations; 0 without a change.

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
    cap = np.sort(squares)[-max(SPIKES + 1, count // 200)]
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


def find_outliers(run: Replay, like: Document) -> Ints:
    """The readings that stand out from their neighbours, however much the model underrates the noise.

    A worker's own verdict would not do: after the noise has grown, it refuses the very readings that show it.
    """
    squares, threshold = run.squares, like.outlier_threshold
    found, known = np.zeros(len(squares), bool), ~np.isnan(squares)
    if threshold is not None:
        scale = np.maximum(median_filter(squares[known], _NEIGHBOURS, mode="reflect") / _MEDIAN_SQUARE, 1.0)
        found[known] = squares[known] > scale * square_of(min(threshold, OUTLIER_LEVEL))
    return np.flatnonzero(found)


def _bursts(y: Array, outliers: Ints) -> Ints:
    """The runs of values (n,) that an outlier leaps into or out of, and from which the series comes back."""
    rows = np.flatnonzero(~np.isnan(y))
    values, leaps = y[rows], np.flatnonzero(np.isin(rows[1:], outliers)) + 1
    if not len(leaps):
        return rows[:0]
    steps = abs(np.diff(values))
    distances = abs(values - median_filter(values, _NEIGHBOURS, mode="reflect"))
    usual, found = max(np.median(distances), np.median(steps)), np.zeros(len(rows), bool)
    for leap in leaps[steps[leaps - 1] > 2 * _FAR * usual].tolist():
        first = max(leap - _NEIGHBOURS, 0)
        runs = label(distances[first : leap + _NEIGHBOURS] > steps[leap - 1] / 2)[0]
        own = first + np.flatnonzero((runs > 0) & np.isin(runs, runs[leap - 1 - first : leap + 1 - first]))
        found[own] |= len(rows) - 1 not in own
    return rows[found]


def with_bursts(outliers: Ints, model: Model, series: Series, like: Document) -> Ints:
    """The gate follows a burst of bad readings as a change, and then refuses the good ones after it."""
    bursts = np.unique(np.concatenate([_bursts(column, outliers) for column in series.y.T]))
    if np.isin(bursts, outliers).all():
        return outliers
    return np.union1d(bursts, find_outliers(replay(model, without(series, bursts), like), like))


def is_misjudged(squares: Array) -> bool:
    """Whether the innovations are larger or smaller than the model expects, beyond chance and by enough."""
    below = chdtr(len(squares), squares.sum())
    tolerated = 1 / TOLERATED_RATIO < squares.mean() < TOLERATED_RATIO
    return not tolerated and min(below, 1 - below) < DRIFT_LEVEL / 2


class Segment(NamedTuple):
    """The readings that count: those since the noise last changed, without the outliers.

    All numbers are rows of the history. Those before `first` only bring the state up to date.
    """

    first: int
    rows: Ints
    outliers: Ints  # in the whole history
    squares: Array  # of the innovations at `rows`
    noise_changed: bool = False
    regime: int | None = None  # the one in force at the end, of a model that has regimes

    def split(self, holdout: float) -> int:
        """The first held-out row."""
        return int(self.rows[-max(round(holdout * len(self.rows)), FEWEST_HELD_OUT)])


def without(series: Series, outliers: Ints, first: int = 0) -> Series:
    """With the outliers missing. The series begins at row `first` of their history."""
    y = series.y.copy()
    y[outliers[(outliers >= first) & (outliers < first + len(y))] - first] = np.nan
    return replace(series, y=y)


def find_segment(model: Model, series: Series, like: Document, run: Replay, shortest: int | None) -> Segment:
    """`run` is the model's replay. A change must leave `shortest` readings; with None, none is looked for."""
    outliers = with_bursts(find_outliers(run, like), model, series, like)
    if like.outlier_threshold is not None:
        # A gate that is too narrow opens and shuts in bursts, each of which would pass for a change.
        run = replay(model, without(series, outliers), like.replace(outlier_threshold=None))
    rows, first, regime = np.flatnonzero(~np.isnan(run.squares)), 0, None
    if isinstance(model.family, RegimeFamily):
        period = series.state.period if series.state else 0
        regime = int(np.searchsorted(model.family.starts, period + len(series.y))) - 1
        first = max(model.family.starts[regime] - period, 0)
        rows = rows[rows >= first]
    cut = 0 if shortest is None else last_change(run.squares[rows], shortest)
    rows = rows[cut:]
    return Segment(int(rows[0]) if cut else first, rows, outliers, run.squares[rows], bool(cut), regime)
