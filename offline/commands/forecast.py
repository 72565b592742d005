"""`streamfilter forecast`."""

from typing import Any

import click

from offline.commands.applying import file_arguments, future_options, level_option


@click.command()
@future_options
@level_option
@file_arguments(data_required=False)
def forecast(horizon: int | None, every: float | None, level: float, **job: Any) -> None:
    """Forecast each series in DATA, with intervals.

    Rows at the end of DATA that have no value give the regressors' future. Without DATA, the
    forecast starts where the history that MODEL was fitted to ends.
    """
    from offline.commands.cases import Job, write_tables
    from offline.commands.forecasting import forecast_table

    write_tables(Job(**job), lambda case: forecast_table(case, horizon, every, level))
