"""From a record's value to its messages."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from streamfilter.errors import InputError
from streamfilter.limits import MAX_MESSAGE_BYTES
from streamfilter.sources.formats.connect import is_envelope, open_envelope
from streamfilter.sources.formats.debezium import rows_of
from streamfilter.sources.formats.errors import Unreadable
from streamfilter.sources.formats.influx import read_lines
from streamfilter.sources.formats.plain import read_bare_number, read_json, read_msgpack, too_large
from streamfilter.sources.formats.registry import Registry
from streamfilter.sources.formats.wire import Framed, framed_format
from streamfilter.text import quoted, suggestion

FORMATS = ("auto", "json", "msgpack", "avro", "protobuf", "influx", "number")
_MSGPACK_CONTAINERS = bytes([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
# No comma: "21,5" may be two values.
_NUMBER = re.compile(rb"\s*[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan)\s*", re.IGNORECASE)
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:[{\["]|(?:null|true|false)\s*\Z)')
# A measurement has no "=" here, or a log line such as "level=info took=3" would pass.
_INFLUX = re.compile(rb"\s*(?:#[^\n]*\n\s*)*(?:[^\0- ,=\\#]|\\.)(?:[^\0- ,=\\]|\\.)*[ ,][^=\n]*=")


def value_decoder(
    format: str = "auto", registry: Registry | None = None
) -> Callable[[bytes | None], list[Any]]:
    """A function from a record's value to its messages, for one thread.

    Messages hold only maps, lists, numbers, text, booleans and None. A tombstone or a deleted row has none.
    The function raises Unreadable for a dead letter, RegistryDown if the record must be tried again, and
    InputError if `auto` meets a format whose extra is not installed.

    Raises:
        InputError: The format is not one of FORMATS, or lacks its registry or its extra.
    """
    if format not in FORMATS:
        raise InputError(f"format is {quoted(format)}: {suggestion(str(format), FORMATS)}")
    framed = Framed(format, registry)

    def read_framed(value: bytes) -> list[Any]:
        return rows_of(framed.read(value), typed=registry is not None)

    readers: dict[str, Callable[[bytes], list[Any]]] = {
        "json": lambda value: _json_messages(value) if value[0] else read_framed(value),
        "msgpack": lambda value: _unwrapped(read_msgpack(value)),
        "avro": read_framed,
        "protobuf": read_framed,
        "influx": read_lines,
        "number": lambda value: [read_bare_number(value)],
        "auto": lambda value: readers[detect_format(value)](value) if value[0] else read_framed(value),
    }
    read = readers[format]
    json_start = ord("{") if format in ("auto", "json") else None

    def decode(value: bytes | None) -> list[Any]:
        if not value:
            return []
        if len(value) > MAX_MESSAGE_BYTES:
            raise too_large(value)
        return _json_messages(value) if value[0] == json_start else read(value)

    return decode


def detect_format(value: bytes, registry: Registry | None = None) -> str:
    """The format as which `auto` reads this value: one of FORMATS. JSON Schema counts as json.

    Raises:
        Unreadable: It looks like none of them.
        RegistryDown: The registry must say, and cannot.
    """
    if value[:1] == b"\0":
        return framed_format(value, registry)
    if value and value[0] in _MSGPACK_CONTAINERS:
        return "msgpack"
    if _JSON.match(value):
        return "json"
    if _NUMBER.fullmatch(value):
        return "number"
    if _INFLUX.match(value):
        return "influx"
    raise Unreadable(f"{quoted(value[:60])} is in no format that auto knows: set the source's format")


def _json_messages(value: bytes) -> list[Any]:
    try:
        message = read_json(value)
    except Unreadable:
        lines = [line for line in value.split(b"\n") if line.strip()]
        if len(lines) > 1:
            with suppress(Unreadable):
                return [message for line in lines for message in _unwrapped(read_json(line))]
        raise
    # Most messages are in no envelope, and a call would cost a fifth of their time.
    if type(message) is dict and not ("payload" in message or "op" in message or "__deleted" in message):
        return [message]
    return _unwrapped(message)


def _unwrapped(message: Any) -> list[Any]:
    if is_envelope(message):
        return rows_of(open_envelope(message), typed=message["schema"] is not None)
    return rows_of(message, typed=False)
