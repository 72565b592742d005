"""`streamfilter smooth`, `forecast` and `simulate`: from a model and data to a table."""

from pathlib import Path
from typing import Any

import click

from offline.commands.common import MOST_PERIODS_AHEAD, OUTPUT_FILE, skip_bad_rows_option
from streamfilter.cli.help import command
from streamfilter.cli.options import (
    DATA_FILE,
    TABLE_FORMATS,
    Decorator,
    level_option,
    option,
    option_group,
    table_options,
)
from streamfilter.cli.periods import Periods

horizon_options = option_group(
    option(
        "--horizon",
        "--steps",
        type=Periods(click.IntRange(1, MOST_PERIODS_AHEAD)),
        metavar="N",
        help="How far ahead, in periods or as 4h.  "
        "[default: the rows without values at the end of DATA, else 1]",
    ),
    option(
        "--every",
        type=click.FloatRange(1e-6, 1e9),
        metavar="SECONDS",
        help="Under continuous time, the length of a step.  [default: the median interval in DATA]",
    ),
)


def file_arguments(data_required: bool) -> Decorator:
    """Gives a command the fields of `cases.Job`: a model, data, and a table to write."""
    return option_group(
        click.argument("model", type=click.Path(exists=True, dir_okay=False, path_type=Path)),
        click.argument("data", type=DATA_FILE, required=data_required),
        option("--output", "-o", type=OUTPUT_FILE, help="The file to write.  [default: stdout]"),
        option(
            "--output-format", type=TABLE_FORMATS, help="[default: by the file's extension; csv on stdout]"
        ),
        option("--series", metavar="ID", multiple=True, help="Only this series. Repeatable."),
        skip_bad_rows_option,
        table_options,
    )


@command("streamfilter smooth model.json history.csv --out filled.csv")
@option("--smoother", type=click.Choice(["koopman", "hamilton"]), default="koopman", help="The algorithm.")
@level_option("the intervals")
@file_arguments(data_required=True)
def smooth(**given: Any) -> None:
    """Fill the gaps in DATA, and split it into components.

    Every period gets a row, also one that DATA skips, with estimates and bands from all the data.
    """
    from offline.commands.cases import write_tables
    from offline.commands.columns import smoothed

    write_tables(smoothed, given)


@command("streamfilter forecast model.json --horizon 14")
@horizon_options
@level_option("the intervals")
@file_arguments(data_required=False)
def forecast(**given: Any) -> None:
    """Forecast each series in DATA, with intervals.

    Rows at the end of DATA that have no value give the regressors' future. Without DATA, the
    forecast starts where the history that MODEL was fitted to ends.
    """
    from offline.commands.cases import write_tables
    from offline.commands.columns import forecasts

    write_tables(forecasts, given)


@command("streamfilter simulate model.json --horizon 14 --quantile 0.1 --quantile 0.9")
@horizon_options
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
def simulate(**given: Any) -> None:
    """Draw possible futures of each series in DATA.

    Rows at the end of DATA that have no value give the regressors' future. Without DATA, the
    scenarios start where the history that MODEL was fitted to ends.
    """
    from offline.commands.cases import write_tables
    from offline.commands.columns import simulated

    write_tables(simulated, given)
