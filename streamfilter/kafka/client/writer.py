"""Packing records into batches, and writing them in a transaction."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat, zip_longest
from typing import TYPE_CHECKING, TypeAlias

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.errors import KafkaError
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder

from streamfilter.kafka.client import internals
from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, Settings, Topic

if TYPE_CHECKING:  # only a worker needs its kernel
    from streamfilter.kafka.client.batches import PlainBatch

CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}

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

    def __init__(self, producer: AIOKafkaProducer, seconds: float) -> None:
        self._producer = producer
        self._seconds = seconds

    @property
    def producer_id(self) -> int:
        """The broker gives every writer with the same transactional id the same one."""
        return internals.producer_id(self._producer)

    def sequence_after(self, write: Write) -> int:
        """The partition's next sequence number, once this has been written."""
        before = internals.next_sequence(self._producer, TopicPartition(write.topic, write.partition))
        return before + sum(int(batch.record_count()) for batch in write.batches)

    async def mark(self, topic: str, partition: int, commit: bool) -> None:
        """Write a commit or abort marker, and nothing else."""
        async with asyncio.timeout(self._seconds):
            await self._producer.begin_transaction()
            internals.add_to_transaction(self._producer, TopicPartition(topic, partition))
            await (self._producer.commit_transaction() if commit else self._producer.abort_transaction())

    async def send(self, writes: Sequence[Write]) -> None:
        """Deliver outside a transaction."""
        async with asyncio.timeout(self._seconds):
            await self._deliver(writes)

    async def commit(self, writes: Sequence[Write]) -> None:
        """Write all or nothing. After an error it may have been either."""
        async with asyncio.timeout(self._seconds):
            await self._producer.begin_transaction()
            # aiokafka would commit the rest of a transaction after a batch of it was rejected.
            await self._deliver(writes)
            await self._producer.commit_transaction()

    async def _deliver(self, writes: Sequence[Write]) -> None:
        # A request carries one batch for each partition, so the partitions advance together.
        for batches in zip_longest(*(write.batches for write in writes)):
            deliveries = [
                await self._producer.send_batch(batch, write.topic, partition=write.partition)
                for write, batch in zip(writes, batches, strict=True)
                if batch is not None
            ]
            try:
                for delivery in deliveries:
                    await delivery
            except KafkaError as error:
                raise internals.transaction_error(self._producer) or error  # noqa: B904 (keeps its cause)


@asynccontextmanager
async def open_writer(
    settings: Settings,
    topics: Iterable[str],
    transactional_id: str | None = None,
    seconds: float = PATIENCE_SECONDS,
) -> AsyncIterator[Writer]:
    """Entering fences every earlier writer with this id, and ends the transaction it left open."""
    producer = AIOKafkaProducer(
        **settings,
        retry_backoff_ms=50,
        enable_idempotence=True,
        transactional_id=transactional_id,
        transaction_timeout_ms=int(seconds * 1000),
    )
    internals.patch_sender(producer)
    try:
        names = list(topics)
        producer.client.set_topics(names)
        async with asyncio.timeout(PATIENCE_SECONDS):
            await producer.start()
            for name in names:
                await producer.partitions_for(name)
        yield Writer(producer, seconds)
    finally:
        await internals.drop_producer(producer)
