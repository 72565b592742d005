"""From a record's value to its messages."""

import re
from collections.abc import Callable
from typing import Any

from streamfilter.errors import InputError
from streamfilter.limits import MAX_MESSAGE_BYTES
from streamfilter.sources.formats.errors import Unreadable
from streamfilter.sources.formats.plain import read_bare_number, read_json, read_msgpack, too_large
from streamfilter.sources.formats.registry import Registry
from streamfilter.text import quoted, suggestion

FORMATS = ("auto", "json", "msgpack", "avro", "protobuf", "influx", "number")
_MSGPACK_CONTAINERS = bytes([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
_NUMBER = re.compile(rb"\s*[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan)\s*", re.IGNORECASE)
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:[{\["]|(?:null|true|false)\s*\Z)')


def value_decoder(
    format: str = "auto", registry: Registry | None = None
) -> Callable[[bytes | None], list[Any]]:
    """A function from a record's value to its messages, which raises Unreadable or RegistryDown."""
    if format not in FORMATS:
        raise InputError(f"format is {quoted(format)}: {suggestion(str(format), FORMATS)}")
    readers = {"json": read_json, "msgpack": read_msgpack, "number": read_bare_number}

    def decode(value: bytes | None) -> list[Any]:
        if not value:
            return []
        if len(value) > MAX_MESSAGE_BYTES:
            raise too_large(value)
        return [readers[detect_format(value) if format == "auto" else format](value)]

    return decode


def detect_format(value: bytes, registry: Registry | None = None) -> str:
    """The format as which `auto` reads this value."""
    if value[0] in _MSGPACK_CONTAINERS:
        return "msgpack"
    if _JSON.match(value):
        return "json"
    if _NUMBER.fullmatch(value):
        return "number"
    raise Unreadable("its format is not known")
