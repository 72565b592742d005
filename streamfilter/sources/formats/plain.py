"""Plain values and their limits, and the formats that need no schema: JSON, msgpack and a bare number."""

import json
import math
from datetime import datetime
from typing import Any

import msgspec

from streamfilter.engine.outcome import TOO_LARGE
from streamfilter.limits import MAX_MESSAGE_BYTES, MAX_NESTING, MAX_VALUES
from streamfilter.sources.formats.errors import Unreadable
from streamfilter.text import UnreadableError, quoted
from streamfilter.text.numbers import read_number

_json = msgspec.json.Decoder().decode
_msgpack = msgspec.msgpack.Decoder().decode
SCALARS = frozenset({str, int, float, bool, type(None)})


def too_large(data: bytes) -> Unreadable:
    return Unreadable(f"it has {len(data)} bytes; the limit is {MAX_MESSAGE_BYTES}", TOO_LARGE)


def too_deep() -> Unreadable:
    return Unreadable(f"it nests deeper than {MAX_NESTING} levels: flatten it", TOO_LARGE)


class Allowance:
    """Counts the values of a message that take no bytes, and of which it could so have any number."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self._left = MAX_VALUES

    def spend(self, values: int) -> None:
        self._left -= values
        if self._left < 0:
            raise Unreadable(f"it holds more than {MAX_VALUES} values: split it", TOO_LARGE)


def text_of(data: bytes) -> str:
    try:
        return data.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        raise Unreadable("it is not UTF-8 text: check the source's format and key_format") from None


def read_json(data: bytes) -> Any:
    """One JSON value."""
    try:
        value = _json(data)
    except (ValueError, msgspec.DecodeError):
        return _read_lenient_json(data)
    except RecursionError:
        raise too_deep() from None
    # Each level takes two brackets, so most messages need no look.
    if len(data) > 2 * MAX_NESTING and data.count(b"{") + data.count(b"[") > MAX_NESTING:
        return as_plain(value)
    return value


def _read_lenient_json(data: bytes) -> Any:
    """The standard reader also takes NaN, which Python's producers write."""
    try:
        value = as_plain(json.loads(text_of(data)))
        msgspec.json.encode(value)  # refuses half of a surrogate pair, which nothing downstream can write
    except ValueError as error:
        raise Unreadable(f"it is not JSON: {error}") from None
    except RecursionError:
        raise too_deep() from None
    return value


def read_msgpack(data: bytes) -> Any:
    try:
        return as_plain(_msgpack(data))
    except (ValueError, TypeError, OverflowError, msgspec.DecodeError) as error:
        raise Unreadable(f"it is not msgpack: {error}") from None
    except RecursionError:
        raise too_deep() from None


def read_bare_number(data: bytes) -> float:
    """NaN for a word that means missing."""
    text = text_of(data).strip()
    try:
        number = read_number(text.strip('"'))
    except UnreadableError as error:
        raise Unreadable(f"{quoted(text)} {error.cause}") from None
    return math.nan if number is None else number


def as_plain(value: Any, depth: int = 0) -> Any:
    """The value with only the types that JSON has, and within the limit of nesting."""
    kind = type(value)
    if kind in SCALARS:
        return value
    if kind is dict or kind is list:
        if depth == MAX_NESTING:
            raise too_deep()
        depth += 1
        if kind is list:
            return [item if type(item) in SCALARS else as_plain(item, depth) for item in value]
        return {
            str(name): item if type(item) in SCALARS else as_plain(item, depth)
            for name, item in value.items()
        }
    if kind is datetime:
        return value.isoformat().replace("+00:00", "Z")
    return opaque(value if kind is bytes else bytes(value.data))


def opaque(data: bytes) -> str:
    """Bytes as text that can name a series, and that no reader takes for a number, as it might base64."""
    return "0x" + data.hex()
