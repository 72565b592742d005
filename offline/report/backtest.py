"""A rolling backtest: forecast from many past periods, each time from what had been seen by then."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline.estimation.fitting import fit
from offline.estimation.series import seasons_of
from streamfilter.errors import InputError
from streamfilter.kalman.data import on_local_dates, read_data
from streamfilter.kalman.filtering import filter, update
from streamfilter.kalman.forecasting import forecast, interval_width
from streamfilter.kalman.inputs import require_model
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import whole_number
from streamfilter.model.labels import frame_by_value
from streamfilter.model.model import Model, with_names
from streamfilter.model.transforms import in_data_units, transform_named


def _ratio(top: Array, bottom: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio: Array = top / bottom
    return ratio


def _mean_where(values: Array, counted: Array) -> Array:
    return _ratio(np.where(counted, values, 0.0).sum(axis=0), counted.sum(axis=0))


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts (origins, horizon, p), of which `[i, h]` is for row `origins[i] + h`, and their scores.

    A score is (horizon, p), and NaN where nothing could be scored.

    Attributes:
        model: The model that made the forecasts, with every parameter set.
        origins: The first row of each forecast.
        actual: The values that came; NaN past the data.
        mean: The model's forecasts, between `lower` and `upper` with probability `level`.
        naive: The latest value at the same place in a `season`.
        scale: (p,) mean absolute error of `naive`, one period ahead, before the first origin.
    """

    model: Model
    origins: Array
    actual: Array
    mean: Array
    lower: Array
    upper: Array
    naive: Array
    scale: Array
    season: int
    level: float

    @property
    def scored(self) -> Array:
        """True where there is a value, and both the model and the naive rule had a forecast for it."""
        scored: Array = ~np.isnan(self.actual + self.mean + self.naive)
        return scored

    @property
    def count(self) -> Array:
        """How many forecasts each score rests on."""
        count: Array = self.scored.sum(axis=0)
        return count

    @property
    def mae(self) -> Array:
        """The mean absolute error."""
        return _mean_where(abs(self.actual - self.mean), self.scored)

    @property
    def naive_mae(self) -> Array:
        """That of the naive forecast on the same periods."""
        return _mean_where(abs(self.actual - self.naive), self.scored)

    @property
    def mase(self) -> Array:
        """The mean absolute scaled error of Hyndman and Koehler (2006)."""
        return _ratio(self.mae, self.scale)

    @property
    def naive_mase(self) -> Array:
        """That of the seasonal naive forecast on the same periods: the figure to beat."""
        return _ratio(self.naive_mae, self.scale)

    @property
    def inside(self) -> Array:
        """True where the value lay within its interval."""
        # An interval of no width must not miss a value by rounding error.
        slack = 1e-12 * abs(self.actual)
        inside: Array = (self.lower - slack <= self.actual) & (self.actual <= self.upper + slack)
        return inside

    @property
    def coverage(self) -> Array:
        """The share of values inside their interval, which should be near `level`."""
        return _mean_where(self.inside, self.scored)

    def to_frame(self) -> Any:
        """A pandas table of the scores, by periods ahead."""
        scores = {name: getattr(self, name) for name in ("count", "mae", "mase", "naive_mase", "coverage")}
        return frame_by_value(None, 1, scores).rename_axis("ahead")

    def __repr__(self) -> str:
        scores = f"mase={self.mase[0].round(3)}, coverage={self.coverage[0].round(3)} one period ahead"
        return f"Backtest(origins={len(self.origins)}, horizon={self.actual.shape[1]}, {scores})"


def naive_season(seasons: Sequence[float], periods: int) -> int:
    """The longest season that this many periods hold one and a half times; 1 if none."""
    return max((round(season) for season in seasons if 1.5 * season <= periods), default=1)


def first_origin(periods: int, holdout: Any) -> int:
    share = isinstance(holdout, float) and 0 < holdout < 1
    count = math.ceil(holdout * periods) if share else whole_number(holdout, "holdout, unless a share,", 1)
    if count >= periods:
        raise InputError(f"too little data: a backtest of {count} periods needs more than these {periods}")
    return periods - count


