"""Reading one partition as read_committed, at an offset of our own choosing.

aiokafka's consumer stops for good at an empty control batch, ties reading to the group's offsets and
builds a Python object per record. This reader uses the same client and record parser without it.
"""

import asyncio
import struct
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, dropwhile, islice
from typing import Any, NamedTuple

import google_crc32c
from aiokafka import TopicPartition, errors
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.record.control_record import ABORT_MARKER, COMMIT_MARKER, ControlRecord
from aiokafka.record.memory_records import MemoryRecords

from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, Client
from streamfilter.kafka.client.internals import records_with_mended_headers
from streamfilter.kafka.failures import describe, refusal

OffsetOutOfRangeError: type[Exception] = errors.OffsetOutOfRangeError

FETCH_BYTES = 1 << 20
INFLATED_BYTES = 8 << 20  # a fetch of compressed batches can stand for gigabytes
_RETRY_SECONDS = 0.1
_LATEST, _EARLIEST = -1, -2
_UNCOMMITTED, _COMMITTED = 0, 1
CODEC_BITS = 7
_BATCH_FRAME = struct.Struct(">qi")  # base offset, length of the rest
_BATCH_ORIGIN = struct.Struct(">12xibI")  # leader epoch, format, checksum


class Record(NamedTuple):
    """A reader hands out aiokafka's own records, which have these attributes."""

    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]] = ()


class Origin(NamedTuple):
    """What tells a batch from another that comes to lie at the same offset."""

    epoch: int  # of the leader that wrote it
    checksum: int


def _throttle_left(client: Client) -> float:
    return max(client.throttled_until - time.monotonic(), 0)


async def _ask_leader(client: Client, topic: str, partition: int, request: Any) -> tuple[Any, ...]:
    """The partition's part of the reply, after its error code. Rides out a change of leader."""
    trouble: Exception = TimeoutError()
    pause = 0.0  # the first failure is usually just a topic that the client has not looked up yet
    try:
        async with asyncio.timeout(PATIENCE_SECONDS + _throttle_left(client)) as deadline:
            while True:
                leader = client.cluster.leader_for_partition(TopicPartition(topic, partition))
                try:
                    if leader is None or leader < 0:
                        if topic in client.cluster.unauthorized_topics:
                            raise errors.TopicAuthorizationFailedError(topic)
                        raise errors.LeaderNotAvailableError(topic)
                    reply = await client.send(leader, request)
                    if not reply.topics:  # over a quota; the connection holds the next request back
                        deadline.reschedule(time.monotonic() + PATIENCE_SECONDS + _throttle_left(client))
                        await asyncio.sleep(_RETRY_SECONDS)
                        continue
                    [(_, [(_, code, *answer)])] = reply.topics
                    if code:
                        raise errors.for_code(code)(topic)
                    return tuple(answer)
                except errors.KafkaError as error:
                    if refusal(error) or isinstance(error, OffsetOutOfRangeError):
                        raise
                    trouble = error
                await asyncio.sleep(pause)
                pause = _RETRY_SECONDS
                client.add_topic(topic)
                await client.force_metadata_update()
    except TimeoutError:
        raise TimeoutError(f"cannot read {topic}-{partition}: {describe(trouble)}") from None


async def offset_at(client: Client, topic: str, partition: int, timestamp_ms: int) -> int:
    """The first offset with this timestamp or a later one, or the end if there is none."""
    request = OffsetRequest(-1, _UNCOMMITTED, [(topic, [(partition, timestamp_ms)])])
    _, offset = await _ask_leader(client, topic, partition, request)
    if offset < 0 <= timestamp_ms:
        return await end_offset(client, topic, partition)
    return int(offset)


async def first_offset(client: Client, topic: str, partition: int) -> int:
    return await offset_at(client, topic, partition, _EARLIEST)


async def end_offset(client: Client, topic: str, partition: int) -> int:
    """Past every record written so far, open transactions included."""
    return await offset_at(client, topic, partition, _LATEST)


async def stable_offset(client: Client, topic: str, partition: int) -> int:
    """Where the first open transaction began, or the end if there is none."""
    request = OffsetRequest(-1, _COMMITTED, [(topic, [(partition, _LATEST)])])
    return int((await _ask_leader(client, topic, partition, request))[1])


