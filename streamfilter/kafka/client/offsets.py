"""How far a reader has come, kept as the offsets of a consumer group that has no members."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaConsumer, TopicPartition

from streamfilter.kafka.client import internals
from streamfilter.kafka.client.cluster import PATIENCE_SECONDS, Settings


class GroupOffset:
    """That of one partition."""

    def __init__(self, consumer: AIOKafkaConsumer, place: TopicPartition) -> None:
        self._consumer, self._place = consumer, place

    async def read(self) -> int | None:
        async with asyncio.timeout(PATIENCE_SECONDS):
            offset: int | None = await self._consumer.committed(self._place)
        return offset

    async def write(self, offset: int) -> None:
        async with asyncio.timeout(PATIENCE_SECONDS):
            await self._consumer.commit({self._place: offset})


@asynccontextmanager
async def group_offset(
    settings: Settings, group: str, topic: str, partition: int
) -> AsyncIterator[GroupOffset]:
    consumer = AIOKafkaConsumer(**settings, group_id=group, enable_auto_commit=False)
    internals.patch_consumer(consumer)
    place = TopicPartition(topic, partition)
    try:
        async with asyncio.timeout(PATIENCE_SECONDS):
            await consumer.start()
        consumer.assign([place])
        consumer.seek(place, 0)  # or it would look for an offset to fetch from
        consumer.pause(place)
        yield GroupOffset(consumer, place)
    finally:
        await internals.drop_consumer(consumer)
