"""The columns that `smooth`, `forecast` and `simulate` write for one series."""

import zlib
from typing import NamedTuple

import numpy as np

import offline
import streamfilter as sf
from offline.commands.cases import Case, Table, add_column, value_names
from offline.commands.common import MOST_PERIODS_AHEAD
from offline.data.noise import Noise, learned_from
from offline.data.series import History, as_series, periods
from streamfilter.engine.layout import Ints
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.document import End
from streamfilter.model.transforms import in_data_units, transformed
from streamfilter.text.durations import SECOND, Period, count_of

MOST_DRAWS = 50_000_000
_SUFFIXES = ("", "_lower", "_upper")


def smoothed(case: Case, smoother: str, level: float) -> Table:
    document, own = case.document, case.history
    history = own.after(case.start, document)
    model, state = case.seen_by(history, case.start)
    result = offline.smooth(model, history.y, state, history.exog, smoother, keep_cov=False)
    rows = slice(len(history.y) - len(own.y), None)
    scale = Noise.of(document, _learned(case, history)).scale if document.adaptive else 1.0

    def bounded(band: offline.Band) -> list[Array]:
        """The mean and its bounds, all NaN where the data determine nothing."""
        unknown = np.where(np.isinf(band.std), np.nan, 0.0)
        if document.adaptive:
            band = offline.Band(band.mean, (band.std + unknown) * np.sqrt(scale))
        return [(values + unknown)[rows] for values in (band.mean, *band.interval(level))]

    table = case.table(own.ticks)
    seen = ~np.isnan(own.y)
    as_read = _as_written(own.y, document.transform) if document.transform else own.y
    filled = [np.where(seen, as_read, case.in_data_units(values)) for values in bounded(result.filled)]
    names = value_names(document)
    for name, column in zip((*names, *document.columns.known), (*filled[0].T, *own.exog.T), strict=True):
        add_column(table, name, column)
    for index, name in enumerate(names):
        add_column(table, f"{name}_lower", filled[1][:, index])
        add_column(table, f"{name}_upper", filled[2][:, index])
    case.add(table, "filled", (~seen & ~np.isnan(filled[0])).astype(int))
    for name, band in {"estimate": result.signal, **result.components}.items():
        # Under either logarithm, a part other than the level is a factor.
        transform = document.transform if name in ("estimate", "level") else document.transform and "log"
        for suffix, values in zip(_SUFFIXES, bounded(band), strict=True):
            case.add(table, name + suffix, in_data_units(values, transform))
    if not result.components.keys() - {"regression"}:
        states = bounded(offline.Band(result.mean, result.std))
        for index, name in enumerate(result.state_names):
            for suffix, values in zip(_SUFFIXES, states, strict=True):
                add_column(table, name + suffix, values[:, index])
    return table


def _learned(case: Case, history: History) -> tuple[float, ...]:
    """By the end of `history`, which follows on from the case's start."""
    before = case.start.learned if case.start else ()
    if not (len(history.y) and case.document.adaptive):
        return before
    return learned_from(as_series(history, case.document, case.start), case.document, before)


def _as_written(logs: Array, transform: str) -> Array:
    """The numbers that had these logarithms: 112, where exp gives 111.99999999999997."""
    values = in_data_units(logs, transform)
    short = np.array([float(f"{value:.13g}") for value in values.flat]).reshape(values.shape)
    return np.where(transformed(short, transform) == logs, short, values)


def forecasts(case: Case, horizon: int | str | None, every: float | None, level: float) -> Table:
    ahead = _periods_ahead(case, horizon, every)
    result = sf.forecast(ahead.model, ahead.state, len(ahead.ticks), ahead.exog)
    if np.isinf(result.var).all():
        raise _too_short(case)
    (lower, upper), variances = result.interval(level), result.var
    if case.document.adaptive:
        noise = Noise.of(case.document, ahead.learned, level)
        halves = noise.half_widths(variances)
        lower, upper = result.mean - halves, result.mean + halves
        variances = np.multiply(variances, noise.scale, out=variances.copy(), where=np.isfinite(variances))
    table = case.table(ahead.ticks)
    add_column(table, "step", np.arange(len(ahead.ticks)) + 1)
    known = np.where(np.isinf(result.var), np.nan, 0.0)
    for name, values in (("forecast", result.mean), ("forecast_lower", lower), ("forecast_upper", upper)):
        case.add(table, name, case.in_data_units(values + known))
    case.add(table, "forecast_var", variances)
    return table


