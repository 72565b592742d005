"""Showing and resetting one series, while workers run."""

import asyncio
from dataclasses import dataclass

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, describe_topics
from streamfilter.kafka.client.writer import pack
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import BROKER_ERRORS, Backoff
from streamfilter.kafka.fencing import take_over
from streamfilter.kafka.state import look_up
from streamfilter.kafka.topics import App, count_partitions


@dataclass(frozen=True)
class StoredSeries:
    key: bytes
    partition: int
    record: bytes
    app: App  # with the input topic that the state comes from


async def find_series(connection: Connection, app: App, series: str) -> list[StoredSeries]:
    """Searches every partition: producers hash keys in different ways, and may even disagree."""
    key = series.encode(errors="surrogateescape")
    found = []
    async with connection.client() as client:
        for partition in range(await count_partitions(client, app.state)):
            record, position = await look_up(client, app, partition, key)
            if record is not None:
                owner = App(app.name, position.input) if position else app
                found.append(StoredSeries(key, partition, record, owner))
    if not found:
        raise InputError(f"{app.state} holds no state for series {series!r}: check the id and --app")
    return found


async def reset_series(connection: Connection, stored: StoredSeries) -> None:
    """Write the tombstone as the partition's owner would.

    That fences the worker, whose next transaction therefore fails: it restores the partition, now
    without the series, and goes on where it was. If it fences us first, we try again.
    """
    app, partition, backoff = stored.app, stored.partition, Backoff()
    async with connection.client() as client, asyncio.timeout(2 * PATIENCE_SECONDS):
        topics = await describe_topics(client, app.outputs)
        while True:
            try:
                async with take_over(connection, client, app, topics, partition) as owner:
                    return await owner.writer.commit(
                        [pack(topics[app.state], partition, [stored.key], [None])]
                    )
            except BROKER_ERRORS as error:
                await backoff.after(error, "resetting the series")
