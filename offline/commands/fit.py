"""`streamfilter fit` and `streamfilter refit`: estimating models from a file, or from a topic."""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from offline.commands.alerts import alert_options
from offline.commands.common import OUTPUT_FILE, check_targets, skip_bad_rows_option
from streamfilter.cli.connecting import duration, kafka_options
from streamfilter.cli.help import command
from streamfilter.cli.options import DATA_FILE, fields_given, option, table_options
from streamfilter.cli.periods import Periods
from streamfilter.cli.status import showing_progress
from streamfilter.limits import MAX_LATENESS

FILE = click.Path(dir_okay=False, path_type=Path)
MODEL_KINDS = click.Choice(["local_level", "linear_trend", "structural", "auto"])
report_option = option("--report", type=FILE, help="Also write an HTML report.")


class _ColumnName(click.types.StringParamType):
    envvar_list_splitter = "\n"  # in a variable, a name with spaces is one name


@command(
    "streamfilter fit history.csv --model auto --out model.json",
    "streamfilter fit meters.csv --by meter --model local_level --out fleet.jsonl",
)
@click.argument("data", type=DATA_FILE)
@option(
    "--model",
    "kind",
    type=MODEL_KINDS,
    help="The kind of model; auto finds the trend, seasons and scale that forecast best.",
)
@option(
    "--season",
    "seasons",
    type=Periods(click.FLOAT),
    multiple=True,
    metavar="N",
    help="A season's length, in periods or as 1d. Repeatable.",
)
@option(
    "--harmonics",
    type=click.IntRange(min=0),
    multiple=True,
    metavar="N",
    help="How many sine waves make a season, once for each --season; 0 gives one state per position.",
)
@option("--spec", type=FILE, help="A TOML or JSON file that describes the model, in place of --model.")
@option("--out", type=OUTPUT_FILE, required=True, help="Where the model goes.")
@report_option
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
@option("--control", metavar="COL", multiple=True, help="A known input that moves the state. Repeatable.")
@option(
    "--by",
    type=_ColumnName(),
    metavar="COL",
    multiple=True,
    help="Fit a model for each series that this column names. Repeatable.",
)
@option("--pooled", is_flag=True, help="Estimate one set of parameters for all series.")
@option("--log", is_flag=True, help="Model the logarithm of the values.")
@option(
    "--log1p", is_flag=True, help="Model the logarithm of 1 + each value: for counts and sales with zeros."
)
@option("--no-log", is_flag=True, help="Keep --model auto from taking a logarithm.")
@option(
    "--adaptive/--no-adaptive",
    default=None,
    help="Let each series learn the scale and tails of its noise as it runs.  "
    "[default: with --model auto, or where the history has no noise]",
)
@option("--period", metavar="P", help="15min, 1h, 1d, 1b, 1w, 1mo, ..., or continuous.  [default: inferred]")
@option(
    "--combine",
    type=click.Choice(["mean", "sum", "min", "max", "last", "count"]),
    help="How the readings that fall within a period make its value.",
)
@option("--counter", is_flag=True, help="The readings are a running total; model its increase per period.")
@option("--timezone", metavar="ZONE", help="The zone of local times, such as Europe/Berlin.")
@option(
    "--epoch-unit", type=click.Choice(["s", "ms", "us", "ns"]), help="The unit of times given as numbers."
)
@option(
    "--lateness",
    type=Periods(click.IntRange(0, MAX_LATENESS)),
    metavar="N",
    help="How late the stream may correct, in periods or as 2h.",
)
@option(
    "--outlier-threshold",
    type=float,
    metavar="P",
    help="A p-value below this marks an outlier, in the history and on the stream.",
)
@option(
    "--max-gap",
    type=Periods(click.FLOAT),
    metavar="N",
    help="The longest gap to believe, in periods (continuous: seconds) or as 7d.",
)
@alert_options
@skip_bad_rows_option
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
def fit(data: str, **settings: Any) -> None:
    """Estimate a model from the history in DATA.

    DATA is CSV, TSV, JSON Lines, Parquet or xlsx; - reads standard input. The document that is
    written holds the estimates and the state at the end of the history, for `run` and `publish`.
    """
    # The imports alone take a second. A search that is verbose writes to stderr itself.
    with showing_progress(0.3) if settings["verbose"] == "quiet" else nullcontext():
        from offline.commands.fitting import fit_file
        from offline.commands.template import Request

        fit_file(data, settings.pop("reading"), Request(**settings))


def _partitions(context: click.Context, parameter: click.Parameter, value: str | None) -> list[int] | None:
    if value is None:
        return None
    numbers: set[int] = set()
    for part in value.split(","):
        match = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", part.strip())
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else ()
        if not span:
            raise click.BadParameter("give a partition's number, a list or a range, such as 3, 0,2 or 4-7.")
        numbers.update(span)
    return sorted(numbers)


@command("streamfilter refit -b localhost:9092 --app shop --only-drifted --dry-run")
@kafka_options
@option(
    "--last",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="Use each series' latest N messages.  [default: 2000 or three seasons, unless --since]",
)
@option("--since", type=duration, help="Use the messages of this much time before now, as 12h or 30d.")
@option("--partitions", callback=_partitions, metavar="LIST", help="As 3, 0,2 or 4-7.  [default: all]")
@option("--series", metavar="ID", multiple=True, help="Only this id or pattern. Repeatable.")
@option("--only-drifted", is_flag=True, help="Only series whose innovations no longer fit their model.")
@option("--dry-run", is_flag=True, help="Show the comparison and publish nothing.")
@option("--force", is_flag=True, help="Publish the new model even if it predicts no better.")
@option(
    "--holdout",
    type=click.FloatRange(0, 0.5, min_open=True),
    default=0.25,
    metavar="SHARE",
    help="The share of readings, the latest, on which the models are compared.",
)
@option("--whole-window", is_flag=True, help="Also fit to the readings before a change of noise.")
@option(
    "--model",
    "kind",
    type=MODEL_KINDS,
    help="Try this structure in place of the published one; auto chooses for each series.",
)
@option(
    "--season",
    "seasons",
    type=Periods(click.FLOAT),
    multiple=True,
    metavar="N",
    help="With --model, as in fit.",
)
@option("--harmonics", type=click.IntRange(min=0), multiple=True, metavar="N", help="Likewise.")
@option("--spec", type=FILE, help="Try the model in this TOML or JSON file.")
@option("--json", "as_json", is_flag=True, help="List the series as JSON Lines.")
@report_option
@option(
    "--keep", type=click.IntRange(2), default=5, help="Versions to keep of each series that is published."
)
@option("--workers", type=click.IntRange(min=1), metavar="N", help="Processes.  [default: all cores]")
def refit(as_json: bool, report: Path | None, **given: Any) -> None:
    """Estimate each series' model again from the observations topic.

    A new model is published only if it predicts the latest readings, which its trial fit did not see,
    better than the model in use. Running workers switch to it. The command is safe to kill and to repeat.
    """
    from offline.refit.fleet import Job
    from offline.refit.output import refit_and_tell
    from offline.refit.recipe import Recipe

    check_targets([report], [given["spec"]])
    job = fields_given(Job, given)
    refit_and_tell(Job(**job, recipe=Recipe.of(**given), reported=report is not None), as_json, report)
