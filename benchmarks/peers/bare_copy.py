"""aiokafka alone: for each input record, write a ready-made one of a result's size, in transactions."""

import asyncio
import gc
import sys
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

BATCH_BYTES = 1_000_000


def batches(producer: AIOKafkaProducer, records: list[Any], value: bytes) -> list[Any]:
    packed = [batch := producer.create_batch()]
    for record in records:
        if batch.append(key=record.key, value=value, timestamp=record.timestamp) is None:
            packed.append(batch := producer.create_batch())
            batch.append(key=record.key, value=value, timestamp=record.timestamp)
    return packed


async def copy(bootstrap: str, app: str, result_bytes: str) -> None:
    value = bytes(int(result_bytes))
    consumer = AIOKafkaConsumer(
        f"{app}.observations",
        bootstrap_servers=bootstrap,
        group_id=app,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=bootstrap,
        transactional_id=app,
        max_batch_size=BATCH_BYTES,
        max_request_size=8 * BATCH_BYTES,
    )
    async with consumer, producer:
        while True:
            if not (fetched := await consumer.getmany(timeout_ms=500)):
                continue
            async with producer.transaction():
                deliveries = [
                    await producer.send_batch(batch, f"{app}.results", partition=source.partition)
                    for source, records in fetched.items()
                    for batch in batches(producer, records, value)
                ]
                offsets = {source: records[-1].offset + 1 for source, records in fetched.items()}
                await producer.send_offsets_to_transaction(offsets, app)
                await asyncio.gather(*deliveries)


if __name__ == "__main__":
    # The worker spares itself most garbage collection, so its ceiling must too.
    gc.freeze()
    gc.set_threshold(1_000_000)
    asyncio.run(copy(*sys.argv[1:]))
