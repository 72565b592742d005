"""Showing and resetting one series, while workers run."""

import asyncio

import click
import msgspec

from streamfilter.engine import describe_state
from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, describe_topics
from streamfilter.kafka.client.writer import pack
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import BROKER_ERRORS, Backoff
from streamfilter.kafka.fencing import take_over
from streamfilter.kafka.models import current_models
from streamfilter.kafka.shares import filter_share
from streamfilter.kafka.state import look_up
from streamfilter.kafka.topics import App, count_partitions
from streamfilter.terminal import note


async def show_or_reset(connection: Connection, app: App, series: str, reset: bool) -> None:
    """Searches every partition: producers hash keys in different ways, and may even disagree."""
    key = series.encode(errors="surrogateescape")
    async with connection.client() as client:
        partitions = range(await count_partitions(client, app.state))
        stored = [(partition, *await look_up(client, app, partition, key)) for partition in partitions]
    found = [(partition, record, position) for partition, record, position in stored if record is not None]
    if not found:
        raise InputError(f"{app.state} holds no state for series {series!r}: check the id and --app")
    if len(found) > 1:
        note(f"{series!r} is in {len(found)} partitions: its producers hash keys differently")
    for partition, record, position in found:
        if reset:
            # The owner's transactional id names the input topic that the state comes from.
            await _reset(connection, App(app.name, position.input) if position else app, partition, key)
            note(f"reset {series!r} in partition {partition}")
        else:
            facts = describe_state(record, (await current_models(connection, app, [series])).match(series))
            click.echo(msgspec.json.encode({"series": series, "partition": partition, **facts}))


async def _reset(connection: Connection, app: App, partition: int, key: bytes) -> None:
    """Write the tombstone as the partition's owner would.

    That fences the worker, whose next transaction therefore fails: it restores the partition, now
    without the series, and goes on where it was. If it fences us first, we try again.
    """
    backoff = Backoff()
    async with connection.client() as client, asyncio.timeout(2 * PATIENCE_SECONDS):
        topics = await describe_topics(client, app.outputs)
        while True:
            try:
                async with take_over(connection, client, filter_share(app, topics, partition)) as owner:
                    return await owner.writer.commit([pack(topics[app.state], partition, [key], [None])])
            except BROKER_ERRORS as error:
                await backoff.after(error, "resetting the series")
