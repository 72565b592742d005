"""Forecasts, as normal distributions."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kalman.inputs import discrete_system, prepare
from streamfilter.kalman.recording import empty_history, record
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import REAL, whole_number
from streamfilter.model.labels import Labels, frame_by_value
from streamfilter.model.model import Model
from streamfilter.model.state import State


class Interval(NamedTuple):
    lower: Array
    upper: Array


def normal_quantile(probability: float, name: str = "the probability") -> float:
    if not (isinstance(probability, REAL) and 0 < probability < 1):
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {probability!r}")
    return NormalDist().inv_cdf(probability)


def interval_width(level: float) -> float:
    """How many standard deviations to each side a central normal interval reaches."""
    normal_quantile(level, "the level")
    return -normal_quantile((1 - level) / 2)


@dataclass(frozen=True, eq=False)
class Forecast:
    """`mean` (steps, p) and `cov` (steps, p, p) of y. A variance is infinite while the state is diffuse."""

    mean: Array
    cov: Array
    state_mean: Array
    first_period: int
    labels: Labels | None = None

    @property
    def var(self) -> Array:
        return np.diagonal(self.cov, axis1=1, axis2=2)

    @property
    def std(self) -> Array:
        deviations: Array = np.sqrt(self.var)
        return deviations

    def quantile(self, probability: float) -> Array:
        z = normal_quantile(probability)
        return self.mean + z * self.std if z else self.mean.copy()

    def interval(self, level: float = 0.95) -> Interval:
        """The lower and upper bounds, each (steps, p)."""
        half = interval_width(level) * self.std
        return Interval(self.mean - half, self.mean + half)

    def distribution(self, step: int | None = None) -> Any:
        """A frozen SciPy distribution: of each value by itself, or of one step's (from 0) values jointly."""
        from scipy import stats

        if step is None:
            return stats.norm(self.mean, self.std)
        step = whole_number(step, "step (counted from 0)", -len(self.mean), len(self.mean) - 1)
        return stats.multivariate_normal(self.mean[step], self.cov[step], allow_singular=True)

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table, whose index continues that of the data."""
        lower, upper = self.interval(level)
        parts = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        return frame_by_value(self.labels, self.first_period, parts)


def forecast(model: Model, state: State | None, steps: int, exog: Any = None) -> Forecast:
    """The next `steps` periods after `state`. A model with regressors needs their future values."""
    unseen = np.full((whole_number(steps, "steps", 0), discrete_system(model).dims[1]), np.nan)
    method = "square_root" if isinstance(state, State) and state.factor is not None else "standard"
    call = prepare(model, unseen, state, exog, method)
    history = empty_history(call, ("predicted.mean", "innovations", "innovation_cov"))
    record(call, history)
    steps_at, values_at = np.nonzero(history.unbounded)
    history.expected_cov[steps_at, values_at, values_at] = np.inf
    history.expected_cov[np.isnan(history.expected)] = np.nan
    return Forecast(history.expected, history.expected_cov, history.predicted_mean, call.period, call.labels)
