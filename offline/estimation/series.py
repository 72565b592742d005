"""One series with all that belongs to it, and the model as that series sees it."""

import operator
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamfilter.errors import InputError, NumericalError
from streamfilter.kalman.data import on_local_dates, read_data
from streamfilter.kalman.filtering import Method, filter, update
from streamfilter.kalman.inputs import refuse_infinities, require_model
from streamfilter.kalman.results import Filtered
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import is_polars
from streamfilter.model.clock.shifts import ClockShifts
from streamfilter.model.clock_changes import shifts_over
from streamfilter.model.containers import as_known_table, date_column
from streamfilter.model.families.local_seasons import on_local_clock
from streamfilter.model.families.readings import ReadingsFamily, elapsed_times, own_designs, own_variances
from streamfilter.model.family import Family
from streamfilter.model.model import Model
from streamfilter.model.state import State


@dataclass(frozen=True, eq=False)
class Series:
    """One series with all that belongs to it. It is checked when it meets a model.

    Args:
        y: (n, p) values; NaN is missing.
        exog: (n, k) regressors.
        times: (n,): when each reading was taken, for a continuous model.
        obs_var: (n,) or (n, p): each reading's own noise variance; NaN stands for the model's.
        design: (n, p, m): each reading's own design matrix; NaN stands for the model's entry.
        state: Where filtering starts; by default at the model's start.
        since: The time of that state, for a continuous model.
        control: (n, q) known inputs to the state.
        clock_shifts: The changes of the local clock that daily seasons follow. The commands set it.
    """

    y: Any
    exog: Any = None
    times: Any = None
    obs_var: Any = None
    design: Any = None
    state: State | None = None
    since: Any = None
    control: Any = None
    clock_shifts: ClockShifts | None = None

    @property
    def rough_length(self) -> int:
        """For planning work before the data are checked."""
        return operator.length_hint(self.y) if getattr(self.y, "ndim", 1) else 1

    @property
    def is_plain(self) -> bool:
        """Whether it sees the model's own matrices and start."""
        return all(
            extra is None for extra in (self.times, self.obs_var, self.design, self.state, self.clock_shifts)
        )


def as_series(y: Any, **extras: Any) -> Series:
    """A `Series` from plain data or from another one, with those of `extras` that are given."""
    given = {name: value for name, value in extras.items() if value is not None}
    if not isinstance(y, Series):
        return Series(y, **given)
    return replace(y, **given) if given else y


def named_series(data: Any) -> dict[Hashable, Series]:
    if not isinstance(data, dict):
        data = as_known_table(data)
    if is_polars(data) and hasattr(data, "columns"):
        dates = [name] if (name := date_column(data)) else []
        data = {name: data.select([*dates, name]) for name in data.columns if name not in dates}
    if not hasattr(data, "items") or getattr(data, "ndim", 2) != 2:
        raise InputError(
            "the data must be a map from series id to values, or a table with a column per series"
        )
    series = {name: as_series(each) for name, each in data.items()}
    if len(series) < len(data.keys()):
        raise InputError("two series have the same id; give each column its own name")
    return series


def seasons_of(model: Model) -> tuple[float, ...]:
    """The periods of a built-in model's seasons."""
    return tuple(getattr(getattr(model.family, "structure", None), "season", ()))


def reason(error: Exception) -> str:
    """One line on why a series failed."""
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError | NumericalError) else f"{type(error).__name__}: {text}"


def _mean_interval(times: Any) -> float:
    intervals = elapsed_times(times)[1:]
    return float(intervals.mean()) if intervals.any() else 1.0