def simulated(
    case: Case,
    horizon: int | str | None,
    every: float | None,
    scenarios: int,
    quantiles: tuple[float, ...],
    paths: bool,
    seed: int,
) -> Table:
    """Quantiles by period, or with `paths` a row for each scenario and period."""
    ahead = _periods_ahead(case, horizon, every)
    steps = len(ahead.ticks)
    if ahead.state is None or np.isinf(sf.forecast(ahead.model, ahead.state, steps, ahead.exog).var).all():
        raise _too_short(case)
    if scenarios * steps * ahead.model.obs_dim > MOST_DRAWS:
        raise InputError(f"that is more than {MOST_DRAWS} draws for a series; lower --scenarios or --horizon")
    # Each series has draws of its own, whichever others are in the file.
    own_seed = seed << 32 | zlib.crc32(case.series.encode())
    draws = offline.simulate(ahead.model, ahead.state, steps, scenarios, ahead.exog, own_seed)
    if case.document.adaptive:
        mean = sf.forecast(ahead.model, ahead.state, steps, ahead.exog).mean
        draws = mean + (draws - mean) * np.sqrt(Noise.of(case.document, ahead.learned).scale)
    draws = case.in_data_units(draws)
    repeats = scenarios if paths else 1
    table = case.table(np.tile(ahead.ticks, repeats))
    add_column(table, "step", np.tile(np.arange(steps) + 1, repeats))
    if paths:
        add_column(table, "scenario", np.repeat(np.arange(scenarios) + 1, steps))
        for name, column in zip(
            value_names(case.document), draws.reshape(scenarios * steps, -1).T, strict=True
        ):
            add_column(table, name, column)
        return table
    case.add(table, "mean", draws.mean(axis=0))
    for probability in dict.fromkeys(quantiles):
        case.add(table, f"q{100 * probability:g}", np.quantile(draws, probability, axis=0))
    return table


class PeriodsAhead(NamedTuple):
    """The periods to come, the model over them, and the state before them."""

    ticks: Ints
    exog: Array
    model: sf.Model
    state: sf.State | None
    learned: tuple[float, ...]


def _too_short(case: Case) -> InputError:
    states = case.document.model.state_dim
    return InputError(f"the values do not yet determine the model's {states} states; give a longer history")


def _periods_ahead(case: Case, horizon: int | str | None, every: float | None) -> PeriodsAhead:
    document, count = case.document, case.history.observed_until
    observed, end = case.history.take(slice(count)), case.start
    if count:
        observed = observed.after(end, document)
        model, state = case.seen_by(observed, end)
        state = sf.update(model, observed.y, state, observed.exog).state
        end = End(
            case.series, int(observed.ticks[-1]), state.at(len(observed.y) + (end.state.period if end else 0))
        )
    if end is None:
        raise InputError("every value is missing; give the history before the rows to come")
    coming = case.history.take(slice(count, None))
    coming = coming.on_ticks(_ticks_ahead(case, observed, coming, end, horizon, every))
    for step, column in np.argwhere(np.isnan(coming.exog))[:1].tolist():
        raise InputError(
            f"the regressor '{document.columns.known[column]}' is not known for "
            f"{document.clock.label(coming.ticks[step])}; add a row for each period to come to the end of "
            "DATA, with the regressors and no value"
        )
    return PeriodsAhead(coming.ticks, coming.exog, *case.seen_by(coming, end), _learned(case, observed))


def _ticks_ahead(
    case: Case, observed: History, coming: History, end: End, horizon: int | str | None, every: float | None
) -> Ints:
    if not case.document.clock.continuous:
        if every is not None:
            raise InputError("--every is for a model in continuous time; leave it out")
        steps = count_of(horizon or 0, case.document.clock.step, "--horizon", MOST_PERIODS_AHEAD)
        steps = steps or (int(coming.ticks[-1]) - end.tick if len(coming.ticks) else 1)
        label = case.document.clock.label
        if label(end.tick + steps) == label(end.tick + steps + 1):  # labels stop at the year 9999
            raise InputError("that is past the end of the calendar; lower --horizon")
        return periods(end.tick + 1, end.tick + 1 + steps)
    if every is None and not isinstance(horizon, str) and len(coming.ticks) >= (horizon or 1):
        return coming.ticks[:horizon]
    if every is None and len(observed.ticks) < 2:
        raise InputError(
            "under continuous time a step has no length of its own; give one with --every SECONDS"
        )
    size = round(every * SECOND if every else float(np.median(np.diff(observed.ticks))))
    if isinstance(horizon, str):
        horizon = count_of(horizon, Period("us", size), "--horizon", MOST_PERIODS_AHEAD)
    if size * (horizon or 1) > 1000 * 365 * 86400 * SECOND:
        raise InputError("that is more than a thousand years ahead; lower --horizon or --every")
    return end.tick + size * periods(1, (horizon or 1) + 1)
