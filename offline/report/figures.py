"""The figures and tables about one series."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from offline.report.assessment import Assessment, run_backtest
from offline.report.backtest import Backtest
from offline.report.chart import Axis, Chart, axis_around, number_axis
from offline.report.timeline import Timeline
from offline.smoothing.problem import SmoothingProblem
from offline.smoothing.results import Band, Smoothed
from offline.smoothing.smoother import smooth
from streamfilter.kalman.filtering import filter, update
from streamfilter.kalman.forecasting import Forecast, forecast, interval_width
from streamfilter.kernels.layout import Array
from streamfilter.model.transforms import in_data_units

if TYPE_CHECKING:
    from offline.data.noise import Noise

#: Bounds on the work for a long series: periods smoothed, and forecasts of more than one period.
MOST_SMOOTHED = 10_000
MOST_ORIGINS = 200
#: More periods than this run together, and get a close-up.
CROWDED = 400
MOST_STATES = 6


class HorizonScore(NamedTuple):
    ahead: int
    forecasts: int
    mae: float
    mase: float
    naive_mase: float
    coverage: float


def _horizon(seasons: tuple[float, ...], n: int) -> int:
    """Two of the shortest season or a tenth of the data, within a quarter of the data."""
    wanted = 2 * round(min(seasons)) if seasons else min(n // 10, 30)
    return max(min(max(wanted, 10), n // 4, 400), 1)


class Figures:
    """Each method draws observed value `i`. What they share is computed on first use."""

    def __init__(self, assessment: Assessment, detail: int = 500) -> None:
        self.assessment, self.subject, self._detail = assessment, assessment.subject, detail
        subject, model = self.subject, self.subject.model
        self.n, self._y = len(subject.values), subject.shown(subject.values)
        self.missing = int(np.isnan(self._y).sum())
        self.horizon = _horizon(subject.seasons, self.n)
        #: Without future regressors or matrices, the forecast is made for the last periods of the data.
        self.sees_future = not model.family.dims[2] and model.system.periods is None
        self.origin = self.n if self.sees_future else self.n - self.horizon
        self.timeline = Timeline(subject, self.horizon * self.sees_future)
        self._x, self._band_label = self.timeline.x, f"{assessment.level * 100:g}% interval"

    def _chart(self, title: str, x: Axis, y: Axis) -> Chart:
        return Chart(title, x, y, self._detail)

    @cached_property
    def _signal(self) -> Array:
        subject = self.subject
        run = filter(subject.dated_model, subject.values, exog=subject.inputs, keep="filtered.mean")
        problem = SmoothingProblem(subject.dated_model, subject.values, None, subject.inputs, 0)
        signal = np.empty_like(self._y)
        for start in range(0, self.n, 256):
            span = slice(start, start + 256)
            periods = problem.periods(span)
            signal[span] = periods.d + (periods.Z @ run.filtered.mean[span, :, None])[:, :, 0]
        return subject.shown(np.where(run.unbounded & np.isnan(self._y), np.nan, signal))

    @cached_property
    def _forecast(self) -> Forecast:
        model, y, exog = self.subject.dated_model, self.subject.values, self.subject.inputs
        state = update(model, y[: self.origin], exog=exog[: self.origin]).state
        return forecast(model, state, self.horizon, None if self.sees_future else exog[self.origin :])

    @cached_property
    def _noise(self) -> "Noise":
        """What an adaptive series has learned when the forecast is made."""
        from offline.data.noise import noise_by_period  # This loads the engine.

        subject = self.subject
        noises = noise_by_period(subject.dated_model, subject.values, subject.inputs, self.assessment.level)
        return noises[self.origin]

    def _history(self, title: str, i: int, start: int) -> Chart:
        ahead, past = self._forecast, slice(start, self.n)
        bounds: tuple[Array, Array] = ahead.interval(self.assessment.level)
        if self.subject.adaptive:
            halves = self._noise.half_widths(ahead.var)
            bounds = ahead.mean - halves, ahead.mean + halves
        mean, lower, upper = (
            self.subject.shown(np.where(np.isinf(ahead.var), np.nan, part)[:, i])
            for part in (ahead.mean, *bounds)
        )
        y, signal, x = self._y[past, i], self._signal[past, i], self._x[past]
        # A band that dwarfs the data is cut off rather than flatten them.
        seen = axis_around(y, mean)
        reach = np.clip([lower, upper], 2 * seen.low - seen.high, 2 * seen.high - seen.low)
        chart = self._chart(title, self.timeline.axis(start), axis_around(y, mean, reach))
        if len(y) <= CROWDED:
            chart.line("signal", x, signal, "Filtered signal").dots("data", x, y, "Data")
        else:
            chart.line("data", x, y, "Data").line("signal thin", x, signal, "Filtered signal")
        # The forecast sets out from the last signal, so that even one period of it has a width.
        before = max(self.origin - 1, 0)
        span, last = self._x[before:], self._signal[before : self.origin, i]
        mean, lower, upper = (np.concatenate([last, part]) for part in (mean, lower, upper))
        chart.line("forecast", span, mean, "Forecast")
        return chart.band("forecast", span, lower, upper, self._band_label)

    def history(self, i: int) -> list[Chart]:
        if self.n <= CROWDED:
            return [self._history("", i, 0)]
        recent = min(max(5 * self.horizon, 100), self.n // 2)
        title = f"The last {recent:,} periods, from {self.timeline.label(self.n - recent)}"
        return [self._history("", i, 0), self._history(title, i, self.n - recent)]

    @property
    def smoothed_from(self) -> int:
        return max(self.n - MOST_SMOOTHED, 0)

    @cached_property
    def _smoothed(self) -> Smoothed:
        model, y, exog = self.subject.dated_model, self.subject.values, self.subject.inputs
        first = self.smoothed_from
        state = update(model, y[:first], exog=exog[:first]).state if first else None
        return smooth(model, y[first:], state, exog[first:], keep_cov=False)

    def _parts(self, i: int) -> Iterator[tuple[str, Band, str]]:
        """The name, band and unit of each component, or of the first states of a model that has none."""
        smoothed = self._smoothed
        if not self.subject.model.components:
            for j, name in enumerate(smoothed.state_names[:MOST_STATES]):
                yield f"State {name}", Band(smoothed.mean[:, j], smoothed.std[:, j]), "state"
        for name, band in smoothed.components.items():
            unit = "%" if self.subject.log and name != "level" else ""
            yield name, Band(band.mean[:, i], band.std[:, i]), unit

    def components(self, i: int) -> Iterator[Chart]:
        seasons = iter(self.subject.seasons)
        # At uneven times, a slope is per unit of time.
        slope = "Slope, per period" if self.subject.model.system.periods is None else "Slope"
        factor = math.sqrt(self._noise.scale) if self.subject.adaptive else 1.0
        for name, band, unit in self._parts(i):
            known = Band(np.where(np.isinf(band.std), np.nan, band.mean), factor * band.std)
            parts = np.array([known.mean, *known.interval(self.assessment.level)])
            if unit != "state":
                parts = 100 * (in_data_units(parts, "log") - 1) if unit else self.subject.shown(parts)
            title = {"arma": "ARMA errors", "slope": slope}.get(name, name.replace("_", " "))
            title, start = title[0].upper() + title[1:], self.smoothed_from
            if name.startswith("season") and self.n > 20 * (period := next(seasons, math.inf)):
                start = max(self.n - round(8 * period), start)
                title += f", the last {self.n - start:,} periods"
            if np.isnan(parts).all():
                title += ": the data do not determine it"
            (mean, lower, upper), x = parts[:, start - self.smoothed_from :], self._x[start : self.n]
            axis = axis_around(mean, lower, upper, count=5, unit="%" * (unit == "%"))
            chart = self._chart(title, self.timeline.axis(start, self.n), axis)
            yield chart.band("signal", x, lower, upper).line("signal" + " thin" * (len(x) > CROWDED), x, mean)

    def residuals(self, i: int) -> list[Chart]:
        """The residuals over time, then a chart for each of the three tests; none if they are too few."""
        found = self.assessment.diagnostics
        if found is None or not np.nanvar(np.append(found.residuals[:, i], 0.0)) > 0:
            return []
        errors, x = found.residuals[:, i], self._x[: self.n]
        width = interval_width(self.assessment.level)
        chart = self._chart("", self.timeline.axis(0, self.n), axis_around(errors, [-3, 3]))
        chart.strip(width, f"Should hold {self.assessment.level * 100:g}%")
        chart.line("data", x, errors, "Standardised error")
        chart.dots("miss", x, np.where(abs(errors) > 3.5, errors, np.nan), "Beyond 3.5 deviations")
        present = errors[~np.isnan(errors)]
        return [chart, _correlations(present, found.lags), _shape(present), _sizes(present)]

    def backtest(self, i: int) -> Chart | None:
        test = self.assessment.one_step
        if test is None or not self.assessment.judgements[i].count:
            return None
        rows = test.origins[-CROWDED // 2 :]
        actual, mean, lower, upper, missed = (
            part[-len(rows) :, 0, i]
            for part in (test.actual, test.mean, test.lower, test.upper, test.scored & ~test.inside)
        )
        title = "One period ahead" + f", the last {len(rows)} forecasts" * (len(rows) < len(test.origins))
        x, axis = self._x[rows], self.timeline.axis(int(rows[0]), self.n)
        chart = self._chart(title, axis, axis_around(actual, lower, upper))
        chart.line("forecast", x, mean, "Forecast").band("forecast", x, lower, upper, self._band_label)
        chart.dots("data", x, np.where(missed, np.nan, actual), "Data")
        return chart.dots("miss", x, np.where(missed, actual, np.nan), "Outside")

    @cached_property
    def _further(self) -> Backtest:
        horizon = max(min(self.horizon, self.n // 12), 1)
        return run_backtest(self.subject, self.assessment.level, horizon, MOST_ORIGINS)

    def scores(self, i: int) -> Iterator[HorizonScore]:
        """One period ahead, and up to four longer horizons."""
        assert self.assessment.one_step is not None
        for ahead in np.unique(np.geomspace(1, self._further.mean.shape[1], 5).round().astype(int)).tolist():
            test = self.assessment.one_step if ahead == 1 else self._further
            figures = (test.mae, test.mase, test.naive_mase, test.coverage)
            yield HorizonScore(
                ahead, int(test.count[ahead - 1, i]), *(float(each[ahead - 1, i]) for each in figures)
            )


def _correlations(errors: Array, lags: int) -> Chart:
    centered, steps = errors - errors.mean(), np.arange(1, lags + 1)
    values = np.array([centered[step:] @ centered[:-step] for step in steps]) / (centered @ centered or 1.0)
    chance = interval_width(0.95) / math.sqrt(len(errors))
    x, y = number_axis(0.3, lags + 0.7, whole=True), axis_around(values, [-1.5 * chance, 1.5 * chance])
    return Chart("Correlation by lag", x, y).strip(chance).bars("signal", steps, values, 0.6)


def _shape(errors: Array) -> Chart:
    reach = min(max(float(abs(errors).max()), 3.5), 8.0)
    bins = int(np.clip(math.sqrt(len(errors)) * reach / 3, 9, 41)) | 1
    counts, edges = np.histogram(errors.clip(-reach, reach), bins, (-reach, reach))
    grid, width = np.linspace(-reach, reach, 61), edges[1] - edges[0]
    normal = len(errors) * width * np.exp(-(grid**2) / 2) / math.sqrt(2 * math.pi)
    y = number_axis(0, 1.08 * max(counts.max(), normal.max()), 4, whole=True)
    chart = Chart("Counts, against the normal curve", number_axis(-reach, reach), y)
    return chart.bars("signal", edges[:-1] + width / 2, counts, 0.85 * width).line("ideal", grid, normal)


def _sizes(errors: Array) -> Chart:
    parts = np.array_split(errors, int(np.clip(len(errors) // 30 * 3, min(3, len(errors)), 12)))
    sizes = np.array([math.sqrt(np.mean(part**2)) for part in parts])
    x, y = number_axis(0, 100, 4, "%"), number_axis(0, 1.08 * max(sizes.max(), 1.3), 4)
    width = 100 / len(parts)
    chart = Chart("Size of errors through the data", x, y)
    return chart.bars("signal", (np.arange(len(parts)) + 0.5) * width, sizes, 0.8 * width).rule(1.0)
