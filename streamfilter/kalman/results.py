"""What the filter returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.kernels.series import History
from streamfilter.model.labels import Labels, frame, value_names
from streamfilter.model.state import State


class Update(NamedTuple):
    """The `state` after the last period, and each period's log-likelihood as `loglik` (n,)."""

    state: State
    loglik: Array


def _kept(array: Array, periods: int, name: str) -> Array:
    if len(array) != periods:
        raise InputError(f"{name} was not kept; add it to `keep`")
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The distribution of the state in each of n periods."""

    _name: str
    _periods: int
    _mean: Array
    _cov: Array

    @property
    def mean(self) -> Array:
        """(n, m)."""
        return _kept(self._mean, self._periods, f"{self._name}.mean")

    @property
    def cov(self) -> Array:
        """(n, m, m). In diffuse periods, the finite part."""
        return _kept(self._cov, self._periods, f"{self._name}.cov")

    @property
    def std(self) -> Array:
        """(n, m) roots of the diagonal of `cov`."""
        deviations: Array = np.sqrt(np.maximum(np.diagonal(self.cov, axis1=1, axis2=2), 0))
        return deviations


@dataclass(frozen=True, eq=False, repr=False)
class Filtered:
    """A row for each of the n rows after the presample. A history not kept raises `InputError`.

    Attributes:
        state: The state after the last period.
        state_names: A name for each of the m states.
    """

    state: State
    state_names: tuple[str, ...]
    _history: History
    _y: Array
    _labels: Labels | None = None
    _time_order: Array | None = None

    @property
    def loglik(self) -> Array:
        """(n,): each period's log-likelihood; 0 where all is missing."""
        return self._history.loglik

    @property
    def predicted(self) -> Moments:
        """The state given the periods before: its `mean` (n, m), `cov` (n, m, m) and `std` (n, m)."""
        return Moments("predicted", len(self._y), self._history.predicted_mean, self._history.predicted_cov)

    @property
    def filtered(self) -> Moments:
        """The same, given this period too. In diffuse periods, both `cov` are the finite part."""
        return Moments("filtered", len(self._y), self._history.filtered_mean, self._history.filtered_cov)

    @property
    def expected(self) -> Array:
        """(n, p): y as predicted from the periods before."""
        return _kept(self._history.expected, len(self._y), "innovations")

    @property
    def innovations(self) -> Array:
        """(n, p): y less `expected`; NaN where missing."""
        difference: Array = self._y - self.expected
        return difference

    @property
    def innovation_cov(self) -> Array:
        """(n, p, p), for missing values too. In diffuse periods, the finite part."""
        return _kept(self._history.expected_cov, len(self._y), "innovation_cov")

    @property
    def standardized(self) -> Array:
        """(n, p): independent N(0, 1) under the model; NaN where missing, diffuse or of zero variance."""
        return _kept(self._history.standardized, len(self._y), "standardized")

    @property
    def unbounded(self) -> Array:
        """(n, p): True where the prediction of a value was still diffuse."""
        return self._history.unbounded

    @property
    def diffuse_periods(self) -> int:
        """How many periods began with a diffuse state."""
        return int(self._history.diffuse.sum())

    @property
    def steady(self) -> Array:
        """(n,): True where the covariance had converged and the period left it unchanged."""
        return self._history.steady

    @property
    def steady_state(self) -> bool:
        """Whether the filter ended in its steady state."""
        return self.steady_from is not None

    @property
    def steady_from(self) -> int | None:
        """The row from which the filter stayed steady to the end; None if it did not."""
        order = np.arange(len(self.steady)) if self._time_order is None else self._time_order
        moving = np.flatnonzero(~self.steady[order])
        first = int(moving[-1]) + 1 if len(moving) else 0
        return int(order[first]) if first < len(order) else None

    def to_frame(self) -> Any:
        """A pandas table of what was kept, under the index of the data."""
        history, columns = self._history, {}
        for i, name in enumerate(self.state_names):
            if len(history.filtered_mean):
                columns[name] = history.filtered_mean[:, i]
            if len(history.filtered_cov):
                columns[f"{name}_var"] = history.filtered_cov[:, i, i]
        for i, name in enumerate(value_names(self.state.labels, self._y.shape[1])):
            unbounded = history.unbounded[:, i]
            if len(history.expected):
                columns[f"{name}_expected"] = np.where(unbounded, np.nan, history.expected[:, i])
            if len(history.expected_cov):
                columns[f"{name}_expected_var"] = np.where(unbounded, np.inf, history.expected_cov[:, i, i])
        labels = self._labels or self.state.labels
        return frame(labels, self.state.period - len(self._y), columns | {"loglik": self.loglik})

    def __repr__(self) -> str:
        return f"Filtered(periods={len(self._y)}, loglik={self.loglik.sum():.6g}, state={self.state!r})"