async def stored_batches(
    client: Client, topic: str, partition: int, start: int, end: int
) -> AsyncIterator[Any]:
    """The batches as the broker holds them: markers, aborted and open transactions too."""
    while start < end:
        request = FetchRequest(
            500, 1, FETCH_BYTES, _UNCOMMITTED, [(topic, [(partition, start, FETCH_BYTES)])]
        )
        batches = MemoryRecords((await _ask_leader(client, topic, partition, request))[-1] or b"")
        if not batches.has_next():
            raise TimeoutError(f"{topic}-{partition} gives nothing at offset {start}")
        while (batch := batches.next_batch()) is not None:
            start = batch.next_offset
            yield batch


def is_commit(control_batch: Any) -> bool:
    return COMMIT_MARKER in [ControlRecord.parse(marker.key) for marker in control_batch]


@dataclass(frozen=True)
class LastWrite:
    """A producer's last batch in a partition."""

    epoch: int
    next_sequence: int
    value: bytes | None  # of the key that was asked for, if the batch has it
    committed: bool | None = None  # None while no marker follows


async def last_write(
    client: Client, topic: str, partition: int, producer_id: int, key: bytes, floor: int, only_committed: bool
) -> LastWrite | None:
    """Searches back from the end, in growing steps, no further than the offset `floor`."""
    start = end = await end_offset(client, topic, partition)
    found = None
    while found is None and start > floor:
        write = None
        start = max(end - 8 * (end - start) - 2, floor)
        async for batch in stored_batches(client, topic, partition, start, end):
            if batch.producer_id != producer_id:
                continue
            if not batch.is_control_batch:
                value = next((record.value for record in batch if record.key == key), None)
                sequence = batch.base_sequence + batch.last_offset_delta + 1
                write = LastWrite(batch.producer_epoch, sequence, value)
            elif write is not None and write.committed is None:
                write = replace(write, committed=is_commit(batch))
            if write is not None and (write.committed or not only_committed):
                found = write
    return found


