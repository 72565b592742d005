"""From a record's key to a plain value."""

from collections.abc import Callable
from typing import Any

from streamfilter.errors import InputError
from streamfilter.sources.formats.plain import read_json, text_of
from streamfilter.sources.formats.registry import Registry
from streamfilter.text import quoted, suggestion

KEY_FORMATS = ("auto", "text", "json", "avro", "protobuf", "long", "uuid")


def key_decoder(key_format: str = "auto", registry: Registry | None = None) -> Callable[[bytes | None], Any]:
    """A function from a record's key to a plain value, or None. It raises Unreadable or RegistryDown."""
    if key_format not in KEY_FORMATS:
        raise InputError(f"key_format is {quoted(key_format)}: {suggestion(str(key_format), KEY_FORMATS)}")
    readers = {"json": read_json, "text": text_of}
    return lambda key: (
        readers[detect_key_format(key) if key_format == "auto" else key_format](key) if key else None
    )


def detect_key_format(key: bytes, registry: Registry | None = None) -> str:
    """The format as which `auto` reads this key."""
    return "json" if key[:1] == b"{" else "text"
