"""A bounded sample of a topic's newest committed records. It joins no group and waits for nothing."""

from collections import deque
from collections.abc import Mapping
from contextlib import suppress

from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.ends import end_offsets
from streamfilter.kafka.client.reader import OffsetOutOfRangeError, PartitionReader, Record, first_offset
from streamfilter.kafka.topics import count_partitions

MOST_BYTES = 32 << 20
_OFFSETS_PER_RECORD = 16  # markers, aborted records and compaction leave offsets without one


async def newest_records(
    client: Client, topic: str, count: int, before: Mapping[int, int] | None = None
) -> dict[int, list[Record]]:
    """By partition, oldest first: an equal share of `count` records, and of about `MOST_BYTES`.

    `before` names the partitions, and for each an offset that the sample is to end before at the latest.
    """
    partitions = list(range(await count_partitions(client, topic)))
    if before is not None:
        partitions = [number for number in partitions if number in before]
    spans = {}
    for number, end in sorted((await end_offsets(client, topic, partitions, stable=True)).items()):
        spans[number] = range(
            await first_offset(client, topic, number), min(end, (before or {}).get(number, end))
        )
    shares = sum(map(bool, spans.values())) or 1
    return {
        number: await _newest(client, topic, number, span, -(-count // shares), MOST_BYTES // shares)
        for number, span in spans.items()
    }


async def _newest(
    client: Client, topic: str, partition: int, span: range, count: int, room: int
) -> list[Record]:
    """Steps back from the end of the span. A short first step shows how large the records are."""
    found: deque[Record] = deque()
    floor, end = max(span.start, span.stop - _OFFSETS_PER_RECORD * count), span.stop
    step, size = min(2 * count, 32), 0
    with suppress(OffsetOutOfRangeError):  # retention has just taken the rest
        while end > floor and len(found) < count and size < room:
            start, older = max(end - step, floor), []
            async for records in PartitionReader(client, topic, partition, start).until(end):
                older += [record for record in records if record.offset < end]
            found.extendleft(reversed(older))
            size += sum(len(record.key or b"") + len(record.value or b"") for record in older)
            end, step = start, min(4 * step, 2 * (count - len(found)) + 32)
            if size:
                step = min(step, (room - size) * len(found) // size + 1)
    return list(found)[-count:]
