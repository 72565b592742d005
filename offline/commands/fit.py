"""`streamfilter fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamfilter.cli.options import option
from streamfilter.cli.reading import table_options
from streamfilter.limits import MAX_LATENESS

if TYPE_CHECKING:
    from streamfilter.tables import ReadOptions

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("data", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@option(
    "--model",
    "kind",
    type=click.Choice(["local_level", "linear_trend", "structural", "auto"]),
    help="The kind of model; auto takes the one that predicts held-out data best.",
)
@option(
    "--season",
    "seasons",
    type=float,
    multiple=True,
    metavar="N",
    help="A season's length in periods. Repeatable.",
)
@option(
    "--harmonics",
    type=click.IntRange(min=0),
    multiple=True,
    metavar="N",
    help="How many sine waves make a season, once for each --season; 0 gives one state per position.",
)
@option("--spec", type=_FILE, help="A TOML or JSON file that describes the model, in place of --model.")
@option(
    "--out", type=click.Path(dir_okay=False, allow_dash=True), required=True, help="Where the model goes."
)
@option("--report", type=_FILE, help="Also write an HTML report.")
@option("--name", help="The model's name.  [default: model]")
@option("--time", metavar="COL", help="The time column.  [default: t, or the one that looks like it]")
@option(
    "--value",
    "values",
    metavar="COL",
    multiple=True,
    help="An observed column. Repeatable.  [default: y, or the only numbers]",
)
@option("--exog", metavar="COL", multiple=True, help="A regressor's column. Repeatable.")
@option("--by", metavar="COL", help="Fit a model for each series that this column names.")
@option("--pooled", is_flag=True, help="Estimate one set of parameters for all series.")
@option("--log", is_flag=True, help="Model the logarithm of the values.")
@option("--period", metavar="P", help="15min, 1h, 1d, 1b, 1w, 1mo, ..., or continuous.  [default: inferred]")
@option("--timezone", metavar="ZONE", help="The zone of local times, such as Europe/Berlin.")
@option(
    "--epoch-unit", type=click.Choice(["s", "ms", "us", "ns"]), help="The unit of times given as numbers."
)
@option(
    "--lateness",
    type=click.IntRange(0, MAX_LATENESS),
    metavar="N",
    help="How many periods late the stream may correct.",
)
@option(
    "--outlier-threshold",
    type=float,
    metavar="P",
    help="On the stream, a p-value below this marks an outlier.",
)
@option(
    "--max-gap", type=float, metavar="N", help="The longest gap to believe, in periods (continuous: seconds)."
)
@option("--skip-bad-rows", is_flag=True, help="Leave out rows that cannot be used, instead of stopping.")
@option("--starts", type=click.IntRange(min=1), metavar="N", help="From how many points to search.")
@option("--seed", type=click.IntRange(min=0), default=0, help="For the random starts.")
@option(
    "--workers", type=click.IntRange(min=1), metavar="N", help="Processes for a fleet.  [default: all cores]"
)
@option(
    "--verbose",
    type=click.Choice(["quiet", "progress", "log"]),
    default="quiet",
    help="How much the search tells.",
)
@table_options
def fit(data: str, reading: "ReadOptions", **settings: Any) -> None:
    """Estimate a model from the history in DATA.

    DATA is CSV, TSV, JSON Lines, Parquet or xlsx; - reads standard input. The document that is
    written holds the estimates and the state at the end of the history, for `run` and `publish`.
    """
    from offline.commands.fitting import fit_file
    from offline.commands.template import Request

    fit_file(data, reading, Request(**settings))
