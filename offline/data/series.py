"""The history of a series, laid on its clock's grid as estimators and smoothers take it."""

from typing import Any, NamedTuple

import numpy as np

from offline.estimation.series import Series
from streamfilter.engine.layout import Ints
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.clock.shifts import clock_shifts
from streamfilter.model.document import Document, End

MOST_PERIODS = 20_000_000


class History(NamedTuple):
    """One row per period, NaN where nothing was seen; under continuous time, one per reading."""

    ticks: Ints
    y: Array  # (n, p), on the model's scale
    exog: Array  # (n, k)
    obs_cov: Array | None = None  # (n, p, p), NaN where the model's own applies
    design: Array | None = None  # (n, p, m), likewise

    def take(self, rows: Any) -> "History":
        return History(*(None if array is None else array[rows] for array in self))  # type: ignore[arg-type]

    @property
    def observed_until(self) -> int:
        """How many rows there are up to the last value. Any after it are the future."""
        seen = np.flatnonzero(~np.isnan(self.y).all(axis=1))
        return int(seen[-1]) + 1 if len(seen) else 0

    def on_ticks(self, ticks: Ints) -> "History":
        """The rows at these sorted ticks, which are empty where the history has none."""
        shared, mine, theirs = np.intersect1d(self.ticks, ticks, assume_unique=True, return_indices=True)
        arrays: list[Any] = []
        for array in self[1:]:
            arrays.append(None if array is None else np.full((len(ticks), *array.shape[1:]), np.nan))
            if array is not None and len(shared):
                arrays[-1][theirs] = array[mine]
        return History(ticks, *arrays)

    def with_gaps(self, document: Document) -> "History":
        """With an empty row for each period that is skipped."""
        first, stop = int(self.ticks[0]), int(self.ticks[-1]) + 1
        whole = document.clock.continuous or stop - first == len(self.ticks)
        return self if whole else self.on_ticks(periods(first, stop))

    def after(self, end: End | None, document: Document) -> "History":
        """With an empty row for each period between an earlier state and the first row."""
        if end is None or document.clock.continuous:
            return self
        return self.on_ticks(periods(end.tick + 1, int(self.ticks[-1]) + 1))


def as_series(history: History, document: Document, start: End | None = None) -> Series:
    """The history as estimators take it. `start` is the state just before its first row."""
    obs_var = times = since = None
    if history.obs_cov is not None:
        obs_var = np.diagonal(history.obs_cov, axis1=1, axis2=2)
        if np.nansum(np.abs(history.obs_cov) * (1 - np.eye(obs_var.shape[1]))):
            raise InputError(
                "outside the stream, obs_var holds variances and no covariances; give one for each value"
            )
    if document.clock.continuous:
        times = document.clock.elapsed(history.ticks - (start.tick if start else history.ticks[0]))
        since = 0.0 if start else None
    exog, control = (
        part if part.shape[1] else None for part in np.hsplit(history.exog, [document.model.exog_dim])
    )
    # Not `season_shifts`: under `--model auto` the document's model is a stand-in without a season.
    shifts = clock_shifts(document.clock) if document.local_seasons and len(history.ticks) else None
    own = shifts and shifts.over(int(history.ticks[0]), len(history.ticks))
    state = start.state if start else None
    return Series(history.y, exog, times, obs_var, history.design, state, since, control, own)


def periods(first: int, stop: int) -> Ints:
    if stop - first > MOST_PERIODS:
        raise InputError(f"the rows span {stop - first} periods; check the times, or set a longer --period")
    return np.arange(first, stop, dtype=np.int64)
