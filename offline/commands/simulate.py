"""`streamfilter simulate`."""

from typing import Any

import click

from offline.commands.applying import file_arguments, future_options
from streamfilter.cli.options import option


@click.command()
@future_options
@option(
    "--scenarios", type=click.IntRange(min=1), default=1000, metavar="N", help="How many futures to draw."
)
@option(
    "--quantile",
    "quantiles",
    type=click.FloatRange(0, 1),
    multiple=True,
    default=(0.05, 0.5, 0.95),
    metavar="P",
    help="A quantile to report. Repeatable.",
)
@option("--paths", is_flag=True, help="Write every scenario, not their quantiles.")
@option("--seed", type=click.IntRange(min=0), default=0, help="The same seed gives the same scenarios.")
@file_arguments(data_required=False)
def simulate(
    horizon: int | None,
    every: float | None,
    scenarios: int,
    quantiles: tuple[float, ...],
    paths: bool,
    seed: int,
    **job: Any,
) -> None:
    """Draw possible futures of each series in DATA.

    Rows at the end of DATA that have no value give the regressors' future. Without DATA, the
    scenarios start where the history that MODEL was fitted to ends.
    """
    from offline.commands.cases import Job, write_tables
    from offline.commands.forecasting import scenario_table

    shown = None if paths else quantiles
    write_tables(Job(**job), lambda case: scenario_table(case, horizon, every, scenarios, shown, seed))
