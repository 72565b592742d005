"""Reading ahead in a share's partitions, within bounds, and saying what may be passed on."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from itertools import takewhile
from operator import attrgetter

from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.ends import end_offsets
from streamfilter.kafka.client.history import epoch_end
from streamfilter.kafka.client.reader import OffsetOutOfRangeError, Origin, PartitionReader, Record
from streamfilter.kafka.client.writer import now_ms
from streamfilter.kafka.failures import LogChangedError
from streamfilter.kafka.shares import Place
from streamfilter.kafka.worker.losses import Losses
from streamfilter.sources.merge import Merge
from streamfilter.sources.rules import Readings, Rules

# Read ahead in each partition. The later half is only looked at, for earlier readings of a series.
AHEAD_RECORDS = 4000
AHEAD_BYTES = 2 << 20
AT_FULL_DEPTH = 8  # more partitions than this divide those bounds among them
# A record waits this long for an earlier one that is still on its way to another partition.
GRACE_SECONDS = 0.5
# And about this long at most for others, or a sender whose clock is behind would hold it up for good.
OVERDUE_SECONDS = 2
POLL_SECONDS = 0.1
_SLICE = 500  # records that are decoded without a break for other tasks

Reached = dict[int, tuple[int, Origin | None]]
Decoding = Callable[[Callable[[], None]], Awaitable[None]]  # runs a job that may ask the schema registry


class _Input:
    """One partition: what is fetched, and what of that is not decoded yet."""

    def __init__(self, client: Client, topic: str, partition: int, offset: int) -> None:
        self._client = client
        self.place = Place(topic, partition)
        self.reader = PartitionReader(client, topic, partition, offset)
        self.end = offset  # of what can be read, as last seen
        self.raw: deque[Record] = deque()
        self.decoded: list[Readings] = []
        self.room = 0  # bytes that may yet be decoded

    @property
    def unread(self) -> bool:
        return bool(self.raw or self.reader.fetched_bytes) or self.reader.position < self.end

    async def fetch(self, wait_seconds: float) -> None:
        reader = self.reader
        try:
            await reader.fetch(wait_seconds)
        except OffsetOutOfRangeError:
            raise LogChangedError(f"{self.place} no longer has offset {reader.position}") from None
        self.end = reader.stable_end
        last, coming = reader.last_origin, reader.next_origin
        if last and coming and last.epoch != coming.epoch:  # the log may not be the one that was read
            agreed = await epoch_end(self._client, *self.place, last.epoch)
            if agreed is not None and agreed < reader.position:
                raise LogChangedError(f"{self.place} was cut back to offset {agreed}")

    def decode(self, rules: Rules) -> None:
        """After RegistryDown, another call goes on with the record that raised it."""
        raw, decoded, topic, readings = self.raw, self.decoded, self.place.topic, rules.readings
        while raw:
            record = raw[0]
            value, timestamp = record.value, record.timestamp
            found = readings(
                topic, record.key, value, now_ms() if timestamp is None or timestamp < 0 else timestamp
            )
            found.record = raw.popleft()
            decoded.append(found)
            found.held = found.size + len(value or b"")
            self.room -= found.held
            if self.room <= 0:
                return


class Inputs:
    """`fill`, then `take`. A partition with unread records is waited for, however long that takes."""

    def __init__(
        self, client: Client, topic: str, reached: Reached, rules: Rules, decoding: Decoding, losses: Losses
    ) -> None:
        self._client = client
        self._topic = topic
        self._began = reached
        self._rules = rules
        self._decoding = decoding
        self._losses = losses
        self._inputs = {
            number: _Input(client, topic, number, offset) for number, (offset, _) in reached.items()
        }
        self._merge = Merge(reached)
        self._several = len(reached) > 1
        depth = min(AT_FULL_DEPTH / len(reached), 1)
        self._most_records, self._most_bytes = max(int(AHEAD_RECORDS * depth), 2), int(AHEAD_BYTES * depth)
        self._looks: deque[tuple[float, dict[int, int]]] = deque()
        self._ripe: dict[int, int] = {}  # the ends of a look that is older than the grace
        self._overdue: dict[int, int] = {}  # and of one that is older than OVERDUE_SECONDS

    @property
    def backlog(self) -> bool:
        return any(each.unread for each in self._inputs.values())

    @property
    def reached(self) -> Reached:
        """The offset of each partition's first record that was not taken.

        The origin is that of the last batch read ahead: a log that holds it holds all before it.
        """
        reached: Reached = {}
        for number, each in self._inputs.items():
            queue, reader = self._merge.queues[number], each.reader
            offset = queue[0].record.offset if queue else each.raw[0].offset if each.raw else reader.position
            reached[number] = offset, reader.last_origin or self._began[number][1]
        return reached

    async def wait(self) -> None:
        """For a moment, or until more can be taken."""
        if self._several:
            await asyncio.sleep(POLL_SECONDS)
        elif not any(self._merge.queues.values()):
            [only] = self._inputs.values()
            await only.fetch(0.5)

    async def fill(self) -> None:
        if self._several:
            await self._look()
        for number, each in self._inputs.items():
            await self._read_ahead(each, self._merge.queues[number])

    def take(self) -> Iterator[tuple[int, Readings]]:
        """Partitions and their records, in the order in which to write them."""
        overdue = any(map(self._is_overdue, self._inputs))
        passable = {number for number, each in self._inputs.items() if overdue and not each.unread}
        allowed = {number: self._allowed(number) for number in self._inputs}
        return self._merge.take(allowed, passable, self._is_overdue)

    def _is_overdue(self, number: int) -> bool:
        queue = self._merge.queues[number]
        return bool(queue) and queue[0].record.offset < self._overdue.get(number, 0)

    def _allowed(self, number: int) -> int:
        queue = self._merge.queues[number]
        if not self._several:
            return len(queue)
        ripe = self._ripe.get(number, 0)
        fresh = sum(1 for _ in takewhile(lambda found: found.record.offset >= ripe, reversed(queue)))
        return min(len(queue) - fresh, len(queue) // 2 if self._inputs[number].unread else len(queue))

    async def _look(self) -> None:
        asked = time.monotonic()
        ends = await end_offsets(self._client, self._topic, list(self._inputs), stable=True)
        while self._looks and self._looks[0][0] <= asked - OVERDUE_SECONDS:
            self._overdue = self._looks.popleft()[1]
        older = (found for at, found in reversed(self._looks) if at <= asked - GRACE_SECONDS)
        self._ripe = next(older, self._overdue)
        self._looks.append((time.monotonic(), ends))
        for number, each in self._inputs.items():
            if ends[number] < each.reader.position:  # a fetch shows whether the log was cut
                await each.fetch(0)
            each.end = ends[number]

    async def _read_ahead(self, each: _Input, queue: deque[Readings]) -> None:
        each.room = self._most_bytes - sum(map(attrgetter("held"), queue))
        # With two records in hand, one is still there to be compared when the other has been taken.
        while each.unread and (len(queue) < 2 or (len(queue) < self._most_records and each.room > 0)):
            if not each.raw:
                if not each.reader.fetched_bytes:
                    await each.fetch(POLL_SECONDS)
                each.raw += each.reader.take(_SLICE)
            await self._decoding(lambda: each.decode(self._rules))
            self._merge.add(each.place.partition, each.decoded)
            each.decoded = []
        if missing := each.reader.missing:
            self._losses.compacted(each.place, missing)
            each.reader.missing = 0
