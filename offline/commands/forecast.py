"""`streamfilter forecast`, and the periods that it and `simulate` look ahead to."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import click

import streamfilter as sf
from offline.commands.common import file_arguments
from streamfilter.cli.options import level_option, option, option_group
from streamfilter.errors import InputError

if TYPE_CHECKING:
    from offline.commands.cases import Case, Table
    from offline.data.series import History
    from streamfilter.engine.layout import Ints
    from streamfilter.kernels.layout import Array
    from streamfilter.model.document import End

horizon_options = option_group(
    option(
        "--horizon",
        "--steps",
        type=click.IntRange(1, 1_000_000),
        metavar="N",
        help="How many periods ahead.  [default: the rows without values at the end of DATA, else 1]",
    ),
    option(
        "--every",
        type=click.FloatRange(1e-6, 1e9),
        metavar="SECONDS",
        help="Under continuous time, the length of a step.  [default: the median interval in DATA]",
    ),
)


@click.command()
@horizon_options
@level_option("the intervals")
@file_arguments(data_required=False)
def forecast(horizon: int | None, every: float | None, level: float, **job: Any) -> None:
    """Forecast each series in DATA, with intervals.

    Rows at the end of DATA that have no value give the regressors' future. Without DATA, the
    forecast starts where the history that MODEL was fitted to ends.
    """
    from offline.commands.cases import Job, write_tables

    write_tables(Job(**job), lambda case: _table(case, horizon, every, level))


def _table(case: Case, horizon: int | None, every: float | None, level: float) -> Table:
    import numpy as np

    from offline.commands.cases import add_column

    ahead = periods_ahead(case, horizon, every)
    result = sf.forecast(ahead.model, ahead.state, len(ahead.ticks), ahead.exog)
    if np.isinf(result.var).all():
        raise too_short(case)
    lower, upper = result.interval(level)
    table = case.table(ahead.ticks)
    add_column(table, "step", np.arange(len(ahead.ticks)) + 1)
    known = np.where(np.isinf(result.var), np.nan, 0.0)
    for name, values in (("forecast", result.mean), ("forecast_lower", lower), ("forecast_upper", upper)):
        case.add(table, name, case.in_data_units(values + known))
    case.add(table, "forecast_var", result.var)
    return table


class PeriodsAhead(NamedTuple):
    """The periods to come, the model over them, and the state before them."""

    ticks: Ints
    exog: Array
    model: sf.Model
    state: sf.State | None


def too_short(case: Case) -> InputError:
    states = case.document.model.state_dim
    return InputError(f"the values do not yet determine the model's {states} states; give a longer history")


def periods_ahead(case: Case, horizon: int | None, every: float | None) -> PeriodsAhead:
    import numpy as np

    from streamfilter.model.document import End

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
            f"the regressor '{document.columns.exog[column]}' is not known for "
            f"{document.clock.label(coming.ticks[step])}; add a row for each period to come to the end of "
            "DATA, with the regressors and no value"
        )
    return PeriodsAhead(coming.ticks, coming.exog, *case.seen_by(coming, end))


def _ticks_ahead(
    case: Case, observed: History, coming: History, end: End, horizon: int | None, every: float | None
) -> Ints:
    import numpy as np

    from offline.data.series import periods
    from streamfilter.text.durations import SECOND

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
    if every is None and len(observed.ticks) < 2:
        raise InputError(
            "under continuous time a step has no length of its own; give one with --every SECONDS"
        )
    size = round(every * SECOND if every else float(np.median(np.diff(observed.ticks))))
    if size * (horizon or 1) > 1000 * 365 * 86400 * SECOND:
        raise InputError("that is more than a thousand years ahead; lower --horizon or --every")
    return end.tick + size * periods(1, (horizon or 1) + 1)
