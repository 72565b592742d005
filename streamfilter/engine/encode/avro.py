"""The Avro schema of results, and the bytes around their values.

Every field may be null and is so by default. A registry then accepts any change of fields or models.
"""

import json
import re
import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import msgspec

from streamfilter.engine.columns import Coded
from streamfilter.engine.encode.template import HOLE
from streamfilter.engine.fields import AXES, FORECAST_T, Labels
from streamfilter.engine.form import Form, distinct
from streamfilter.engine.layout import plain_time

_TIME = ["null", "long", "double", "string"]
_TYPES = {
    **dict.fromkeys(Labels._fields, ("null", "string")),
    **dict.fromkeys(("gap", "revision"), ("null", "long")),
    **dict.fromkeys(("t", FORECAST_T), _TIME),
    **dict.fromkeys(AXES, ("null", "double")),
}
# A union's branch is a zigzag number, like all others.
_NULL, _FIRST, _SECOND, _THIRD = b"\0", b"\2", b"\4", b"\6"
_END = b"\0"  # of an array


def _fields(form: Form) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """The Avro name, the result's field and the shape of each."""
    if form.flat:
        taken: set[str] = set()
        for field, cells in form.cells.items():
            for cell in cells:
                yield distinct(re.sub("[^A-Za-z0-9]+", "_", cell).rstrip("_"), taken), field, ()
        return
    yield from ((field, field, shape) for field, shape in form.chosen.items())
    if form.by_default and "rarity" not in form.chosen:  # so that all models have one schema
        yield "rarity", "rarity", ()


@lru_cache(maxsize=256)
def avro_schema(form: Form) -> str:
    fields = []
    for name, field, shape in _fields(form):
        kind: Any = _TYPES[field]
        for _ in shape:
            kind = {"type": "array", "items": kind}
        fields.append({"name": name, "type": ["null", kind] if shape else kind, "default": None})
    return json.dumps({"type": "record", "name": "Result", "namespace": "streamfilter", "fields": fields})


def avro_text(form: Form, shared: dict[str, bytes]) -> bytes:
    """A record with the encoded labels in `shared`, and a hole for each other scalar."""
    parts = []
    for _, field, shape in _fields(form):
        text = shared.get(field, HOLE) if field in form.chosen else _NULL
        for size in reversed(shape):
            text = (_long(size) + text * size if size else b"") + _END
        parts.append(_FIRST + text if shape else text)
    return b"".join(parts)


def wire_header(schema_id: int) -> bytes:
    """What Confluent's wire format puts before a record."""
    return struct.pack(">bi", 0, schema_id)


def avro_labels(labels: dict[str, Any]) -> dict[str, Any]:
    """Each label, or each item of a list of them, as its bytes."""
    encoded: dict[str, Any] = {}
    for name, label in labels.items():
        encode = _time if _TYPES[name] is _TIME else _label
        if isinstance(label, Coded):
            encoded[name] = Coded(list(map(encode, label.values)), label.codes)
        else:
            encoded[name] = list(map(encode, label)) if isinstance(label, list) else encode(label)
    return encoded


def _long(number: int) -> bytes:
    rest, digits = (number << 1) ^ (number >> 63), bytearray()
    while rest > 0x7F:
        digits.append(rest & 0x7F | 0x80)
        rest >>= 7
    digits.append(rest)
    return bytes(digits)


_OPENINGS = [_FIRST + _long(number) for number in range(256)]


def _label(label: bytes | str | int | None) -> bytes:
    if isinstance(label, str):
        label = label.encode()
    if isinstance(label, bytes):
        return (_OPENINGS[len(label)] if len(label) < len(_OPENINGS) else _FIRST + _long(len(label))) + label
    return _NULL if label is None else _FIRST + _long(label)


def _time(time: Any) -> bytes:
    if type(time) not in (int, float, str):
        time = msgspec.to_builtins(time, enc_hook=plain_time)
    return _plain_time(time) if time else _plain_time.__wrapped__(time)  # 0.0 and -0.0 are one key


@lru_cache(maxsize=1024, typed=True)
def _plain_time(time: int | float | str | None) -> bytes:
    if isinstance(time, str):
        return _THIRD + _label(time)[1:]
    if time is None or (isinstance(time, int) and -(2**63) <= time < 2**63):
        return _label(time)
    return _SECOND + struct.pack("<d", time)
