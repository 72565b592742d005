"""`streamfilter simulate`."""

from __future__ import annotations

import zlib
from typing import TYPE_CHECKING, Any

import click

import offline
from offline.commands.common import file_arguments, value_names
from offline.commands.forecast import PeriodsAhead, horizon_options, periods_ahead, too_short
from streamfilter.cli.options import option
from streamfilter.errors import InputError

if TYPE_CHECKING:
    from offline.commands.cases import Case, Table

MOST_DRAWS = 50_000_000


@click.command()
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

    shown = None if paths else quantiles
    write_tables(
        Job(**job), lambda case: _table(case, periods_ahead(case, horizon, every), scenarios, shown, seed)
    )


def _table(
    case: Case, ahead: PeriodsAhead, count: int, quantiles: tuple[float, ...] | None, seed: int
) -> Table:
    """Quantiles by period, or without them a row for each scenario and period."""
    import numpy as np

    from offline.commands.cases import add_column

    steps = len(ahead.ticks)
    if ahead.state is None or ahead.state.diffuse:
        raise too_short(case)
    if count * steps * ahead.model.obs_dim > MOST_DRAWS:
        raise InputError(f"that is more than {MOST_DRAWS} draws for a series; lower --scenarios or --horizon")
    # Each series has draws of its own, whichever others are in the file.
    own_seed = seed << 32 | zlib.crc32(case.series.encode())
    paths = case.in_data_units(offline.simulate(ahead.model, ahead.state, steps, count, ahead.exog, own_seed))
    repeats = count if quantiles is None else 1
    table = case.table(np.tile(ahead.ticks, repeats))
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
