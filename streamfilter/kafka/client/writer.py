"""Packing records into batches, and writing them in a transaction."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat, zip_longest
from typing import TYPE_CHECKING, TypeAlias

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.errors import (
    InvalidTransactionTimeout,
    KafkaError,
    NotEnoughReplicasAfterAppendError,
    NotEnoughReplicasError,
)
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.structs import RecordMetadata

from streamfilter.kafka.client import internals
from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, REQUEST_FRAMING, Settings, Topic
from streamfilter.kafka.failures import LogChangedError, describe, too_few_replicas

if TYPE_CHECKING:  # only a worker needs its kernel
    from streamfilter.kafka.client.batches import PlainBatch

CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}
# For a command's transaction: the first that the broker's transaction.max.timeout.ms allows.
_TIMEOUTS = (60, 30, 15, 10, 5, 2, 1)
_PARTITION_FRAMING = 300  # bytes that a request adds for each further batch, at most

Batch: TypeAlias = "BatchBuilder | PlainBatch"
Headers = list[tuple[str, bytes | None]]


def now_ms() -> int:
    return time.time_ns() // 1_000_000


@lru_cache(maxsize=1 << 17)
def partition_of(key: bytes, partitions: int) -> int:
    """Where Java's producer would put the key."""
    return int(murmur2(key) & 0x7FFFFFFF) % partitions


@dataclass(frozen=True)
class Write:
    """Batches for one partition, in order."""

    topic: str
    partition: int
    batches: Sequence[Batch]

    @property
    def size(self) -> int:
        return sum(int(batch.size()) for batch in self.batches)

    @property
    def count(self) -> int:
        return sum(int(batch.record_count()) for batch in self.batches)


def pack(
    topic: Topic,
    partition: int,
    keys: Sequence[bytes | None],
    values: Sequence[bytes | None],
    timestamps: Sequence[int] | None = None,
    headers: Sequence[Headers] | None = None,
    *,
    compression: str = "none",
    transactional: bool = True,
) -> Write:
    """Records in as few batches as the topic allows. The caller sees to it that each record fits."""
    batches: list[BatchBuilder] = []
    start = 0
    while start < len(keys):
        batches.append(
            BatchBuilder(topic.max_batch_bytes, CODECS[compression], is_transactional=int(transactional))
        )
        start += internals.fill(
            batches[-1],
            repeat(now_ms()) if timestamps is None else timestamps[start:],
            keys[start:],
            values[start:],
            repeat([]) if headers is None else headers[start:],
        )
    return Write(topic.name, partition, batches)


