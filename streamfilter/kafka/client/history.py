"""Three questions about a log's past that aiokafka has no request for. A broker may not know the answers."""

import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from io import BytesIO
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import (
    Array,
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)

from streamfilter.kafka.client.cluster import Client, partition_counts
from streamfilter.kafka.client.reader import end_offset

_UNSUPPORTED = (errors.IncompatibleBrokerVersion, NotImplementedError)
_TEXT, _TAGS = CompactString("utf-8"), ("tags", TaggedFields)
_NO_ID = uuid.UUID(int=0)


class _Uuid:
    encode = staticmethod(lambda value: value.bytes)

    @staticmethod
    def decode(data: BytesIO) -> uuid.UUID:
        return uuid.UUID(bytes=data.read(16))


def _request(key: int, version: int, asked: Any, answered: Any, *, flexible: bool) -> Any:
    """A request class for one version of an API. It takes the values of the fields, in their order."""
    api = {"API_KEY": key, "API_VERSION": version}
    reply = type("Reply", (Response,), api | {"SCHEMA": Schema(*answered)})
    layout = {"SCHEMA": Schema(*asked), "RESPONSE_TYPE": reply, "FLEXIBLE_VERSION": flexible}
    struct = type("Question", (RequestStruct,), api | layout)

    class OneVersion(Request[struct]):  # type: ignore[misc]
        API_KEY = key

        def __init__(self, *values: object) -> None:
            self._values = values

        def build(self, struct: Any) -> Any:
            return struct(*self._values)

    return OneVersion


_NODES = CompactArray(Int32)
_PARTITION = (("error", Int16), ("number", Int32), ("leader", Int32), ("epoch", Int32))
_PARTITIONS = CompactArray(*_PARTITION, ("replicas", _NODES), ("isr", _NODES), ("offline", _NODES), _TAGS)
_TOPIC = (("error", Int16), ("name", _TEXT), ("id", _Uuid), ("internal", Boolean))
_Metadata = _request(  # Kafka 2.8 and later
    3,
    10,
    [
        ("topics", CompactArray(("id", _Uuid), ("name", _TEXT), _TAGS)),
        *((flag, Boolean) for flag in ("create", "cluster_operations", "topic_operations")),
        _TAGS,
    ],
    [
        ("throttle_time_ms", Int32),
        ("brokers", CompactArray(("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)),
        ("cluster", _TEXT),
        ("controller", Int32),
        ("topics", CompactArray(*_TOPIC, ("partitions", _PARTITIONS), ("operations", Int32), _TAGS)),
    ],
    flexible=True,
)

_ASKED_EPOCHS = Array(("partition", Int32), ("current_epoch", Int32), ("epoch", Int32))
_EPOCH_ENDS = Array(("error", Int16), ("partition", Int32), ("epoch", Int32), ("end", Int64))
_OffsetForLeaderEpoch = _request(  # Kafka 2.3 and later
    23,
    3,
    [("replica", Int32), ("topics", Array(("name", String("utf-8")), ("partitions", _ASKED_EPOCHS)))],
    [("throttle_time_ms", Int32), ("topics", Array(("name", String("utf-8")), ("ends", _EPOCH_ENDS)))],
    flexible=False,
)

_ListTransactions = _request(  # Kafka 3.0 and later
    66,
    0,
    [("states", CompactArray(_TEXT)), ("producers", CompactArray(Int64)), _TAGS],
    [
        ("throttle_time_ms", Int32),
        ("error", Int16),
        ("unknown_states", CompactArray(_TEXT)),
        ("transactions", CompactArray(("id", _TEXT), ("producer", Int64), ("state", _TEXT), _TAGS)),
    ],
    flexible=True,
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
    request = _Metadata([(_NO_ID, name, {}) for name in wanted], False, False, False, {})
    try:
        reply = await _ask(client, topic, partition, request)
    except _UNSUPPORTED:
        counts = await partition_counts(client, wanted)
        return {name: Identity(None, dict.fromkeys(range(count), -1)) for name, count in counts.items()}
    found = {}
    for code, name, topic_id, _, partitions, *_ in reply.topics:
        if code == 0:
            epochs = {number: epoch for _, number, _, epoch, *_ in partitions}
            found[name] = Identity(None if topic_id == _NO_ID else topic_id.hex, epochs)
        elif code != errors.UnknownTopicOrPartitionError.errno:
            raise errors.for_code(code)(name)
    return found


async def epoch_end(client: Client, topic: str, partition: int, epoch: int) -> int | None:
    """Where the records of this leader epoch, and of those before it, end in today's log (KIP-320)."""
    await end_offset(client, topic, partition)  # finds today's leader
    request = _OffsetForLeaderEpoch(-1, [(topic, [(partition, -1, epoch)])])
    try:
        reply = await _ask(client, topic, partition, request)
    except _UNSUPPORTED:
        return None
    [(_, [(code, _, _, end)])] = reply.topics
    if code:
        raise errors.for_code(code)(topic)
    return int(end) if end >= 0 else None


async def transaction_of(client: Client, producer_id: int) -> tuple[str, str] | None:
    """The producer's transactional id, and the state that its coordinator has for it."""
    for broker in client.cluster.brokers():
        try:
            reply = await client.send(broker.nodeId, _ListTransactions([], [producer_id], {}))
        except (*_UNSUPPORTED, errors.KafkaError):  # any other broker may be the coordinator
            continue
        for transactional_id, _, state, _ in reply.transactions:
            return transactional_id, state
    return None