class PartitionReader:
    """`fetch`, then `take` until nothing is left. Holds one fetch at a time, whatever the backlog."""

    def __init__(self, client: Client, topic: str, partition: int, position: int) -> None:
        self._client = client
        self.topic = topic
        self.partition = partition
        self.position = position  # of the next record to take
        self.stable_end = position  # where the first open transaction began, as of the last fetch
        self.end = position  # past open transactions too
        self.last_origin: Origin | None = None  # of the batch that holds the offset before the position
        self.missing = 0  # offsets passed that held nothing: compaction has removed their records
        self._fetched = b""
        self._unopened = 0  # where in the fetch the first batch begins that the position has not entered
        self._batches: Iterator[tuple[Any, memoryview]] = iter(())  # each with its bytes
        self._batch: Any = None
        self._raw_batch = memoryview(b"")
        self._records: Iterator[Record] = iter(())

    @property
    def fetched_bytes(self) -> int:
        """The size of the fetch in hand; 0 once all of it is taken."""
        return len(self._fetched)

    @property
    def next_origin(self) -> Origin | None:
        """Of the next batch in the fetch."""
        return self._origin(self._unopened)

    @property
    def lag(self) -> int:
        """Offsets that can be read now."""
        return max(self.stable_end - self.position, 0)

    async def fetch(self, wait_seconds: float = 0.5) -> None:
        """Unless something is left to take, wait for more. Raises OffsetOutOfRangeError."""
        if self._fetched:
            return
        wanted = [(self.topic, [(self.partition, self.position, FETCH_BYTES)])]
        request = FetchRequest(int(wait_seconds * 1000), 1, FETCH_BYTES, _COMMITTED, wanted)
        answer = await _ask_leader(self._client, self.topic, self.partition, request)
        self.end, self.stable_end, _, aborted, _, fetched = answer  # version 11: Kafka 2.3 and later
        self._fetched, self._unopened = fetched or b"", 0
        self._batches = self._committed_batches(aborted or [])

    def take(self, limit: int) -> list[Record]:
        """Up to `limit` records of the fetch. The position also passes markers and aborted records."""
        taken: list[Record] = []
        inflated, began, exhausted = 0, self.position, False
        while len(taken) < limit and inflated < INFLATED_BYTES:
            if self._batch is None and not self._open_next_batch():
                exhausted = True
                break
            wanted = limit - len(taken)
            try:
                records = list(islice(self._records, wanted))
            except UnicodeDecodeError:
                self._records = self._from_position(records_with_mended_headers(self._raw_batch))
                continue
            taken += records
            if getattr(self._batch, "attributes", CODEC_BITS) & CODEC_BITS:
                inflated += sum([len(record.key or b"") + len(record.value or b"") for record in records])
            if len(records) == wanted:
                self.position = records[-1].offset + 1
            else:
                # Compaction may have removed the batch's last records.
                self.position, self._batch = self._batch.next_offset, None
        self._taken(began, len(taken), exhausted)
        return taken

    def _taken(self, began: int, count: int, exhausted: bool) -> None:
        self.missing += self.position - began - count
        self._note_last_origin()
        if exhausted:
            self._fetched = b""

    def _note_last_origin(self) -> None:
        """aiokafka's batches do not show their leader epoch, so it is read from the bytes."""
        fetched, position, unpack = self._fetched, self.position, _BATCH_FRAME.unpack_from
        start, last, size = self._unopened, None, _BATCH_FRAME.size
        limit = len(fetched) - size
        while start <= limit:
            base_offset, length = unpack(fetched, start)
            if base_offset >= position:
                break
            last, start = start, start + size + length
        if last is not None:
            self._unopened, self.last_origin = start, self._origin(last)

    def _origin(self, start: int) -> Origin | None:
        if start + _BATCH_ORIGIN.size > len(self._fetched):
            return None
        epoch, version, checksum = _BATCH_ORIGIN.unpack_from(self._fetched, start)
        return Origin(epoch, checksum) if version >= 2 and epoch >= 0 else None

    def _open_next_batch(self) -> bool:
        self._batch, self._raw_batch = next(self._batches, (None, memoryview(b"")))
        if self._batch is None:
            return False
        self._records = chain(self._batch)  # a batch refuses a second `iter`, which islice would call
        if getattr(self._batch, "base_offset", -1) < self.position:
            self._records = self._from_position(self._records)
        return True

    def _from_position(self, records: Iterator[Record]) -> Iterator[Record]:
        position = self.position
        return dropwhile(lambda record: record.offset < position, records)

    def _committed_batches(self, aborted: list[tuple[int, int]]) -> Iterator[tuple[Any, memoryview]]:
        """`aborted` lists the producer and first offset of each aborted transaction in the fetch."""
        ahead = sorted(((first, producer) for producer, first in aborted), reverse=True)
        aborting: set[int] = set()
        batches, rest = MemoryRecords(self._fetched), memoryview(self._fetched)
        while (batch := batches.next_batch()) is not None:
            size = _BATCH_FRAME.size + _BATCH_FRAME.unpack_from(rest)[1]
            raw, rest = rest[:size], rest[size:]
            _, version, checksum = _BATCH_ORIGIN.unpack_from(raw)
            # aiokafka's own checksum is done in software.
            checked = raw[_BATCH_ORIGIN.size :]
            if not (google_crc32c.value(checked) == checksum if version >= 2 else batch.validate_crc()):
                raise errors.CorruptRecordException(f"{self.topic}-{self.partition} at {self.position}")
            while ahead and ahead[-1][0] < batch.next_offset:
                aborting.add(ahead.pop()[1])
            if batch.is_control_batch:
                # Compaction can leave a control batch with no marker in it.
                if any(ControlRecord.parse(marker.key) == ABORT_MARKER for marker in batch):
                    aborting.discard(batch.producer_id)
            elif not (batch.is_transactional and batch.producer_id in aborting):
                yield batch, raw
                continue
            self._pass_over(batch.next_offset - max(batch.base_offset, self.position), batch.next_offset)

    def _pass_over(self, count: int, end: int) -> None:
        """The `count` offsets before `end` hold a marker or aborted records, so they are not missing."""
        self.missing -= count
        self.position = end

    async def until(self, end: int, size: int = 8192) -> AsyncIterator[list[Record]]:
        """Lists of records until the position reaches `end`; the last may go past it.

        An open transaction below `end` holds this back until it ends, or raises TimeoutError.
        """
        clock = asyncio.get_running_loop().time
        deadline = clock() + 3 * PATIENCE_SECONDS
        while (before := self.position) < end:
            await self.fetch()
            if records := self.take(size):
                yield records
                await asyncio.sleep(0)
            if self.position > before:
                deadline = clock() + 3 * PATIENCE_SECONDS
            elif clock() > deadline:
                raise TimeoutError(
                    f"an open transaction holds {self.topic}-{self.partition} back at offset {before} "
                    "(if it never ends, see `kafka-transactions.sh find-hanging`)"
                )


async def read_to_end(
    client: Client, topic: str, partition: int, start: int | None = None, *, wait: bool = True
) -> AsyncIterator[list[Record]]:
    """Every committed record from `start` (default: the first) to the present end, in bounded lists.

    Without `wait`, the end is where the first open transaction began.
    """
    end = await (end_offset if wait else stable_offset)(client, topic, partition)
    first = await first_offset(client, topic, partition)
    async for records in PartitionReader(client, topic, partition, max(first, start or 0)).until(end):
        yield records
