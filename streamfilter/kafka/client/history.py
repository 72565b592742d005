"""Three questions about a log's past that aiokafka has no request for. A broker may not know the answers."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors

from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.reader import end_offset
from streamfilter.kafka.client.requests import (
    NO_ID,
    UNSUPPORTED,
    ListTransactions,
    Metadata,
    OffsetForLeaderEpoch,
)


class Identity(NamedTuple):
    """What tells a topic from an earlier one of its name, and a partition's leader from the one before."""

    id: str | None
    epochs: dict[int, int]  # of each partition's leader


def on_lookup(client: Client, callback: Callable[[], None]) -> None:
    """Call back whenever the client has looked its topics up anew."""
    client.cluster.add_listener(lambda _: callback())


async def _ask(client: Client, topic: str, partition: int, request: Any) -> Any:
    """Asks the partition's leader, which a reader is connected to anyway."""
    where = TopicPartition(topic, partition)
    if (leader := client.cluster.leader_for_partition(where)) is not None and leader >= 0:
        with suppress(errors.KafkaError):
            return await client.send(leader, request)
    await end_offset(client, topic, partition)  # rides out a change of leader
    return await client.send(client.cluster.leader_for_partition(where), request)


async def identities(client: Client, topic: str, partition: int, names: Iterable[str]) -> dict[str, Identity]:
    """Of the named topics that exist, as this partition's leader knows them. Never has one created."""
    wanted = list(names)
    request = Metadata([(NO_ID, name, {}) for name in wanted], False, False, False, {})
    try:
        reply = await _ask(client, topic, partition, request)
    except UNSUPPORTED:
        counts = await partition_counts(client, wanted)
        return {name: Identity(None, dict.fromkeys(range(count), -1)) for name, count in counts.items()}
    found = {}
    for code, name, topic_id, _, partitions, *_ in reply.topics:
        if code == 0:
            epochs = {number: epoch for _, number, _, epoch, *_ in partitions}
            found[name] = Identity(None if topic_id == NO_ID else topic_id.hex, epochs)
        elif code != errors.UnknownTopicOrPartitionError.errno:
            raise errors.for_code(code)(name)
    return found


async def epoch_end(client: Client, topic: str, partition: int, epoch: int) -> int | None:
    """Where the records of this leader epoch, and of those before it, end in today's log (KIP-320)."""
    await end_offset(client, topic, partition)  # finds today's leader
    request = OffsetForLeaderEpoch(-1, [(topic, [(partition, -1, epoch)])])
    try:
        reply = await _ask(client, topic, partition, request)
    except UNSUPPORTED:
        return None
    [(_, [(code, _, _, end)])] = reply.topics
    if code:
        raise errors.for_code(code)(topic)
    return int(end) if end >= 0 else None


async def transaction_of(client: Client, producer_id: int) -> tuple[str, str] | None:
    """The producer's transactional id, and the state that its coordinator has for it."""
    for broker in client.cluster.brokers():
        try:
            reply = await client.send(broker.nodeId, ListTransactions([], [producer_id], {}))
        except (*UNSUPPORTED, errors.KafkaError):  # any other broker may be the coordinator
            continue
        for transactional_id, _, state, _ in reply.transactions:
            return transactional_id, state
    return None
