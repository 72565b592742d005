"""`streamfilter tail` and `streamfilter state`: looking at what the workers have committed."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from streamfilter.cli.connecting import kafka_options
from streamfilter.cli.options import option
from streamfilter.terminal import note

if TYPE_CHECKING:
    from streamfilter.kafka.client.reader import Record
    from streamfilter.kafka.connection import Connection
    from streamfilter.kafka.topics import App


@click.command()
@kafka_options
@option("--dead-letters", is_flag=True, help="Show the dead letters instead of the results.")
@option("--series", multiple=True, metavar="ID", help="Only this series. May be repeated.")
@option("--last", type=click.IntRange(0), default=10, help="Begin with this many from each partition.")
@option("--from-beginning", is_flag=True, help="Begin with all that the topic holds.")
@option("--follow/--no-follow", default=True, help="Wait for more, or stop at the present end.")
@option("--max-messages", type=click.IntRange(1), help="Stop after this many.")
def tail(
    connection: Connection,
    app: App,
    dead_letters: bool,
    series: tuple[str, ...],
    last: int,
    from_beginning: bool,
    follow: bool,
    max_messages: int | None,
) -> None:
    """Print committed results or dead letters as JSON Lines."""
    from streamfilter.kafka.failures import run
    from streamfilter.kafka.tools import tail as topic_tail

    topic = app.dead_letters if dead_letters else app.results
    as_json = topic_tail.dead_letter_as_json if dead_letters else topic_tail.result_as_json
    keys = set(map(os.fsencode, series))
    left = max_messages or sys.maxsize

    def show(records: list[Record]) -> bool:
        nonlocal left
        wanted = [record for record in records if not keys or record.key in keys][:left]
        sys.stdout.buffer.writelines(as_json(record) + b"\n" for record in wanted)
        sys.stdout.buffer.flush()
        left -= len(wanted)
        return left > 0

    with suppress(KeyboardInterrupt):
        run(topic_tail.tail(connection, topic, None if from_beginning else last, follow, show))


@click.command()
@click.argument("series")
@kafka_options
@option("--reset", is_flag=True, help="Forget the state, so that the series starts afresh.")
def state(series: str, connection: Connection, app: App, reset: bool) -> None:
    """Show one series' committed state as JSON, or reset it.

    Workers may keep running.
    """
    import msgspec

    from streamfilter.engine import describe_state
    from streamfilter.kafka.failures import run
    from streamfilter.kafka.models import current_models
    from streamfilter.kafka.tools.series import find_series, reset_series

    found = run(find_series(connection, app, series))
    if len(found) > 1:
        note(f"{series!r} is in {len(found)} partitions: its producers hash keys differently")
    for stored in found:
        if reset:
            run(reset_series(connection, stored))
            note(f"reset {series!r} in partition {stored.partition}")
        else:
            document = run(current_models(connection, app, [series])).match(series)
            facts = describe_state(stored.record, document)
            click.echo(msgspec.json.encode({"series": series, "partition": stored.partition, **facts}))
