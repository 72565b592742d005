"""The commands that feed an application's topics, or look into them."""

import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from streamfilter.cli.connecting import duration, kafka_options, sizing_options
from streamfilter.cli.help import command
from streamfilter.cli.options import DATA_FILE, option, table_options
from streamfilter.cli.registry import registry_options
from streamfilter.cli.status import showing_progress


@command("streamfilter send new.csv -b localhost:9092 --app shop")
@click.argument("data", default="-", type=DATA_FILE)
@kafka_options
@sizing_options
@option("--series", metavar="ID", help="For rows without a series column.  [default: the model's name]")
@option("--rate", type=click.FloatRange(0, min_open=True), metavar="N", help="Messages per second, at most.")
@table_options
def send(**given: Any) -> None:
    """Send the rows of a table, or of stdin, as observations.

    The published models say which columns to read. Each row's key is its series id.
    """
    from streamfilter.kafka.failures import run
    from streamfilter.kafka.tools.feed import send_table

    # asyncio would only take note of Ctrl-C, and go on waiting for the next line of stdin.
    before = signal.signal(signal.SIGINT, lambda number, frame: signal.default_int_handler(number, frame))
    try:
        with showing_progress(endless=not Path(given["data"]).is_file()):
            run(send_table(**given))
    finally:
        signal.signal(signal.SIGINT, before)


@command(
    "streamfilter tail -b localhost:9092 --app shop --series 'pump-*'",
    "streamfilter tail -b localhost:9092 --app shop --dead-letters --no-follow",
)
@kafka_options
@registry_options
@option("--dead-letters", is_flag=True, help="Show the dead letters instead of the results.")
@option("--alerts", is_flag=True, help="Show the alerts instead of the results.")
@option("--json", "as_json", is_flag=True, help="Print JSON Lines, also on a terminal.")
@option("--table", is_flag=True, help="Print a table, also into a pipe or a file.")
@option("--series", multiple=True, metavar="ID", help="Only this series, or this pattern. May be repeated.")
@option(
    "--last",
    type=click.IntRange(0),
    default=10,
    help="Begin with this many from each partition, for each --series.",
)
@option("--from-beginning", is_flag=True, help="Begin with all that the topic holds.")
@option("--follow/--no-follow", default=True, help="Wait for more, or stop at the present end.")
@option("--max-messages", type=click.IntRange(1), help="Stop after this many.")
def tail(last: int, from_beginning: bool, as_json: bool, table: bool, **given: Any) -> None:
    """Print committed results, dead letters or alerts.

    A terminal gets a table of the main fields that fit its width. A pipe or a file gets JSON Lines with
    every field. Avro results need --schema-registry.
    """
    if as_json and table:
        raise click.UsageError("Give --json or --table, not both.")
    if given["alerts"] and given["dead_letters"]:
        raise click.UsageError("Give --alerts or --dead-letters, not both.")
    given["table"] = table or (sys.stdout.isatty() and not as_json)

    from streamfilter.kafka.failures import run
    from streamfilter.kafka.tools.tail import print_topic

    with suppress(KeyboardInterrupt):
        run(print_topic(last=None if from_beginning else last, **given))


@command("streamfilter state pump-1 -b localhost:9092 --app shop")
@click.argument("series")
@kafka_options
@option("--reset", is_flag=True, help="Forget the state, so that the series starts afresh.")
async def state(**given: Any) -> None:
    """Show one series' committed state as JSON, or reset it.

    Workers may keep running.
    """
    from streamfilter.kafka.tools.series import show_or_reset

    await show_or_reset(**given)


@command("streamfilter publish model.json -b localhost:9092 --app shop")
@click.argument("files", metavar="MODEL...", nargs=-1, required=True, type=click.Path(path_type=Path))
@kafka_options
@sizing_options
@option("--keep", type=click.IntRange(1), default=5, help="Versions to keep of each of these series.")
async def publish(**given: Any) -> None:
    """Put models in force for an application's workers.

    MODEL is a document, or a JSON Lines file of many. All are published or none, and running workers
    switch to them between two messages. Missing topics are created.
    """
    from streamfilter.kafka.tools.versions import publish_files

    await publish_files(**given)


@command(
    "streamfilter models -b localhost:9092 --app shop --history",
    "streamfilter models pump-1 -b localhost:9092 --app shop --rollback",
)
@click.argument("series", nargs=-1)
@kafka_options
@option("--history", is_flag=True, help="Also list earlier versions.")
@option("--json", "as_json", is_flag=True, help="List as JSON Lines.")
@option("--export", is_flag=True, help="Print the documents in force, as JSON Lines.")
@option("--rollback", is_flag=True, help="Put the version before the latest in force again.")
@option("--to", metavar="VERSION", help="With --rollback: this version, or the one that begins so.")
@option("--remove", is_flag=True, help="Withdraw every version.")
@option("--within", type=duration, help="Only series last published this recently, as 2h.")
async def models(**given: Any) -> None:
    """List published models, or roll them back.

    SERIES is an id or a pattern exactly as it was published, such as '*'.
    """
    from streamfilter.kafka.tools.versions import manage

    await manage(**given)
