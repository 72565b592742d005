"""Sending observations to the input topic."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from streamfilter.kafka.client.cluster import Topic, describe_topics
from streamfilter.kafka.client.writer import Writer, open_writer, pack, partition_of
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.topics import App

_PACED_SENDS_PER_SECOND = 50


class Feed:
    """Keeps the order of each key, and repeats nothing when it retries."""

    def __init__(self, writer: Writer, topic: Topic, rate: float | None) -> None:
        self._writer = writer
        self._topic = topic
        self._rate = rate
        self._due = time.monotonic()
        self.max_bytes = topic.max_record_bytes  # of a message's key and value
        self.sent = 0

    async def send(self, messages: Sequence[tuple[bytes, bytes]]) -> None:
        """Returns once the broker has acknowledged every key and value."""
        if self._rate is None:
            return await self._send_now(messages)
        size = max(int(self._rate / _PACED_SENDS_PER_SECOND), 1)
        for start in range(0, len(messages), size):
            part = messages[start : start + size]
            await asyncio.sleep(self._due - time.monotonic())
            # A pause in the input earns no burst afterwards.
            self._due = max(self._due, time.monotonic() - 0.1) + len(part) / self._rate
            await self._send_now(part)

    async def _send_now(self, messages: Sequence[tuple[bytes, bytes]]) -> None:
        shares: dict[int, tuple[list[bytes], list[bytes]]] = defaultdict(lambda: ([], []))
        for key, value in messages:
            keys, values = shares[partition_of(key, self._topic.partitions)]
            keys.append(key)
            values.append(value)
        writes = [pack(self._topic, number, *share, transactional=False) for number, share in shares.items()]
        await self._writer.send(writes)
        self.sent += len(messages)


@asynccontextmanager
async def open_feed(connection: Connection, app: App, rate: float | None = None) -> AsyncIterator[Feed]:
    """`rate` is in messages per second."""
    async with connection.client() as client:
        topic = (await describe_topics(client, [app.input]))[app.input]
    async with open_writer(connection.settings(), [app.input]) as writer:
        yield Feed(writer, topic, rate)