def _naive(values: Array, season: int) -> Array:
    """Each row's latest value at the same place in an earlier season."""
    n, p = values.shape
    padded = np.full((-(-n // season) + 1, season, p), np.nan)
    padded.reshape(-1, p)[season : season + n] = values
    latest = np.maximum.accumulate(np.arange(len(padded))[:, None, None] * ~np.isnan(padded), axis=0)
    return np.take_along_axis(padded, latest, axis=0).reshape(-1, p)[:n]


def _forecasts(model: Model, y: Array, exog: Array, origins: Array, horizon: int) -> tuple[Array, Array]:
    """Means and variances, NaN past the data. One period ahead, they are the filter's own predictions."""
    if horizon == 1:
        run = filter(model, y, exog=exog, keep=("innovations", "innovation_cov"))
        variances = np.where(run.unbounded, np.inf, np.diagonal(run.innovation_cov, axis1=1, axis2=2))
        return run.expected[origins, None], variances[origins, None]
    means, variances = np.full((2, len(origins), horizon, y.shape[1]), np.nan)
    state, done = None, 0
    for i, origin in enumerate(origins.tolist()):
        state, done = update(model, y[done:origin], state, exog[done:origin]).state, origin
        steps = min(horizon, len(y) - origin)
        ahead = forecast(model, state, steps, exog[origin : origin + steps])
        means[i, :steps], variances[i, :steps] = ahead.mean, ahead.var
    return means, variances


def backtest(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    horizon: int = 1,
    holdout: float = 0.25,
    origins: int | None = None,
    season: int | None = None,
    level: float = 0.95,
    log: bool | str = False,
    control: Any = None,
    adaptive: bool = False,
) -> Backtest:
    """Forecast from each of the last periods, from what had been seen by then, and score the forecasts.

    Args:
        model: Its unknowns are estimated on the periods before the holdout.
        y: (n, p). Periods that its dates skip count as missing ones, also in `holdout` and the origins.
        exog: (n, k) regressors, which count as known in advance.
        horizon: How many periods each forecast reaches.
        holdout: How many last periods are forecast: a count, or a share below 1.
        origins: Make only this many forecasts, evenly spread.
        season: That of the naive forecast; by default the model's longest that the data allow, or 1.
        level: The probability of the intervals.
        log: Whether y holds logarithms, to be scored in the data's own units; "log1p" for those of 1 + y.
        control: (n, q) inputs to the state, which count as known in advance.
        adaptive: Whether the intervals follow the scale and tails learned by then, as in an adaptive stream.

    Returns:
        The forecasts and their scores.

    Raises:
        InputError: The holdout leaves too little data.

    Example:
        >>> walk = sf.local_level().with_params({"obs_var": 0.0, "level_var": 1.0})
        >>> offline.backtest(walk, [1, 2, 4, 7], holdout=2).mae  # it says 2, then 4
        array([[2.5]])
    """
    data, width = read_data(require_model(model), y, exog, control), interval_width(level)
    values = data.y
    n, horizon = len(values), whole_number(horizon, "horizon", 1)
    inputs, first = data.exog, first_origin(n, holdout)
    if season is None:
        season = naive_season(seasons_of(model), first)
    season = whole_number(season, "season", 1, first)
    dated = on_local_dates(model, data.labels, 0, n, 0)
    if model.param_names:
        dated = fit(dated, values[:first], inputs[:first]).model
        model = with_names(model.of(model.family, dated.values), data.labels.names if data.labels else None)
    count = n - first if origins is None else min(whole_number(origins, "origins", 1), n - first)
    starts = np.linspace(first, n - 1, count).round().astype(int)
    mean, variances = _forecasts(dated, values, inputs, starts, horizon)
    mean, half = np.where(np.isinf(variances), np.nan, mean), width * np.sqrt(variances)
    if adaptive:
        from offline.data.noise import noise_by_period  # This loads the engine.

        noises = noise_by_period(dated, values, inputs, level)
        half = np.array([noises[row].half_widths(each) for row, each in zip(starts, variances, strict=True)])
    values, mean, lower, upper = (
        in_data_units(part, transform_named(log)) for part in (values, mean, mean - half, mean + half)
    )
    naive, beyond = _naive(values, season), np.full((horizon, values.shape[1]), np.nan)
    errors, ahead = abs(values - naive)[:first], np.arange(horizon)
    return Backtest(
        model=model,
        origins=starts,
        actual=np.vstack([values, beyond])[starts[:, None] + ahead],
        mean=mean,
        lower=lower,
        upper=upper,
        naive=np.vstack([naive, beyond])[starts[:, None] + ahead % season],
        scale=_mean_where(errors, ~np.isnan(errors)),
        season=season,
        level=level,
    )
