"""Showing and resetting one series, while workers run."""

import asyncio

import click
import msgspec

from streamfilter.engine import describe_state
from streamfilter.engine.alerts.records import KINDS, alert
from streamfilter.errors import InputError
from streamfilter.kafka.alerts import RESET_HEADER, find_alerts_topic, read_notice
from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, Client, Topic, describe_topics
from streamfilter.kafka.client.reader import read_to_end
from streamfilter.kafka.client.writer import Headers, Write, pack
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import BROKER_ERRORS, Backoff
from streamfilter.kafka.fencing import take_over
from streamfilter.kafka.models import current_models
from streamfilter.kafka.shares import filter_share
from streamfilter.kafka.state import look_up
from streamfilter.kafka.topics import App, count_partitions
from streamfilter.notices import Firing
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


class _OpenAlerts:
    """Those of one series, by the alerts topic."""

    def __init__(self, client: Client, topic: Topic, partition: int, key: bytes) -> None:
        self._client, self._topic, self._partition, self._key = client, topic, partition, key
        self._firing, self._position = Firing(), 0

    async def endings(self, wait: bool) -> list[Write]:
        """Read on to the end, and make the records that resolve what fires there."""
        place = self._topic.name, self._partition
        async for records in read_to_end(self._client, *place, self._position, wait=wait):
            self._position = records[-1].offset + 1
            for record in records:
                if record.key == self._key and (notice := read_notice(record, *place)):
                    self._firing.take(notice)
        values = [
            alert(
                self._key,
                kind,
                "resolved",
                fields.get("t"),
                **{name: fields[name] for name in fields.keys() & {"limit"}},
            ).to_json()
            for (_, kind), (fields, *_) in self._firing.items()
            if kind in KINDS
        ]
        marks: list[Headers] = [[(RESET_HEADER, b"true")]] * len(values)
        return (
            [pack(self._topic, self._partition, [self._key] * len(values), values, None, marks)]
            if values
            else []
        )


async def _reset(connection: Connection, app: App, partition: int, key: bytes) -> None:
    """Write the tombstone, and resolve the series' alerts, as the partition's owner would.

    That fences the worker, whose next transaction therefore fails: it restores the partition, now
    without the series, and goes on where it was. If it fences us first, we try again.
    """
    backoff = Backoff()
    async with connection.client() as client, asyncio.timeout(2 * PATIENCE_SECONDS):
        topics = await describe_topics(client, app.outputs)
        topics |= await find_alerts_topic(client, app)
        share = filter_share(app, topics, partition)
        place = share.outputs.get(app.alerts)
        alerts = place and _OpenAlerts(client, topics[app.alerts], place.partition, key)
        while True:
            try:
                if alerts:  # most of the reading, before the worker is held up
                    await alerts.endings(wait=False)
                async with take_over(connection, client, share) as owner:
                    writes = await alerts.endings(wait=True) if alerts else []
                    tombstone = pack(topics[app.state], partition, [key], [None])
                    return await owner.writer.commit([*writes, tombstone])
            except BROKER_ERRORS as error:
                await backoff.after(error, "resetting the series")
