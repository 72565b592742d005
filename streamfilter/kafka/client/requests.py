"""Requests, and versions of them, that aiokafka lacks or reads wrongly."""

import uuid
from io import BytesIO
from typing import Any

from aiokafka import errors
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import (
    Array,
    Boolean,
    Bytes,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)

UNSUPPORTED = (errors.IncompatibleBrokerVersion, NotImplementedError)
_TEXT, _TAGS = CompactString("utf-8"), ("tags", TaggedFields)
NO_ID = uuid.UUID(int=0)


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
Metadata = _request(  # Kafka 2.8 and later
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
OffsetForLeaderEpoch = _request(  # Kafka 2.3 and later
    23,
    3,
    [("replica", Int32), ("topics", Array(("name", String("utf-8")), ("partitions", _ASKED_EPOCHS)))],
    [("throttle_time_ms", Int32), ("topics", Array(("name", String("utf-8")), ("ends", _EPOCH_ENDS)))],
    flexible=False,
)

ListTransactions = _request(  # Kafka 3.0 and later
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

_NAME = String("utf-8")
_MEMBERS = Array(("id", _NAME), ("client", _NAME), ("host", _NAME), ("asked", Bytes), ("given", Bytes))
_GROUP = (("error", Int16), ("name", _NAME), ("state", _NAME), ("kind", _NAME), ("assignor", _NAME))
DescribeGroups = _request(  # Kafka 2.3 and later
    15,
    3,
    [("groups", Array(_NAME)), ("with_operations", Boolean)],
    [("throttle_time_ms", Int32), ("groups", Array(*_GROUP, ("members", _MEMBERS), ("operations", Int32)))],
    flexible=False,
)
