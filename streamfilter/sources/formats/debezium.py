"""Debezium's change events: the row as it is after the change."""

import re
from contextlib import suppress
from typing import Any

from streamfilter.sources.formats.connect import variable_decimal
from streamfilter.sources.formats.logical import timestamp
from streamfilter.sources.formats.plain import read_json

_WITH_ROW = ("c", "r", "u")  # create, snapshot read, update
_WITHOUT_ROW = ("d", "t", "m")  # delete, truncate, message
_NUMBER_OR_BASE64 = re.compile(r"(?=(?:.{4})+\Z)\+?[0-9]+(?:[eE]\+?[0-9]+)?")


class NumberOrBase64(str):
    """Text such as "1234" from Debezium with no schema, which is also the base64 of a decimal, -26588.24.

    It can name a series, but must not be read as a number.
    """

    __slots__ = ()
    CURE = "may be a decimal in base64: set Debezium's decimal.handling.mode to double, or enable schemas"


def rows_of(message: Any, typed: bool) -> list[Any]:
    """The row of a change event, none for a delete, and any other message as it is.

    `typed` says that a schema has been applied.
    """
    if type(message) is not dict:
        return [] if message is None else [message]
    if message.get("__deleted") in ("true", True):  # flattened, with delete.tombstone.handling.mode=rewrite
        return []
    operation, source = message.get("op"), message.get("source")
    if type(source) is not dict or "connector" not in source:
        return [message]
    if operation in _WITHOUT_ROW:
        return []
    row = message.get("after")
    if type(row) is str:  # MongoDB's document
        row = read_json(row.encode())
    if operation not in _WITH_ROW or type(row) is not dict:
        return [message]
    changed = source.get("ts_ms")
    about = {
        "__op": operation,
        "__table": source.get("table", source.get("collection")),
        "__source_ts": timestamp(changed, 1000) if type(changed) is int else None,
    }
    return [about | (row if typed else {name: _untyped(value) for name, value in row.items()})]


def _untyped(value: Any) -> Any:
    if type(value) is str and _NUMBER_OR_BASE64.fullmatch(value):
        return NumberOrBase64(value)
    if type(value) is list:
        return [_untyped(item) for item in value]
    if type(value) is dict and value.keys() == {"scale", "value"}:
        with suppress(TypeError, ValueError):
            return variable_decimal(value)
    return value
