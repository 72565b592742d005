"""`streamfilter refit`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from offline.commands.common import FILE, MODEL_KINDS, check_targets, report_option
from streamfilter.cli.connecting import Duration, kafka_options
from streamfilter.cli.options import option

if TYPE_CHECKING:
    from streamfilter.kafka.connection import Connection
    from streamfilter.kafka.topics import App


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


@click.command()
@kafka_options
@option(
    "--last",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="Use each series' latest N messages.  [default: 2000, unless --since]",
)
@option("--since", type=Duration(), help="Use the messages of this much time before now, as 12h or 30d.")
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
@option("--season", "seasons", type=float, multiple=True, metavar="N", help="With --model, as in fit.")
@option("--harmonics", type=click.IntRange(min=0), multiple=True, metavar="N", help="Likewise.")
@option("--spec", type=FILE, help="Try the model in this TOML or JSON file.")
@option("--json", "as_json", is_flag=True, help="List the series as JSON Lines.")
@report_option
@option(
    "--keep", type=click.IntRange(2), default=5, help="Versions to keep of each series that is published."
)
@option("--workers", type=click.IntRange(min=1), metavar="N", help="Processes.  [default: all cores]")
def refit(
    connection: Connection,
    app: App,
    partitions: list[int] | None,
    dry_run: bool,
    as_json: bool,
    report: Path | None,
    keep: int,
    workers: int | None,
    **settings: Any,
) -> None:
    """Estimate each series' model again from the observations topic.

    A new model is published only if it predicts the latest readings, which its trial fit did not see,
    better than the model in use. Running workers switch to it. The command is safe to kill and to repeat.
    """
    from offline.refit.fleet import Job
    from offline.refit.output import refit_and_tell
    from offline.refit.recipe import Recipe

    check_targets([report], [settings["spec"]])
    job = Job(connection, app, Recipe.of(**settings), partitions, dry_run, report is not None, keep, workers)
    refit_and_tell(job, as_json, report)
