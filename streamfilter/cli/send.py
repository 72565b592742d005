"""`streamfilter send`."""

from __future__ import annotations

import os
import signal
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from streamfilter.cli.connecting import kafka_options, sizing_options
from streamfilter.cli.options import option, table_options
from streamfilter.errors import InputError
from streamfilter.terminal import note

if TYPE_CHECKING:
    from streamfilter.kafka.connection import Connection
    from streamfilter.kafka.topics import App, Sizing
    from streamfilter.tables import ReadOptions, Table

_PROBLEMS_SHOWN = 10


@click.command()
@click.argument("data", default="-", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@kafka_options
@sizing_options
@option("--series", metavar="ID", help="For rows without a series column.  [default: the model's name]")
@option("--rate", type=click.FloatRange(0, min_open=True), metavar="N", help="Messages per second, at most.")
@table_options
def send(
    data: str,
    connection: Connection,
    app: App,
    sizing: Sizing,
    series: str | None,
    rate: float | None,
    reading: ReadOptions,
) -> None:
    """Send the rows of a table, or of stdin, as observations.

    The published models say which columns to read. Each row's key is its series id.
    """
    from streamfilter.kafka.failures import run
    from streamfilter.kafka.models import current_models
    from streamfilter.kafka.tools.feed import open_feed
    from streamfilter.kafka.topics import create_missing
    from streamfilter.model.document import default_series
    from streamfilter.tables import Wanted, open_table

    async def work() -> int:
        async with connection.client() as client:
            await create_missing(client, app, sizing, need_input=True)
        documents = list((await current_models(connection, app)).documents())
        wanted = Wanted.of(documents) if documents else Wanted.everything()
        default = series or (default_series(documents) if documents else None)
        with open_table(data, reading, wanted, note=note) as table:
            async with open_feed(connection, app, rate) as feed:
                try:
                    for messages in _messages(table, wanted.series or "", default, feed.max_bytes):
                        await feed.send(messages)
                except BaseException:
                    if feed.sent:
                        note(f"stopped after {feed.sent:,} acknowledged messages")
                    raise
                return feed.sent

    # asyncio would only take note of Ctrl-C, and go on waiting for the next line of stdin.
    before = signal.signal(signal.SIGINT, lambda number, frame: signal.default_int_handler(number, frame))
    try:
        note(f"sent {run(work()):,} messages to {app.input}")
    finally:
        signal.signal(signal.SIGINT, before)


def _messages(
    table: Table, column: str, default: str | None, max_bytes: int
) -> Iterator[list[tuple[bytes, bytes]]]:
    """A row that cannot be read is sent as it stands, so that it ends among the dead letters."""
    import msgspec

    encode = msgspec.msgpack.Encoder(enc_hook=str).encode
    problems = 0
    for batch in table.batches():
        messages: list[tuple[bytes, bytes]] = []
        for index, message in enumerate(batch.messages):
            where = f"{table.name}, line {batch.lines[index]}"
            own = batch.rows[index].get(column)
            series = default if own is None or own == "" else own
            key = None if series is None else os.fsencode(str(series))
            value = message if isinstance(message, bytes) else encode(message)
            if problem := batch.problems.get(index):
                key = key or b""
                problems += 1
                if problems <= _PROBLEMS_SHOWN:
                    note(f"{where}: {problem.message}; it will be a dead letter")
            if key is None or len(key) + len(value) > max_bytes:
                yield messages
                raise InputError(
                    f"{where} names no series: add a series column, or pass --series ID"
                    if key is None
                    else f"{where} has {len(value):,} bytes: shorten it, or raise max.message.bytes"
                )
            messages.append((key, value))
        yield messages
    if problems > _PROBLEMS_SHOWN:
        note(f"{table.name}: {problems:,} rows in all could not be read")
