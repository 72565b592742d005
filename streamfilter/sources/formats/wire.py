"""Confluent's wire format: a zero byte, the id of a schema in four bytes, and the message."""

from collections.abc import Callable
from typing import Any

from streamfilter.errors import InputError
from streamfilter.sources.formats.connect import by_json_schema
from streamfilter.sources.formats.errors import Unreadable, extra_module
from streamfilter.sources.formats.plain import read_json
from streamfilter.sources.formats.registry import Registry, Schema

HEADER_BYTES = 5
NEED_REGISTRY = ("avro", "protobuf")
_READERS = "streamfilter.sources.formats"
_NO_REGISTRY = "it starts as Confluent's wire format does: give --schema-registry"


def schema_id(data: bytes) -> int:
    """Zero if the data are not in this format: no registry gives that id."""
    if len(data) < HEADER_BYTES or data[0]:
        return 0
    return max(int.from_bytes(data[1:HEADER_BYTES], signed=True), 0)


def framed_format(data: bytes, registry: Registry | None) -> str:
    """avro, protobuf or json. Only a JSON map can be told, and read, without the registry."""
    number = _checked_id(data)
    if registry:
        return registry.schema(number).format
    _read_json_map(data)
    return "json"


class Framed:
    """Reads each record by the schema that it names, so schemas may change from one to the next."""

    def __init__(self, format: str, registry: Registry | None) -> None:
        if format in NEED_REGISTRY:
            if not registry:
                raise InputError(f"{format} needs the schemas: give --schema-registry")
            extra_module(f"{_READERS}.{format}", format)
        self._format, self._registry = format, registry
        self._readers: dict[bytes, Callable[[bytes], Any]] = {}

    def read(self, data: bytes) -> Any:
        header = data[:HEADER_BYTES]
        if header not in self._readers:
            number = _checked_id(data)
            if not self._registry:
                return _read_json_map(data)
            self._readers[header] = self._reader(self._registry.schema(number))
        return self._readers[header](data[HEADER_BYTES:])

    def _reader(self, schema: Schema) -> Callable[[bytes], Any]:
        try:
            if self._format not in ("auto", schema.format) or schema.format not in ("json", *NEED_REGISTRY):
                raise Unreadable(f"its schema is {schema.format!s:.20}, and the source reads {self._format}")
            if schema.format == "json":
                return _json_reader(schema)
            read: Callable[[bytes], Any] = extra_module(f"{_READERS}.{schema.format}", schema.format).reader(
                schema
            )
        except Unreadable as error:
            return _refuser(error)  # so that a bad schema is compiled only once
        return read


def _json_reader(schema: Schema) -> Callable[[bytes], Any]:
    if "connect." not in schema.text and "io.debezium." not in schema.text:
        return read_json
    document = read_json(schema.text.encode())
    return lambda data: by_json_schema(read_json(data), document)


def _refuser(error: Unreadable) -> Callable[[bytes], Any]:
    def refuse(_: bytes) -> Any:
        raise Unreadable(str(error), error.code)

    return refuse


def _checked_id(data: bytes) -> int:
    if not (number := schema_id(data)):
        raise Unreadable(
            "it does not start with a zero byte and a schema's id, as Confluent's wire format does"
        )
    return number


def _read_json_map(data: bytes) -> Any:
    if data[HEADER_BYTES : HEADER_BYTES + 2] != b'{"':
        raise Unreadable(_NO_REGISTRY)
    return read_json(data[HEADER_BYTES:])
