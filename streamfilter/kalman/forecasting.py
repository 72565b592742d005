"""Forecasts, as normal distributions."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kalman.inputs import discrete_system, empty_history, prepare, record
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import REAL, whole_number
from streamfilter.model.labels import Labels, frame_by_value
from streamfilter.model.model import Model
from streamfilter.model.state import State


class Interval(NamedTuple):
    """The `lower` and `upper` bounds, each in the shape of the mean."""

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
    """The normal distribution of y in each period ahead.

    Attributes:
        mean: (steps, p).
        cov: (steps, p, p). A variance is infinite if it depends on a state that is still diffuse.
        state_mean: (steps, m).
        first_period: The period of the first step, counted from 0.
        labels: The pandas index and column names of the data, if they had any.
    """

    mean: Array
    cov: Array
    state_mean: Array
    first_period: int
    labels: Labels | None = None

    @property
    def var(self) -> Array:
        """(steps, p) variances."""
        return np.diagonal(self.cov, axis1=1, axis2=2)

    @property
    def std(self) -> Array:
        """(steps, p) standard deviations."""
        deviations: Array = np.sqrt(self.var)
        return deviations

    def quantile(self, probability: float) -> Array:
        """(steps, p): what each value stays below with this `probability`, between 0 and 1."""
        z = normal_quantile(probability)
        return self.mean + z * self.std if z else self.mean.copy()

    def interval(self, level: float = 0.95) -> Interval:
        """The `lower` and `upper` bounds, each (steps, p), that hold a value with probability `level`."""
        half = interval_width(level) * self.std
        return Interval(self.mean - half, self.mean + half)

    def distribution(self, step: int | None = None) -> Any:
        """A frozen SciPy distribution: of each value by itself, or jointly of those of `step` (from 0)."""
        from scipy import stats

        if step is None:
            return stats.norm(self.mean, self.std)
        step = whole_number(step, "step (counted from 0)", -len(self.mean), len(self.mean) - 1)
        return stats.multivariate_normal(self.mean[step], self.cov[step], allow_singular=True)

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table of mean, std and the bounds at `level`, whose index continues that of the data."""
        lower, upper = self.interval(level)
        parts = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        return frame_by_value(self.labels, self.first_period, parts)


def forecast(
    model: Model, state: State | None, steps: int, exog: Any = None, *, control: Any = None
) -> Forecast:
    """Predict the periods after a state.

    Args:
        model: A discrete model with every parameter set.
        state: Such as a result's `.state`. None is the model's start.
        steps: How many periods.
        exog: (steps, k) future regressors, if the model has any. Of a dated table, the rows of the
            periods after a dated state are taken.
        control: (steps, q) future inputs, likewise. They count as certain.

    Returns:
        Each period's distribution, given the parameters.

    Raises:
        InputError: As in `filter`, or time-varying matrices end too soon.
        NumericalError: The forecast overflowed.

    Example:
        >>> model = sf.local_level().with_params({"obs_var": 2.0, "level_var": 1.0})
        >>> sf.forecast(model, sf.State(10.0, 1.0), 3).var[:, 0]  # 1 + 1 a period + 2
        array([4., 5., 6.])
    """
    unseen = np.full((whole_number(steps, "steps", 0), discrete_system(model).dims[1]), np.nan)
    call = prepare(model, unseen, state, exog, control=control, ahead=True)
    history = empty_history(call, ("predicted.mean", "innovations", "innovation_cov"))
    record(call, history)
    steps_at, values_at = np.nonzero(history.unbounded)
    history.expected_cov[steps_at, values_at, values_at] = np.inf
    history.expected_cov[np.isnan(history.expected)] = np.nan
    return Forecast(
        history.expected, history.expected_cov, history.predicted_mean, call.period, call.data.labels
    )