class Sample:
    """A series, checked against a model. `family` has that model's parameters, in discrete time."""

    def __init__(self, model: Model, series: Series, presample: int = 0) -> None:
        m, p, _ = require_model(model).family.dims
        self.state = series.state
        if self.state is not None and not isinstance(self.state, State):
            raise InputError(f"state must be a State, not {type(self.state).__name__}")
        self.first_period = 0 if self.state is None else self.state.period
        earlier = self.state.labels if self.state else None
        data = read_data(model, series.y, series.exog, series.control, self.first_period, earlier)
        #: y and exog have a row for each period, whatever rows were given; `data` leads back to those.
        self.data = data = data._replace(y=data.y.copy())
        self.y, self.exog, self.labels, n = data.y, data.exog, data.labels, len(data.y)
        refuse_infinities(y=self.y, exog=self.exog)
        self.presample, self.presample_rows = data.presample(presample), presample
        self._series = series
        self.seen = ~np.isnan(self.y) & ~np.isnan(self.exog).any(axis=1, keepdims=True)
        self.family = self._in_discrete_time(model, series)
        #: The mean time between readings, in the model's unit.
        self.interval = 1.0 if series.times is None else _mean_interval(series.times)
        #: Each value's typical noise variance, where every reading brings its own.
        self.own_noise: Array | None = None
        if n and (series.obs_var is not None or series.design is not None):
            variances = data.spread(own_variances(series.obs_var, data.given_count, p))
            designs = own_designs(series.design, data.given_count, p, m)
            designs = None if designs is None else data.spread(designs)
            if data.rows is not None:
                self._series = replace(series, obs_var=variances, design=designs)
            first = 0 if self.family is not model.family else self.first_period
            self.family = ReadingsFamily(self.family, first, variances, designs)
            if self.seen.any(axis=0).all() and not np.isnan(variances[self.seen]).any():
                self.own_noise = np.nanmean(np.where(self.seen, variances, np.nan), axis=0)
        if self.state is not None and self.family is not model.family:
            self.state = self.state.at(0)

    def _in_discrete_time(self, model: Model, series: Series) -> Family:
        if series.times is None:
            if model.continuous:
                raise InputError("a continuous model needs the time of each reading; pass times=")
            dated = on_local_dates(model, self.labels, self.first_period, len(self.y), 0)
            return on_local_clock(dated.family, series.clock_shifts)
        if np.size(series.times) != len(self.y):
            raise InputError(f"times has {np.size(series.times)} entries for {len(self.y)} readings")
        return model.observed_at(series.times, since=series.since).family

    @property
    def count(self) -> int:
        """How many values after the presample are observed."""
        return int(self.seen[self.presample :].sum())

    @property
    def periods(self) -> int:
        """How many periods after the presample have a value."""
        return int(self.seen[self.presample :].any(axis=1).sum())

    @property
    def span(self) -> int:
        """How many periods there are from the first value to the last."""
        rows = np.flatnonzero(self.seen.any(axis=1))
        return int(rows[-1] - rows[0]) + 1 if len(rows) else 0

    def with_values(self, y: Array) -> Series:
        """The series as plain arrays, with another `y` (periods, p)."""
        shifts = self._series.clock_shifts
        if self.labels and (calendar := self.labels.zoned):
            shifts = shifts_over(calendar, self.first_period, len(y))
        return replace(self._series, y=y, exog=self.exog, control=None, clock_shifts=shifts)

    def view(self, model: Model) -> Model:
        """`model` as this series sees it."""
        return model if model.family is self.family else Model.of(self.family, model.values)

    def terms(self, model: Model, method: Method) -> Array:
        """The log-likelihood of each period after the presample."""
        return update(self.view(model), self.y, self.state, self.exog, method).loglik[self.presample :]

    def filter(self, model: Model, method: Method, keep: tuple[str, ...]) -> Filtered:
        return filter(self.view(model), self.y, self.state, self.exog, method, self.presample, keep=keep)

    def reproduced(self, model: Model, rounding: float) -> Array:
        """Marks the values that have standardised innovations, and none above `rounding`."""
        sizes = abs(self.filter(model, "standard", ("standardized",)).standardized)
        return np.asarray(np.fmax.reduce(sizes, axis=0, initial=np.nan) <= rounding)

    def end_state(self, model: Model, method: Method) -> State:
        state = update(self.view(model), self.y, self.state, self.exog, method).state
        vector = state.vector("square_root" if method == "square_root" else "standard")
        return State.from_vector(vector, state.dim, self.first_period + len(self.y), self.labels)
