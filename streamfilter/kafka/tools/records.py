"""The records of an application's topics as people read them."""

import base64
from typing import Any

import msgspec

from streamfilter.errors import InputError
from streamfilter.kafka.client.reader import Record
from streamfilter.kafka.topics import ERROR_HEADER, TRUNCATED_HEADER
from streamfilter.sources.formats import Registry, Unreadable
from streamfilter.sources.formats.wire import Framed, schema_id

_UNREADABLE = (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError)


class ResultReader:
    """A topic may hold results of several encodings, since workers can be restarted with another."""

    def __init__(self, registry: Registry | None) -> None:
        self._framed = registry and Framed("auto", registry)

    def read(self, record: Record) -> dict[str, Any] | None:
        """None if the record holds no map. Raises `RegistryDown`, or `InputError` for want of a registry."""
        if not record.value or not schema_id(record.value):
            return read_map(record.value)
        if not self._framed:
            raise InputError("these results are Avro: give the workers' --schema-registry")
        try:
            result = self._framed.read(record.value)
        except Unreadable:
            return None
        return result if isinstance(result, dict) else None

    def as_json(self, record: Record) -> bytes:
        return msgspec.json.encode(_readable(self.read(record), record.value))


def read_map(value: bytes | None) -> dict[str, Any] | None:
    """A JSON or msgpack map, or else None."""
    if not value:
        return None
    try:
        message = msgspec.json.decode(value) if value[0] < 0x80 else msgspec.msgpack.decode(value)
    except _UNREADABLE:
        return None
    return message if isinstance(message, dict) else None


def dead_letter_as_json(record: Record) -> bytes:
    # Later headers win: a dead letter that was sent in again has two sets.
    headers = {name: (data or b"").decode(errors="replace") for name, data in record.headers}
    partition, offset = (headers.get(ERROR_HEADER + name, "") for name in ("partition", "offset"))
    return msgspec.json.encode(
        {
            "exception": headers.get(ERROR_HEADER + "exception"),
            "message": headers.get(ERROR_HEADER + "message"),
            "topic": headers.get(ERROR_HEADER + "topic"),
            "partition": int(partition) if partition.isdecimal() else None,
            "offset": int(offset) if offset.isdecimal() else None,
            "timestamp": record.timestamp,
            "key": _text(record.key),
            "value": _readable(read_map(record.value), record.value),
            **({"truncated": True} if TRUNCATED_HEADER in headers else {}),
        }
    )


def _readable(message: dict[str, Any] | None, value: bytes | None) -> object:
    """The map that a value holds, or else the value as text."""
    try:
        return _text(value) if message is None else msgspec.Raw(msgspec.json.encode(message))
    except _UNREADABLE:
        return _text(value)


def _text(data: bytes | None) -> object:
    try:
        return None if data is None else data.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(data or b"").decode()}
