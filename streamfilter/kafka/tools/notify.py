"""Delivering the alerts topic to a receiver, at least once."""

import asyncio
import logging
import math
import time
from collections.abc import Iterable

from streamfilter.kafka.alerts import read_notice
from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.offsets import GroupOffset, group_offset
from streamfilter.kafka.client.reader import PartitionReader, Record, end_offset, first_offset
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import Backoff, LogChangedError, Outage
from streamfilter.kafka.tools.receivers import Alertmanager, Receiver
from streamfilter.kafka.topics import App
from streamfilter.notices import Firing, Notice

log = logging.getLogger(__name__)

LOOK_SECONDS = 2  # for the topic, and for partitions that were added
_SLICE = 200  # records between two commits, and so the most that a kill repeats
_RENEW_SECONDS = 3600  # a broker forgets the offsets of a group without members after a week


async def deliver_alerts(connection: Connection, app: App, receiver: Receiver, group: str) -> None:
    """Runs until it is cancelled. The offsets of the consumer `group` say what has been delivered."""
    outage = Outage()
    try:
        async with asyncio.TaskGroup() as jobs:
            if isinstance(receiver, Alertmanager):
                jobs.create_task(receiver.keep_firing())
            started, backoff = 0, Backoff(outage)
            while True:
                try:
                    async with connection.client() as client:
                        outage.end()
                        count = await _until_more_partitions(client, app, started)
                except Exception as error:
                    await backoff.after(error, f"looking for {app.alerts}")
                    continue
                for number in range(started, count):
                    jobs.create_task(_Partition(connection, app.alerts, number, receiver, group).run(outage))
                started = count
                log.info("delivering %s to %s", app.alerts, receiver.endpoint.name)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def _until_more_partitions(client: Client, app: App, known: int) -> int:
    waited = False
    while (count := (await partition_counts(client, [app.alerts])).get(app.alerts, 0)) <= known:
        if not (known or waited):
            waited = True
            log.warning("there is no topic %s yet: check --app, or publish a model with alerts", app.alerts)
        await asyncio.sleep(LOOK_SECONDS)
    return count


class _Partition:
    """Has a client of its own, so that its fetches wait for no other's."""

    def __init__(
        self, connection: Connection, topic: str, number: int, receiver: Receiver, group: str
    ) -> None:
        self._connection, self._receiver, self._group = connection, receiver, group
        self._place = topic, number
        self._delivered: int | None = None  # all below this offset, unless they were refused
        self._refused_from: int | None = None  # the first of those refused since any was accepted

    async def run(self, outage: Outage) -> None:
        backoff, settings = Backoff(outage), self._connection.settings
        while True:
            try:
                async with self._connection.client() as client:
                    if self._place[1] >= await self._partitions(client):
                        raise LogChangedError("the partition is gone")
                    async with group_offset(settings(), self._group, *self._place) as offset:
                        reader = PartitionReader(client, *self._place, await self._resume(client, offset))
                        await self._follow(reader, offset, backoff)
            except Exception as error:
                await backoff.after(error, "reading {}-{}".format(*self._place))

    async def _partitions(self, client: Client) -> int:
        count = (await partition_counts(client, self._place[:1])).get(self._place[0], 0)
        if self._place[1] >= count:
            self._delivered, self._refused_from = 0, None  # a topic that comes back is a new one
        return count

    async def _resume(self, client: Client, offset: GroupOffset) -> int:
        """Where to go on. On the first call, an Alertmanager is told of all that still fires there."""
        first, end = await first_offset(client, *self._place), await end_offset(client, *self._place)
        start = await offset.read() if self._delivered is None else self._delivered
        if start and not first <= start <= end:
            log.warning("%s-%d no longer has offset %d: going on from %d", *self._place, start, first)
        start = start if start and first <= start <= end else first
        if self._delivered is None and isinstance(self._receiver, Alertmanager):
            await self._receiver.deliver(await self._firing_at(client, first, start))
        self._delivered = start
        return start

    async def _firing_at(self, client: Client, first: int, end: int) -> list[Notice]:
        firing = Firing()
        async for records in PartitionReader(client, *self._place, first).until(end):
            for record in records:
                if record.offset < end and (notice := read_notice(record, *self._place)):
                    firing.take(notice)
        return list(firing.values())

    async def _follow(self, reader: PartitionReader, offset: GroupOffset, backoff: Backoff) -> None:
        renew_at = -math.inf
        while True:
            await reader.fetch()
            await self._deliver(self._notices(reader.take(_SLICE)))
            if reader.position != self._delivered or time.monotonic() > renew_at:
                self._delivered = reader.position
                await offset.write(reader.position if self._refused_from is None else self._refused_from)
                renew_at = time.monotonic() + _RENEW_SECONDS
            backoff.reset()

    async def _deliver(self, notices: dict[int, Notice]) -> None:
        """A receiver may refuse every alert. So a restart tries again those after the last that it took."""
        refused = {notice.origin for notice in await self._receiver.deliver(list(notices.values()))}
        for offset, notice in notices.items():
            if notice.origin not in refused:
                self._refused_from = None
            elif self._refused_from is None:
                self._refused_from = offset

    def _notices(self, records: Iterable[Record]) -> dict[int, Notice]:
        """By offset."""
        notices = {}
        for record in records:
            if notice := read_notice(record, *self._place):
                notices[record.offset] = notice
            else:
                log.warning("offset %d of %s-%d is no alert: passing over it", record.offset, *self._place)
        return notices
