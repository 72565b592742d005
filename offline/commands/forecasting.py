"""The tables of `forecast` and `simulate`."""

import zlib
from typing import NamedTuple

import numpy as np

import offline
from offline.commands.cases import Case, Table, add_column
from offline.commands.common import value_names
from offline.data.series import History, Ints, periods
from streamfilter.errors import InputError
from streamfilter.kalman.filtering import update
from streamfilter.kalman.forecasting import forecast
from streamfilter.kernels.layout import Array
from streamfilter.model.clock.period import SECOND
from streamfilter.model.document import End
from streamfilter.model.model import Model
from streamfilter.model.state import State

MOST_DRAWS = 50_000_000


class Future(NamedTuple):
    """The periods to come, the model over them, and the state before them."""

    ticks: Ints
    exog: Array
    model: Model
    state: State | None


def forecast_table(case: Case, horizon: int | None, every: float | None, level: float) -> Table:
    future = _future(case, horizon, every)
    result = forecast(future.model, future.state, len(future.ticks), future.exog)
    if np.isinf(result.var).all():
        raise _too_short(case)
    lower, upper = result.interval(level)
    table = case.table(future.ticks)
    add_column(table, "step", np.arange(len(future.ticks)) + 1)
    known = np.where(np.isinf(result.var), np.nan, 0.0)
    for name, values in (("forecast", result.mean), ("forecast_lower", lower), ("forecast_upper", upper)):
        case.add(table, name, case.in_data_units(values + known))
    case.add(table, "forecast_var", result.var)
    return table


def scenario_table(
    case: Case,
    horizon: int | None,
    every: float | None,
    count: int,
    quantiles: tuple[float, ...] | None,
    seed: int,
) -> Table:
    """Quantiles by period, or without them a row for each scenario and period."""
    future = _future(case, horizon, every)
    steps = len(future.ticks)
    if future.state is None or future.state.diffuse:
        raise _too_short(case)
    if count * steps * future.model.obs_dim > MOST_DRAWS:
        raise InputError(f"that is more than {MOST_DRAWS} draws for a series; lower --scenarios or --horizon")
    # Each series has draws of its own, whichever others are in the file.
    own_seed = seed << 32 | zlib.crc32(case.series.encode())
    paths = case.in_data_units(
        offline.simulate(future.model, future.state, steps, count, future.exog, own_seed)
    )
    repeats = count if quantiles is None else 1
    table = case.table(np.tile(future.ticks, repeats))
    add_column(table, "step", np.tile(np.arange(steps) + 1, repeats))
    if quantiles is None:
        add_column(table, "scenario", np.repeat(np.arange(count) + 1, steps))
        for name, column in zip(value_names(case.document), paths.reshape(count * steps, -1).T, strict=True):
            add_column(table, name, column)
        return table
    case.add(table, "mean", paths.mean(axis=0))
    for probability in dict.fromkeys(quantiles):
        case.add(table, f"q{100 * probability:g}", np.quantile(paths, probability, axis=0))
    return table


def _too_short(case: Case) -> InputError:
    states = case.document.model.state_dim
    return InputError(f"the values do not yet determine the model's {states} states; give a longer history")


def _future(case: Case, horizon: int | None, every: float | None) -> Future:
    document, count = case.document, case.history.observed_until
    past, end = case.history.take(slice(count)), case.start
    if count:
        past = past.after(end, document)
        model, state = case.seen_by(past, end)
        state = update(model, past.y, state, past.exog).state
        end = End(case.series, int(past.ticks[-1]), state.at(len(past.y) + (end.state.period if end else 0)))
    if end is None:
        raise InputError("every value is missing; give the history before the rows to come")
    coming = case.history.take(slice(count, None))
    coming = coming.on_ticks(_future_ticks(case, past, coming, end, horizon, every))
    for step, column in np.argwhere(np.isnan(coming.exog))[:1].tolist():
        raise InputError(
            f"the regressor '{document.columns.exog[column]}' is not known for "
            f"{document.clock.label(coming.ticks[step])}; add a row for each period to come to the end of "
            "DATA, with the regressors and no value"
        )
    return Future(coming.ticks, coming.exog, *case.seen_by(coming, end))


def _future_ticks(
    case: Case, past: History, coming: History, end: End, horizon: int | None, every: float | None
) -> Ints:
    if not case.document.clock.continuous:
        if every is not None:
            raise InputError("--every is for a model in continuous time; leave it out")
        steps = horizon or (int(coming.ticks[-1]) - end.tick if len(coming.ticks) else 1)
        label = case.document.clock.label
        if label(end.tick + steps) == label(end.tick + steps + 1):  # labels stop at the year 9999
            raise InputError("that is past the end of the calendar; lower --horizon")
        return periods(end.tick + 1, end.tick + 1 + steps)
    if every is None and len(coming.ticks) >= (horizon or 1):
        return coming.ticks[:horizon]
    if every is None and len(past.ticks) < 2:
        raise InputError(
            "under continuous time a step has no length of its own; give one with --every SECONDS"
        )
    size = round(every * SECOND if every else float(np.median(np.diff(past.ticks))))
    if size * (horizon or 1) > 1000 * 365 * 86400 * SECOND:
        raise InputError("that is more than a thousand years ahead; lower --horizon or --every")
    return end.tick + size * periods(1, (horizon or 1) + 1)
