"""From a record's key to a plain value."""

import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from streamfilter.errors import InputError
from streamfilter.limits import MAX_MESSAGE_BYTES
from streamfilter.sources.formats.connect import is_envelope, open_envelope
from streamfilter.sources.formats.errors import Unreadable
from streamfilter.sources.formats.plain import read_json, text_of, too_large
from streamfilter.sources.formats.registry import Registry
from streamfilter.sources.formats.wire import Framed, framed_format, schema_id
from streamfilter.text import quoted, suggestion

KEY_FORMATS = ("auto", "text", "json", "avro", "protobuf", "long", "uuid")
_ASCII_TEXT = re.compile(rb'(?![{"])[ -~]+').fullmatch
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1f\x7f]")


def key_decoder(key_format: str = "auto", registry: Registry | None = None) -> Callable[[bytes | None], Any]:
    """A function from a record's key to a plain value, or to None if it has none. See `value_decoder`.

    Raises:
        InputError: The format is not one of KEY_FORMATS, or lacks its registry or its extra.
    """
    if key_format not in KEY_FORMATS:
        raise InputError(f"key_format is {quoted(key_format)}: {suggestion(str(key_format), KEY_FORMATS)}")
    framed = Framed(key_format, registry)
    readers: dict[str, Callable[[bytes], Any]] = {
        "text": text_of,
        "json": lambda key: _read_json(key) if key[0] else framed.read(key),
        "avro": framed.read,
        "protobuf": framed.read,
        "long": _read_long,
        "uuid": _read_uuid,
        "auto": lambda key: (
            key.decode() if _ASCII_TEXT(key) else readers[detect_key_format(key, registry)](key)
        ),
    }
    read = readers[key_format]

    def decode(key: bytes | None) -> Any:
        if not key:
            return None
        try:
            if len(key) > MAX_MESSAGE_BYTES:
                raise too_large(key)
            return read(key)
        except Unreadable as error:
            raise Unreadable(f"the key cannot be read: {error}", error.code) from None

    return decode


def detect_key_format(key: bytes, registry: Registry | None = None) -> str:
    """The format as which `auto` reads this key: one of KEY_FORMATS.

    Raises:
        Unreadable: It looks like none of them, or like several.
        RegistryDown: The registry must say, and cannot.
    """
    if key[:1] in (b"{", b'"'):
        with suppress(Unreadable):
            read_json(key)
            return "json"
    if not _CONTROL.search(key):
        with suppress(Unreadable):
            text_of(key)
            return "text"
    if len(key) in (4, 8) and not key[0] and not schema_id(key):
        return "long"
    # A larger long looks like a schema's id and three bytes.
    if schema_id(key) and (registry or len(key) != 8):
        return framed_format(key, registry)
    raise Unreadable("it is binary: set key_format to long or uuid, or give --schema-registry")


def _read_json(key: bytes) -> Any:
    value = read_json(key)
    return open_envelope(value) if is_envelope(value) else value


def _read_long(key: bytes) -> int:
    if len(key) not in (4, 8):
        raise Unreadable(f"it has {len(key)} bytes, and a long has 8, or an integer 4")
    return int.from_bytes(key, signed=True)


def _read_uuid(key: bytes) -> str:
    try:
        return str(uuid.UUID(bytes=key) if len(key) == 16 else uuid.UUID(key.decode()))
    except ValueError:
        raise Unreadable("it is no UUID, in 16 bytes or as text") from None