class Writer:
    """A producer with a deadline on every call. After any error, leave its context: it cannot go on."""

    def __init__(self, producer: AIOKafkaProducer, seconds: float, max_request_bytes: int | None) -> None:
        self._producer = producer
        self._seconds = seconds
        self.ends: dict[tuple[str, int], int] = {}  # how far each partition's log is known to reach
        self._request_room = max_request_bytes - REQUEST_FRAMING if max_request_bytes else math.inf
        self._waited_until = -math.inf

    @property
    def throttled(self) -> bool:
        """Whether a broker has imposed a pause since `until_allowed`."""
        return bool(self._producer.client.throttled_until > self._waited_until)

    async def until_allowed(self) -> None:
        """Sit out a quota's pause, so that it counts against no deadline and no transaction's timeout."""
        if self.throttled:
            self._waited_until = self._producer.client.throttled_until
            await asyncio.sleep(self._waited_until - time.monotonic())

    @property
    def producer_id(self) -> int:
        """The broker gives every writer with the same transactional id the same one."""
        return internals.producer_id(self._producer)

    @property
    def epoch(self) -> int:
        """Rises with each writer that has this producer id."""
        return internals.producer_epoch(self._producer)

    def sequence_after(self, write: Write) -> int:
        """The partition's next sequence number, once this has been written."""
        before = internals.next_sequence(self._producer, TopicPartition(write.topic, write.partition))
        return before + write.count

    async def mark(self, topic: str, partition: int, commit: bool) -> None:
        """Write a commit or abort marker, and nothing else."""
        async with self._deadline():
            await self._producer.begin_transaction()
            internals.add_to_transaction(self._producer, TopicPartition(topic, partition))
            await (self._producer.commit_transaction() if commit else self._producer.abort_transaction())

    async def send(self, writes: Sequence[Write]) -> None:
        """Deliver outside a transaction."""
        for request in self._requests(writes):
            async with self._deadline():
                await self._deliver(request)

    async def commit(self, writes: Sequence[Write]) -> None:
        """Write all or nothing. After an error it may have been either."""
        async with self._deadline():
            await self._producer.begin_transaction()
            # aiokafka would commit the rest of a transaction after a batch of it was rejected.
            for request in self._requests(writes):
                await self._deliver(request)
            await self._producer.commit_transaction()

    @asynccontextmanager
    async def _deadline(self) -> AsyncIterator[None]:
        await self.until_allowed()
        internals.take_last_retry(self._producer)
        try:
            async with asyncio.timeout(self._seconds):
                yield
        except TimeoutError:
            raise TimeoutError(self._why_late()) from None

    def _why_late(self) -> str:
        if retry := internals.take_last_retry(self._producer):
            (topic, partition), error = retry
            if isinstance(error, NotEnoughReplicasError | NotEnoughReplicasAfterAppendError):
                return too_few_replicas(topic, partition)
            return f"cannot write to {topic}-{partition}: {describe(error)}"
        if self.throttled:
            return f"the broker's quota throttled a write past its {self._seconds:g} s"
        return describe(TimeoutError())

    def _requests(self, writes: Sequence[Write]) -> Iterator[list[tuple[Write, Batch]]]:
        """A request carries at most one batch for each partition, so the partitions advance together."""
        for batches in zip_longest(*(write.batches for write in writes)):
            request: list[tuple[Write, Batch]] = []
            size = 0
            for write, batch in zip(writes, batches, strict=True):
                if batch is None:
                    continue
                if request and size + batch.size() > self._request_room:
                    yield request
                    request, size = [], 0
                request.append((write, batch))
                size += batch.size() + _PARTITION_FRAMING
            yield request

    async def _deliver(self, request: list[tuple[Write, Batch]]) -> None:
        deliveries = [
            await self._producer.send_batch(batch, write.topic, partition=write.partition)
            for write, batch in request
        ]
        try:
            for (_, batch), delivery in zip(request, deliveries, strict=True):
                self._note_end(await delivery, batch)
        except KafkaError as error:
            raise internals.transaction_error(self._producer) or error  # noqa: B904 (keeps its cause)

    def _note_end(self, receipt: RecordMetadata, batch: Batch) -> None:
        """A broker that has lost all of a producer's records takes its next ones without complaint."""
        place = receipt.topic, receipt.partition
        if receipt.offset < 0:  # a repeated batch
            return
        if receipt.offset < self.ends.get(place, 0):
            raise LogChangedError(f"{receipt.topic}-{receipt.partition} has become shorter")
        self.ends[place] = receipt.offset + int(batch.record_count())


@asynccontextmanager
async def open_writer(
    settings: Settings,
    topics: Iterable[str],
    transactional_id: str | None = None,
    seconds: float | None = None,
    max_request_bytes: int | None = None,
) -> AsyncIterator[Writer]:
    """Entering fences every earlier writer with this id, and ends the transaction it left open.

    `seconds` is the timeout of a transaction. By default it is a minute, or less if the broker insists.
    """
    names = list(topics)
    timeouts = (seconds,) if seconds else _TIMEOUTS if transactional_id else (PATIENCE_SECONDS,)
    for timeout in timeouts:
        producer = AIOKafkaProducer(
            **settings,
            retry_backoff_ms=50,
            enable_idempotence=True,
            transactional_id=transactional_id,
            transaction_timeout_ms=int(timeout * 1000),
        )
        internals.patch_sender(producer)
        try:
            try:
                await _start(producer, names)
            except InvalidTransactionTimeout:
                if timeout == timeouts[-1]:
                    raise
                continue
            yield Writer(producer, timeout, max_request_bytes)
            return
        finally:
            await internals.drop_producer(producer)


async def _start(producer: AIOKafkaProducer, topics: list[str]) -> None:
    producer.client.set_topics(topics)
    try:
        async with asyncio.timeout(PATIENCE_SECONDS):
            await producer.start()
            for name in topics:
                await producer.partitions_for(name)
    except TimeoutError:
        raise TimeoutError(
            "no transaction coordinator answered in time: it may be down, "
            "or __transaction_state may have too few in-sync replicas"
        ) from None
