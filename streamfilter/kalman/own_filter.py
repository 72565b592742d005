"""A user's own filter, in place of a built-in method."""

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kalman.inputs import Call, record
from streamfilter.kernels.layout import PRIMED, STATE, SYSTEM, UNRESOLVED, Array
from streamfilter.kernels.series import History
from streamfilter.model.state import State, state_vector
from streamfilter.model.system import steer_mean


@dataclass(frozen=True, eq=False)
class Period:
    """One period's matrices for a `Filter`, with a row for each of the q values that are not missing.

    Attributes:
        index: The period, counted from 0.
        state_intercept: (m,), with the inputs' effect.
        transition: (m, m).
        state_cov: (m, m), of the whole state: selection · state_cov · selection'.
        obs_intercept: (q,), with the regressors' effect.
        design: (q, m), with regressors whose coefficients are states.
        obs_cov: (q, q).
    """

    index: int
    state_intercept: Array
    transition: Array
    state_cov: Array
    obs_intercept: Array
    design: Array
    obs_cov: Array


@runtime_checkable
class Filter(Protocol):
    """Your own filter, to pass as `method`. The built-in one takes the diffuse periods, then hands over."""

    def step(self, period: Period, mean: Array, cov: Array, y: Array) -> tuple[Any, Any, float]:
        """Predict from `mean` (m,) and `cov` (m, m) by `period`, then update on `y` (q,), perhaps empty.

        Returns:
            The filtered mean and covariance, and the period's log-likelihood.
        """
        ...


def _period(call: Call, t: int, primed: bool) -> tuple[Period, Array]:
    row = call.rows[np.searchsorted(call.starts, call.period + t, side="right") - 1].copy()
    c, T, W, d, Z, H, B, G = (SYSTEM.view(row, name, call.dims) for name in "cTWdZHBG")
    if primed:
        c, T, W = np.zeros_like(c), np.eye(len(T)), np.zeros_like(W)
    c = c + steer_mean(row, call.exog[t], primed, call.dims)
    d = d + call.exog[t] @ B
    for j, i in np.argwhere(G >= 0):
        Z[i, int(G[j, i])] = call.exog[t, j]
    seen = ~np.isnan(call.y[t] - d)
    return Period(call.period + t, c, T, W, d[seen], Z[seen], H[np.ix_(seen, seen)]), call.y[t, seen]


def run_own_filter(own: Filter, call: Call, history: History) -> None:
    """Predictions and innovations follow from the user's filtered states, by the built-in step."""
    m, vector = call.dims[0], call.vector
    for t in range(len(call.y)):
        before = State.from_vector(vector.copy(), m)
        diffuse, primed = bool(vector[UNRESOLVED]), bool(vector[PRIMED])
        record(call, history, t, t + 1)
        if diffuse:
            continue
        period, y = _period(call, t, primed)
        result = own.step(period, before.mean.copy(), before.cov.copy(), y)
        if not isinstance(result, Sized) or len(result) != 3:
            raise InputError("the filter's step must return the mean, the cov and the log-likelihood")
        mean, cov, history.loglik[t] = result
        if np.shape(mean) != (m,) or np.shape(cov) != (m, m):
            raise InputError(f"the filter's step must return a mean of shape ({m},) and a cov of ({m}, {m})")
        vector[:] = state_vector(np.asarray(mean), (np.asarray(cov) + np.transpose(cov)) / 2)
        history.steady[t] = False
        for kept, name in ((history.filtered_mean, "a"), (history.filtered_cov, "P")):
            kept[t : t + 1] = STATE.view(vector, name, call.dims)
