"""`streamfilter smooth`."""

from typing import Any

import click

from offline.commands.applying import file_arguments, level_option
from streamfilter.cli.options import option


@click.command()
@option("--smoother", type=click.Choice(["koopman", "hamilton"]), default="koopman", help="The algorithm.")
@level_option
@file_arguments(data_required=True)
def smooth(smoother: str, level: float, **job: Any) -> None:
    """Fill the gaps in DATA, and split it into components.

    Every period gets a row, also one that DATA skips, with estimates and bands from all the data.
    """
    from offline.commands.cases import Job, write_tables
    from offline.commands.smoothing import smoothed_table

    write_tables(Job(**job), lambda case: smoothed_table(case, smoother, level))
