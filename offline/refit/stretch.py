"""Which readings of a history count: those since the noise last changed, without the outliers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline.data.series import Ints
from offline.estimation.series import Series
from offline.refit import evidence
from offline.refit.replay import Replay, replay
from streamfilter.kernels.layout import Array
from streamfilter.model.document import Document
from streamfilter.model.families.regimes import RegimeFamily
from streamfilter.model.model import Model

FEWEST_HELD_OUT = 10


class Stretch(NamedTuple):
    """All numbers are rows of the history. Those before `first` only bring the state up to date."""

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


def find_outliers(run: Replay, like: Document) -> Ints:
    return np.flatnonzero(evidence.outliers(run.squares, like.outlier_threshold))


def find_stretch(model: Model, series: Series, like: Document, run: Replay, shortest: int | None) -> Stretch:
    """`run` is the model's replay. A change must leave `shortest` readings; with None, none is looked for."""
    outliers = find_outliers(run, like)
    if like.outlier_threshold is not None:
        # A gate that is too narrow opens and shuts in bursts, each of which would pass for a change.
        run = replay(model, without(series, outliers), like.replace(outlier_threshold=None))
    rows, first, regime = np.flatnonzero(~np.isnan(run.squares)), 0, None
    if isinstance(model.family, RegimeFamily):
        period = series.state.period if series.state else 0
        regime = int(np.searchsorted(model.family.starts, period + len(series.y))) - 1
        first = max(model.family.starts[regime] - period, 0)
        rows = rows[rows >= first]
    cut = 0 if shortest is None else evidence.last_change(run.squares[rows], shortest)
    rows = rows[cut:]
    return Stretch(int(rows[0]) if cut else first, rows, outliers, run.squares[rows], bool(cut), regime)
