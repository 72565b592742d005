"""Where many partitions of a topic end, asked of each leader in one request."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from aiokafka import TopicPartition, errors
from aiokafka.protocol.offset import OffsetRequest

from streamfilter.kafka.client.cluster import Client
from streamfilter.kafka.client.reader import end_offset, stable_offset

_LATEST = -1


async def end_offsets(
    client: Client, topic: str, partitions: Sequence[int], *, stable: bool
) -> dict[int, int]:
    """By partition, what `end_offset` gives, or with `stable` what `stable_offset` does."""
    by_leader: dict[int | None, list[tuple[int, int]]] = defaultdict(list)
    for partition in partitions:
        by_leader[client.cluster.leader_for_partition(TopicPartition(topic, partition))].append(
            (partition, _LATEST)
        )
    ends: dict[int, int] = {}
    for leader, wanted in by_leader.items():
        if leader is not None and leader >= 0:
            with suppress(errors.KafkaError):
                request = OffsetRequest(-1, int(stable), [(topic, wanted)])
                for _, answers in (await client.send(leader, request)).topics:
                    ends |= {partition: offset for partition, code, _, offset in answers if not code}
    for partition in set(partitions) - ends.keys():  # these ride out a change of leader
        ends[partition] = await (stable_offset if stable else end_offset)(client, topic, partition)
    return ends
