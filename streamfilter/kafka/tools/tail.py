"""Following every partition of a topic, and showing its records as JSON or as a table."""

import asyncio
import os
import sys
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import aclosing
from functools import lru_cache

from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.lookout import keep_watch
from streamfilter.kafka.client.reader import (
    OffsetOutOfRangeError,
    PartitionReader,
    Record,
    end_offset,
    first_offset,
)
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import BROKER_ERRORS, Backoff, Outage
from streamfilter.kafka.tools.printers import JsonPrinter, TablePrinter
from streamfilter.kafka.tools.records import ResultReader, dead_letter_as_json
from streamfilter.kafka.topics import App, count_partitions
from streamfilter.model.document.patterns import covers
from streamfilter.sources.formats import Registry, RegistryDown
from streamfilter.terminal import note

_SLICE = 4096
_QUIET_SECONDS = 3


async def print_topic(
    connection: Connection,
    app: App,
    dead_letters: bool,
    series: Sequence[str],
    last: int | None,
    follow: bool,
    max_messages: int | None,
    registry: Registry | None = None,
    alerts: bool = False,
    table: bool = False,
) -> None:
    """Print each partition's `last` records (None: all) for each id or pattern, then new ones."""
    topic = app.dead_letters if dead_letters else app.alerts if alerts else app.results
    as_json = dead_letter_as_json if dead_letters else ResultReader(registry).as_json
    printer = TablePrinter(dead_letters, alerts) if table else JsonPrinter()
    choice, outage = _Choice(series), Outage()
    left = most = max_messages or sys.maxsize

    async def show(partition: int) -> None:
        nonlocal left
        source = _Partition(connection, topic, partition, choice)
        async with aclosing(source.records(last, outage if follow else None)) as lists:
            while left and (records := await anext(lists, None)) is not None:
                lines = await _lines(as_json, records[:left], follow)
                await printer.expect(records, lines)
                wanted = lines[:left]
                sys.stdout.buffer.write(printer.text(records, wanted))
                sys.stdout.buffer.flush()
                left -= len(wanted)

    def note_if_empty() -> None:
        if table and left == most:
            matching = " of these series" if series else ""
            note(
                f"waiting for records{matching} in {topic} (Ctrl-C ends it)"
                if follow
                else f"no records{matching} to show in {topic}"
            )

    async with connection.client() as client:
        if alerts and (await partition_counts(client, [app.results, topic])).keys() == {app.results}:
            raise InputError(f"there is no topic {topic}: a worker creates it once a model has alerts")
        partitions = range(await count_partitions(client, topic))
    outage.end()
    jobs = [asyncio.create_task(show(partition)) for partition in partitions]
    if follow:
        jobs.append(asyncio.create_task(keep_watch(connection.settings(), [topic], outage)))
        asyncio.get_running_loop().call_later(_QUIET_SECONDS, note_if_empty)
    try:
        for finished in asyncio.as_completed(jobs):
            await finished
            if not left:
                break
        note_if_empty()
    finally:
        for job in jobs:
            job.cancel()
        await asyncio.gather(*jobs, return_exceptions=True)


class _Choice:
    """The ids and patterns to show. With none, all records are shown."""

    def __init__(self, series: Sequence[str]) -> None:
        self.names = list(dict.fromkeys(series)) or ["*"]
        self.covering = lru_cache(maxsize=1 << 17)(self._covering)

    def _covering(self, key: bytes | None) -> list[str]:
        return [name for name in self.names if covers(name, os.fsdecode(key or b""))]

    def of(self, records: list[Record]) -> list[Record]:
        return records if self.names == ["*"] else [record for record in records if self.covering(record.key)]


class _Partition:
    """Has a client of its own: a broker answers one connection's requests in turn, so fetches would queue."""

    def __init__(self, connection: Connection, topic: str, partition: int, choice: _Choice) -> None:
        self._connection = connection
        self._place = topic, partition
        self._choice = choice
        self._position: int | None = None  # all that was to be shown below it has been

    async def records(self, last: int | None, outage: Outage | None) -> AsyncGenerator[list[Record], None]:
        """With an `outage` to report to, this follows the partition, whatever happens to the brokers."""
        backoff = Backoff(outage)
        while True:
            try:
                async with self._connection.client() as client:
                    await count_partitions(client, self._place[0])
                    end = await end_offset(client, *self._place)
                    if self._position is None:
                        first = await first_offset(client, *self._place)
                        latest = [] if last is None else await self._latest(client, last, first, end)
                        self._position = first if last is None else end
                        yield latest
                    reader = PartitionReader(client, *self._place, self._position)
                    async for records in _following(reader) if outage else reader.until(end, _SLICE):
                        self._position = reader.position
                        backoff.reset()
                        yield self._choice.of(records)
                    return
            except OffsetOutOfRangeError:
                raise ConnectionError(
                    "{}-{} was cut, recreated or trimmed by retention while it was read".format(*self._place)
                ) from None
            except BROKER_ERRORS as error:
                if outage is None:
                    raise
                await backoff.after(error, "reading {}-{}".format(*self._place))

    async def _latest(self, client: Client, count: int, first: int, end: int) -> list[Record]:
        """Searches back from the end in growing steps, since a quiet series may lie far behind."""
        wanted = dict.fromkeys(self._choice.names, count)
        found: dict[int, Record] = {}
        step = 2 * count  # at worst every other offset is a commit marker
        while end > first and any(wanted.values()):
            start = max(end - step, first)
            latest: dict[str, deque[Record]] = {name: deque(maxlen=left) for name, left in wanted.items()}
            async for records in PartitionReader(client, *self._place, start).until(end, _SLICE):
                for record in records:
                    if record.offset < end:
                        for name in self._choice.covering(record.key):
                            latest[name].append(record)
            for name, newest in latest.items():
                wanted[name] -= len(newest)
                found |= {record.offset: record for record in newest}
            end, step = start, 8 * step
        return [found[offset] for offset in sorted(found)]


async def _following(reader: PartitionReader) -> AsyncIterator[list[Record]]:
    while True:
        await reader.fetch()
        yield reader.take(_SLICE)


async def _lines(as_json: Callable[[Record], bytes], records: list[Record], follow: bool) -> list[bytes]:
    """One who follows a topic waits for the schema registry, as for a broker."""
    backoff = Backoff()
    while True:
        try:
            return [as_json(record) + b"\n" for record in records]
        except RegistryDown as error:
            if not follow:
                raise
            await backoff.after(error, "reading a result")
